"""Gaps, the guard and resumed runs, beyond the common contract."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DAY, DT, FIVE, KEY, STEP, bends, worst_bend
from tsjax._base.jax.compiling import promoting
from tsjax.engine import cap

RATED = FIVE.replace(frequency=np.array([1, -1, 0.5, -0.7, 0.2]) * 1e-12, phase=np.arange(5) * 1e-4)
GUARDED = ts.OneState(FIVE, guard=ts.Guard())


def record(seed=0):
    return oracles.simulate(seed, RATED, 1200, DT)


def listed(scale):
    return [(e.epoch, e.clock, e.kind.name.lower()) for e in scale.events.tolist()]


@pytest.mark.parametrize("make", [ts.OneState, ts.TwoStage])
@pytest.mark.parametrize("known", [False, True], ids=["rates learnt", "rates given"])
def test_changes_of_the_ensemble_without_a_guard(make, known):
    readings = record()
    readings[300:700, 0] = readings[900:, 2] = readings[:500, 4] = np.nan
    # Clock 1 comes back from repair with another offset and another rate.
    readings[700:, 0] += 1e-5 + np.arange(500) * 3e-8
    scale = make(RATED if known else FIVE)(readings, DT)
    assert worst_bend(scale.phase) < 8
    assert listed(scale) == [
        (300, 0, "leave"),
        (500, 4, "join"),
        (700, 0, "join"),
        (900, 2, "leave"),
    ]


@pytest.mark.parametrize("clock", range(5))
@pytest.mark.parametrize("fault", ["outlier", "phase_step", "frequency_step"])
def test_a_fault_is_blamed_on_its_clock(clock, fault):
    readings, size = record(clock), -20 * np.sqrt(FIVE.wfm[clock] * DT)
    shape = {"outlier": np.eye(600)[0], "phase_step": 1, "frequency_step": np.arange(1, 601)}
    readings[600:, clock] += size * shape[fault]
    scale = GUARDED(readings, DT)
    assert listed(scale) == [(600, clock, fault)]
    expected = size / DT if fault == "frequency_step" else size
    assert scale.events.tolist()[0].size == pytest.approx(expected, rel=0.2, abs=0)
    assert worst_bend(scale.phase) < 5


def test_equal_events_compare_equal_though_their_error_is_unknown():
    found = jnp.eye(3, dtype=int)
    events = ts.Events(
        kind=found * int(ts.EventKind.OUTLIER), size=1e-9 * jnp.eye(3), delay=0 * found
    )
    assert np.isnan(events.tolist()[0].error)
    assert events.tolist() == events.tolist()


def test_a_clock_with_most_of_the_weight_is_still_blamed():
    clocks = FIVE.replace(wfm=[2e-26, 5e-25, 5e-25, 5e-25, 5e-25])
    readings = oracles.simulate(0, clocks, 1200, DT)
    readings[600:, 0] += 20 * STEP
    scale = ts.OneState(clocks, guard=ts.Guard())(readings, DT)
    assert scale.weights[599, 0] > 0.8
    assert listed(scale) == [(600, 0, "phase_step")]


def test_two_outliers_in_a_row_are_no_step():
    readings = record()
    readings[600:602, 1] += [30 * STEP, -50 * STEP]
    assert listed(GUARDED(readings, DT)) == [(600, 1, "outlier"), (601, 1, "outlier")]


def test_the_guard_costs_under_one_percent_and_pays_under_faults():
    options = {"ensembles": 40, "epochs": 2000, "dt": DT, "taus": [DT, DAY, 30 * DAY]}
    plain = ts.monte_carlo(KEY, ts.OneState(FIVE), FIVE, **options).mean
    guarded = ts.monte_carlo(KEY, GUARDED, FIVE, **options, faults=ts.Faults()).mean
    assert_allclose(guarded, plain, rtol=0.01)
    faults = ts.Faults(dropouts=0.02, outliers=5e-3, phase_steps=2e-3, frequency_steps=2e-4)
    assert_allclose(
        ts.monte_carlo(KEY, GUARDED, FIVE, **options, faults=faults).mean, plain, rtol=0.12
    )


def test_a_slowly_sampled_clock_takes_part():
    readings = record()
    readings[np.arange(1200) % 20 != 3, 1] = np.nan
    scale = GUARDED(readings, DT)
    assert np.all(scale.weights[403::20, 1] > 0.15)
    assert len(listed(scale)) <= 3
    assert worst_bend(scale.phase) < 8


def test_the_run_starts_at_the_first_reading():
    readings = record()
    late = GUARDED(np.r_[np.full((7, 5), np.nan), readings[:-7]], DT)
    assert_allclose(late.phase[7:], GUARDED(readings, DT).phase[:-7], rtol=0, atol=1e-6 * STEP)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from([0, 1e-9, 0.01, 0.3, 1, 7]), min_size=6, max_size=6),
    st.floats(0.05, 1),
)
def test_capped_weights(shares, most):
    weights = np.array([*shares[:5], 1]) / (sum(shares[:5]) + 1)
    found = np.asarray(promoting(cap)(jnp.asarray(weights), most, jnp.ones(6, bool)))
    assert found.sum() == pytest.approx(1)
    assert found.max() <= max(most, 1 / 6) + 1e-12
    if np.count_nonzero(weights) * most > 1.001:
        assert_allclose(found, oracles.capped(weights, most), atol=1e-7)


@pytest.mark.parametrize("make", [ts.OneState, ts.JonesTryon])
def test_max_weight(make):
    clocks = FIVE.replace(wfm=[2e-26, 5e-25, 5e-25, 5e-25, 5e-25])
    scale = make(clocks, guard=ts.Guard(max_weight=0.3))(oracles.simulate(0, clocks, 1200, DT), DT)
    assert scale.weights.max() == pytest.approx(0.3)
    assert_allclose(scale.weights.sum(axis=1), 1)


@pytest.mark.parametrize("make", [ts.OneState, ts.JonesTryon])
def test_a_new_clock_joins_a_resumed_run(make):
    readings = record()
    readings[:600, 4] = np.nan
    first = make(FIVE.select("C1", "C2", "C3", "C4"))(readings[:600, :4], DT)
    second, whole = make(FIVE)(readings[600:], DT, state=first.state), make(FIVE)(readings, DT)
    assert_allclose(second.phase, whole.phase[600:], rtol=0, atol=1e-6 * STEP)


def test_three_states_keep_the_drift_when_a_maser_leaves():
    masers = ts.presets.masers(4).replace(rwfm=1e-37)
    drift = np.array([2e-20, -1e-20, 0, 1e-20])
    readings = oracles.simulate(0, masers.replace(drift=drift), 2400, DT)
    readings[1200:, 0] = np.nan
    phase = np.asarray(ts.JonesTryon(masers, states=3, reduction="combined")(readings, DT).phase)
    before, after = (
        2 * np.polyfit(np.arange(800) * DT, phase[k : k + 800], 2)[0] for k in (400, 1200)
    )
    # The mean drift of the clocks changes by 5e-21.
    assert abs(after - before) < 3e-22


def test_at2_lowers_the_weight_after_a_frequency_step():
    readings = record()
    readings[600:, 0] += 4 * STEP * np.arange(600)
    first, second = (make(FIVE)(readings, DT) for make in (ts.AT1, ts.AT2))
    assert second.weights[600:610, 0].min() < 0.6 * second.weights[599, 0]
    assert second.weights[700, 0] > 0.7 * second.weights[599, 0]
    moved = [abs(bends(scale.phase[550:651:50])[0]) for scale in (first, second)]
    assert moved[1] < moved[0] / 2


def test_the_cap_reaches_the_reference_of_two_stage():
    clocks = ts.Clocks(wfm=[1e-26, 5e-25, 5e-25, 5e-25], rwfm=3e-35, frequency=0)
    guard, readings = ts.Guard(1e9, max_weight=0.3), np.zeros((60, 4))
    readings[-1, 0] = STEP
    scale = ts.TwoStage(clocks, reference="ensemble", guard=guard)(readings, DT)
    assert scale.phase[-1] == pytest.approx(0.3 * STEP, rel=1e-6, abs=0)
    with pytest.warns(UserWarning, match="C1, the reference, still carries"):
        ts.TwoStage(clocks, guard=guard)


def test_a_float_may_be_put_in_as_the_threshold():
    readings = record()
    readings[600, 1] += 30 * STEP
    found = [
        listed(eqx.tree_at(lambda a: a.guard.threshold, GUARDED, x)(readings, DT))
        for x in (6.0, 99.0)
    ]
    assert found == [[(600, 1, "outlier")], []]
