"""The options of a run. Each is a keyword of `run_scale`, and a flag of `tsjax scale`.

This file loads without JAX, so that the command's help comes at once.
"""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np

from tsjax import algorithms, clocks, engine, io, runs
from tsjax._base.errors import InputError
from tsjax._base.options import Group, Meaning, list_fields, list_options, record_options
from tsjax._base.units import DAY
from tsjax.algorithms import IDEALISED, REALISABLE, SETTINGS, check_settings
from tsjax.io import Flags, make_plain

# The settings that a run can change as it goes.
CHANGEABLE = "max_weight", "threshold"

MaxWeight = Annotated[float | None, Meaning("The most weight for one clock, such as 0.3.")]
Standards = Annotated[
    Sequence[str] | None,
    Meaning(
        "Frequency standards, which may run for part of the time. The scale is held to their rate.",
        "GLOB",
        recorded="if set",
    ),
]


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The keywords of `fit`."""

    flicker: Annotated[bool | None, Meaning("Fit a flicker floor.", unset="on")] = None
    period: Annotated[
        Sequence[float] | Literal[False] | None,
        Meaning(
            "Of periodic terms.", "DURATION", unset="searched for", off="Fit no periodic terms."
        ),
    ] = None
    drift_free: Annotated[
        Sequence[str] | None,
        Meaning("Clocks without drift, or the word reference.", "GLOB", unset="those that agree"),
    ] = None

    @staticmethod
    def from_keywords(
        flicker: Any = None, period: Any = None, drift_free: Any = None
    ) -> "FitOptions":
        """From any of the forms that `fit` takes."""
        return FitOptions(
            flicker=flicker,
            period=False if period is False else _list_durations("period", period),
            drift_free=make_plain([drift_free] if isinstance(drift_free, str) else drift_free),
        )

    def flags(self) -> dict[str, Any]:
        return record_options(self, only_set=True)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ScaleOptions:
    """How a run forms its scale."""

    algorithm: Annotated[
        str,
        Meaning(f"{', '.join(REALISABLE)}; or your own, as module:factory.", "NAME"),
    ] = "learned"
    guard: Annotated[bool, Meaning("Keep outliers and steps out.")] = True
    threshold: Annotated[float, Meaning("The guard's limit, in standard deviations.")] = 5.0
    tv: Annotated[
        float | None,
        Meaning(
            "The averaging time at which one-state is steadiest.",
            "DURATION",
            unset="the sampling interval",
        ),
    ] = None
    tau: Annotated[
        Sequence[float] | None,
        Meaning(
            "The averaging times that matter to minimax. With no algorithm, one of them means "
            "one-state with that Tv.",
            "DURATION",
            unset="12 octaves",
        ),
    ] = None
    reference: Annotated[
        str | None, Meaning("The reference clock of two-stage.", "NAME", unset="the steadiest")
    ] = None
    states: Annotated[
        int | None, Meaning("3 lets a Jones-Tryon filter estimate drift.", unset="2")
    ] = None
    interval: Annotated[
        float | None, Meaning("How long algos keeps its weights.", "DURATION", unset="30 days")
    ] = None
    max_weight: MaxWeight = None
    memory: Annotated[
        float | Literal[False] | None,
        Meaning(
            "How far the guard looks for slow faults.",
            "DURATION",
            unset="30 days, but from 64 to 1024 steps",
            off="Test one epoch at a time.",
        ),
    ] = None
    align: Annotated[
        str | Literal[False] | None,
        Meaning(
            "Start on the time and the rate of the reference, or of the clocks of a glob. With a "
            "standard, only on the time.",
            "reference|GLOB",
            off="Start at the mean of the clocks.",
        ),
    ] = "reference"
    standby: Annotated[
        Sequence[str] | Literal[False] | None,
        Meaning(
            "Clocks that start on standby.",
            "GLOB",
            unset="those named like UTC(XY), since they are steered",
            off="Start no clock on standby.",
        ),
    ] = None
    standard: Standards = None
    # What tells a user's own algorithm, or the network of learned, from any other.
    fingerprint: str | None = None
    fit: Annotated[FitOptions, Group()] = FitOptions()
    module: "runs.Own | None" = None
    network: "algorithms.Network | None" = None

    def __post_init__(self) -> None:
        if self.algorithm == IDEALISED:
            raise InputError("The idealised form needs ideal time, which only a study has.")
        if not isinstance(self.guard, bool):
            raise InputError(
                "`guard` is True or False here. Set it with `threshold` and `max_weight`."
            )
        if not self.is_own:
            check_settings(self.algorithm, **self._list_settings())
        for name in ("max_weight", "memory"):
            if getattr(self, name) and not self.guard:
                raise InputError(
                    f"`{name}` is part of the guard, so it cannot go with `guard=False`."
                )
        if self.memory is True or not isinstance(self.align, str | None):
            raise InputError(
                '`memory` is in seconds, and `align` is "reference" or a glob of clocks.'
            )
        self._build_guard()

    @staticmethod
    def from_keywords(
        algorithm: "str | runs.Own | None" = None,
        network: "algorithms.Network | None" = None,
        **keywords: Any,
    ) -> "ScaleOptions":
        """Those of a new run, from any of the forms that a caller may give."""
        fitting = {name: keywords.pop(name, None) for name, *_ in list_fields(FitOptions)}
        # It is on by default.
        fitting["flicker"] = None if fitting["flicker"] else fitting["flicker"]
        if unknown := keywords.keys() - {option.name for option, _ in list_options(ScaleOptions)}:
            raise TypeError(f"A run has no option {min(unknown)!r}.")
        flags = keywords | FitOptions.from_keywords(**fitting).flags()
        flags["algorithm"] = algorithm if isinstance(algorithm, str) else None
        flags["tau"] = _list_durations("tau", flags.get("tau"))
        flags["align"] = flags.get("align", ScaleOptions.align) or None
        flags["standard"] = list_globs("standard", flags.get("standard"))
        if (standby := flags.get("standby")) is not None and standby is not False:
            flags["standby"] = list_globs("standby", standby) or False
        options = ScaleOptions.from_flags(flags if flags["algorithm"] else _imply_algorithm(flags))
        if isinstance(algorithm, str | None):
            return options._take_network(network)
        if network is not None:
            raise InputError("`network` cannot go with your own algorithm: set it in that.")
        return options._take_module(algorithm)

    @staticmethod
    def from_flags(flags: Flags) -> "ScaleOptions":
        """The reverse of `flags`. Others among them are passed over."""

        def pick(options: type) -> dict[str, Any]:
            names = (field.name for field in dataclasses.fields(options))
            return {name: flags[name] for name in names if flags.get(name) is not None}

        # A summary leaves out what is `None`, so one that has no `align` had a free start.
        own = pick(ScaleOptions)
        return ScaleOptions(align=own.pop("align", None), fit=FitOptions(**pick(FitOptions)), **own)

    def flags(self) -> Flags:
        """What a summary keeps of them."""
        plain = {
            name: x for name, x in vars(self).items() if name not in ("fit", "module", "network")
        }
        return make_plain(
            {name: x for name, x in plain.items() if x is not None} | self.fit.flags()
        )

    def update(self, flags: Flags) -> "ScaleOptions":
        """Those of the `flags`, with the same algorithm of the user's and the same network."""
        return dataclasses.replace(
            ScaleOptions.from_flags(flags), module=self.module, network=self.network
        )

    def halve(self) -> "ScaleOptions":
        """For a half of the clocks, which needs twice the cap."""
        return dataclasses.replace(self, max_weight=self.max_weight and min(2 * self.max_weight, 1))

    @property
    def is_own(self) -> bool:
        """Whether the algorithm is the user's. A run that is only read may lack its `module`."""
        return self.algorithm.startswith(runs.OWN)

    @property
    def brings_clocks(self) -> bool:
        """Whether a user's algorithm is for these clocks alone, so may hold numbers for each."""
        return isinstance(self.module, engine.AbstractAlgorithm)

    @property
    def looks_ahead(self) -> bool:
        """As far as is known before there is a model: a factory does not say."""
        return not getattr(
            self.module or algorithms.ALGORITHMS[self.algorithm].kind, "causal", True
        )

    def build(self, model: "clocks.Clocks") -> "engine.AbstractAlgorithm":
        if self.module is not None:
            return runs.make_own(self.module, model, self.guard)
        guard = self._build_guard() if self.guard else None
        return algorithms.build(self.algorithm, model, guard, **self._list_settings())

    def _build_guard(self) -> "engine.Guard":
        memory = None if self.memory is False else self.memory
        return engine.Guard(self.threshold, self.max_weight, memory)

    def _list_settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in SETTINGS}

    def _take_module(self, module: "runs.Own") -> "ScaleOptions":
        """Refuses the options that a module brings itself."""
        plain = ScaleOptions(
            algorithm=self.algorithm, align=self.align, standby=self.standby, standard=self.standard
        )
        if not isinstance(module, engine.AbstractAlgorithm):
            plain = dataclasses.replace(plain, guard=self.guard, fit=self.fit)
        if given := [name for name, x in self.flags().items() if plain.flags().get(name) != x]:
            raise InputError(f"`{given[0]}` cannot go with your own algorithm: set it in that.")
        return dataclasses.replace(self, algorithm=runs.OWN + runs.name_own(module), module=module)

    def _take_network(self, network: "algorithms.Network | None") -> "ScaleOptions":
        """A run of learned keeps the network that it starts with."""
        check_settings(self.algorithm, network=network)
        if self.algorithm != "learned":
            return self
        network = algorithms.load_trained_network() if network is None else network
        sha256 = hashlib.sha256(io.encode_network(network)).hexdigest()
        return dataclasses.replace(self, network=network, fingerprint=sha256)


