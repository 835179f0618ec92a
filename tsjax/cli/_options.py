"""Options that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import tsjax as ts
from tsjax._base.errors import InputError
from tsjax._base.units import parse_duration
from tsjax.io import MEANINGS, ReadOptions
from tsjax.stability import SIMULATED

_CHOOSING = "select", "since", "until"


def _seconds(text: str) -> float:
    try:
        return parse_duration(str(text))
    except InputError as error:
        raise typer.BadParameter(str(error)) from None


def duration(help: str, *names: str) -> Any:
    return typer.Option(*names, help=help, parser=_seconds, metavar="DURATION")


def option(help: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=help, **settings)


Files = Annotated[
    list[Path],
    typer.Argument(help="Clock files of any known format. `tsjax inspect` shows how one is read."),
]
Series = Annotated[
    list[Path], typer.Argument(help="Clock files, or a results folder of `tsjax scale`.")
]
Folder = Annotated[Path, typer.Argument(help="A results folder of `tsjax scale`.")]
SeriesModel = Annotated[
    Path | None, option("The noise of each series. [default: fitted]", "--clocks", metavar="FILE")
]
SeriesGuard = Annotated[bool, option("Keep outliers and steps out of the estimate.")]
MaxAge = Annotated[float | None, duration("An alarm if the last reading is older than this.")]
Out = Annotated[Path | None, option("The folder for the files and figures.", metavar="DIR")]
Arrays = Annotated[
    str,
    option(
        "With --resume, if your own algorithm has other numbers than the run: refuse it, go on "
        "with the given ones, or with the saved ones.",
        metavar="same|given|saved",
    ),
]
Overwrite = Annotated[bool, option("Replace the results of another run.", "--overwrite")]
Json = Annotated[bool, option("Print JSON instead of tables.", "--json")]
Seed = Annotated[int, option("The random seed.", metavar="N", min=0, max=2**32 - 1)]
Epochs = Annotated[int, option("The length of a simulated record.")]
Step = Annotated[float, duration("The sampling interval.")]
Kind = Annotated[
    str, option(f"What is measured: {', '.join(SIMULATED)}. Holdover needs --calibration.")
]
Calibration = Annotated[
    float | None,
    duration("For holdover, whose horizon is --tau: the time that the rate is taken from."),
]
Model = Annotated[
    Path | None,
    option("A clocks.toml. [default: the paper's ensemble]", "--clocks", metavar="FILE"),
]
Flicker = Annotated[
    bool | None,
    option("Fit a flicker floor. [default: flicker]", "--flicker/--no-flicker", show_default=False),
]
Period = Annotated[
    list[float] | None, duration("Of periodic terms; may be repeated. [default: searched for]")
]
NoPeriod = Annotated[bool, option("Fit no periodic terms.", "--no-period")]
DriftFree = Annotated[
    list[str] | None,
    option(
        "Clocks without drift, or reference; may be repeated. [default: those that agree]",
        metavar="GLOB",
    ),
]
Standard = Annotated[
    list[str] | None,
    option("Frequency standards, which hold the scale's rate; may be repeated.", metavar="GLOB"),
]


def fitting(
    flicker: bool | None, period: list[float] | None, no_period: bool, drift_free: list[str] | None
) -> "ts.runs.FitOptions":
    if period and no_period:
        raise InputError("--period cannot go with --no-period.")
    return ts.runs.FitOptions(flicker, False if no_period else period, drift_free)


def model(path: Path | None) -> Any:
    return ts.presets.paper() if path is None else ts.read_clocks(path)


@dataclasses.dataclass(frozen=True)
class Faulty:
    """The faults to simulate. Each field is an option of every command that simulates."""

    dropouts: Annotated[float, option("The chance, per clock and epoch, that a gap begins.")] = 0.0
    gap: Annotated[float, option("The length of a gap, in epochs.")] = 1.0
    outliers: Annotated[float, option("The chance of an outlier.")] = 0.0
    phase_steps: Annotated[float, option("The chance of a phase step.")] = 0.0
    frequency_steps: Annotated[float, option("The chance of a frequency step.")] = 0.0
    size: Annotated[float, option("Of these three, in standard deviations of a step.")] = 20.0
    drift_steps: Annotated[float, option("The chance of a step of drift.")] = 0.0
    drift_size: Annotated[float, option("The size of that, in 1/s.")] = 5e-21
    noise_changes: Annotated[float, option("The chance that a clock turns noisy.")] = 0.0
    noise_factor: Annotated[float, option("How many times as noisy it then is.")] = 4.0

    def given(self) -> dict[str, float]:
        plain = dataclasses.asdict(Faulty())
        return {name: x for name, x in dataclasses.asdict(self).items() if x != plain[name]}

    def faults(self) -> Any:
        given = self.given()
        needs = {"gap": ["dropouts"], "size": ["outliers", "phase_steps", "frequency_steps"]}
        needs |= {"drift_size": ["drift_steps"], "noise_factor": ["noise_changes"]}
        for name, chances in needs.items():
            if name in given and not given.keys() & chances:
                raise InputError(f"`{name}` needs a chance for `{'` or `'.join(chances)}`.")
        return ts.Faults(**given) if given else None


def without_defaults(options: Any, *names: str) -> dict[str, Any]:
    """The fields of `options`, for a summary. Those of these `names` stand only if they are set."""
    unset = (name for name in names if getattr(options, name) == options._field_defaults[name])
    fields = options._asdict()
    for name in unset:
        del fields[name]
    return fields


def key(seed: int) -> Any:
    import jax

    return jax.random.key(seed)


class Reading(ReadOptions):
    """How a command reads its files."""

    def read(self, files: list[Path], *, guarded: bool = True) -> Any:
        """`guarded` says whether a guard will deal with outliers and steps."""
        return ts.io.read_with(files, self, guarded)

    def after(self, stored: Any, names: tuple[str, ...], files: list[Path]) -> Any:
        """Read as a run's earlier files were read, but for the options that are given now."""
        options = {
            name: stored[name] for name in MEANINGS.keys() & stored.keys() - {"since", "until"}
        }
        options |= self.given()
        patterns = options.pop("select", [])
        record = ts.io.read_with(files, ReadOptions(**options), True, patterns)
        return ts.runs.select_again(ts.runs.rename_as_stored(record, names), patterns)

    def series(self, files: list[Path], guarded: bool) -> tuple[Any, tuple[Any, ...]]:
        """The record in the files, or the clocks of a results folder against its scale, for a
        prediction or a correction."""
        if ts.jobs.is_results(files):
            return self.from_results(files[0], ts.jobs.against_scale)
        ts.io.check_plausible(record := self.read(files, guarded=guarded))
        return record, ts.io.origin_of(record).inputs

    def from_results(self, folder: Path, take: Callable[..., Any]) -> tuple[Any, tuple[Any, ...]]:
        inputs = self.of_results(folder)
        return ts.io.within(take(folder, self.select), self.since, self.until), inputs

    def of_results(self, folder: Path) -> tuple[Any, ...]:
        """The folder as an input, if these options suit one."""
        if idle := self.given().keys() - {*_CHOOSING}:
            raise InputError(f"`{min(idle)}` is about files, not a results folder.")
        (offsets,) = ts.io.describe_files(folder / "offsets.csv")
        return (offsets._replace(path=str(folder)),)


