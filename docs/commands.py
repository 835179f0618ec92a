"""The page of commands, from their options. `python run test --update-docs` writes it."""

import collections
import inspect

from tsjax.commands._app import COMMANDS, import_command, list_flags

LEAD = """\
# Commands

This page is made from the code, as `tsjax COMMAND --help` is.

A command prints a table, or JSON with `--json`. Warnings and progress go to standard error. A
mistake gives one message and exit status 2. A duration is written as `100ns`, `30s`, `5min`, `4h`
or `5d`.
"""


def tabulate(flags):
    def spell(flag):
        name = flag.spelling or flag.name.upper()
        value = f" {flag.placeholder}" if flag.spelling and flag.placeholder else ""
        return f"`{name}{value}`".replace("|", " or ")

    rows = (f"| {spell(f)} | {f.help}{' Required.' * f.required} |\n" for f in flags)
    return "| option | meaning |\n|---|---|\n" + "".join(rows)


def write_page():
    """A group of options that several commands have in full stands once, at the end."""
    options = {name: import_command(name).Options for name in COMMANDS}
    groups = {name: collections.defaultdict(tuple) for name in COMMANDS}
    for name, kind in options.items():
        for flag in list_flags(kind):
            groups[name][flag.meaning.title] += (flag,)
    uses = collections.Counter(group for own in groups.values() for group in own.items())
    shared = {title: flags for (title, flags), n in uses.items() if n > 1 and title != "Output"}

    parts = [LEAD]
    for name, own in groups.items():
        flags = [flag for title, group in own.items() if title not in shared for flag in group]
        flags.sort(key=lambda flag: (flag.spelling is not None, flag.meaning.title == "Output"))
        parts.append(f"## tsjax {name}\n\n{inspect.getdoc(options[name])}\n\n{tabulate(flags)}")
        if links := [f"[{t.lower()}](#{t.lower().replace(' ', '-')})" for t in own if t in shared]:
            parts.append(f"It also has the options for {' and for '.join(links)}.\n")
    parts += [f"## {title}\n\n{tabulate(flags)}" for title, flags in shared.items()]
    return "\n".join(parts)
