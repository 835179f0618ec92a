import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DAY, DT, PAPER, STEP, bends, python

READINGS = oracles.simulate(0, PAPER, 100, DT)
ONE = ts.OneState(PAPER)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.OneState(ts.presets.masers(1)), "two clocks or more"),
        (lambda: ts.OneState(PAPER, tv=-1), "`tv` must be a positive.*-1"),
        (lambda: ts.OneState(PAPER, tv=[1, 2]), "jax.vmap"),
        (lambda: ts.OneState(PAPER.replace(wfm=[1, 0, 1], rwfm=0)), "H2 has no frequency noise"),
        (lambda: ts.TwoStage(PAPER, reference="H9"), "'H9'"),
        (lambda: ts.TwoStage(PAPER, reference=3), "index below 3"),
        (lambda: ts.JonesTryon(PAPER, states=4), "2 or 3"),
        (lambda: ts.JonesTryon(PAPER, reduction="kred"), "greenhall"),
        (lambda: ts.Guard(max_weight=30), "share of one"),
        (lambda: ONE(READINGS.T, DT), r"shape \(epochs, 3\)"),
        (lambda: ONE(READINGS, 0), "`dt`"),
        (lambda: ONE(READINGS + np.inf, DT), "infinite"),
        (lambda: ONE(READINGS, DAY, state=ONE(READINGS, DT).state), "dt = 14400"),
        (lambda: ts.AT1(PAPER)(READINGS, DT, state=ONE(READINGS, DT).state), "result of AT1"),
        (
            lambda: ts.OneState(PAPER.select("Cs", "H1", "H2"))(
                READINGS, DT, state=ONE(READINGS, DT).state
            ),
            "order",
        ),
        (
            lambda: ts.OneState(PAPER.replace(wpm=1e-20))(
                READINGS, DT, state=ONE(READINGS, DT).state
            ),
            "other settings",
        ),
        (lambda: ONE((READINGS + 1e-3).astype(np.float32), DT), "float32.*jax_enable_x64"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_argument_of_the_wrong_kind_is_named():
    # In a process of its own, where no check of the annotations comes first.
    output = python("""
        import jax, numpy as np, tsjax as ts
        class Quantity(float):
            "As astropy and pint call a number with a unit."
        key, clocks, readings = jax.random.key(0), ts.presets.paper(), np.zeros((99, 3))
        one = ts.OneState(clocks)
        for call in [
            lambda: one(readings, np.timedelta64(4, "h")),
            lambda: ts.oadev(readings, 1, np.array([2], "timedelta64[m]")),
            lambda: ts.OneState(clocks, tv=Quantity(5)),
            lambda: ts.simulate(0, clocks, 9, 1),
            lambda: ts.monte_carlo(key, one, clocks, ensembles=2, epochs=9, dt=1, faults=0.1),
            lambda: ts.tune_tv(key, clocks, one, 1, dt=1),
            lambda: ts.allan_loss(ts.OneState, readings, 1, 1),
            lambda: ts.envelope([1, 2], 1),
            lambda: ts.physical_limit(one, 1, 1),
        ]:
            try:
                call()
            except ValueError as error:
                print(str(error).split("`")[1], end=" ")
    """)
    assert output == "dt tau tv key faults algorithm algorithm clocks clocks "


def test_traced_values_compile_once_and_give_nan_when_wrong():
    traces = []

    @jax.jit
    def phase(wfm, tv, dt, readings):
        traces.append(None)
        return ts.OneState(ts.Clocks(wfm, PAPER.rwfm), tv)(readings, dt).phase

    gappy = READINGS.copy()
    gappy[50, 0] = np.nan
    for readings in (READINGS, gappy):
        eager = ts.OneState(PAPER.replace(frequency=None), DAY)(readings, DT).phase
        assert_allclose(phase(PAPER.wfm, DAY, DT, readings), eager, rtol=0, atol=1e-6 * STEP)
        for wrong in [(-PAPER.wfm, DAY, DT), (PAPER.wfm, -DAY, DT), (PAPER.wfm, DAY, -DT)]:
            assert np.isnan(phase(*wrong, readings)).all()
    assert len(traces) == 1


def test_a_wrong_leaf_gives_nan():
    assert np.isnan(eqx.tree_at(lambda a: a.clocks.wfm, ONE, -PAPER.wfm)(READINGS, DT).phase).all()


def test_a_batch_over_clocks_and_tv():
    def weights(wfm, tv):
        return ts.OneState(ts.Clocks(wfm, PAPER.rwfm), tv)(READINGS, DT).weights[-1]

    found = jax.vmap(weights)(
        jnp.array([[5e-25, 5e-25, 4.8e-23], [2.5e-25, 2.5e-25, 4.8e-23]]),
        jnp.array([100.0, 5.0]) * DAY,
    )
    assert_allclose(found[:, 2], [0.8367, 0.0215], atol=5e-5)


def test_a_subclass_runs_its_own_step_and_not_its_parents_shortcut():
    class Equal(ts.OneState):
        def step(self, state, epoch):
            weights = epoch.weights(jnp.ones(3))
            return state, ts.Step(weights @ epoch.errors, weights)

    mean = READINGS.mean(axis=1)
    assert_allclose(Equal(PAPER)(READINGS, DT).phase, mean, rtol=0, atol=1e-6 * STEP)
    variance = np.mean(bends(mean) ** 2) / 2 / DT**2
    assert_allclose(ts.allan_loss(Equal(PAPER), READINGS, DT, DT), np.log(variance))


def test_from_differences():
    readings = ts.from_differences(READINGS[:, :1] - READINGS[:, 1:])
    assert_allclose(ONE(readings, DT).offsets, ONE(READINGS, DT).offsets, rtol=0, atol=1e-6 * STEP)


def test_import_changes_nothing_and_float32_is_right_or_refuses():
    output = python("""
        import sys, jax, numpy as np, tsjax as ts
        assert not jax.config.jax_enable_x64 and not {"matplotlib", "typer"} & set(sys.modules)
        jax.config.update("jax_num_cpu_devices", 2)  # fails if the import had started JAX
        from tests import oracles
        clocks, dt = ts.presets.paper(), 14400.0
        readings = oracles.simulate(0, clocks, 4000, dt)
        for algorithm, exact in [
            (ts.OneState(clocks, 5 * ts.DAY), oracles.one_state(readings, clocks, 5 * ts.DAY)[0]),
            (ts.TwoStage(clocks), oracles.two_stage(readings, clocks, dt, 0)),
        ]:
            found = ts.oadev(algorithm(readings, dt).phase, dt, [dt, 100 * dt]).value
            terms = [np.diff(exact, 2), exact[200:] - 2 * exact[100:-100] + exact[:-200]]
            expected = [np.sqrt(np.mean(d**2) / 2) / (m * dt) for d, m in zip(terms, (1, 100))]
            np.testing.assert_allclose(found, expected, rtol=0.01)
        for call in [
            lambda: algorithm(readings + 1e-3, dt),
            lambda: ts.oadev(readings + 1e-3, dt),
            lambda: ts.allan_loss(ts.OneState(clocks), readings + 1e-3, dt, dt),
            lambda: ts.simulate(jax.random.key(0), clocks.replace(phase=1e-3), 100, dt),
            lambda: clocks.replace(rrfm=1e-55),
            lambda: ts.fit(readings, dt),
            lambda: ts.JonesTryon(clocks)(readings, dt),
        ]:
            try:
                call()
            except ValueError as error:
                print(error)
    """)
    assert output.count('jax.config.update("jax_enable_x64", True)') == 7


def test_a_changed_setting_gives_a_warning(tmp_path):
    ts.save_state(tmp_path / "state", ts.TwoStage(PAPER, reference=0)(READINGS, DT).state)
    other = ts.TwoStage(PAPER, reference=2)
    with pytest.warns(UserWarning, match="reference='H1'.*reference='Cs'"):
        other(READINGS, DT, state=ts.load_state(tmp_path / "state", other))


class Smoothed(ts.AbstractAlgorithm):
    """The mean of the clocks plus their smoothed spread, which starts as an integer."""

    clocks: ts.Clocks
    guard: ts.Guard | None = None

    def init(self, clocks):
        return 0

    def step(self, state, epoch):
        weights = epoch.weights(jnp.ones(3))
        state = state / 2 + epoch.increments[0] - epoch.increments[1]
        return state, ts.Step(weights @ epoch.errors + state, weights)


def test_a_state_that_starts_as_an_integer_keeps_its_fractions():
    spread = scipy.signal.lfilter(
        [1], [1, -0.5], np.diff(READINGS[:, 0] - READINGS[:, 1], prepend=0)
    )
    expected = READINGS.mean(axis=1) + spread.cumsum()
    for call in (Smoothed(PAPER), eqx.filter_jit(Smoothed(PAPER))):
        assert_allclose(call(READINGS, DT).phase, expected, rtol=0, atol=1e-6 * STEP)


def test_the_engine_finds_the_route_of_any_algorithm():
    from tsjax.engine import choose_route

    model = ts.Clocks([1, 2, 4], 0.1)
    algorithms = ts.OneState(model), Smoothed(model), ts.JonesTryon(model), ts.AT1(model)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        found = [choose_route(a, model, 1.0, complete=True, ensembles=999) for a in algorithms]
    assert [route.name for route in found] == ["mean", "blocks", "blocks", "scan"]
    assert "fixed weights" in found[0].why


def test_the_gradient_of_the_envelope_in_float32():
    output = python("""
        import jax, jax.numpy as jnp, tsjax as ts
        c = ts.presets.paper()
        def loss(x):
            return jnp.log(ts.envelope(c.replace(wfm=x * c.wfm, rwfm=x * c.rwfm), 86400.0))
        print(jax.grad(loss)(1.0))
    """)
    assert float(output) == pytest.approx(0.5, rel=1e-4)
