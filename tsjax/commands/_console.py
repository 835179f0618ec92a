"""The terminal. Results go to standard output, and all else to standard error."""

import contextlib
import os
import re
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

from tsjax._base.progress import listener
from tsjax._base.units import format_duration
from tsjax._base.words import printable
from tsjax.io import Json, Section, format_json

_QUOTES = "'\""


def _open_console(stderr: bool) -> Any:
    import rich.console

    return rich.console.Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def _make_plain(text: str, console: Any) -> Any:
    from rich.text import Text

    return Text(
        printable(text).encode(console.encoding, "backslashreplace").decode(console.encoding)
    )


def as_flags(message: str, options: Collection[str]) -> str:
    """The library's `dt=60.0`, `guard=False` and `unit`, where they are `options`, as flags."""

    def spell(match: re.Match) -> str:
        name, value = match[1], match[2]
        flag = name.replace("_", "-")
        if name not in options:
            return match[0]
        if value in (None, "True", "False"):
            return f"--{'no-' * (value == 'False')}{flag}"
        if name in ("dt", "wrap"):
            value = format_duration(float(value)).replace(" ", "")
        return f"--{flag} {value.strip(_QUOTES)}"

    return re.sub(r"`([a-z_]+)(?:=([^`]+))?`", spell, message)


def say(message: str) -> None:
    console = _open_console(stderr=True)
    # The work goes on if nobody reads any more, as after `2>&1 | head`.
    console.on_broken_pipe = lambda: os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
    console.print(_make_plain(message, console), soft_wrap=True)


@contextlib.contextmanager
def progress(title: str, total: int | None = None) -> Iterator[Callable[[int], object]]:
    """A bar, and the function that moves it. With no `total` the library moves it."""
    console = _open_console(stderr=True)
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
        print(format_json(summary), end="")
        return
    import rich.table

    console = _open_console(stderr=False)
    for section in sections:
        for paragraph in section.text:
            console.print(_make_plain(paragraph, console))
        if section.table is not None and section.table.rows:
            table = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False)
            for heading in section.table.headings:
                table.add_column(_make_plain(heading, console), no_wrap=True)
            for row in section.table.rows:
                table.add_row(*(_make_plain(cell, console) for cell in row))
            # A number must never be cut to fit the window.
            wide = _open_console(stderr=False)
            wide.width = 10_000
            wide.print(table)
