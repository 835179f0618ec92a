"""A hook of mkdocs: under each heading of api.md, the docstrings of the names that it lists."""

import operator
import re

import tsjax as ts


def documented(name):
    thing = operator.attrgetter(name)(ts)
    if not callable(thing):
        return ""
    members = getattr(thing, "__dict__", {}) if isinstance(thing, type) else {}
    methods = [key for key in members if key[0] != "_" or key == "__call__"]
    shown = [key for key in methods if _has_own_text(members[key])]
    return f"::: {thing.__module__}.{thing.__name__}\n    options:\n      members: {shown}\n\n"


def _has_own_text(member):
    is_code = callable(member) or isinstance(member, property | staticmethod)
    return is_code and bool(member.__doc__)


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "api.md":
        return markdown
    lead, *sections = re.split(r"^(?=## )", markdown, flags=re.M)
    names = (re.findall(r"`([\w.]+)`", section) for section in sections)
    return lead + "".join(
        f"{section}\n" + "".join(map(documented, listed))
        for section, listed in zip(sections, names, strict=True)
    )


def on_post_page(html, **_):
    """Inspection spells out the union of all that JAX takes for an array."""
    return re.sub(r"<code>Union\[Array, ndarray, .*?</code>", "<code>numbers</code>", html)
