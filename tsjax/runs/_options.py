"""The options of a run, and the algorithm that they stand for."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from tsjax._base.checks import Numbers, positive
from tsjax._base.errors import InputError
from tsjax._base.units import DAY
from tsjax.algorithms import IDEALISED, SETTINGS, Network, build, check_settings, trained_network
from tsjax.clocks import Clocks
from tsjax.engine import AbstractAlgorithm, Guard
from tsjax.io import Flags, network_bytes, plain_data
from tsjax.runs._module import Own, fingerprint, is_own, make_own, name_of

# The settings that a run can change as it goes, with their defaults.
CHANGEABLE = {"max_weight": None, "threshold": 5.0}
# The options that are no plain flags.
OBJECTS = "fit", "module", "network"


class FitOptions(NamedTuple):
    """The keywords of `fit`. `None` stands for the default."""

    flicker: bool | None = None
    period: Sequence[float] | Literal[False] | None = None
    drift_free: Sequence[str] | None = None

    @staticmethod
    def of(
        flicker: bool | None = None,
        period: Numbers | None = None,
        drift_free: Sequence[str] | None = None,
    ) -> "FitOptions":
        """From the forms that a caller may give."""
        periods: Any = period if period is False else as_list("period", period)
        return FitOptions(
            flicker,
            periods,
            plain_data([drift_free] if isinstance(drift_free, str) else drift_free),
        )

    def flags(self) -> Flags:
        return {name: value for name, value in self._asdict().items() if value is not None}


@dataclasses.dataclass(frozen=True)
class ScaleOptions:
    """What `run_scale` was given, but for the record. `None` stands for the default."""

    algorithm: str = "learned"
    guard: bool = True
    threshold: float = 5.0
    tv: float | None = None
    tau: Sequence[float] | None = None
    reference: str | None = None
    states: int | None = None
    interval: float | None = None
    max_weight: float | None = None
    # A run keeps the memory that it chose at its start. An older one has none.
    memory: float | Literal[False] | None = None
    # `None` for a free start, which is all that an older run may have had.
    align: str | None = None
    standby: Sequence[str] | Literal[False] | None = None
    standard: Sequence[str] | None = None
    fit: FitOptions = dataclasses.field(default_factory=FitOptions)
    # A user's own algorithm, or the network of learned. The flags know only their fingerprint.
    module: Own | None = None
    network: Network | None = None
    fingerprint: str | None = None

    def __post_init__(self) -> None:
        if self.algorithm == IDEALISED:
            raise InputError("The idealised form needs ideal time, which only a study has.")
        if not isinstance(self.guard, bool):
            raise InputError(
                "`guard` is True or False here. Set it with `threshold` and `max_weight`."
            )
        if not is_own(self.algorithm):
            check_settings(self.algorithm, **self._settings())
        for name in ("max_weight", "memory"):
            if getattr(self, name) and not self.guard:
                raise InputError(
                    f"`{name}` is part of the guard, so it cannot go with `guard=False`."
                )
        if self.memory is True or not isinstance(self.align, str | None):
            raise InputError(
                '`memory` is in seconds, and `align` is "reference" or a glob of clocks.'
            )
        if self.standby is True or not all(isinstance(glob, str) for glob in self.standby or ()):
            raise InputError("`standby` is a list of names or globs, or False for none.")
        if not all(isinstance(glob, str) for glob in self.standard or ()):
            raise InputError("`standard` is a list of names or globs.")
        self._guard()

    @staticmethod
    def from_flags(flags: Flags) -> "ScaleOptions":
        def among(names: Sequence[str]) -> Any:
            return {name: flags[name] for name in names if flags.get(name) is not None}

        if flags.get("algorithm") is None:
            flags = {**flags, **_imply_algorithm(flags)}
        own = [field.name for field in dataclasses.fields(ScaleOptions)]
        return ScaleOptions(**among(own), fit=FitOptions(**among(FitOptions._fields)))

    def with_parts(
        self, own: Own | None, network: Network | None, clocks: object
    ) -> "ScaleOptions":
        """With a user's `own` algorithm, or else with the `network` that a named one needs."""
        if own is None:
            return self.with_network(network)
        if network is not None:
            raise InputError("`network` cannot go with your own algorithm: set it in that.")
        return self.with_module(own, clocks)

    def with_module(self, module: Own, clocks: object) -> "ScaleOptions":
        """Refuses the options that a module brings itself."""
        plain = ScaleOptions(
            self.algorithm, align=self.align, standby=self.standby, standard=self.standard
        )
        if not isinstance(module, AbstractAlgorithm):
            plain, clocks = dataclasses.replace(plain, guard=self.guard, fit=self.fit), None
        given = [name for name, value in self.flags().items() if plain.flags().get(name) != value]
        if given := given + ["clocks"] * (clocks is not None):
            raise InputError(f"`{given[0]}` cannot go with your own algorithm: set it in that.")
        return dataclasses.replace(self, algorithm=name_of(module), module=module)

    def with_network(self, network: Network | None) -> "ScaleOptions":
        """A run of learned keeps the network that it starts with."""
        check_settings(self.algorithm, network=network)
        if self.algorithm != "learned":
            return self
        network = trained_network() if network is None else network
        sha256 = hashlib.sha256(network_bytes(network)).hexdigest()
        return dataclasses.replace(self, network=network, fingerprint=sha256)

    def identify_module(self, model: Clocks) -> "ScaleOptions":
        """With what is known of a user's algorithm once there is a first `model`."""
        assert self.module is not None
        made = make_own(self.module, model)
        guard = self.guard and made.guard is not None
        return dataclasses.replace(
            self, algorithm=name_of(made), fingerprint=fingerprint(made), guard=guard
        )

    @property
    def brings_clocks(self) -> bool:
        """Whether a user's algorithm is for these clocks alone, so may hold numbers for each."""
        return isinstance(self.module, AbstractAlgorithm)

    def flags(self) -> Flags:
        given = {name: value for name, value in vars(self).items() if value is not None}
        plain = {name: value for name, value in given.items() if name not in OBJECTS}
        return plain_data(plain | dict(self.fit.flags()))

    def build(self, model: Clocks) -> AbstractAlgorithm:
        if self.module is not None:
            return make_own(self.module, model, self.guard)
        return build(
            self.algorithm, model, self._guard() if self.guard else None, **self._settings()
        )

    def _guard(self) -> Guard:
        return Guard(self.threshold, self.max_weight, None if self.memory is False else self.memory)

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in SETTINGS}


