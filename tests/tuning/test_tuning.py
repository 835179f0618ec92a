import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DAY, DT, FIVE, KEY, LAB, PAPER

pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("ignore:The loss hardly depends")]


def excess(tv, truth, tau):
    """The true deviation with this Tv, over that of the best weights."""
    weights = oracles.inverse_weights(np.asarray(PAPER.allan_variance(float(tv))))
    return np.sqrt(weights**2 @ truth.allan_variance(tau)) / ts.envelope(truth, tau)


@pytest.mark.parametrize("days", [5, 30, 100])
@pytest.mark.parametrize("start", [DT, 1000 * DAY])
def test_tune_tv_reaches_the_envelope(days, start):
    tuned = ts.tune_tv(KEY, ts.OneState(PAPER, start), PAPER, days * DAY, dt=DT)
    assert tuned.converged and tuned.deviation < tuned.before
    assert excess(tuned.tv, PAPER, days * DAY) < 1.005
    assert abs(tuned.deviation[0] - ts.envelope(PAPER, days * DAY)) < 4 * tuned.error[0]
    assert tuned.tv == pytest.approx(days * DAY, rel=0.25 if days == 5 else 0.1)
    assert excess(tuned.tv_range[1], PAPER, days * DAY) == pytest.approx(1.01, abs=0.005)


def test_a_flicker_floor_that_the_algorithm_does_not_know():
    truth = PAPER.replace(ffm=[0, 0, 1e-28])
    tuned = ts.tune_tv(KEY, ts.OneState(PAPER, 100 * DAY), truth, 100 * DAY, dt=DT)
    assert excess(100 * DAY, truth, 100 * DAY) == pytest.approx(1.58, abs=0.01)
    assert excess(tuned.tv, truth, 100 * DAY) < 1.01


def test_the_loss_is_the_log_of_the_mean_variance():
    batch = np.stack([oracles.simulate(seed, PAPER, 300, DT) for seed in range(3)])
    algorithm, taus = ts.OneState(PAPER, 5 * DAY), [DAY, 5 * DAY]
    phases = np.transpose([algorithm(readings, DT).phase for readings in batch])
    logs = np.log(np.mean(ts.ohdev(phases, DT, taus).value ** 2, axis=1))
    found = ts.allan_loss(algorithm, batch, DT, taus, weights=[3, 1], kind="ohdev")
    assert found == pytest.approx(logs @ [0.75, 0.25], abs=1e-9)


@pytest.mark.parametrize("wpm", [None, 1e-17])
def test_the_gradient_agrees_with_finite_differences(wpm):
    clocks = PAPER.replace(wpm=wpm)
    readings = oracles.simulate(0, clocks, 400, DT)
    gappy = np.where(np.random.default_rng(0).random(readings.shape) < 0.05, np.nan, readings)

    @jax.jit
    @jax.value_and_grad
    def loss(x, readings):
        return ts.allan_loss(ts.OneState(clocks, jnp.exp(x)), readings, DT, DAY)

    for record in (readings, gappy):
        below, at, above = (loss(np.log(10 * DAY) + h, record) for h in (-1e-4, 0, 1e-4))
        assert_allclose(at[1], (above[0] - below[0]) / 2e-4, rtol=1e-5)


def test_many_targets_in_one_vmap_on_a_hadamard_loss():
    truth = PAPER.replace(drift=[1e-19, 1e-19, 0])

    def best(tau):
        return ts.tune_tv(
            KEY,
            ts.OneState(PAPER),
            truth,
            tau,
            dt=DAY,
            epochs=2000,
            kind="ohdev",
            dtype=jnp.float32,
        ).tv

    # Hadamard's variance halves the random walk, and so the best Tv is τ/√2.
    taus = np.array([20, 40]) * DAY
    assert_allclose(jax.vmap(best)(taus), taus / 2**0.5, rtol=0.1)


def test_any_leaves_with_any_optimiser():
    start = ts.OneState(FIVE.replace(wfm=[1e-24, 1e-25, 1e-24, 1e-25, 1e-24]))
    tuned = ts.tune(
        KEY, start, FIVE, DT, dt=DT, where=lambda a: a.clocks.wfm, optimizer=optax.lbfgs()
    )
    assert tuned.converged and tuned.deviation < 0.8 * tuned.before
    assert_allclose(
        *(oracles.inverse_weights(np.asarray(c.wfm)) for c in (tuned.algorithm.clocks, FIVE)),
        atol=0.02,
    )
    assert eqx.tree_equal(tuned.algorithm.clocks.rwfm, FIVE.rwfm)


