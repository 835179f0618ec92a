"""The `tsjax` command. It has one file for each subcommand, and no mathematics."""

import contextlib
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import jax
import typer

import tsjax
from tsjax.cli import _demo, _fit, _scale, _simulate, _stability, _study, _tune
from tsjax.cli._console import say

__all__ = ["main"]

_app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    _demo.demo,
    _scale.scale,
    _tune.tune,
    _study.study,
    _simulate.simulate,
    _fit.fit,
    _stability.stability,
):
    _app.command()(_command)


@_app.callback(invoke_without_command=True)
def _root(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Atomic time scales in JAX. Durations are written 30s, 5min, 4h or 5d."""
    if version:
        print(f"tsjax {tsjax.__version__}")
        raise typer.Exit


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit."""
    _set_up_jax()
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        try:
            _app(arguments, prog_name="tsjax")
        except (ValueError, OSError, MemoryError) as error:
            about_file = isinstance(error, OSError) and error.filename
            say(f"Error: {error.filename}: {error.strerror}." if about_file else f"Error: {error}")  # type: ignore[union-attr]
            sys.exit(2)


def _set_up_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    chosen = jax.config.jax_num_cpu_devices > 0 or "device_count" in os.environ.get("XLA_FLAGS", "")  # type: ignore[attr-defined]
    # JAX refuses once it has started, as it has when a program calls `main`.
    with contextlib.suppress(RuntimeError):
        if not chosen:
            cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
            jax.config.update("jax_num_cpu_devices", cores or 1)
    with contextlib.suppress(OSError, RuntimeError):
        if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tsjax"
            cache.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(cache))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
