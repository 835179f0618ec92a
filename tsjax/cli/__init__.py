"""The `tsjax` command. It has one file for each subcommand, and no mathematics."""

import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

import tsjax
from tsjax.cli import _demo, _fit, _scale, _simulate, _stability, _study, _tune
from tsjax.cli._console import say
from tsjax.cli._jax import set_up_jax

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
    set_up_jax()
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        try:
            _app(arguments, prog_name="tsjax")
        except (ValueError, OSError, MemoryError) as error:
            about_file = isinstance(error, OSError) and error.filename
            say(f"Error: {error.filename}: {error.strerror}." if about_file else f"Error: {error}")  # type: ignore[union-attr]
            sys.exit(2)
