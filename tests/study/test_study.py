import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tsjax as ts
from tests.common import DAY, DT, KEY, PAPER

SMALL = {"epochs": 301, "dt": DT, "taus": [DT, DAY, 10 * DAY]}
RICH = PAPER.replace(
    wpm=1e-20, ffm=1e-30, rrfm=1e-50, frequency=[1e-13, 0, -2e-13], drift=1e-22, phase=1e-6
)
FAULTS = ts.Faults(dropouts=0.3, outliers=0.01)


@pytest.mark.parametrize(
    ("algorithm", "faults"),
    [
        (ts.OneState(PAPER, DAY), None),
        (ts.OneState(RICH, DAY), None),
        (ts.TwoStage(RICH), None),
        (ts.JonesTryon(RICH.replace(frequency=None), states=3, reduction="greenhall"), None),
        (ts.AT1(RICH), None),
        (ts.OneState(RICH, guard=ts.Guard()), FAULTS),
    ],
    ids=["weights", "one-state blocks", "two-stage blocks", "kred blocks", "scan", "faults"],
)
def test_every_route_equals_simulate_and_the_scan(algorithm, faults):
    study = ts.monte_carlo(KEY, algorithm, RICH, ensembles=201, faults=faults, **SMALL)
    for i in (0, 200):
        readings = ts.simulate(jax.random.fold_in(KEY, i), RICH, 301, DT, faults=faults)
        alone = ts.oadev(algorithm(readings, DT).phase, DT, SMALL["taus"])
        assert_allclose(study.deviations[i], alone.value, rtol=1e-7)


def test_tiles_and_tracing_do_not_change_a_study():
    def run(tv, **options):
        return ts.monte_carlo(KEY, ts.OneState(PAPER, tv), PAPER, ensembles=11, **SMALL, **options)

    done = []
    whole = run(DAY)
    assert_allclose(run(DAY, tile=2, progress=done.append).deviations, whole.deviations, rtol=1e-12)
    assert done == [4, 4, 3]
    tvs = 30 * DAY * np.array([1 - 1e-4, 1, 1 + 1e-4])
    values, slopes = jax.jit(
        jax.vmap(jax.value_and_grad(lambda tv: jnp.log(run(tv, tile=4).mean[0])))
    )(tvs)
    assert_allclose(values[1], np.log(run(tvs[1]).mean[0]))
    assert_allclose(slopes[1], (values[2] - values[0]) / (tvs[2] - tvs[0]), rtol=1e-5)


def test_a_sweep_compiles_once_and_shares_its_random_numbers():
    traces = []

    class Counted(ts.AbstractAlgorithm):
        clocks: ts.Clocks
        power: jax.Array
        guard: None = None

        def step(self, state, epoch):
            traces.append(None)
            weights = epoch.weights(epoch.clocks.wfm**self.power)
            return state, ts.Step(weights @ epoch.errors, weights)

    def build(power, factor):
        clocks = jax.tree.map(lambda x: x * factor, PAPER)
        return Counted(clocks, jnp.asarray(power)), clocks

    grid = ts.sweep(KEY, build, [0.0, 0.5, 1.0], [1, 9], ensembles=8, **SMALL)
    once = len(traces)
    ts.monte_carlo(jax.random.key(1), *build(2.0, 3), ensembles=8, **SMALL)
    assert len(traces) == once < 6
    assert_array_equal(grid.to_xarray()["mean"].isel(axis_0=2, axis_1=1), grid.mean[2, 1])
    assert grid.mean.shape == (3, 2, 3)
    assert_allclose(grid.deviations[:, 1], 3 * grid.deviations[:, 0], rtol=1e-9)


@pytest.mark.parametrize(
    "algorithm",
    [
        ts.OneState(PAPER, 5 * DAY),
        ts.TwoStage(PAPER, idealised=True),
        ts.JonesTryon(PAPER, reduction="greenhall"),
    ],
    ids=lambda a: type(a).__name__,
)
def test_float32_agrees_with_float64(algorithm):
    options = {"ensembles": 8, "epochs": 8000, "dt": DT}
    single = ts.monte_carlo(KEY, algorithm, PAPER, dtype=jnp.float32, **options)
    assert single.deviations.dtype == jnp.float32
    assert_allclose(
        single.deviations, ts.monte_carlo(KEY, algorithm, PAPER, **options).deviations, rtol=0.01
    )


def test_refusals():
    one = ts.OneState(PAPER)
    with pytest.raises(ValueError, match=r"needs about [\d,.]+ GiB"):
        ts.monte_carlo(KEY, one, PAPER, ensembles=10, epochs=10**11, dt=DT)
    with pytest.raises(ValueError, match="order"):
        ts.monte_carlo(KEY, one, PAPER.select("Cs", "H1", "H2"), ensembles=2, **SMALL)
    with pytest.raises(ValueError, match="float32 cannot"):
        ts.monte_carlo(
            KEY, one, PAPER.replace(frequency=1e-7), ensembles=2, dtype=jnp.float32, **SMALL
        )


@pytest.mark.parametrize(
    "algorithm",
    [ts.OneState(PAPER, DAY), ts.JonesTryon(PAPER, reduction="greenhall", guard=ts.Guard())],
    ids=["weights", "kalman"],
)
def test_the_kernels_export_for_cuda(algorithm):
    def study(key):
        return ts.monte_carlo(
            key, algorithm, PAPER, ensembles=4, dtype=jnp.float32, **SMALL
        ).deviations

    gradient = jax.grad(lambda a, readings: ts.allan_loss(a, readings, DT, DAY))
    for function, arguments in [
        (study, [KEY]),
        (lambda r: jax.tree.leaves(gradient(algorithm, r)), [jnp.zeros((4, 100, 3))]),
    ]:
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
        assert exported.platforms == ("cuda",)
        assert "callback" not in exported.mlir_module()