def _imply_algorithm(flags: Flags) -> Flags:
    """An averaging time without an algorithm asks for the paper's, whose best Tv is that time."""
    taus: Any = flags.get("tau")
    if taus is None:
        return {} if flags.get("tv") is None else {"algorithm": "one-state"}
    if len(taus) > 1 or flags.get("tv") is not None:
        raise InputError(
            "One-state is steadiest at one averaging time, so give one `tau` or a `tv`. For "
            'several, add `algorithm="minimax"`.'
        )
    return {"algorithm": "one-state", "tv": taus[0], "tau": None}


def suitable_memory(dt: float) -> float:
    """A month, which a maser's drift needs to show; but some dozens to a thousand steps."""
    return float(np.clip(30 * DAY, 64 * dt, 1024 * dt))


def as_globs(globs: Sequence[str] | None) -> list[str] | None:
    if isinstance(globs, bool):
        raise InputError("`standard` is a list of names or globs.")
    return [globs] if isinstance(globs, str) else list(globs or ()) or None


def as_list(name: str, durations: Numbers | None) -> list[float] | None:
    return None if durations is None else np.ravel(positive(name, durations)).tolist()


def check_same_options(stored: Flags, given: Flags) -> None:
    for name, value in given.items():
        has: Any = stored.get(name, {"flicker": True, "align": False}.get(name))
        if name == "tau" and has is None and "tv" in stored:
            has = [stored["tv"]]
        if value is not None and value != has and name not in CHANGEABLE:
            then = f"no `{name}`" if has is None else f"`{name}={has!r}`"
            raise InputError(f"The run has {then}, not {value}. Leave the option out to resume it.")
