"""The `tsjax` command. Each subcommand is one file, with its `Options`, its `run` and its text.

The docstring and the fields of `Options` are the help and the flags. A file reaches the library as
`ts.NAME`, which loads at its first use, so that help comes at once. It holds no mathematics.
"""

from tsjax.commands._app import main

__all__ = ["main"]
