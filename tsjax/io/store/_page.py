"""A result as sections of text, and one HTML page that holds them with their figures."""

import base64
import shlex
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from tsjax._base.units import calendar_date
from tsjax._base.words import printable
from tsjax.io._origin import Origin
from tsjax.io.store._folder import Provenance

# The flags that are on unless --no- turns them off.
_ON = ("guard", "flicker", "period", "memory", "standby")


class Table(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


class Section(NamedTuple):
    title: str
    text: Sequence[str] = ()
    # What draws each PNG file, by the words that describe it. Only a page calls them.
    figures: Mapping[str, Callable[[], bytes]] | None = None
    table: Table | None = None
    code: Sequence[str] = ()
    # "good", "fair" or "bad" for a verdict, which a page sets off in colour.
    tone: str = ""


def with_dates(table: Table, mjd: Sequence[float]) -> Table:
    """With the calendar date of each row after its first column, if the times have dates."""
    if not any(dates := [calendar_date(one) for one in mjd]):
        return table
    rows = [[row[0], date, *row[1:]] for row, date in zip(table.rows, dates, strict=True)]
    return Table([table.headings[0], "date", *table.headings[1:]], rows)


def render_page(title: str, sections: Sequence[Section], provenance: Provenance) -> bytes:
    # Loading it would slow the commands that only print.
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tsjax.io.store", ""),
        autoescape=True,
        trim_blocks=True,
        finalize=lambda value: printable(str(value)),
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    template = environment.get_template("page.html")
    return template.render(title=title, sections=[*sections, _list_settings(provenance)]).encode()


def _list_settings(provenance: Provenance) -> Section:
    """The commands that give these results again."""
    text = [f"Made by tsjax {provenance.version}. Durations are in seconds."]
    steps = provenance.steps
    if any(not file.path for step in steps for file in step.inputs):
        text.append("A program gave this run its readings or its model, where FILE stands below.")
    commands = (
        _spell_command(provenance.command, step, resume=i > 0) for i, step in enumerate(steps)
    )
    return Section("Settings", text, code=list(commands))


def _spell_command(name: str, step: Origin, resume: bool) -> str:
    if "declare" in step.options:
        return _spell_declaration(step.options["declare"])
    paths = [file.path or "FILE" for file in step.inputs]
    # The files of these options are the last of the inputs.
    of_options = sum(
        step.options.get(option) in paths for option in ("applied", "log", "standard", "clocks")
    )
    # Beside a results folder, all others are.
    of_options = len(paths) - 1 if step.options.get("utc") else of_options
    words = ["tsjax", name, *paths[: len(paths) - of_options]]
    for option, value in step.options.items():
        flag = option.replace("_", "-")
        if isinstance(value, bool):
            words += [f"--{flag}"] if value else [f"--no-{flag}"] if option in _ON else []
        elif value is not None:
            for item in value if isinstance(value, list) else [value]:
                words += [f"--{flag}", str(item)]
    if name == "scale" and not resume and "align" not in step.options:
        words.append("--no-align")
    return shlex.join([*words, *["--resume"] * resume, "--out", "results"])


def _spell_declaration(said: Any) -> str:
    given = {name: said.get(name) for name in ("at", "until", "size", "note")}
    flags = [f"--{name}={value}" for name, value in given.items() if value is not None]
    flags += ["--withdraw"] * said.get("withdraw", False)
    return shlex.join(["tsjax", "declare", *flags, "--", "results", said["clock"], said["kind"]])
