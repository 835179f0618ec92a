"""Simulated faults: by chance, or at chosen times."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from tsjax._base.arrays import delay, integrate, root
from tsjax._base.checks import Numbers, constant, count, finite, is_traced, non_negative, positive
from tsjax._base.errors import InputError
from tsjax._base.jax import meshes
from tsjax._base.words import listed
from tsjax.clocks._events import EventKind
from tsjax.clocks._model import Clocks, or_zero, unit_of
from tsjax.clocks._random import normal, uniform


class _Kind(NamedTuple):
    # The field of `Faults` that holds its chance.
    chance: str
    # Its row among the random draws. Those of the slow faults come from a key of their own.
    row: int
    slow: bool
    # Its size is a phase over this power of time; `None` if it has no unit.
    power: int | None


# Of two faults of one clock at one epoch, the later in this list is the one that is reported.
_KINDS = {
    EventKind.LEAVE: _Kind("dropouts", 0, False, None),
    EventKind.OUTLIER: _Kind("outliers", 1, False, 0),
    EventKind.PHASE_STEP: _Kind("phase_steps", 2, False, 0),
    EventKind.FREQUENCY_STEP: _Kind("frequency_steps", 3, False, 1),
    EventKind.DRIFT_STEP: _Kind("drift_steps", 0, True, 2),
    EventKind.NOISE_CHANGE: _Kind("noise_changes", 1, True, None),
}
_BY_NAME = {entry.chance.removesuffix("s"): kind for kind, entry in _KINDS.items()}


class _Planned(eqx.Module):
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
            clock's own noise over one epoch.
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
    _planned: tuple[_Planned, ...]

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
        self.size = non_negative("size", size)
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
        if (known := _BY_NAME.get(kind, kind)) not in _KINDS:  # type: ignore[arg-type]
            raise InputError(f"`kind` must be one of {', '.join(_BY_NAME)}, not {kind!r}.")
        checks: Any = {EventKind.LEAVE: positive, EventKind.NOISE_CHANGE: _factor}
        if (checked := checks.get(known, finite)("size", size)).ndim:
            raise InputError(f"`size` must be one number, not {size}. Call `at` for each fault.")
        name = clock if isinstance(clock, str) else None
        place = _index("clock", clock if name is None else 0), _index("epoch", epoch)
        planned = _Planned(EventKind(known), name, *place, checked)  # type: ignore[arg-type]
        return _with_planned(self, (*self._planned, planned))


def _with_planned(faults: Faults, planned: tuple[_Planned, ...]) -> Faults:
    return eqx.tree_at(lambda f: f._planned, faults, planned)


def _chance(name: str, value: Numbers) -> Float[Array, "*clocks"]:
    chance = non_negative(name, value)
    if chance.ndim > 1 or (not is_traced(chance) and (np.asarray(chance) > 1).any()):
        raise InputError(
            f"`{name}` is a chance per epoch, from 0 to 1, or one for each clock, not {value}."
        )
    return jnp.where(chance <= 1, chance, jnp.nan) if is_traced(chance) else chance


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
            raise InputError(f"A fault is of clock {which}, and there are {listed(clocks.names)}.")
        if not is_traced(fault.epoch) and int(fault.epoch) >= epochs:
            raise InputError(f"A fault is at epoch {fault.epoch}, and the last is {epochs - 1}.")


def faults_per_step(faults: Faults | None, model: Clocks, dt: Array | float) -> Faults | None:
    """In the units of `model`, whose step is `dt`."""
    if faults is None:
        return None

    def in_steps(fault: _Planned) -> _Planned:
        clock = fault.clock if fault.name is None else jnp.array(model.names.index(fault.name))
        size = fault.size / _unit_of_size(fault.kind, model, dt)
        return _Planned(fault.kind, None, clock, fault.epoch, size)

    if faults.drift_size is not None:
        drift = faults.drift_size * dt * dt / unit_of(model)
        faults = eqx.tree_at(lambda f: f.drift_size, faults, drift)
    return _with_planned(faults, tuple(map(in_steps, faults._planned)))


def _unit_of_size(kind: EventKind, model: Clocks, dt: Array | float) -> Any:
    return 1.0 if (power := _KINDS[kind].power) is None else unit_of(model) / dt**power


class Strikes(NamedTuple):
    """The faults of one record, in steps. Each kind is drawn only if it is asked for."""

    key: PRNGKeyArray
    faults: Faults
    # Each clock's noise over one step.
    sigma: Float[Array, " clocks"]
    epochs: int

    def effects(self) -> tuple[Float[Array, "clocks epochs"], Bool[Array, "clocks epochs"]]:
        """What they add to the increments of phase, and which readings are present."""
        faults, outliers = self.faults, self._sizes(EventKind.OUTLIER)

        def with_steps(jumps: Array) -> Array:
            jumps += self._sizes(EventKind.PHASE_STEP)
            return jumps + integrate(self._sizes(EventKind.FREQUENCY_STEP))

        steps = jnp.any(faults.phase_steps + faults.frequency_steps > 0) | bool(faults._planned)
        jumps = meshes.cond(steps, with_steps, lambda jumps: jumps, outliers - delay(outliers))
        return jnp.where(self._is_sound(), jumps + self._slow_effects(), jnp.nan), self._present()

    def events(
        self, model: Clocks, dt: Array | float
    ) -> tuple[Int[Array, "clocks epochs"], Float[Array, "clocks epochs"]]:
        """The `EventKind` that begins at each reading, and its size in SI units."""
        present = self._present()
        missing, was_missing = ~present, delay(1.0 * ~present) > 0
        kinds = (missing & ~was_missing) * EventKind.LEAVE + (
            present & was_missing
        ) * EventKind.JOIN
        sizes = jnp.zeros(present.shape, self.sigma.dtype)
        for kind in filter(self._may_have, list(_KINDS)[1:]):
            size = self._sizes(kind)
            begins = size != 0
            if kind == EventKind.OUTLIER:
                begins &= present
            if kind == EventKind.NOISE_CHANGE:
                begins = size > jnp.maximum(delay(jax.lax.cummax(size, axis=1)), 1)
            kinds = jnp.where(begins, int(kind), kinds)
            sizes = jnp.where(begins, size * _unit_of_size(kind, model, dt), sizes)
        return kinds.astype(jnp.int8), sizes.astype(self.sigma.dtype)

    @property
    def _slow_key(self) -> PRNGKeyArray:
        return jax.random.fold_in(self.key, 2)

    def _slow_effects(self) -> Array:
        total = jnp.zeros((), self.sigma.dtype)
        if self._may_have(EventKind.DRIFT_STEP):
            drift = integrate(self._sizes(EventKind.DRIFT_STEP))
            total += integrate(drift) - drift / 2
        if self._may_have(EventKind.NOISE_CHANGE):
            factor = jnp.maximum(jax.lax.cummax(self._sizes(EventKind.NOISE_CHANGE), axis=1), 1)
            noise = normal(jax.random.fold_in(self._slow_key, 2), len(self.sigma), self.epochs)
            total += root(factor**2 - 1) * self.sigma[:, None] * noise
        return total

    def _may_have(self, kind: EventKind) -> bool:
        return getattr(self.faults, _KINDS[kind].chance) is not None or bool(self._chosen(kind))

    def _chosen(self, kind: EventKind) -> list[_Planned]:
        return [fault for fault in self.faults._planned if fault.kind == kind]

    def _by_chance(self, kind: EventKind) -> Any:
        """±1 where such a fault begins, and else zero."""
        field, row, slow, _ = _KINDS[kind]
        if (chance := getattr(self.faults, field)) is None:
            return 0.0
        key, rows = (self._slow_key, 2) if slow else (self.key, 4)
        draws = uniform(key, (rows, len(self.sigma), self.epochs), row)
        return jnp.where(jnp.abs(draws) <= chance[..., None], jnp.sign(draws), 0)

    def _sizes(self, kind: EventKind) -> Float[Array, "clocks epochs"]:
        """Of each such fault, at the epoch when it begins."""
        faults, signs = self.faults, self._by_chance(kind)
        slow = {
            EventKind.DRIFT_STEP: faults.drift_size,
            EventKind.NOISE_CHANGE: faults.noise_factor,
        }
        size = jnp.asarray(or_zero(slow.get(kind, faults.size * self.sigma)), self.sigma.dtype)
        sizes = (abs(signs) if kind == EventKind.NOISE_CHANGE else signs) * size[..., None]
        sizes = jnp.broadcast_to(sizes, (len(self.sigma), self.epochs))
        for fault in self._chosen(kind):
            sizes = sizes.at[fault.clock, fault.epoch].add(fault.size.astype(sizes.dtype))
        return sizes

    def _present(self) -> Bool[Array, "clocks epochs"]:
        epoch, gap = jnp.arange(self.epochs, dtype=jnp.int32), self.faults.gap
        begins = self._by_chance(EventKind.LEAVE) != 0

        def outside_long_gaps() -> Array:
            began = jax.lax.cummax(jnp.where(begins, epoch, -1), axis=1)
            return (began < 0) | (epoch - began >= gap[..., None])

        present = meshes.cond(jnp.any(gap > 1), outside_long_gaps, lambda: ~begins)
        for fault in self._chosen(EventKind.LEAVE):
            away = (epoch >= fault.epoch) & (epoch < fault.epoch + fault.size)
            present &= ~(away & (jnp.arange(len(self.sigma))[:, None] == fault.clock))
        return present

    def _is_sound(self) -> Bool[Array, ""]:
        """Whether no traced argument was wrong."""
        sound = [~jnp.isnan(leaf).any() for leaf in jax.tree.leaves(self.faults)]
        for fault in self.faults._planned:
            sound.append((fault.clock >= 0) & (fault.clock < len(self.sigma)))
            sound.append((fault.epoch >= 0) & (fault.epoch < self.epochs))
        return functools.reduce(jnp.logical_and, sound)
