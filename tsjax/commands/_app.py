"""From the words of a command line to one subcommand, and from its errors to one message."""

import atexit
import dataclasses
import gc
import importlib
import inspect
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType, NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin

import typer
import typer.core

import tsjax
from tsjax._base.errors import InputError
from tsjax._base.jax.settings import set_up_jax
from tsjax._base.options import Meaning, Option, build_options, list_options
from tsjax._base.units import format_duration, parse_duration
from tsjax.commands._console import as_flags, say

# In the order of the help. Each is the name of its file.
COMMANDS = (
    *("demo", "inspect", "stability", "fit", "scale", "status", "declare", "export"),
    *("predict", "steer", "flywheel", "tune", "study", "compare", "simulate", "devices"),
)
_PLACEHOLDERS = {int: "N", float: "NUMBER", Path: "FILE", str: "TEXT"}


class Flag(NamedTuple):
    """An option as the command line has it, and as the manual lists it."""

    name: str
    # `None` for an argument.
    spelling: str | None
    # What stands for its value; `None` for a switch.
    placeholder: str | None
    type: Any
    help: str
    required: bool
    meaning: Meaning


def import_command(name: str) -> ModuleType:
    return importlib.import_module(f"tsjax.commands.{name}")


def list_flags(options: type) -> Iterator[Flag]:
    """An option that `False` turns off has a second flag for that."""
    for option, meaning in list_options(options):
        flag = meaning.flag or option.name.replace("_", "-")
        is_union = get_origin(option.type) in (Union, UnionType)
        kinds = get_args(option.type) if is_union else [option.type]
        if kinds := [kind for kind in kinds if kind not in (NoneType, Literal[False])]:
            # Of a number or a text, the command line takes the text.
            yield _describe_flag(option, meaning, flag, kinds[-1])
        if meaning.off:
            yield Flag(
                name=f"no_{option.name}",
                spelling=f"--no-{flag}",
                placeholder=None,
                type=bool,
                help=meaning.off,
                required=False,
                meaning=meaning,
            )


def _describe_flag(option: Option, meaning: Meaning, flag: str, kind: Any) -> Flag:
    repeats, required = get_origin(kind) is Sequence, option.default is dataclasses.MISSING
    single = get_args(kind)[0] if repeats else kind
    spelling = (
        f"--{flag}/--no-{flag}" if kind is bool and option.default is not False else f"--{flag}"
    )
    default = meaning.unset or (None if required else _spell_default(option.default, meaning))
    words = str(meaning) + " May be repeated." * (repeats and not meaning.positional)
    return Flag(
        name=option.name,
        spelling=None if meaning.positional else spelling,
        placeholder=None if kind is bool else meaning.kind or _PLACEHOLDERS[single],
        type=list[single] if repeats else kind,  # type: ignore[valid-type]
        help=words + (f" [default: {default}]" if default else ""),
        required=required,
        meaning=meaning,
    )


def _spell_default(value: Any, meaning: Meaning) -> str | None:
    if value is None or isinstance(value, bool):
        return "on" if value else None
    if isinstance(value, tuple):
        return ", ".join(value)
    if meaning.kind == "DURATION":
        return format_duration(value).replace(" ", "")
    return f"{value:g}" if isinstance(value, float) else str(value)


def _make_parameter(flag: Flag) -> inspect.Parameter:
    """Its value is `None` unless it is given. The defaults stay with the dataclass."""
    if flag.spelling is None:
        info = typer.Argument(help=flag.help, show_default=False)
    else:
        info = typer.Option(
            flag.spelling,
            help=flag.help,
            metavar=flag.placeholder,
            parser=_parse_seconds if flag.placeholder == "DURATION" else None,
            min=flag.meaning.least,
            max=flag.meaning.most,
            rich_help_panel=flag.meaning.title,
            show_default=False,
        )
    return inspect.Parameter(
        flag.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if flag.required else None,
        annotation=Annotated[flag.type if flag.required else flag.type | None, info],
    )


def _parse_seconds(text: str) -> float:
    try:
        return parse_duration(str(text))
    except InputError as error:
        raise typer.BadParameter(str(error)) from None


def _run(command: ModuleType, /, **flags: Any) -> None:
    """A mistake of the user's gives one message, in terms of flags, and a fault of ours a
    traceback."""

    def tell(kind: str, message: object) -> None:
        say(f"{kind}: {as_flags(str(message), flags)}")

    if getattr(command, "NEEDS_JAX", True):
        set_up_jax()
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: tell("Warning", message)
        try:
            command.run(build_options(command.Options, _gather_given(flags)))
        except typer.Exit:
            raise
        except (InputError, OSError, MemoryError, RuntimeError) as error:
            tell("Error", _explain(error))
            raise typer.Exit(2) from None


def _gather_given(flags: dict[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in flags.items() if value is not None and value != []}
    for name in [name.removeprefix("no_") for name in given if name.startswith("no_")]:
        if name in given:
            raise InputError(f"--{name} cannot go with --no-{name}.")
        given[name] = False
    return given


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError) or str(error).startswith("RESOURCE_EXHAUSTED"):
        return f"There is not enough memory. Use fewer clocks or epochs. {error}"
    if isinstance(error, RuntimeError):
        raise error
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return str(error)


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


class _Commands(typer.core.TyperGroup):
    """Loads only the command that is asked for."""

    def __init__(self, **attributes: Any) -> None:
        super().__init__(**attributes)
        # Typer looks among these names for one that is like a mistyped one.
        self.commands = {name: typer.core.TyperCommand(name) for name in COMMANDS}

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if cmd_name not in COMMANDS:
            return None
        command = import_command(cmd_name)
        parameters = [_make_parameter(flag) for flag in list_flags(command.Options)]

        def run(**flags: Any) -> None:
            _run(command, **flags)

        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        app = typer.Typer(add_completion=False, rich_markup_mode=None)
        app.command(cmd_name, cls=_Command, help=inspect.getdoc(command.Options))(run)
        return typer.main.get_command(app)


_app = typer.Typer(
    cls=_Commands,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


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
