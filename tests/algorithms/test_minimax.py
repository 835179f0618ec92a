"""Minimax and the spectral smoother, against the envelope and the physical limit."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DAY, DT, KEY, LAB, MIX, NINE_TAUS, PAPER, STEP, sampled_envelope

pytestmark = pytest.mark.optimised
ENSEMBLES = {"paper": (PAPER, 1.14), "laboratory": (LAB, 1.05), "flicker mix": (MIX, 1.10)}


def expected(algorithm, truth, taus=NINE_TAUS):
    return np.asarray(ts.expected_deviation(algorithm, truth, taus, dt=DT))


def simulated(algorithm, truth, taus=NINE_TAUS, **options):
    size = {"ensembles": 200, "epochs": 16000, "dt": DT, "taus": taus} | options
    return ts.monte_carlo(KEY, algorithm, truth, **size)


def test_it_is_the_filters_that_were_designed_and_those_are_the_best():
    readings = oracles.simulate(0, MIX, 500, DT)
    scale = ts.Minimax(MIX)(readings, DT)
    plan = jax.tree.map(np.asarray, scale.state._carry[1].plan)
    assert_allclose(plan.coefficients.sum(axis=0), np.eye(13)[0], atol=1e-12)
    filtered = oracles.low_passes(plan.coefficients, plan.gains, readings)
    assert_allclose(scale.phase, filtered, rtol=0, atol=1e-6 * STEP)
    octaves = 2 ** np.arange(12)
    worst = np.max(
        expected(ts.Minimax(MIX), MIX, DT * octaves) / sampled_envelope(MIX, DT * octaves)
    )
    assert worst == pytest.approx(oracles.least_worst_ratio(MIX, DT, octaves, plan.gains), rel=0.01)


def test_a_failed_clock_does_no_harm():
    """A receiver that jumps by milliseconds has 1e8 times the noise of a maser."""
    failed = ts.Clocks.concatenate(PAPER, ts.Clocks(1e-6, 1e-20, frequency=0, names=["X"]))
    assert_allclose(expected(ts.Minimax(failed), failed), expected(ts.Minimax(PAPER), PAPER), 2e-3)


@pytest.mark.parametrize("name", ENSEMBLES)
def test_it_is_near_the_envelope_at_every_tau(name):
    clocks, most = ENSEMBLES[name]
    exact = expected(ts.Minimax(clocks), clocks)
    assert np.max(exact / sampled_envelope(clocks, NINE_TAUS)) < most
    study = simulated(ts.Minimax(clocks), clocks)
    assert np.all(np.abs(study.mean - exact) < 0.005 * exact + 4 * np.asarray(study.error))


def test_one_tau_beats_the_envelope_there():
    assert expected(ts.Minimax(PAPER, 25 * DAY), PAPER, 25 * DAY) < 0.96 * ts.envelope(
        PAPER, 25 * DAY
    )


def test_unknown_rates_the_guard_and_gaps():
    algorithm = ts.Minimax(PAPER.replace(frequency=None), guard=ts.Guard())
    truth = PAPER.replace(frequency=[1e-13, -2e-13, 3e-13])
    study = simulated(algorithm, truth, faults=ts.Faults(dropouts=0.01))
    assert np.max(study.mean / ts.envelope(PAPER, NINE_TAUS)) < 1.2


def test_it_designs_again_when_a_maser_leaves():
    readings = np.stack([oracles.simulate(seed, PAPER, 12000, DT) for seed in range(40)])
    readings[:, 1000:, 0] = np.nan
    rest = PAPER.select("H2", "Cs")

    def later(algorithm, batch):
        phase = jax.jit(jax.vmap(lambda r: algorithm(r, DT).phase))(batch)
        return np.sqrt(np.mean(ts.oadev(phase.T[2000:], DT, NINE_TAUS).value ** 2, axis=1))

    assert_allclose(
        later(ts.Minimax(PAPER), readings), later(ts.Minimax(rest), readings[..., 1:]), rtol=0.05
    )


@pytest.mark.parametrize("name", ENSEMBLES)
def test_a_model_that_is_off_by_two_is_not_dangerous(name):
    truth, rng = ENSEMBLES[name][0].replace(drift=None), np.random.default_rng(0)
    for _ in range(6):
        levels = {
            term: np.asarray(level) * rng.choice([0.5, 2], len(truth))
            for term in ("wfm", "rwfm", "ffm")
            if (level := getattr(truth, term)) is not None
        }
        wrong = expected(ts.Minimax(truth.replace(**levels)), truth)
        assert np.max(wrong / sampled_envelope(truth, NINE_TAUS)) < 1.75


def test_the_cap_bounds_weights_and_long_term_shares():
    scale = ts.Minimax(PAPER, guard=ts.Guard(max_weight=0.45))(np.zeros((3, 3)), DT)
    shares = scale.state._carry[1].plan.coefficients.sum(axis=1)
    assert np.abs(scale.weights).max() <= 0.45 + 1e-9 and np.abs(shares).max() < 0.46


@pytest.mark.parametrize("dropouts", [0, 0.01])
@pytest.mark.parametrize("name", ENSEMBLES)
def test_the_smoother_reaches_the_physical_limit(name, dropouts):
    clocks, taus = ENSEMBLES[name][0], NINE_TAUS[:-1]
    if dropouts:
        faults = ts.Faults(dropouts=dropouts)
        study = simulated(ts.Smoother(clocks), clocks, taus, faults=faults, epochs=8000)
        found = study.mean - 2 * study.error
    else:
        found = expected(ts.Smoother(clocks), clocks, taus)
    assert_allclose(found, ts.physical_limit(clocks, taus, DT), rtol=0.05)