def _imply_algorithm(flags: dict[str, Any]) -> dict[str, Any]:
    """An averaging time without an algorithm asks for the paper's, whose best Tv is that time."""
    if (taus := flags["tau"]) is None:
        return flags if flags.get("tv") is None else flags | {"algorithm": "one-state"}
    if len(taus) > 1 or flags.get("tv") is not None:
        raise InputError(
            "One-state is steadiest at one averaging time, so give one `tau` or a `tv`. For "
            'several, add `algorithm="minimax"`.'
        )
    return flags | {"algorithm": "one-state", "tv": taus[0], "tau": None}


def choose_memory(dt: float) -> float:
    """A month, which a maser's drift needs to show; but some dozens to a thousand steps."""
    return float(np.clip(30 * DAY, 64 * dt, 1024 * dt))


def list_globs(name: str, globs: Any) -> list[str] | None:
    globs = [globs] if isinstance(globs, str | bool) else list(globs or ())
    if not all(isinstance(glob, str) for glob in globs):
        raise InputError(f"`{name}` is a list of names or globs.")
    return globs or None


def _list_durations(name: str, durations: Any) -> list[float] | None:
    from tsjax._base.checks import positive

    return None if durations is None else np.ravel(positive(name, durations)).tolist()


def check_same_options(stored: Flags, given: Flags) -> None:
    """Refuse one that is `given` to resume a run, unless the run has it."""
    for name, value in given.items():
        has: object = stored.get(name, {"flicker": True, "align": False}.get(name))
        if name == "tau" and has is None and "tv" in stored:
            has = [stored["tv"]]
        if value != has:
            then = f"no `{name}`" if has is None else f"`{name}={has!r}`"
            raise InputError(f"The run has {then}, not {value}. Leave the option out to resume it.")
