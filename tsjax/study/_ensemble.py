"""From simulated clocks to the variances of their scale, in the units of one step."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from tsjax._arrays import cast, each, integrate, resolves, rms
from tsjax._checks import FLOAT64
from tsjax._compiling import compiled
from tsjax.clocks import Clocks, Faults, draw, draw_increments, per_step, phase_unit
from tsjax.engine import (
    AbstractAlgorithm,
    Blocks,
    advance,
    check_algorithm,
    fixed_weights,
    is_sound,
)
from tsjax.stability import ESTIMATORS, complete_variances, variances

_FAST_TAUS = 32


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
    # Whether the work is large enough to pay for compiling a kernel for each τ.
    large: bool = eqx.field(static=True, default=True)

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
        model, weights = self.in_steps(self.algorithm.clocks), self.weights()
        if weights is not None and runs.present is None:
            return each(
                lambda changes: self._variances(jnp.sum(changes * weights, axis=1)), runs.changes
            )

        def scale(run: Runs) -> Array:
            return advance(self.algorithm, model, self.dt, *run)[1].advance

        formed = None if runs.present is None else runs.present.any(axis=2)
        return each(lambda run: self._variances(*run), (jax.vmap(scale)(runs), formed))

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
        fast = self.large and formed is None and self.kind in ("oadev", "ohdev")
        if fast and isinstance(self.factors, tuple) and len(self.factors) <= _FAST_TAUS:
            result = complete_variances(phase, self.factors, estimator.order)
        else:
            gappy = phase if formed is None else jnp.where(formed, phase, jnp.nan)
            result = variances(estimator, gappy, self.factors)[0]
        sound = is_sound(self.algorithm, self.in_steps(self.algorithm.clocks))
        if phase.dtype == jnp.float32:
            size = jnp.max(jnp.abs(phase)) / 2 + largest
            sound &= resolves(size, rms(jnp.diff(advances[1:])))
        return jnp.where(sound, result, jnp.nan)


def trial(
    algorithm: AbstractAlgorithm, dt: float, factors: tuple[int, ...] | Array, kind: str, dtype: Any
) -> Trial:
    check_algorithm(algorithm)
    algorithm._check_interval(dt)
    dtype = (
        jnp.result_type(float) if dtype is None or algorithm._needs_float64() else jnp.dtype(dtype)
    )
    if dtype not in (jnp.float32, jnp.result_type(float)):
        raise ValueError(f"`dtype` must be float32, or float64 after {FLOAT64}, not {dtype}.")
    return Trial(algorithm, dt, factors, kind, dtype, _unit(algorithm.clocks, np.asarray(dt)))


_unit: Any = compiled(phase_unit)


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
