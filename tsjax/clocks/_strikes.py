"""The faults that strike one record: what they do to its readings, and their list."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from tsjax._base.arrays import delay, integrate, root
from tsjax._base.jax import meshes
from tsjax.clocks._events import EventKind
from tsjax.clocks._faults import KINDS, Faults, Planned, unit_of_size
from tsjax.clocks._model import Clocks, or_zero
from tsjax.clocks._random import draw_signs, normal


class Strikes(NamedTuple):
    """The faults of one record, in steps. Each kind is drawn only if it is asked for."""

    key: PRNGKeyArray
    faults: Faults
    # Each clock's noise over one step.
    sigma: Float[Array, " clocks"]
    epochs: int

    def effects(self) -> tuple[Float[Array, "clocks epochs"], Bool[Array, "clocks epochs"]]:
        """What they add to the increments of phase, and which readings are present."""
        leaves, signs = self._by_chance(EventKind.LEAVE, EventKind.OUTLIER)
        faults, outliers = self.faults, self._sizes(EventKind.OUTLIER, signs)

        def with_steps(jumps: Array) -> Array:
            jumps += self._sizes(EventKind.PHASE_STEP)
            return jumps + integrate(self._sizes(EventKind.FREQUENCY_STEP))

        steps = jnp.any(faults.phase_steps + faults.frequency_steps > 0) | bool(faults._planned)
        jumps = meshes.cond(steps, with_steps, lambda jumps: jumps, outliers - delay(outliers))
        jumps = jnp.where(self._is_sound(), jumps + self._slow_effects(), jnp.nan)
        return jumps, self._present(leaves != 0)

    def events(
        self, model: Clocks, dt: Array | float
    ) -> tuple[Int[Array, "clocks epochs"], Float[Array, "clocks epochs"]]:
        """The `EventKind` that begins at each reading, and its size in SI units."""
        present = self._present(self._by_chance(EventKind.LEAVE)[0] != 0)
        turns = jnp.diff(present.astype(jnp.int8), axis=1, prepend=jnp.int8(1))
        kinds = jnp.select([turns < 0, turns > 0], [int(EventKind.LEAVE), int(EventKind.JOIN)])
        sizes = jnp.zeros(present.shape, self.sigma.dtype)
        for kind in filter(self._may_have, list(KINDS)[1:]):
            size = self._sizes(kind)
            begins = size != 0
            if kind == EventKind.OUTLIER:
                begins &= present
            if kind == EventKind.NOISE_CHANGE:
                begins = size > jnp.maximum(delay(jax.lax.cummax(size, axis=1)), 1)
            kinds = jnp.where(begins, int(kind), kinds)
            sizes = jnp.where(begins, size * unit_of_size(kind, model, dt), sizes)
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
        return getattr(self.faults, KINDS[kind].chance) is not None or bool(self._select(kind))

    def _select(self, kind: EventKind) -> list[Planned]:
        return [fault for fault in self.faults._planned if fault.kind == kind]

    def _by_chance(self, *kinds: EventKind) -> list[Any]:
        """For each of some fast kinds, or one slow: ±1 where such a fault begins, and else zero."""
        chances = {KINDS[kind].row: getattr(self.faults, KINDS[kind].chance) for kind in kinds}
        if any(chance is None for chance in chances.values()):
            return [0.0]
        key, rows = (self._slow_key, 2) if KINDS[kinds[0]].slow else (self.key, 4)
        return draw_signs(key, (rows, len(self.sigma), self.epochs), chances)

    def _sizes(self, kind: EventKind, signs: Any = None) -> Float[Array, "clocks epochs"]:
        """Of each such fault, at the epoch when it begins."""
        faults, signs = self.faults, self._by_chance(kind)[0] if signs is None else signs
        slow = {
            EventKind.DRIFT_STEP: faults.drift_size,
            EventKind.NOISE_CHANGE: faults.noise_factor,
        }
        size = jnp.asarray(or_zero(slow.get(kind, faults.size * self.sigma)), self.sigma.dtype)
        sizes = (abs(signs) if kind == EventKind.NOISE_CHANGE else signs) * size[..., None]
        sizes = jnp.broadcast_to(sizes, (len(self.sigma), self.epochs))
        for fault in self._select(kind):
            sizes = sizes.at[fault.clock, fault.epoch].add(fault.size.astype(sizes.dtype))
        return sizes

    def _present(self, begins: Bool[Array, "clocks epochs"]) -> Bool[Array, "clocks epochs"]:
        epoch, gap = jnp.arange(self.epochs, dtype=jnp.int32), self.faults.gap

        def outside_long_gaps() -> Array:
            began = jax.lax.cummax(jnp.where(begins, epoch, -1), axis=1)
            return (began < 0) | (epoch - began >= gap[..., None])

        present = meshes.cond(jnp.any(gap > 1), outside_long_gaps, lambda: ~begins)
        for fault in self._select(EventKind.LEAVE):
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
