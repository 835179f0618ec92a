"""What a command has to say, for the terminal and the report alike."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple


class Table(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


class Section(NamedTuple):
    title: str
    text: Sequence[str] = ()
    # What draws each PNG file, by the words that describe it. Only a report calls them.
    figures: Mapping[str, Callable[[], bytes]] | None = None
    table: Table | None = None
    code: Sequence[str] = ()
