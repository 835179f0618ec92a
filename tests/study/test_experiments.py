"""Studies with a user's own simulation and measure, their failures, and their comparison."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tsjax as ts
from tests.common import DAY, DT, FIVE, KEY, PAPER, python

pytestmark = pytest.mark.usefixtures("numpy_promotion")
SMALL = {"ensembles": 7, "epochs": 100, "dt": DT, "taus": [DT, DAY]}
FAULTS = ts.Faults(dropouts=0.02, outliers=0.02)


def key(i):
    return jax.random.fold_in(KEY, i)


def test_measure_sees_each_ensembles_scale_and_truth():
    def measure(scale, truth):
        return {"last": scale.phase[-1], "kinds": (scale.events.kind, truth.events.kind)}

    algorithm = ts.OneState(FIVE, guard=ts.Guard())
    study = ts.monte_carlo(KEY, algorithm, FIVE, faults=FAULTS, measure=measure, tile=2, **SMALL)
    for i in (0, 6):
        truth = ts.simulate_truth(key(i), FIVE, 100, DT, faults=FAULTS)
        expected = measure(algorithm(truth.readings, DT), truth)
        jax.tree.map(lambda x, y, i=i: assert_allclose(x[i], y), study.measured, expected)
    plain = ts.monte_carlo(KEY, algorithm, FIVE, faults=FAULTS, **SMALL)
    assert_allclose(study.deviations, plain.deviations, rtol=1e-8)
    assert plain.measured is None and study.to_xarray()["measured_kinds_1"].shape == (7, 100, 5)


def test_a_measure_can_be_differentiated():
    def squared_error(tv):
        options = SMALL | {"measure": lambda scale, _: (1e9 * scale.phase[-1]) ** 2, "tile": 3}
        return ts.monte_carlo(KEY, ts.OneState(PAPER, tv * DAY), PAPER, **options).measured.mean()

    slope = (squared_error(30.01) - squared_error(29.99)) / 0.02
    assert_allclose(jax.jit(jax.grad(squared_error))(30.0), slope, rtol=1e-5)


@pytest.mark.parametrize("kind", ["mtie", "tierms"])
@pytest.mark.parametrize("dtype", [None, jnp.float32])
def test_time_errors_keep_the_rate(kind, dtype):
    clocks = PAPER.replace(frequency=1e-14)
    study = ts.monte_carlo(KEY, ts.OneState(clocks), clocks, kind=kind, dtype=dtype, **SMALL)
    phase = np.asarray(ts.OneState(clocks)(ts.simulate(key(3), clocks, 100, DT), DT).phase)
    windows = np.lib.stride_tricks.sliding_window_view(phase, 7)
    by_hand = {
        "mtie": np.ptp(windows, axis=1).max(),
        "tierms": np.mean((phase[6:] - phase[:-6]) ** 2) ** 0.5,
    }
    assert study.kind == kind
    assert_allclose(study.deviations[3, 1], by_hand[kind], rtol=1e-4)
    assert_allclose(study.percentile(50), np.median(study.deviations, axis=0), rtol=1e-6)


class Told(ts.AbstractAlgorithm):
    """Takes out what it is told that the first clock has gained, in seconds."""

    clocks: ts.Clocks
    guard: None = None

    def step(self, state, epoch):
        weights = epoch.weights(epoch.clocks.wfm)
        errors = epoch.errors.at[0].add(-epoch.inputs / epoch.unit)
        return state, ts.Step(weights @ errors, weights)


def test_a_users_simulation_with_inputs():
    def simulate(key):
        gained = 1e-9 * jax.random.normal(jax.random.fold_in(key, 99), (100,))
        return ts.simulate(key, FIVE, 100, DT).at[:, 0].add(gained.cumsum()), gained

    told = ts.monte_carlo(
        KEY, Told(FIVE), FIVE, simulate=simulate, measure=lambda _, t: t.inputs, **SMALL
    )
    sound = ts.monte_carlo(KEY, ts.OneState(FIVE.replace(rwfm=0)), FIVE, **SMALL)
    assert_allclose(told.deviations, sound.deviations, rtol=1e-8)
    assert_allclose(told.measured[4], simulate(key(4))[1])


def test_faults_come_on_top_of_a_users_simulation():
    own = {"simulate": lambda key: ts.simulate(key, FIVE, 100, DT)}
    one, other = (
        ts.monte_carlo(KEY, ts.OneState(FIVE), FIVE, faults=FAULTS, **SMALL, **more)
        for more in (own, {})
    )
    assert_allclose(one.deviations, other.deviations, rtol=1e-8)


def test_a_function_is_not_held_to_its_first_trace():
    def measure(scale, _):
        return scale.phase[-1] * factor * array

    found = []
    for factor, array in ((1, np.ones(2)), (2, np.ones(2)), (2, np.full(2, 3.0))):  # noqa: B007
        found.append(
            ts.monte_carlo(KEY, ts.OneState(FIVE), FIVE, measure=measure, **SMALL).measured
        )
    assert_allclose(found[1:], [2 * found[0], 6 * found[0]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simulate": lambda key: jnp.zeros((100, 4))}, r"shape \(epochs, 5\)"),
        ({"simulate": lambda key: jnp.zeros((50, 5))}, "gives 50 epochs"),
        ({"simulate": lambda key: (jnp.zeros((100, 5)), jnp.zeros(3))}, "Each input"),
        ({"measure": lambda scale, _: np.max(np.asarray(scale.phase))}, "use JAX"),
        ({"measure": lambda scale, _: scale.offsets, "ensembles": 10**10}, "GiB"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.monte_carlo(KEY, ts.OneState(FIVE), FIVE, **SMALL | options)


class Brittle(ts.AbstractAlgorithm):
    clocks: ts.Clocks
    guard: None = None

    def step(self, state, epoch):
        weights = epoch.weights(epoch.clocks.wfm)
        wild = jnp.abs(epoch.increments[0] * epoch.unit) > 1e-9
        return state, ts.Step(jnp.where(wild, jnp.nan, weights @ epoch.errors), weights)


@pytest.mark.parametrize("measure", [None, lambda scale, _: scale.phase[0]])
def test_ensembles_that_fail_are_counted(measure):
    faults, options = ts.Faults(outliers=0.005), SMALL | {"ensembles": 20, "measure": measure}
    kinds = [ts.simulate_truth(key(i), FIVE, 100, DT, faults=faults).events.kind for i in range(20)]
    struck = np.array(kinds)[:, :, 0].any(axis=1)
    with pytest.warns(ts.TsjaxWarning, match=f"^{struck.sum()} of 20 ensembles failed"):
        study = ts.monte_carlo(KEY, Brittle(FIVE), FIVE, faults=faults, **options)
    assert_array_equal(study.failed, struck)
    rest = np.asarray(study.deviations)[~struck] ** 2
    assert_allclose(study.mean, rest.mean(axis=0) ** 0.5)
    assert_allclose(study.error, rest.std(axis=0, ddof=1) / len(rest) ** 0.5 / (2 * study.mean))
    with pytest.raises(ts.InputError, match="No ensemble"):
        ts.monte_carlo(KEY, Brittle(FIVE), FIVE, faults=ts.Faults(outliers=0.5), **options)


def test_faults_as_an_axis_of_a_sweep():
    def build(epoch, size):
        return ts.OneState(FIVE), FIVE, ts.Faults().at(epoch, "C1", "phase_step", size)

    options = SMALL | {"measure": lambda scale, _: scale.phase}
    phase = ts.sweep(KEY, build, [10, 60], [0, 1e-8], **options).measured
    weight = ts.OneState(FIVE)(jnp.zeros((2, 5)), DT).weights[-1, 0]
    steps = 1e-8 * weight * (np.arange(100) >= np.array([[10], [60]]))
    assert_allclose(phase[:, 1, 3] - phase[:, 0, 3], steps, atol=1e-18)
    with pytest.raises(ts.InputError, match="same τ"):
        ts.sweep(KEY, lambda dt: (ts.OneState(FIVE), FIVE, {"taus": dt}), [DT, DAY], **SMALL)


def test_the_error_of_a_ratio_is_its_scatter():
    size = {"ensembles": 6000, "epochs": 60, "dt": DAY, "taus": 10 * DAY}
    grid = ts.sweep(KEY, lambda tv: (ts.OneState(PAPER, tv * DAY), PAPER), [5, 15], **size)
    groups = ts.Study(grid.tau, grid.deviations.reshape(2, 60, 100, 1))
    ratio = groups.point(0).ratio(groups.point(1))
    assert_allclose(ratio.value, groups.mean[0] / groups.mean[1])
    assert np.std(ratio.value) == pytest.approx(np.mean(ratio.error), rel=0.25)
    assert np.mean(ratio.error) < np.mean(np.hypot(*(groups.error / groups.mean))) / 2
    with pytest.raises(ts.InputError, match="two studies alike"):
        grid.ratio(groups)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_large_study_with_a_measure_stays_under_a_gibibyte():
    peak = python("""
        import jax, jax.numpy as jnp, tsjax as ts
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_num_cpu_devices", 2)
        c = ts.presets.paper()
        ts.monte_carlo(jax.random.key(0), ts.OneState(c), c, ensembles=100_000, epochs=1000, dt=1e4,
                       measure=lambda scale, truth: jnp.abs(scale.offsets).max())
        print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
    """)
    assert int(peak) < 2**20
