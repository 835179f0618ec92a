"""Simulated faults: by chance, or at chosen times."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from tsjax._base.checks import Numbers, constant, count, finite, is_traced, non_negative, positive
from tsjax._base.errors import InputError
from tsjax._base.words import recite
from tsjax.clocks._events import EventKind
from tsjax.clocks._model import Clocks, choose_unit


class _Kind(NamedTuple):
    # The field of `Faults` that holds its chance.
    chance: str
    # Its row among the random draws. Those of the slow faults come from a key of their own.
    row: int
    slow: bool
    # Its size is a phase over this power of time; `None` if it has no unit.
    power: int | None


# Of two faults of one clock at one epoch, the later in this list is the one that is reported.
KINDS = {
    EventKind.LEAVE: _Kind("dropouts", 0, False, None),
    EventKind.OUTLIER: _Kind("outliers", 1, False, 0),
    EventKind.PHASE_STEP: _Kind("phase_steps", 2, False, 0),
    EventKind.FREQUENCY_STEP: _Kind("frequency_steps", 3, False, 1),
    EventKind.DRIFT_STEP: _Kind("drift_steps", 0, True, 2),
    EventKind.NOISE_CHANGE: _Kind("noise_changes", 1, True, None),
}
_BY_NAME = {entry.chance.removesuffix("s"): kind for kind, entry in KINDS.items()}
# No test could see a fault of under so many standard deviations, so such a size is in seconds.
_LEAST_SIZE = 0.01


class Planned(eqx.Module):
    kind: EventKind = eqx.field(static=True)
    # A name, until `faults_per_step` puts the index in its place.
    name: str | None = eqx.field(static=True)
    clock: Int[Array, ""]
    epoch: Int[Array, ""]
    size: Float[Array, ""]


class Faults(eqx.Module):
    """Faults that strike each clock independently. `at` adds one at a chosen time.

    Each argument is one number for all clocks, or one for each.

    Args:
        dropouts: the chance, for each clock and epoch, that a gap begins.
        outliers: the chance that one reading is displaced.
        phase_steps: the chance that the phase steps.
        frequency_steps: the chance that the frequency steps.
        size: the size of outliers and steps, of either sign, in standard deviations of the
            clock's own noise over one epoch. `at` takes one in seconds.
        gap: the length of a gap, in epochs.
        drift_steps: the chance that the drift steps.
        drift_size: the size of such a step, of either sign, in 1/s.
        noise_changes: the chance that a clock turns noisy, for good.
        noise_factor: how many times as noisy it then is over one epoch, by more white noise.
    """

    dropouts: Float[Array, "..."]
    outliers: Float[Array, "..."]
    phase_steps: Float[Array, "..."]
    frequency_steps: Float[Array, "..."]
    size: Float[Array, "..."]
    gap: Float[Array, "..."]
    # The chance and the size of each slow fault, or `None`, which costs nothing.
    drift_steps: Float[Array, "..."] | None
    drift_size: Float[Array, "..."] | None
    noise_changes: Float[Array, "..."] | None
    noise_factor: Float[Array, "..."] | None
    _planned: tuple[Planned, ...]

    def __init__(
        self,
        *,
        dropouts: Numbers = 0.0,
        outliers: Numbers = 0.0,
        phase_steps: Numbers = 0.0,
        frequency_steps: Numbers = 0.0,
        size: Numbers = 20.0,
        gap: Numbers = 1.0,
        drift_steps: Numbers | None = None,
        drift_size: Numbers = 5e-21,
        noise_changes: Numbers | None = None,
        noise_factor: Numbers = 4.0,
    ) -> None:
        self.dropouts = _chance("dropouts", dropouts)
        self.outliers = _chance("outliers", outliers)
        self.phase_steps = _chance("phase_steps", phase_steps)
        self.frequency_steps = _chance("frequency_steps", frequency_steps)
        self.size = _sigmas(size)
        self.gap = positive("gap", gap)
        self._planned = ()
        self.drift_steps = self.drift_size = self.noise_changes = self.noise_factor = None
        if drift_steps is not None:
            self.drift_steps = _chance("drift_steps", drift_steps)
            self.drift_size = non_negative("drift_size", drift_size)
        if noise_changes is not None:
            self.noise_changes = _chance("noise_changes", noise_changes)
            self.noise_factor = _factor("noise_factor", noise_factor)

    def at(self, epoch: Any, clock: Any, kind: str | EventKind, size: Numbers) -> "Faults":
        """These faults, and one more that strikes in every record.

        Args:
            epoch: the index of the first reading that shows it.
            clock: a name or an index.
            kind: `"outlier"`, `"phase_step"`, `"frequency_step"`, `"drift_step"`,
                `"noise_change"` or `"dropout"`.
            size: with its sign: in seconds for the first two, then in fractional frequency, in
                1/s, as a factor on the noise, and in epochs.

        Examples:
            >>> clocks, faults = presets.masers(2), Faults().at(2, "H1", "dropout", 1)
            >>> jnp.isnan(simulate(jax.random.key(0), clocks, 4, 60, faults=faults))[:, 0]
            Array([False, False,  True, False], dtype=bool)
        """
        if (known := _BY_NAME.get(kind, kind)) not in KINDS:  # type: ignore[arg-type]
            raise InputError(f"`kind` must be one of {', '.join(_BY_NAME)}, not {kind!r}.")
        checks = {EventKind.LEAVE: positive, EventKind.NOISE_CHANGE: _factor}
        if (checked := checks.get(known, finite)("size", size)).ndim:
            raise InputError(f"`size` must be one number, not {size}. Call `at` for each fault.")
        name = clock if isinstance(clock, str) else None
        place = _index("clock", clock if name is None else 0), _index("epoch", epoch)
        planned = Planned(EventKind(known), name, *place, checked)  # type: ignore[arg-type]
        return _with_planned(self, (*self._planned, planned))


def _with_planned(faults: Faults, planned: tuple[Planned, ...]) -> Faults:
    return eqx.tree_at(lambda f: f._planned, faults, planned)


def _chance(name: str, value: Numbers) -> Float[Array, "*clocks"]:
    chance = non_negative(name, value)
    if chance.ndim > 1 or (not is_traced(chance) and (np.asarray(chance) > 1).any()):
        raise InputError(
            f"`{name}` is a chance per epoch, from 0 to 1, or one for each clock, not {value}."
        )
    return jnp.where(chance <= 1, chance, jnp.nan) if is_traced(chance) else chance


def _sigmas(value: Numbers) -> Float[Array, "*clocks"]:
    size = non_negative("size", value)
    if is_traced(size):
        return jnp.where((size > 0) & (size < _LEAST_SIZE), jnp.nan, size)
    if any(0 < one < _LEAST_SIZE for one in np.ravel(size)):
        raise InputError(
            f"`size` is in standard deviations of a clock's noise over one epoch, such as 20, and "
            f"{value} looks like seconds. Divide it by that noise, which is the Allan deviation at "
            'one epoch times its length. Or place one: Faults().at(9, "H1", "outlier", 1e-9).'
        )
    return size


def _factor(name: str, value: Numbers) -> Float[Array, "*clocks"]:
    factor = positive(name, value)
    if not is_traced(factor) and np.min(np.asarray(factor)) < 1:
        raise InputError(f"`{name}` must be at least 1, not {value}.")
    return jnp.where(factor >= 1, factor, jnp.nan) if is_traced(factor) else factor


def _index(name: str, value: Any) -> Int[Array, ""]:
    if is_traced(value) and jnp.issubdtype(value.dtype, jnp.integer) and not value.ndim:
        return value
    return constant(np.array(count(name, value, 0)))


def check_faults(faults: Faults, clocks: Clocks, epochs: int) -> None:
    for name, value in vars(faults).items():
        if name != "_planned" and np.shape(value) not in ((), (1,), (len(clocks),)):
            raise InputError(
                f"`{name}` of the faults must be one number, or one for each of {len(clocks)} "
                f"clocks, but has shape {np.shape(value)}."
            )
    for fault in faults._planned:
        unknown = not is_traced(fault.clock) and int(fault.clock) >= len(clocks)
        if unknown or fault.name not in (None, *clocks.names):
            which = repr(fault.name) if fault.name else int(fault.clock)
            raise InputError(f"A fault is of clock {which}, and there are {recite(clocks.names)}.")
        if not is_traced(fault.epoch) and int(fault.epoch) >= epochs:
            raise InputError(f"A fault is at epoch {fault.epoch}, and the last is {epochs - 1}.")


def faults_per_step(faults: Faults | None, model: Clocks, dt: Array | float) -> Faults | None:
    """In the units of `model`, whose step is `dt`."""
    if faults is None:
        return None

    def in_steps(fault: Planned) -> Planned:
        clock = fault.clock if fault.name is None else jnp.array(model.names.index(fault.name))
        size = fault.size / unit_of_size(fault.kind, model, dt)
        return Planned(fault.kind, None, clock, fault.epoch, size)

    if faults.drift_size is not None:
        drift = faults.drift_size * dt * dt / choose_unit(model)
        faults = eqx.tree_at(lambda f: f.drift_size, faults, drift)
    return _with_planned(faults, tuple(map(in_steps, faults._planned)))


def unit_of_size(kind: EventKind, model: Clocks, dt: Array | float) -> Any:
    return 1.0 if (power := KINDS[kind].power) is None else choose_unit(model) / dt**power