def test_advice_and_refusals():
    with pytest.warns(UserWarning, match="no effect on the two-stage"):
        ts.tune_tv(KEY, ts.TwoStage(PAPER), PAPER, DT, dt=DT, ensembles=2)
    with pytest.warns(UserWarning, match="hardly depends on Tv below"):
        ts.tune_tv(KEY, ts.OneState(PAPER), PAPER, DT, dt=DT)
    with pytest.raises(ValueError, match="AT1 has no Tv"):
        ts.tune_tv(KEY, ts.AT1(PAPER), PAPER, DAY, dt=DT)
    with pytest.raises(ValueError, match="too long"):
        ts.tune_tv(KEY, ts.OneState(PAPER), PAPER, 100 * DAY, dt=DT, epochs=100)


@pytest.mark.parametrize("reference", ["outside", "member", "mean"])
def test_tuning_on_readings_notices_the_reference(reference, recwarn):
    readings = oracles.simulate(0, PAPER, 40_000, DT)
    outside = oracles.simulate(1, ts.presets.masers(), 40_000, DT)
    readings -= {
        "outside": outside,
        "member": readings[:, 2:],
        "mean": readings[:, :2].mean(axis=1, keepdims=True),
    }[reference]
    tuned = ts.tune_tv_on_readings(KEY, ts.OneState(PAPER), readings, 30 * DAY, dt=DT, clocks=PAPER)
    assert tuned.source == "measurements"
    ts.allan_loss(ts.OneState(PAPER), readings, DT, DT)
    assert any("leave_one_out" in str(w.message) for w in recwarn) == (reference != "outside")
    # Each judge adds its own noise, so the descent is less sure than against a quiet reference.
    assert tuned.tv == pytest.approx(30 * DAY, rel=0.15 if reference == "outside" else 0.35)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.adam(0.3), 8),
        optax.sgd(optax.linear_schedule(0, 1e-3, 1000)),
    ],
    ids=["multi-step", "slow warm-up"],
)
def test_steps_that_go_nowhere_have_not_converged(optimizer):
    start = ts.OneState(PAPER, 10 * DAY)
    tuned = ts.tune(
        KEY,
        start,
        PAPER,
        30 * DAY,
        dt=DAY,
        where=lambda a: a.tv,
        optimizer=optimizer,
        steps=6,
        ensembles=8,
    )
    assert not tuned.converged and len(tuned.loss) == 6


def test_levels_are_tuned_without_their_logarithms():
    start = ts.OneState(FIVE.replace(wfm=[1e-24, 1e-25, 1e-24, 1e-25, 1e-24]))
    tuned = ts.tune(KEY, start, FIVE, DT, dt=DT, where=lambda a: a.clocks.wfm, log=False)
    assert float(tuned.deviation[0]) == pytest.approx(float(ts.envelope(FIVE, DT)), rel=0.02, abs=0)
    assert "Tuning of OneState" in repr(tuned)


def test_six_clocks_learn_their_weights_against_one_of_them(numpy_promotion):
    truth = ts.Clocks(np.array([4, 1, 2, 8, 1, 3]) * 1e-24, 1e-37)
    batch = np.stack([oracles.simulate(seed, truth, 400, DT) for seed in range(8)])
    batch -= batch[..., :1]
    logs, rebuild = ts.log_parameters(ts.OneState(truth.replace(wfm=1e-24)), lambda a: a.clocks.wfm)
    gradient = jax.jit(jax.grad(lambda x: ts.leave_one_out_loss(rebuild(x), batch, DT, DT)))
    for _ in range(60):
        logs -= 6 * gradient(logs)
    found, best = (one(batch[0], DT).weights[-1] for one in (rebuild(logs), ts.OneState(truth)))
    assert np.abs(found - best).max() < 0.04

    others = ts.OneState(truth.select(*truth.names[1:]))
    alone = ts.leave_one_out_loss(ts.OneState(truth), batch, DT, DT, judges=[0])
    assert alone == pytest.approx(ts.allan_loss(others, batch[..., 1:], DT, DT))


