"""From simulated clocks to the variances of their scale, in the units of one step."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from tsjax._base.arrays import by_gaps, cast, integrate_record, resolves, rms
from tsjax._base.checks import FLOAT64
from tsjax._base.errors import InputError
from tsjax._base.jax.compiling import each
from tsjax._base.jax.contexts import on_cpu
from tsjax.clocks import (
    Clocks,
    Faults,
    draw,
    draw_increments,
    faults_per_step,
    per_step,
    phase_unit,
    step_variance,
)
from tsjax.engine import (
    AbstractAlgorithm,
    Blocks,
    Marks,
    Route,
    Row,
    State,
    TimeScale,
    check_algorithm,
    choose_loop,
    choose_route,
    find_fixed_weights,
    form_advances,
    form_marked,
    is_formed,
    is_sound,
    needs_float64,
)
from tsjax.stability import (
    ESTIMATORS,
    SIMULATED,
    Estimator,
    further_variance,
    holdover_variance,
    overlapping_variances,
    variances,
)

# Written out, a sum of so few clocks fuses with what makes its terms.
_FEW_CLOCKS = 8
_FEW_TAUS = 2
_TIME_ERRORS = "mtie", "tierms"


class Trial(eqx.Module):
    """An algorithm, and how its scale is measured."""

    algorithm: AbstractAlgorithm
    dt: float = eqx.field(static=True)
    factors: tuple[int, ...] | Int[Array, " taus"]
    kind: str = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)
    unit: Float[Array, ""]
    # Of holdover, in steps.
    calibration: int = eqx.field(static=True, default=0)

    @property
    def estimator(self) -> Estimator:
        return ESTIMATORS[self.kind]._replace(calibration=self.calibration)

    def in_steps(self, clocks: Clocks) -> Clocks:
        return cast(per_step(clocks, jnp.asarray(self.dt), self.unit), self.dtype)

    @property
    def model(self) -> Clocks:
        """What the algorithm believes, in steps."""
        return self.in_steps(self.algorithm.clocks)

    def route(self, complete: bool, ensembles: int = 1) -> Route:
        return choose_route(
            self.algorithm, self.model, self.dt, complete=complete, ensembles=ensembles
        )

    def loop(self, complete: bool, most: int, cpu: bool, inputs: Any = None) -> Route:
        algorithm, model, dt = self.algorithm, self.model, self.dt
        return choose_loop(
            algorithm, model, dt, complete=complete, most=most, cpu=cpu, inputs=inputs
        )

    def simulate(
        self, keys: Shaped[PRNGKeyArray, " runs"], truth: Clocks, epochs: int, faults: Faults | None
    ) -> Row:
        model = self.in_steps(truth)
        faults = faults_per_step(faults, model, self.dt)

        def record(key: PRNGKeyArray) -> Row:
            changes, present = draw(key, model, epochs, faults)
            return Row(changes.T.astype(self.dtype), None if present is None else present.T)

        return each(record, keys)

    def measure(self, runs: Row, route: Route | None = None) -> Float[Array, "runs taus"]:
        """The variances of the scale of each run."""
        return self.variances(self.advances(runs, route), runs.present)

    @property
    def _fixed_weights(self) -> Float[Array, " clocks"]:
        """Of a scale whose route is the mean."""
        weights = find_fixed_weights(self.algorithm, self.model, self.dt)
        assert weights is not None
        return weights

    def advances(
        self, runs: Row, route: Route | None = None, start: Any = None
    ) -> Float[Array, "runs epochs"]:
        """The steps of the scale of each run, from the carry `start` if that is at hand."""
        algorithm, model, complete = self.algorithm, self.model, runs.present is None
        route = route or choose_route(
            algorithm, model, self.dt, complete=complete, has_inputs=runs.inputs is not None
        )
        if route.name == "mean":
            weights = self._fixed_weights
            return jnp.sum(runs.change * weights, 2) - self._mean_drift(
                weights, runs.change.shape[1]
            )
        return jax.vmap(lambda run: form_advances(algorithm, model, self.dt, run, start))(runs)

    def variances(
        self,
        advances: Float[Array, "runs epochs"],
        present: Bool[Array, "runs epochs clocks"] | None,
    ) -> Float[Array, "runs taus"]:
        formed = None if present is None else is_formed(present, self.algorithm.clocks)
        return each(lambda run: self._variances(*run), (advances, formed))

    def form(
        self, readings: Array, inputs: Any, gaps: bool | None, state: State | None = None
    ) -> TimeScale:
        """The whole scale of one record, as a call of the algorithm gives it."""
        readings = readings.astype(self.dtype)
        return form_marked(self.algorithm, readings, self.dt, state, Marks(), inputs, gaps)

    def measure_scale(self, scale: TimeScale, readings: Array) -> Float[Array, " taus"]:
        """`variances`, from what `form` made of these readings."""
        formed = is_formed(~jnp.isnan(readings), self.algorithm.clocks)
        found = self.estimate(scale.phase / self.unit.astype(self.dtype), gaps=True)
        found = jnp.where(jnp.all(jnp.isfinite(scale.phase) | ~formed), found, jnp.nan)
        return jnp.where(self.has_digits(readings.astype(self.dtype)), found, jnp.inf)

    def has_digits(self, readings: Float[Array, "*runs epochs clocks"]) -> Bool[Array, ""]:
        if readings.dtype != jnp.float32:
            return jnp.array(True)
        noise = jnp.sqrt(step_variance(self.algorithm.clocks, self.dt))
        return resolves(rms(jnp.moveaxis(readings, -2, 0)), noise).all()

    def linear_study(
        self,
        keys: Shaped[PRNGKeyArray, " runs"],
        truth: Clocks,
        epochs: int,
        blocks: Blocks | None,
    ) -> Float[Array, "runs taus"]:
        """`simulate` and `measure` in one, by the `blocks`, or else as a mean."""
        model = self.in_steps(truth)
        if blocks is not None:
            changes = each(lambda key: draw_increments(key, model, epochs).T, keys)
            return each(self._variances, jax.vmap(blocks.advances)(changes))
        weights = self._fixed_weights

        def mix(x: Array) -> Array:
            if len(x) <= _FEW_CLOCKS:
                return jnp.asarray(sum(weights[i] * x[i] for i in range(len(x))))
            return jnp.matmul(weights, x, precision="highest")

        drift = self._mean_drift(weights, epochs)
        return each(lambda k: self._variances(draw_increments(k, model, epochs, mix) - drift), keys)

    def _mean_drift(self, weights: Any, epochs: int) -> Any:
        """What the driver would take out of each step of a mean."""
        if (drift := self.model.drift) is None:
            return 0.0
        return jnp.sum(weights * drift) * (jnp.arange(epochs, dtype=self.dtype) - 0.5)

    def per_second(self) -> Float[Array, " taus"]:
        """What turns the root of such a variance into a deviation in SI units."""
        factors = jnp.array(self.factors)
        size = self.unit if self.estimator.in_seconds else self.unit / self.dt
        return size * (factors / 3**0.5 if self.kind == "tdev" else factors**0)

    def _variances(
        self, advances: Float[Array, " epochs"], formed: Bool[Array, " epochs"] | None = None
    ) -> Float[Array, " taus"]:
        """NaN for a scale that fails, and infinity for one that float32 cannot resolve."""
        moving = jnp.arange(len(advances)) > (0 if formed is None else jnp.argmax(formed))
        advances = jnp.where(moving, advances, 0)
        if self.dtype == jnp.float32:
            # Only a time error depends on the mean frequency, and that costs digits.
            mean = jnp.mean(advances[1:]) * (self.kind not in _TIME_ERRORS)
            advances, largest = advances - mean, jnp.max(jnp.abs(advances))
        phase = integrate_record(advances)
        # The estimators would take a scale that has turned NaN for a gap.
        sound = is_sound(self.algorithm, self.model) & jnp.isfinite(phase[-1])
        if formed is not None:
            phase = jnp.where(formed, phase, jnp.nan)
        result = self.estimate(phase, gaps=formed is not None)
        if phase.dtype == jnp.float32:
            size = jnp.nanmax(jnp.abs(phase)) / 2 + largest
            result = jnp.where(resolves(size, rms(jnp.diff(advances[1:]))), result, jnp.inf)
        return jnp.where(sound, result, jnp.nan)

    def estimate(self, phase: Float[Array, " epochs"], gaps: bool) -> Float[Array, " taus"]:
        estimator, factors = self.estimator, self.factors
        if self.calibration:
            at_horizon = partial(holdover_variance, phase, c=self.calibration)
            return each(at_horizon, jnp.array(factors))[0]
        if self.kind in _TIME_ERRORS:
            return jnp.stack([further_variance(self.kind, phase, m, None)[0] for m in factors])
        if self.kind not in ("oadev", "ohdev"):
            return variances(estimator, phase, factors)[0]

        def overlapping(gaps: bool, phase: Array) -> Array:
            return overlapping_variances(phase, factors, estimator.order, gaps)[0]

        # A scale seldom has a gap, and to count its terms at many τ takes a CPU as long as to sum.
        known = None if gaps and on_cpu.value and len(factors) > _FEW_TAUS else gaps
        return by_gaps(known, partial(overlapping, False), partial(overlapping, True), phase)


def trial(
    algorithm: AbstractAlgorithm,
    dt: float,
    factors: tuple[int, ...] | Array,
    kind: str,
    dtype: Any,
    calibration: int = 0,
) -> Trial:
    check_algorithm(algorithm)
    if kind not in SIMULATED:
        raise InputError(f"A study or a loss takes {', '.join(SIMULATED)}, not {kind!r}.")
    if kind in _TIME_ERRORS and not isinstance(factors, tuple):
        raise InputError(f"`tau` decides array shapes in {kind}, so it cannot be traced.")
    algorithm._check_interval(dt)
    dtype = (
        jnp.result_type(float) if dtype is None or needs_float64(algorithm) else jnp.dtype(dtype)
    )
    if dtype not in (jnp.float32, jnp.result_type(float)):
        raise InputError(f"`dtype` must be float32, or float64 after {FLOAT64}, not {dtype}.")
    unit = phase_unit(algorithm.clocks, np.asarray(dt))
    return Trial(algorithm, dt, factors, kind, dtype, unit, calibration)


def check_truth(algorithm: AbstractAlgorithm, clocks: Clocks) -> None:
    believed = algorithm.clocks.names
    if len(clocks) != len(believed):
        raise InputError(f"`clocks` has {len(clocks)} clocks, and the algorithm {len(believed)}.")
    if clocks.names != believed and set(clocks.names) == set(believed):
        raise InputError(
            f"`clocks` has the order {list(clocks.names)}, and the algorithm {list(believed)}. "
            "Use clocks.select(...) to make them agree."
        )


def ensemble_keys(key: PRNGKeyArray, indices: Array) -> Shaped[PRNGKeyArray, " runs"]:
    return jax.vmap(jax.random.fold_in, (None, 0))(key, indices)
