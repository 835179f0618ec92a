"""What a reader is given: a file, and what the user has said of it."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tsjax.io._options import ReadOptions
from tsjax.io._samples import bad_line


class Source(NamedTuple):
    text: str
    path: Path
    options: ReadOptions

    @property
    def stem(self) -> str:
        return self.path.name.split(".")[0]

    @property
    def ending(self) -> str:
        """Of the name, before that of any compression."""
        endings = [ending.lower() for ending in self.path.suffixes]
        return next((e for e in endings[::-1] if e not in (".gz", ".z", ".bz2", ".xz")), "")

    def head(self) -> list[str]:
        """The first lines that are not empty."""
        return [line for line in self.text[:20000].split("\n")[:200] if line.strip()] or [""]

    def lines(self) -> Iterator[tuple[int, str]]:
        """Those that are not empty, with their numbers."""
        return ((i, line) for i, line in enumerate(self.text.split("\n"), 1) if line.strip())

    @contextlib.contextmanager
    def reading(self) -> Iterator[Iterator[str]]:
        """The same lines. An error names the line that is at hand."""
        current = 0, ""

        def follow() -> Iterator[str]:
            nonlocal current
            for current in self.lines():
                yield current[1]

        try:
            yield follow()
        except (ValueError, IndexError, OverflowError) as error:
            raise bad_line(*current, error) from None

    def check_end(self) -> None:
        """A number that has lost its end is still a number, so compare the last two lines."""
        *_, before, last = ["", *self.text[-4000:].split("\n")]
        shapes = [
            re.sub(r"\d", "0", " ".join(x.split()[-1:]).partition(".")[2]) for x in (before, last)
        ]
        if last.strip() and len(shapes[1]) < len(shapes[0]):
            number = self.text.count("\n") + 1
            raise bad_line(number, last, "the file seems to end in the middle of a number")