def later_half(algorithm, readings, dt, tau):
    return ts.oadev(algorithm(readings, dt).phase[len(readings) // 2 :], dt, tau).value


MOVING = LAB.replace(wpm=1e-20, frequency=np.linspace(-1e-12, 2e-12, 7))


@pytest.mark.filterwarnings("ignore:On readings that the tuning")
@pytest.mark.parametrize("told", [MOVING, MOVING.replace(frequency=None)], ids=["rates", "none"])
def test_a_tuner_reports_what_its_algorithms_give(told):
    start, readings = ts.OneState(told, 100 * DAY), ts.simulate(KEY, MOVING, 8000, DT)
    measured = ts.tune_tv_on_readings(KEY, start, readings, 2 * DAY, dt=DT)
    simulated = ts.tune_tv(jax.random.key(1), start, MOVING, 2 * DAY, dt=DT, ensembles=16)
    for tuned, tolerance in ((measured, 1e-6), (simulated, 0.1)):
        true = [later_half(one, readings, DT, 2 * DAY) for one in (start, tuned.algorithm)]
        assert_allclose([tuned.before, tuned.deviation], true, rtol=tolerance)


def test_the_laboratory_gains_nothing_from_another_tv(tsjax, data):
    path = data / "laboratory/ensemble.csv"
    _, output, errors = tsjax("tune", path, "--unit", "ns", "--tau", "2d", "--json")
    found, record = json.loads(output), ts.read(path, unit="ns")
    model = ts.fit(record.readings, record.dt).clocks
    for tv, reported in ((2 * DAY, found["before"]), (found["tv"], found["deviation"])):
        algorithm = ts.OneState(model, tv, guard=ts.Guard())
        assert_allclose(reported, later_half(algorithm, record.readings, record.dt, 2 * DAY), 1e-3)
    assert "within chance" in errors and found["recommended_tv"] == found["tv"] == 2 * DAY
    assert found["gain"] == [1] and abs(np.log(found["tried_tv"] / found["tv"])) > 0.5


def test_the_error_of_a_gain_is_its_scatter():
    def gain(key):
        tuned = ts.tune_tv(key, ts.OneState(PAPER, 60 * DAY), PAPER, 20 * DAY, dt=DAY, ensembles=32)
        return float(tuned.gain[0]), float(tuned.gain_error[0]), bool(tuned.beyond_chance)

    gains, errors, sure = np.transpose([gain(key) for key in jax.random.split(KEY, 40)])
    assert np.std(gains) == pytest.approx(np.mean(errors), rel=0.35) and sure.all()
    with pytest.warns(ts.TsjaxWarning, match="within chance"):
        ts.tune_tv(KEY, ts.OneState(PAPER, 20 * DAY), PAPER, 20 * DAY, dt=DAY, ensembles=32)


def test_a_threshold_is_searched_for():
    masers, faults = ts.presets.masers(4), ts.Faults(phase_steps=0.01, size=6)

    def guarded(threshold):
        return ts.OneState(masers, guard=ts.Guard(threshold))

    options = {"dt": DT, "where": lambda a: a.guard.threshold, "faults": faults}
    size = {"ensembles": 1000, "epochs": 256, "dt": DT, "taus": DAY, "faults": faults}
    grid = np.arange(2, 6, 0.25)
    curve = ts.sweep(jax.random.key(1), lambda x: (guarded(x), masers), grid, **size).mean[:, 0]
    for start in (5, 50):
        result = ts.tune(KEY, guarded(start), masers, DAY, **options)
        assert result.converged and result.beyond_chance
        assert np.interp(result.algorithm.guard.threshold, grid, curve) < 1.005 * float(curve.min())


def test_tuning_on_a_users_own_simulation(numpy_promotion):
    """The third clock has ten times the variance of its model, and only `simulate` knows."""
    alike = ts.Clocks([1e-24] * 3, 1e-40)

    def simulate(key):
        return ts.simulate(key, alike, 200, DT) * jnp.array([1, 1, 10**0.5])

    options = {"dt": DT, "where": lambda a: a.clocks.wfm, "simulate": simulate}
    wfm = ts.tune(KEY, ts.OneState(alike), alike, DT, **options).algorithm.clocks.wfm
    assert_allclose(wfm / wfm[0], [1, 1, 10], rtol=0.15)
