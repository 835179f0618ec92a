"""One HTML page that holds its own figures."""

import base64
from collections.abc import Sequence

import jinja2

from tsjax._words import printable
from tsjax.io import Section


def report(title: str, sections: Sequence[Section]) -> bytes:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tsjax.plot", ""),
        autoescape=True,
        trim_blocks=True,
        finalize=lambda value: printable(str(value)),
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    return environment.get_template("report.html").render(title=title, sections=sections).encode()
