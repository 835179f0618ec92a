"""From simulated clocks to the variances of their scale, in the units of one step."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from tsjax._arrays import cast, integrate, resolves, rms
from tsjax._checks import FLOAT64
from tsjax._platform import each, on_cpu
from tsjax.clocks import Clocks, Faults, draw, draw_increments, per_step, phase_unit
from tsjax.engine import (
    AbstractAlgorithm,
    Blocks,
    advance,
    check_algorithm,
    epoch_function,
    fixed_weights,
    initial_carry,
    is_sound,
    revises,
)
from tsjax.stability import ALLAN_FAMILY, ESTIMATORS, overlapping_variances, variances
from tsjax.study._lanes import in_lanes

# With more clocks than this, they fill the vector lanes themselves.
_LANES_CLOCKS = 8


class Runs(NamedTuple):
    """A batch of records as the driver takes them."""

    changes: Float[Array, "runs epochs clocks"]
    present: Bool[Array, "runs epochs clocks"] | None


class Trial(eqx.Module):
    """An algorithm, and how its scale is measured."""

    algorithm: AbstractAlgorithm
    dt: float = eqx.field(static=True)
    factors: tuple[int, ...] | Int[Array, " taus"]
    kind: str = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)
    unit: Float[Array, ""]
    # Whether the work may be differentiated.
    traced: bool = eqx.field(static=True, default=True)

    def in_steps(self, clocks: Clocks) -> Clocks:
        return cast(per_step(clocks, jnp.asarray(self.dt), self.unit), self.dtype)

    def weights(self) -> Float[Array, " clocks"] | None:
        return fixed_weights(self.algorithm, self.in_steps(self.algorithm.clocks), self.dt)

    def simulate(
        self, keys: Shaped[PRNGKeyArray, " runs"], truth: Clocks, epochs: int, faults: Faults | None
    ) -> Runs:
        model = self.in_steps(truth)
        changes, present = each(lambda key: draw(key, model, epochs, faults), keys)
        return Runs(changes.mT.astype(self.dtype), None if present is None else present.mT)

    def measure(self, runs: Runs) -> Float[Array, "runs taus"]:
        """The variances of the scale of each run."""
        weights = self.weights()
        if weights is not None and runs.present is None:
            return each(
                lambda changes: self._variances(jnp.sum(changes * weights, axis=1)), runs.changes
            )

        formed = None if runs.present is None else runs.present.any(axis=2)
        return each(lambda run: self._variances(*run), (self._advances(runs), formed))

    def _advances(self, runs: Runs) -> Float[Array, "runs epochs"]:
        algorithm, model = self.algorithm, self.in_steps(self.algorithm.clocks)
        lanes = on_cpu.value and not self.traced and len(model) <= _LANES_CLOCKS
        if not lanes or revises(algorithm):
            return jax.vmap(lambda run: advance(algorithm, model, self.dt, *run)[1].advance)(runs)

        def one(carry: Any, row: Any) -> tuple[Any, Array]:
            carry, (step, _) = epoch_function(algorithm, model, self.dt)(carry, row)
            return carry, step.advance

        start = jax.tree.map(
            lambda x: jnp.broadcast_to(x[..., None], (*x.shape, len(runs.changes))),
            initial_carry(algorithm, model, self.dt),
        )
        rows = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), tuple(runs))
        return jax.lax.scan(partial(in_lanes, one), start, rows)[1].T

    def study(
        self,
        keys: Shaped[PRNGKeyArray, " runs"],
        truth: Clocks,
        epochs: int,
        faults: Faults | None,
        blocks: Blocks | None,
    ) -> Float[Array, "runs taus"]:
        """`measure` after `simulate`, by a faster route where the algorithm has one."""
        model, weights = self.in_steps(truth), self.weights()
        if blocks is not None:
            changes = each(lambda key: draw_increments(key, model, epochs).T, keys)
            return each(self._variances, jax.vmap(blocks.steps)(changes).advance)
        if weights is None or faults is not None:
            return self.measure(self.simulate(keys, truth, epochs, faults))

        def mix(x: Array) -> Array:
            # Written out, a few terms fuse with what makes them.
            if len(x) <= _LANES_CLOCKS:
                return jnp.asarray(sum(weights[i] * x[i] for i in range(len(x))))
            return jnp.matmul(weights, x, precision="highest")

        return each(lambda key: self._variances(draw_increments(key, model, epochs, mix)), keys)

    def per_second(self) -> Float[Array, " taus"]:
        """What turns the root of such a variance into a deviation in SI units."""
        factors = jnp.array(self.factors)
        return self.unit * (factors / 3**0.5 if self.kind == "tdev" else factors**0 / self.dt)

    def _variances(
        self, advances: Float[Array, " epochs"], formed: Bool[Array, " epochs"] | None = None
    ) -> Float[Array, " taus"]:
        estimator = ESTIMATORS[self.kind]
        # Neither the offset nor the mean frequency enters a deviation, and both cost digits.
        moving = jnp.arange(len(advances)) > (0 if formed is None else jnp.argmax(formed))
        advances = jnp.where(moving, advances, 0)
        if self.dtype == jnp.float32:
            advances, largest = advances - jnp.mean(advances[1:]), jnp.max(jnp.abs(advances))
        phase = integrate(advances)
        if formed is not None:
            phase = jnp.where(formed, phase, jnp.nan)
        if self.kind in ("oadev", "ohdev"):
            gaps = formed is not None
            result = overlapping_variances(phase, self.factors, estimator.order, gaps)[0]
        else:
            result = variances(estimator, phase, self.factors)[0]
        sound = is_sound(self.algorithm, self.in_steps(self.algorithm.clocks))
        if phase.dtype == jnp.float32:
            size = jnp.nanmax(jnp.abs(phase)) / 2 + largest
            sound &= resolves(size, rms(jnp.diff(advances[1:])))
        return jnp.where(sound, result, jnp.nan)


def trial(
    algorithm: AbstractAlgorithm, dt: float, factors: tuple[int, ...] | Array, kind: str, dtype: Any
) -> Trial:
    check_algorithm(algorithm)
    if kind not in ALLAN_FAMILY:
        raise ValueError(f"A study or a loss takes {', '.join(ALLAN_FAMILY)}, not {kind!r}.")
    algorithm._check_interval(dt)
    dtype = (
        jnp.result_type(float) if dtype is None or algorithm._needs_float64() else jnp.dtype(dtype)
    )
    if dtype not in (jnp.float32, jnp.result_type(float)):
        raise ValueError(f"`dtype` must be float32, or float64 after {FLOAT64}, not {dtype}.")
    return Trial(algorithm, dt, factors, kind, dtype, phase_unit(algorithm.clocks, np.asarray(dt)))


def check_truth(algorithm: AbstractAlgorithm, clocks: Clocks) -> None:
    believed = algorithm.clocks.names
    if len(clocks) != len(believed):
        raise ValueError(f"`clocks` has {len(clocks)} clocks, and the algorithm {len(believed)}.")
    if clocks.names != believed and set(clocks.names) == set(believed):
        raise ValueError(
            f"`clocks` has the order {list(clocks.names)}, and the algorithm {list(believed)}. "
            "Use clocks.select(...) to make them agree."
        )


def ensemble_keys(key: PRNGKeyArray, indices: Array) -> Shaped[PRNGKeyArray, " runs"]:
    return jax.vmap(jax.random.fold_in, (None, 0))(key, indices)
