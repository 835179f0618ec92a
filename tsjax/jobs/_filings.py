"""What a laboratory has sent to the BIPM, and its codes there. Its results folder keeps both."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from tsjax._base.errors import InputError, warn
from tsjax.io import LedgerEntry, json_text, write_whole

FILE, _FORMAT = "bipm.json", 1


class Laboratory(NamedTuple):
    """The arguments of `export` that say who files. `None` stands for what is not known."""

    lab: str | None = None
    acronym: str | None = None
    codes: Mapping[str, str] | None = None
    utc_k: str | None = None

    def filled_from(self, kept: "Laboratory") -> "Laboratory":
        return kept._replace(**{name: given for name, given in self._asdict().items() if given})

    def check(self) -> None:
        codes = list((self.codes or {}).values())
        if not re.fullmatch("[0-9]{5}", self.lab or "") or not int(self.lab or 0):
            raise InputError("`lab` must be the laboratory's code of five digits, such as 10099.")
        if not codes or not all(re.fullmatch("[0-9]{7}", code) for code in codes):
            raise InputError("Give each clock its code of seven digits, such as H1=1400901.")
        if len(set(codes)) < len(codes):
            raise InputError("Two clocks have the same code.")


class Filing(NamedTuple):
    """One file that was written."""

    # The days between its dates; its first date and its last.
    every: int
    first: float
    last: float
    # It was to hold the steps that show after this date, of these clocks; and it holds these.
    after: float
    clocks: list[str]
    steps: list[LedgerEntry]

    def is_replaced_by(self, other: "Filing") -> bool:
        """Two months may share the date between them."""
        same = (self.first, self.last) == (other.first, other.last)
        overlaps = same or max(self.first, other.first) < min(self.last, other.last)
        return self.every == other.every and overlaps and bool({*self.clocks} & {*other.clocks})


class Filings(NamedTuple):
    laboratory: Laboratory = Laboratory()
    files: tuple[Filing, ...] = ()

    def add(self, laboratory: Laboratory, new: Filing) -> "Filings":
        """A file for some of the clocks does not make the run forget the codes of the others."""
        given = laboratory.codes or {}
        others = (self.laboratory.codes or {}).items()
        codes = {name: code for name, code in others if code not in given.values()} | {**given}
        files = (*(file for file in self.files if not file.is_replaced_by(new)), new)
        return Filings(laboratory._replace(codes=codes), files)

    def leading_to(self, new: Filing, clock: str) -> list[Filing]:
        """The files of a clock that come before `new` with no date missing, the latest first."""
        own = [f for f in self.files if f.every == new.every and clock in f.clocks]
        chain = [new]
        for file in sorted(own, key=lambda file: -file.first):
            adjoins = 0 <= chain[-1].first - file.last <= new.every
            chain += [file] * (adjoins and not file.is_replaced_by(new))
        return chain[1:]


def read_filings(folder: Path | None) -> Filings:
    if folder is None or not (path := folder / FILE).exists():
        return Filings()
    try:
        stored: Any = json.loads(path.read_bytes())
        if (version := stored["format"]) == _FORMAT:
            files = (
                Filing(**file | {"steps": [LedgerEntry(**step) for step in file["steps"]]})
                for file in stored["files"]
            )
            return Filings(Laboratory(**stored["laboratory"]), tuple(files))
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is damaged. Restore it from a backup, or delete it.") from None
    raise InputError(f"{path} has format {version}, and this tsjax reads {_FORMAT}. Upgrade tsjax.")


def write_filings(folder: Path, filings: Filings) -> None:
    try:
        write_whole(folder / FILE, json_text({"format": _FORMAT, **filings._asdict()}).encode())
    except OSError as error:
        warn(f"The run cannot keep the codes, nor which steps are filed: {error}")
