"""The `tsjax` command. It has one file for each subcommand, and no mathematics."""

import atexit
import functools
import gc
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer
import typer.core

import tsjax
from tsjax._base.errors import InputError
from tsjax._base.jax.settings import set_up_jax
from tsjax.cli import (
    _compare,
    _declare,
    _demo,
    _devices,
    _export,
    _fit,
    _flywheel,
    _inspect,
    _predict,
    _scale,
    _simulate,
    _stability,
    _status,
    _steer,
    _study,
    _tune,
)
from tsjax.cli._console import as_flags, say

__all__ = ["main"]

_app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


class _Command(typer.core.TyperCommand):
    """Typer groups the options only in the help that rich draws, which is slow to load."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if (record := parameter.get_help_record(ctx)) is not None:
                plain = "Arguments" if parameter.param_type_name == "argument" else "Options"
                title = getattr(parameter, "rich_help_panel", None) or plain
                groups.setdefault(title, []).append(record)
        for title, records in groups.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)


def _wrapped(command: Callable[..., None]) -> Callable[..., None]:
    """JAX is loaded only once the arguments are understood, so that help comes at once. A mistake
    of the user's gives one message, in terms of flags, and a fault of ours a traceback."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        def tell(kind: str, message: object) -> None:
            say(f"{kind}: {as_flags(str(message), options)}")

        if command is not _status.status:
            set_up_jax()
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell("Warning", message)
            try:
                command(**options)
            except typer.Exit:
                raise
            except (InputError, OSError, MemoryError, RuntimeError) as error:
                tell("Error", _explained(error))
                raise typer.Exit(2) from None

    return run


for _command in (
    *(_demo.demo, _inspect.inspect, _stability.stability, _fit.fit, _scale.scale),
    *(_status.status, _declare.declare, _export.export),
    *(
        _predict.predict,
        _steer.steer,
        _flywheel.flywheel,
        _tune.tune,
        _study.study,
        _compare.compare,
        _simulate.simulate,
    ),
    _devices.devices,
):
    _app.command(cls=_Command)(_wrapped(_command))


@_app.callback(invoke_without_command=True)
def _root(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Atomic time scales in JAX. Durations are written 100ns, 30s, 5min, 4h or 5d."""
    if version:
        print(f"tsjax {tsjax.__version__}")
        raise typer.Exit


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit."""
    if arguments is None:
        # Loading and tracing make millions of objects and little garbage. Looking for it, and
        # once more at the exit, would take a fifth of a short command's time.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    _app(arguments, prog_name="tsjax")


def _explained(error: Exception) -> str:
    if isinstance(error, MemoryError) or str(error).startswith("RESOURCE_EXHAUSTED"):
        return f"There is not enough memory. Use fewer clocks or epochs. {error}"
    if isinstance(error, RuntimeError):
        raise error
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return str(error)
