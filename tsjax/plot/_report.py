"""One HTML page that holds its own figures."""

import base64
from collections.abc import Sequence
from typing import NamedTuple

import jinja2

from tsjax.io._csv import printable


class Table(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


class Section(NamedTuple):
    title: str
    text: Sequence[str] = ()
    # PNG files, by the words that describe them.
    figures: dict[str, bytes] | None = None
    table: Table | None = None
    code: str | None = None


def report(title: str, sections: Sequence[Section]) -> bytes:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tsjax.plot", ""),
        autoescape=True,
        trim_blocks=True,
        finalize=lambda value: printable(str(value)),
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    return environment.get_template("report.html").render(title=title, sections=sections).encode()