def _as_flag(parameter: inspect.Parameter) -> inspect.Parameter:
    """An option of reading has a meaning, and knows nothing of the command line."""
    if hasattr(parameter.annotation, "__metadata__"):
        return parameter
    meaning, flag = MEANINGS[parameter.name], "--" + parameter.name.replace("_", "-")
    kind = {"GLOB": list[str] | None, "DATE": str | None}.get(
        meaning.kind or "", parameter.annotation
    )
    if meaning.kind == "DURATION":
        info = duration(str(meaning))
    else:
        info = option(
            f"{meaning}{' May be repeated.' * (meaning.kind == 'GLOB')}", flag, metavar=meaning.kind
        )
    return parameter.replace(annotation=Annotated[kind, info])


def _spreading(
    argument: str, group: type, title: str, command: Callable[..., None]
) -> Callable[..., None]:
    """Spread the command's `argument` into the fields of `group`, each as an option. The help lists
    them under `title`, after the command's own."""
    shared = {name: _as_flag(p) for name, p in inspect.signature(group).parameters.items()}
    for name, parameter in shared.items():
        (info,) = parameter.annotation.__metadata__
        info.rich_help_panel = "Choosing clocks and dates" if name in _CHOOSING else title
    own = [p for p in inspect.signature(command).parameters.values() if p.name != argument]
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own, *shared.values())]

    @functools.wraps(command, assigned=("__name__", "__doc__"))
    def spread(**options: Any) -> None:
        together = group(**{name: options.pop(name) for name in shared})
        command(**{argument: together}, **options)

    spread.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    spread.__annotations__ = {p.name: p.annotation for p in parameters}
    return spread


reads_files = functools.partial(_spreading, "reading", Reading, "Reading files")
simulates_faults = functools.partial(_spreading, "faulty", Faulty, "Simulated faults")
