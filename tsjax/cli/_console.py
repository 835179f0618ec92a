"""Where results go: to standard output and to files. All else goes to standard error."""

import contextlib
import os
import re
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import tsjax as ts
from tsjax._base.errors import InputError
from tsjax._base.progress import listener
from tsjax._base.units import format_duration
from tsjax._base.words import printable
from tsjax.io import Json, Provenance, json_text
from tsjax.report import Output, Section

_QUOTES = "'\""


def _console(stderr: bool) -> Any:
    import rich.console

    return rich.console.Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def _plain(text: str, console: Any) -> Any:
    from rich.text import Text

    return Text(
        printable(text).encode(console.encoding, "backslashreplace").decode(console.encoding)
    )


def as_flags(message: str, options: Collection[str]) -> str:
    """The library's `dt=60.0`, `guard=False` and `unit`, where they are `options`, as flags."""

    def spelt(match: re.Match) -> str:
        name, value = match[1], match[2]
        flag = name.replace("_", "-")
        if name not in options:
            return match[0]
        if value in (None, "True", "False"):
            return f"--{'no-' * (value == 'False')}{flag}"
        if name in ("dt", "wrap"):
            value = format_duration(float(value)).replace(" ", "")
        return f"--{flag} {value.strip(_QUOTES)}"

    return re.sub(r"`([a-z_]+)(?:=([^`]+))?`", spelt, message)


def say(message: str) -> None:
    console = _console(stderr=True)
    # The work goes on if nobody reads any more, as after `2>&1 | head`.
    console.on_broken_pipe = lambda: os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
    console.print(_plain(message, console), soft_wrap=True)


@contextlib.contextmanager
def progress(title: str, total: int | None = None) -> Iterator[Callable[[int], object]]:
    """A bar, and the function that moves it. With no `total` the library moves it."""
    console = _console(stderr=True)
    import rich.progress

    columns = (*rich.progress.Progress.get_default_columns()[:3], rich.progress.TimeElapsedColumn())
    with rich.progress.Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(title, total=total)
        follow = (
            None
            if total
            else lambda job, share: bar.update(task, description=job, total=1, completed=share)
        )
        token = listener.set(follow)
        try:
            yield lambda done: bar.advance(task, done)
        finally:
            listener.reset(token)


def show(sections: Sequence[Section], summary: Json, as_json: bool) -> None:
    if as_json:
        print(json_text(summary), end="")
        return
    import rich.table

    console = _console(stderr=False)
    for section in sections:
        for paragraph in section.text:
            console.print(_plain(paragraph, console))
        if section.table is not None and section.table.rows:
            table = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False)
            for heading in section.table.headings:
                table.add_column(_plain(heading, console), no_wrap=True)
            for row in section.table.rows:
                table.add_row(*(_plain(cell, console) for cell in row))
            # A number must never be cut to fit the window.
            wide = _console(stderr=False)
            wide.width = 10_000
            wide.print(table)


def deliver(
    output: Output, provenance: Provenance, out: Path | None, overwrite: bool, as_json: bool
) -> None:
    """Write first: a reader that has gone, such as `head`, ends the command when it prints."""
    show(output.sections, store(output, provenance, out, overwrite), as_json)


def store(output: Output, provenance: Provenance, out: Path | None, overwrite: bool) -> Json:
    """Write the folder or, if `out` is named like just one of the files, that file."""
    files, summary = output.files, {**provenance.as_json(), **output.data}
    alone = [file for name, file in files.items() if out and Path(name).suffix == out.suffix]
    if out is None:
        say(f"Add --out DIR to write {', '.join(files)}.")
    elif out.suffix.lower() in (".pdf", ".svg") and not out.is_dir():
        if output.draw is None:
            raise InputError(f"This command draws its figures as .png, not as {out.suffix}.")
        write_file(out, output.draw(out.suffix[1:].lower()), overwrite)
    elif len(alone) == 1 and not out.is_dir() and provenance.command != "demo":
        write_file(out, ts.io.content(alone[0]), overwrite)
    else:
        ts.io.write_results(out, files, summary, overwrite)
        say(f"Wrote {', '.join(files)} and summary.json to {out}.")
    return summary


def begin(
    command: str,
    inputs: "tuple[ts.io.InputFile, ...]",
    options: Any,
    out: Path | None,
    overwrite: bool,
) -> Provenance:
    """What identifies this command. A folder of other results is refused before the work."""
    provenance = Provenance(command, inputs, options)
    ts.io.claim(out, provenance, overwrite)
    return provenance


def write_file(path: Path, data: bytes, overwrite: bool) -> None:
    if path.is_file() and not overwrite and path.read_bytes() != data:
        raise InputError(f"{path} exists. Give `overwrite=True`, or choose another file.")
    ts.io.write_whole(path, data)
    say(f"Wrote {path}.")
