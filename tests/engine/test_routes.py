"""Every route gives what the plain scan gives, for steps that nobody at tsjax wrote."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests.common import DT, KEY, PAPER, STEP
from tsjax._base.jax.contexts import kernel_limit
from tsjax._kernel.batches import SMALL_KERNEL

pytestmark = pytest.mark.usefixtures("numpy_promotion")
EPOCHS, TAUS = 200, DT * np.array([1, 16])


@jax.custom_jvp
def halves_its_tangent(x):
    return x


halves_its_tangent.defjvp(lambda primals, tangents: (primals[0], tangents[0] / 2))


def prints(x):
    jax.debug.print("{}", jnp.float32(0))
    return x


# What a step does to the pull of the last clock, given the epoch's number and a gain.
TWISTS = {
    "linear": lambda x, k, gain: 0.3 * x,
    "nonlinear": lambda x, k, gain: jnp.tanh(x),
    "every sixth": lambda x, k, gain: jnp.where(k % 6 == 0, x, 0),
    "rarely": lambda x, k, gain: jnp.where(k % 1000 == 99, x, 0),
    "moving gain": lambda x, k, gain: gain * x,
    "custom jvp": lambda x, k, gain: halves_its_tangent(x),
    "custom vjp": lambda x, k, gain: optax.scale_gradient(x, 0.5),
    "no gradient": lambda x, k, gain: jax.lax.stop_gradient(x),
    "rounded": lambda x, k, gain: x.astype(jnp.bfloat16).astype(x.dtype),
    "solved": lambda x, k, gain: jnp.linalg.solve(jnp.array([[2.0, 1], [1, 3]]), jnp.full(2, x))[0],
    "NaN in min": lambda x, k, gain: jnp.nan_to_num(jnp.minimum(gain, jnp.sqrt(x)), nan=0.5 * x),
    "NaN in max": lambda x, k, gain: jnp.nan_to_num(jnp.maximum(jnp.sqrt(x), gain), nan=0.5 * x),
    "zero times infinity": lambda x, k, gain: x * jnp.isnan(0 * jnp.where(x > 0, jnp.inf, x)),
    "whole numbers": lambda x, k, gain: ((7 * x).astype(jnp.int32) // -3 % 4).astype(x.dtype),
    "false mask": lambda x, k, gain: x + (x > 0) * jnp.where(x > 0, x, jnp.inf),
    "applied": lambda x, k, gain: jnp.stack([x, gain]).at[0].apply(jnp.tanh)[0],
    "float32": lambda x, k, gain: x + (x.astype(jnp.float32) + 2**24 > 2**24),
    "sorted": lambda x, k, gain: jnp.sort(jnp.stack([x, gain]))[0],
    "printing": lambda x, k, gain: prints(x),
}


class Pulled(ts.AbstractAlgorithm):
    """A mean, and a smoothed pull towards the last clock. Its gain moves beside an `extreme`."""

    clocks: ts.Clocks
    twists: tuple[str, ...] = eqx.field(static=True)
    extreme: float = 0.0
    guard: ts.Guard | None = None

    def init(self, clocks):
        return 0, jnp.array([1.0, self.extreme]), 0.0

    def step(self, state, epoch):
        k, gains, smoothed = state
        weights = epoch.weights(epoch.clocks.wfm)
        mean = weights @ epoch.errors
        pull = jnp.where(epoch.first, 0, epoch.errors[-1] - mean)
        for twist in self.twists:
            pull = TWISTS[twist](pull, k, gains[0])
        smoothed = 0.2 * smoothed + pull
        counted = k + 1 if {"every sixth", "rarely"} & {*self.twists} else k
        return (counted, gains.at[0].multiply(0.97), smoothed), ts.Step(mean + smoothed, weights)


class Unnormalised(ts.AbstractAlgorithm):
    clocks: ts.Clocks
    guard: ts.Guard | None = None

    def step(self, state, epoch):
        weights = 0.9 * epoch.weights(epoch.clocks.wfm)
        return state, ts.Step(weights @ epoch.errors, weights)


def plain(algorithm, readings):
    """A last epoch with a gap leaves only the scan."""
    return algorithm(np.r_[readings, np.nan * readings[:1]], DT).phase[:-1]


def varied(seed):
    rng = np.random.default_rng(seed)
    twists = rng.choice(sorted(TWISTS.keys() - {"printing"}), 2, replace=False).tolist()
    return Pulled(PAPER, tuple(twists), float(rng.choice([0, 1e-300, 1e30, np.inf, -np.inf])))


CASES = {
    "custom jvp": Pulled(PAPER, ("custom jvp",)),
    "custom vjp": Pulled(PAPER, ("custom vjp",)),
    "printing": Pulled(PAPER, ("printing",)),
    "infinite state": Pulled(PAPER, ("moving gain",), np.inf),
    "huge state": Pulled(PAPER, ("moving gain",), 1e30),
    "NaN": Pulled(PAPER, ("NaN in min", "NaN in max", "zero times infinity")),
    "false mask": Pulled(PAPER, ("false mask",)),
    "applied": Pulled(PAPER, ("applied",)),
    "other types": Pulled(PAPER, ("whole numbers", "float32")),
    "weights that miss one": Unnormalised(PAPER),
} | {f"seed {seed}": varied(seed) for seed in range(8)}


@pytest.mark.parametrize("algorithm", CASES.values(), ids=CASES)
def test_every_route_equals_the_scan(algorithm):
    readings = np.asarray(ts.simulate(jax.random.fold_in(KEY, 1), PAPER, EPOCHS, DT))
    truth = plain(algorithm, readings)
    for call in (algorithm, eqx.filter_jit(algorithm)):
        assert_allclose(call(readings, DT).phase, truth, rtol=0, atol=1e-6 * STEP)
    deviation = ts.oadev(truth, DT, TAUS).value
    # Few ensembles go through a kernel, and many by blocks.
    for ensembles in (2, 200):
        options = {"ensembles": ensembles, "epochs": EPOCHS, "dt": DT, "taus": TAUS}
        with kernel_limit(SMALL_KERNEL):
            study = ts.monte_carlo(KEY, algorithm, PAPER, **options)
        assert_allclose(study.deviations[1], deviation, rtol=1e-6)


@pytest.mark.parametrize("twist", ["every sixth", "rarely", "custom jvp", "custom vjp", "rounded"])
def test_an_expected_deviation_that_would_be_wrong_is_refused(twist):
    expected = partial(ts.expected_deviation, clocks=PAPER, taus=TAUS, dt=DT, epochs=4096)
    with pytest.raises(ts.InputError, match="monte_carlo"):
        expected(Pulled(PAPER, (twist,)))
    if twist == "every sixth":
        assert np.isnan(eqx.filter_jit(expected)(Pulled(PAPER, (twist,)))).all()


@pytest.mark.parametrize("twist", ["linear", "solved"])
def test_an_expected_deviation_of_a_steady_step_is_right(twist):
    clocks = PAPER.replace(wpm=1e-21, ffm=1e-30, drift=[1e-21, 0, 0])
    algorithm = Pulled(PAPER, (twist,))
    study = ts.monte_carlo(KEY, algorithm, clocks, ensembles=32, epochs=2000, dt=DT, taus=TAUS)
    expected = ts.expected_deviation(algorithm, clocks, TAUS, dt=DT, epochs=1024)
    assert_allclose(expected, study.mean, rtol=0.04)


READINGS = np.random.default_rng(0).standard_normal((64, 3)).cumsum(axis=0) * STEP
ONE = PAPER.select("H1")
WITH_CONSTANTS = {
    "guard": lambda r: ts.OneState(PAPER, guard=ts.Guard(max_weight=0.4))(r, DT).phase,
    "steer": lambda r: (
        ts.steer(r[:, 0], DT, ONE, time_constant=8 * DT, max_step=1e-14, resolution=1e-17).phase
    ),
    "gains": lambda r: ts.steer(r[:, 0], DT, ONE, gains=[1e-6, 0.5]).phase,
    "random run": lambda r: ts.expected_deviation(
        ts.OneState(PAPER), PAPER.replace(rrfm=1e-50), DT, dt=DT, kind="ohdev"
    ),
    "loss": lambda r: ts.allan_loss(ts.OneState(PAPER), r, DT, [DT, 2 * DT], weights=[1, 2]),
    "faults": lambda r: ts.simulate(KEY, PAPER, 9, DT, faults=ts.Faults(outliers=0.1)),
    "minimax": lambda r: ts.Minimax(PAPER, [DT, 4 * DT])(r, DT).phase,
    "predict": lambda r: ts.predict(r, DT, [DT], PAPER, guard=ts.Guard()).phase,
    "limits": lambda r: ts.envelope(PAPER, DT) + ts.physical_limit(PAPER, DT, DT),
}


@pytest.mark.parametrize("function", WITH_CONSTANTS.values(), ids=WITH_CONSTANTS)
def test_constants_under_jit(function):
    assert_allclose(jax.jit(function)(READINGS), function(READINGS), rtol=1e-6, atol=1e-7 * STEP)


def test_a_clean_record_holds_no_nan():
    with jax.debug_nans():
        scale = ts.JonesTryon(PAPER, guard=ts.Guard())(READINGS, DT)
        ahead = ts.predict(READINGS, DT, [DT], PAPER)
        steered = ts.steer(READINGS, DT, PAPER, time_constant=8 * DT)
        loss = ts.allan_loss(ts.OneState(PAPER), READINGS, DT, DT)
    assert all(np.isfinite(x).all() for x in (scale.phase, ahead.phase, steered.phase, loss))
