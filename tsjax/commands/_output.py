"""Where the result of a command goes: to the terminal, and to files."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, NamedTuple

from tsjax._base.errors import InputError
from tsjax._base.options import Meaning, record_options
from tsjax.commands._console import say, show
from tsjax.io import (
    Contents,
    Flags,
    InputFile,
    Json,
    Provenance,
    Section,
    claim,
    make_content,
    write_results,
    write_whole,
)


def mean_output(text: str, kind: str | None = None, flag: str | None = None) -> Meaning:
    """The meaning of an option that changes no result."""
    return Meaning(text, kind, flag=flag, title="Output", recorded="never")


Overwrite = Annotated[bool, mean_output("Replace the results of another run.")]


class Output(NamedTuple):
    """A result in each of its forms."""

    sections: Sequence[Section]
    files: Contents
    # What summary.json holds after the provenance.
    data: Json
    # Draws its figure as a file of a kind such as pdf, where that may be asked for.
    draw: Callable[[str], bytes] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Prints:
    as_json: Annotated[bool, mean_output("Print JSON instead of tables.", flag="json")] = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class Writes(Prints):
    out: Annotated[Path | None, mean_output("The folder for the files and figures.", "DIR")] = None
    overwrite: Overwrite = False

    def begin(
        self, command: str, inputs: tuple[InputFile, ...], flags: Flags | None = None
    ) -> Provenance:
        """What identifies this command: by default all its options. A folder of other results is
        refused before the work."""
        provenance = Provenance(command, inputs, record_options(self) if flags is None else flags)
        claim(self.out, provenance, self.overwrite)
        return provenance

    def deliver(self, output: Output, provenance: Provenance) -> None:
        """Write first: a reader that has gone, such as `head`, ends the command when it prints."""
        show(output.sections, self.store(output, provenance), self.as_json)

    def store(self, output: Output, provenance: Provenance) -> Json:
        """Write the folder or, if `out` is named like just one of the files, that file."""
        out, overwrite = self.out, self.overwrite
        files, summary = output.files, {**provenance.as_json(), **output.data}
        alone = [file for name, file in files.items() if out and Path(name).suffix == out.suffix]
        if out is None:
            say(f"Add --out DIR to write {', '.join(files)}.")
        elif out.suffix.lower() in (".pdf", ".svg") and not out.is_dir():
            if output.draw is None:
                raise InputError(f"This command draws its figures as .png, not as {out.suffix}.")
            write_file(out, output.draw(out.suffix[1:].lower()), overwrite)
        elif len(alone) == 1 and not out.is_dir() and provenance.command != "demo":
            write_file(out, make_content(alone[0]), overwrite)
        else:
            write_results(out, files, summary, overwrite)
            say(f"Wrote {', '.join(files)} and summary.json to {out}.")
        return summary


def write_file(path: Path, data: bytes, overwrite: bool) -> None:
    if path.is_file() and not overwrite and path.read_bytes() != data:
        raise InputError(f"{path} exists. Give `overwrite=True`, or choose another file.")
    write_whole(path, data)
    say(f"Wrote {path}.")
