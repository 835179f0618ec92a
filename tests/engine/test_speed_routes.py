"""What makes it fast changes no result."""

import json
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import tsjax as ts
from tests import oracles
from tests.common import ALGORITHMS, DAY, DT, FIVE, KEY, PAPER, STEP, python


def test_a_growing_record_compiles_nothing_and_chunks_equal_the_whole():
    traces = []

    class Counted(ts.AT1):
        def step(self, state, epoch):
            traces.append(None)
            return super().step(state, epoch)

    readings = oracles.simulate(0, FIVE, 9000, DT)
    readings[4090:4100, 1] = readings[8192] = np.nan
    algorithm = Counted(FIVE, guard=ts.Guard())
    algorithm(readings[:100], DT)
    once, scale = len(traces), algorithm(readings, DT)
    assert len(traces) == once
    whole = jax.jit(lambda r: algorithm(r, DT))(readings)
    assert_allclose(scale.phase, whole.phase, rtol=0, atol=1e-6 * STEP)
    assert_array_equal(scale.events.kind, whole.events.kind)


@pytest.mark.parametrize("name", ["kred", "minimax", "at2", "two-stage"])
def test_a_study_with_faults_equals_the_plain_scan(name):
    algorithm = ALGORITHMS[name](FIVE, guard=ts.Guard(max_weight=0.4))
    faults = ts.Faults(dropouts=0.004, gap=50, outliers=0.01, phase_steps=0.005)
    study = ts.monte_carlo(
        KEY, algorithm, FIVE, ensembles=6, epochs=300, dt=DT, taus=DAY, faults=faults
    )
    readings = ts.simulate(jax.random.fold_in(KEY, 5), FIVE, 300, DT, faults=faults)
    alone = ts.oadev(algorithm(readings, DT).phase, DT, DAY).value
    # The last digits of a capped design depend on the order of its sums.
    assert_allclose(study.deviations[5], alone, rtol=1e-3 if name == "minimax" else 1e-8)


def test_the_routes_of_a_gpu_equal_those_of_a_cpu():
    from tsjax._base.jax.contexts import on_cpu

    for algorithm, faults in (
        (ts.JonesTryon(PAPER, reduction="greenhall"), None),
        (ts.OneState(PAPER, guard=ts.Guard()), ts.Faults(dropouts=0.01, outliers=0.01)),
    ):
        options = {"ensembles": 200, "epochs": 203, "dt": DT, "faults": faults}
        study = partial(ts.monte_carlo, algorithm=algorithm, clocks=PAPER, **options)
        with on_cpu(False):
            found = jax.jit(study)(KEY)
        assert_allclose(found.deviations, study(KEY).deviations, rtol=1e-5)


def test_the_fast_uniform_is_that_of_jax():
    from tsjax.clocks._random import draw_signs, uniform

    draws = np.reshape([uniform(KEY, (2, 3, 50))(row) for row in range(6)], (2, 3, 50))
    assert_allclose(draws, jax.random.uniform(KEY, (2, 3, 50), jnp.float32, -1, 1), atol=2**-22)
    # The first chance is just under a draw, and would round up to it in float32.
    chances = np.array([[abs(float(draws[0, 0, 0])) - 1e-12, 0.5, 1], [0.3, 0, 0.1]])
    with jax.numpy_dtype_promotion("standard"):
        signs = draw_signs(KEY, (2, 3, 50), dict(enumerate(jnp.asarray(chances))))
    assert_array_equal(signs, np.sign(draws) * (abs(draws) <= chances[..., None]))


@pytest.mark.parametrize("most", [0.005, 0.01, 0.02, 0.3])
def test_the_cap_on_many_clocks(most):
    from tsjax.engine import cap

    weights = np.random.default_rng(0).lognormal(0, 3, 100)
    weights /= weights.sum()
    limit = max(most, 0.01)
    growth = scipy.optimize.brentq(
        lambda g: np.minimum(g * weights, limit).sum() - 1 + 1e-13, 0, 1e12
    )
    with jax.numpy_dtype_promotion("standard"):
        found = cap(jnp.asarray(weights), most, jnp.ones(100, bool))
    assert_allclose(found, np.minimum(growth * weights, limit), rtol=1e-6)


def test_the_vote_of_many_clocks_outweighs_all_the_steadiest():
    clocks = ts.Clocks(np.where(np.arange(200) >= 160, 1e-26, 1e-24), 0)
    readings = oracles.simulate(0, clocks, 60, DT)
    readings[40, 160:] += 1e-7
    events = ts.OneState(clocks, guard=ts.Guard(7.0))(readings, DT).events.tolist()
    assert [(event.epoch, event.clock) for event in events] == [(40, i) for i in range(160, 200)]


def test_a_cubic_filter_warns_before_a_long_run(monkeypatch):
    from tsjax.engine import _forming

    monkeypatch.setattr(_forming, "_LONG", 1e-6)
    with pytest.warns(UserWarning, match="N³ a step.*Minimax"):
        ts.JonesTryon(FIVE)(np.zeros((20, 5)), DT)
    with warnings.catch_warnings(action="error"):
        ts.OneState(FIVE)(np.zeros((20, 5)), DT)


def test_help_loads_neither_jax_nor_matplotlib():
    code = """
        import contextlib, sys
        from tsjax.commands._app import COMMANDS, main
        for words in [[], *zip(COMMANDS)]:
            with contextlib.suppress(SystemExit):
                main([*words, "--help"])
        print(sorted({"jax", "matplotlib", "scipy"} & set(sys.modules)))
    """
    output = python(code)
    assert "Usage: tsjax devices" in output and output.endswith("[]\n")


@pytest.mark.slow
def test_the_check_of_devices(tsjax, with_warp):
    status, output, errors = tsjax("devices", "--ensembles", 4, "--epochs", 64, "--json")
    assert status == 0, errors
    rows = json.loads(output)["studies"]
    assert [row["agrees"] for row in rows] == [True] * 8
    assert [row["route"] for row in rows[::2]] == ["mean", "kernel", "kernel", "kernel"]


class Sorting(ts.AbstractAlgorithm):
    """Its step calls libraries, which a loop that is one kernel could not."""

    clocks: ts.Clocks
    guard: ts.Guard | None = None

    def step(self, state, epoch):
        weights = jnp.linalg.solve(jnp.diag(epoch.clocks.wfm), jnp.ones(3))
        return state, ts.Step(jnp.sort(epoch.errors)[1], weights / weights.sum())


@pytest.mark.parametrize("kind", [Sorting, ts.Minimax])
def test_a_loop_as_one_kernel_equals_the_plain_scan(kind):
    readings = np.array(ts.simulate(jax.random.key(0), PAPER, 200, DT))
    readings[60:, 0] = np.nan
    algorithm = kind(PAPER, guard=ts.Guard())
    plain = jax.jit(lambda r: algorithm(r, DT).phase)(readings)
    assert_allclose(algorithm(readings, DT).phase, plain, rtol=0, atol=1e-15)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_power_of_two_is_that_of_numpy(dtype):
    from tsjax._base.arrays import power_of_two

    x = np.array([0, np.inf, np.nan, -3, 1, 0.999, 1e-30, 7e30], dtype)
    assert_array_equal(power_of_two(jnp.asarray(x)), power_of_two(x), strict=True)
