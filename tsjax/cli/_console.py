"""The terminal: results on standard output, and everything else on standard error."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from tsjax._progress import listener
from tsjax._words import printable
from tsjax.io import Section, json_text


def _console(stderr: bool) -> Any:
    import rich.console

    return rich.console.Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def _plain(text: str, console: Any) -> Any:
    from rich.text import Text

    return Text(
        printable(text).encode(console.encoding, "backslashreplace").decode(console.encoding)
    )


def say(message: str) -> None:
    console = _console(stderr=True)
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


def show(sections: list[Section], summary: dict[str, Any], as_json: bool) -> None:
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
