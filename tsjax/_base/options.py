"""An option is declared once: as a field of a dataclass, annotated with its `Meaning`.

The keywords of a function, its docstring, the flags of a command and the manual all follow.
"""

import dataclasses
import inspect
import os
from collections.abc import Callable, Iterator
from typing import Annotated, Any, Literal, NamedTuple, get_args, get_origin


@dataclasses.dataclass(frozen=True)
class Meaning:
    """What users are told of an option.

    Attributes:
        text: what it does.
        kind: what its value is. `"DURATION"` is seconds, and `"DATE"` an MJD or an ISO date.
        choices: the only values that it takes.
        unset: what holds without it, where the default value does not say.
        off: what `False` does, for an option that is no plain switch.
        least, most: the range of a number.
        flag: its name on the command line, if that is not the field's.
        positional: whether it has no flag.
        title: the heading that the help lists it under.
        recorded: when summary.json has it. `"if set"` leaves out the default.
    """

    text: str
    kind: str | None = None
    _: dataclasses.KW_ONLY
    choices: tuple[str, ...] = ()
    unset: str | None = None
    off: str | None = None
    least: float | None = None
    most: float | None = None
    flag: str | None = None
    positional: bool = False
    title: str | None = None
    recorded: Literal["always", "if set", "never"] = "always"

    def __str__(self) -> str:
        return self.text + f" One of: {', '.join(self.choices)}." * bool(self.choices)


@dataclasses.dataclass(frozen=True)
class Group:
    """Marks a field that holds a dataclass of more options. They count only where they are set.

    Attributes:
        title: the heading that the help lists them under.
        of: their dataclass, if the field holds only a dict of those that are set.
    """

    title: str | None = None
    of: type | None = None


class Option(NamedTuple):
    name: str
    type: Any
    # `dataclasses.MISSING` for one that must be given.
    default: Any
    meaning: Meaning | Group


def list_fields(options: type) -> list[Option]:
    """Those of a dataclass that are options or groups, in order."""
    found = []
    for field in dataclasses.fields(options):
        if get_origin(field.type) is Annotated:
            kind, meaning = get_args(field.type)
            found.append(Option(field.name, kind, field.default, meaning))
    return found


def list_options(options: type, title: str | None = None) -> Iterator[tuple[Option, Meaning]]:
    """With each group spread out into its options."""
    for option in list_fields(options):
        meaning = option.meaning
        if isinstance(meaning, Group):
            yield from list_options(meaning.of or option.type, meaning.title or title)
        else:
            yield option, dataclasses.replace(meaning, title=meaning.title or title)


def build_options(options: type, given: dict[str, Any]) -> Any:
    """The dataclass, from the values that are `given` by the names of `list_options`."""
    fields: dict[str, Any] = {}
    for name, kind, _, meaning in list_fields(options):
        if not isinstance(meaning, Group):
            fields |= {name: given[name]} if name in given else {}
        elif meaning.of is None:
            fields[name] = build_options(kind, given)
        else:
            fields[name] = {
                o.name: given[o.name] for o, _ in list_options(meaning.of) if o.name in given
            }
    return options(**fields)


def record_options(options: Any, *, only_set: bool = False) -> dict[str, Any]:
    """What a summary keeps of them, by name."""
    kept: dict[str, Any] = {}
    for name, _, default, meaning in list_fields(type(options)):
        value = getattr(options, name)
        if isinstance(meaning, Group):
            kept |= value if meaning.of else record_options(value, only_set=True)
            continue
        is_always = meaning.recorded == "always" and not only_set
        if (
            not meaning.positional
            and meaning.recorded != "never"
            and (is_always or value != default)
        ):
            value = os.fspath(value) if isinstance(value, os.PathLike) else value
            kept[name] = list(value) if isinstance(value, tuple) else value
    return kept


def show_keywords(function: Callable[..., Any], options: type) -> None:
    """Let `help` and the manual show the `options` that `function` takes as `**keywords`. They
    stand in its docstring in place of `{options}`."""
    signature = inspect.signature(function)
    own = {name: p for name, p in signature.parameters.items() if p.kind != p.VAR_KEYWORD}
    more = [
        (option, meaning) for option, meaning in list_options(options) if option.name not in own
    ]
    keywords = (
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)
        for (name, kind, default, _), _ in more
    )
    lines = (
        f"{option.name}: {meaning}"
        + (f" By default {meaning.unset}." if meaning.unset else "")
        + (f" `False`: {meaning.off}" if meaning.off else "")
        for option, meaning in more
    )
    function.__signature__ = signature.replace(parameters=[*own.values(), *keywords])  # type: ignore[attr-defined]
    function.__doc__ = (inspect.getdoc(function) or "").replace("{options}", "\n    ".join(lines))
