"""Options that several commands share."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import tsjax as ts
from tsjax._base.errors import InputError
from tsjax._base.options import Group, Meaning, list_options, record_options
from tsjax.io import Flags, InputFile, ReadOptions, describe_files, read_summary
from tsjax.stability import SIMULATED

Files = Annotated[
    Sequence[Path],
    Meaning(
        "Clock files of any known format. `tsjax inspect` shows how one is read.", positional=True
    ),
]
Series = Annotated[
    Sequence[Path], Meaning("Clock files, or a results folder of `tsjax scale`.", positional=True)
]
Folder = Annotated[Path, Meaning("A results folder of `tsjax scale`.", positional=True)]
Model = Annotated[Path | None, Meaning("A clocks.toml.", unset="the paper's ensemble")]
SeriesModel = Annotated[
    Path | None, Meaning("A clocks.toml with the noise of each series.", unset="fitted")
]
Seed = Annotated[int, Meaning("The random seed.", least=0, most=2**32 - 1)]
Ensembles = Annotated[int, Meaning("The number of simulated records.")]
Epochs = Annotated[int, Meaning("The length of a simulated record.")]
Step = Annotated[float, Meaning("The sampling interval.", "DURATION")]
Taus = Annotated[Sequence[float] | None, Meaning("An averaging time.", "DURATION", unset="octaves")]
Kind = Annotated[
    str,
    Meaning(
        f"What is measured: {', '.join(SIMULATED)}. Holdover needs --calibration.",
        "NAME",
        recorded="if set",
    ),
]
Calibration = Annotated[
    float | None,
    Meaning(
        "For holdover, whose horizon is --tau: the time that the rate is taken from.",
        "DURATION",
        recorded="if set",
    ),
]


def read_model(path: Path | None) -> "ts.Clocks":
    return ts.presets.paper() if path is None else ts.read_clocks(path)


def make_key(seed: int) -> Any:
    import jax

    return jax.random.key(seed)


@dataclasses.dataclass(frozen=True, kw_only=True)
class FaultOptions:
    """The faults to simulate."""

    dropouts: Annotated[float, Meaning("The chance, per clock and epoch, that a gap begins.")] = 0.0
    gap: Annotated[float, Meaning("The length of a gap, in epochs.")] = 1.0
    outliers: Annotated[float, Meaning("The chance of an outlier.")] = 0.0
    phase_steps: Annotated[float, Meaning("The chance of a phase step.")] = 0.0
    frequency_steps: Annotated[float, Meaning("The chance of a frequency step.")] = 0.0
    size: Annotated[float, Meaning("Of these three, in standard deviations of a step.")] = 20.0
    drift_steps: Annotated[float, Meaning("The chance of a step of drift.")] = 0.0
    drift_size: Annotated[float, Meaning("The size of that, in 1/s.")] = 5e-21
    noise_changes: Annotated[float, Meaning("The chance that a clock turns noisy.")] = 0.0
    noise_factor: Annotated[float, Meaning("How many times as noisy it then is.")] = 4.0

    def build(self) -> "ts.Faults | None":
        given = record_options(self, only_set=True)
        needs = {"gap": ["dropouts"], "size": ["outliers", "phase_steps", "frequency_steps"]}
        needs |= {"drift_size": ["drift_steps"], "noise_factor": ["noise_changes"]}
        for name, chances in needs.items():
            if name in given and not given.keys() & chances:
                raise InputError(f"`{name}` needs a chance for `{'` or `'.join(chances)}`.")
        return ts.Faults(**given) if given else None


class Reader(ReadOptions):
    """How a command reads its files."""

    def read(self, files: Sequence[Path], *, guarded: bool = True) -> "ts.Record":
        """`guarded` says whether a guard will deal with outliers and steps."""
        return ts.io.read_with(files, self, guarded)

    def read_after(
        self, stored: Flags, names: tuple[str, ...], files: Sequence[Path]
    ) -> "ts.Record":
        """As a run's earlier files were read, but for the options that are given now."""
        lasting = {option.name for option, _ in list_options(ReadOptions)} - {"since", "until"}
        options = {name: value for name, value in stored.items() if name in lasting} | self.given()
        patterns = options.pop("select", [])
        record = ts.io.read_with(files, ReadOptions(**options), True, patterns)
        return ts.runs.select_again(ts.runs.rename_as_stored(record, names), patterns)

    def read_series(
        self, files: Sequence[Path], guarded: bool
    ) -> "tuple[ts.Record, tuple[InputFile, ...]]":
        """For a prediction or a correction: the record in the files, or the clocks of a results
        folder against its scale."""
        if not is_results(files):
            ts.io.check_plausible(record := self.read(files, guarded=guarded))
            return record, ts.io.get_origin(record).inputs
        inputs, run = self.describe_results(files[0]), ts.load_run(files[0])
        return self.choose(run.against_scale.select(*self.select or ()), run), inputs

    def choose(self, record: "ts.Record", run: "ts.Run") -> "ts.Record":
        """The chosen dates, of a `record` of the run's chosen clocks. Their alarms are warnings."""
        ts.products.warn_of_status(run.status(), record.names if self.select else None)
        return ts.io.within(record, self.since, self.until)

    def describe_results(self, folder: Path) -> tuple[InputFile, ...]:
        """The folder as an input, if these options suit one."""
        if idle := self.given().keys() - {"select", "since", "until"}:
            raise InputError(f"`{min(idle)}` is about files, not a results folder.")
        (offsets,) = describe_files(folder / "offsets.csv")
        return (offsets._replace(path=str(folder)),)


Reading = Annotated[Reader, Group("Reading files")]
Faults = Annotated[FaultOptions, Group("Simulated faults")]


def is_results(paths: Sequence[Path]) -> bool:
    folders = [path for path in paths if path.is_dir() and read_summary(path) is not None]
    if folders and len(paths) > 1:
        raise InputError(
            f"{folders[0]} is a results folder, and cannot go with other files. To steer by "
            "bulletins of UTC, give each after --utc."
        )
    return bool(folders)
