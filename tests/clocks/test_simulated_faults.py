"""Simulated faults have the rate and the size that were asked for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests.common import DT, FIVE, KEY
from tsjax.clocks._strikes import Strikes

pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("numpy_promotion")]


def test_rare_faults_have_their_rate():
    faults = ts.Faults(phase_steps=2e-7, dropouts=1e-8)

    def counts(key):
        jumps, present = Strikes(key, faults, jnp.ones(10, jnp.float32), 100_000).effects()
        return jnp.count_nonzero(jumps), jnp.sum(~present)

    steps, gaps = np.sum(jax.lax.map(counts, jax.random.split(KEY, 200)), axis=1)
    # Poisson counts about 40 and 2.
    assert 22 <= steps <= 60 and gaps <= 7


def added(**faults):
    return np.asarray(
        ts.simulate(KEY, FIVE, 4000, DT, faults=ts.Faults(**faults))
        - ts.simulate(KEY, FIVE, 4000, DT)
    )


def test_drift_steps():
    drift = np.diff(added(drift_steps=1e-3, drift_size=2e-21), 2, axis=0) / DT**2 / 2e-21
    # The step at which it changes has the mean of the two drifts.
    assert_allclose(2 * drift, np.rint(2 * drift), atol=1e-3)
    assert 10 <= np.abs(np.diff(drift, axis=0)).sum() <= 35


def test_noise_changes():
    more = np.diff(added(noise_changes=2e-3, noise_factor=3), axis=0)
    assert (np.abs(more[:3]) < 1e-18).all()
    assert_allclose(more[-1000:].var(axis=0), 8 * FIVE.phase_variance(DT), rtol=0.15)


def test_a_drift_is_drawn_from_its_error():
    clocks = ts.Clocks(np.full(2000, 1e-40), 0, drift=1e-21, drift_error=3e-21)
    drift = np.diff(ts.simulate(KEY, clocks, 3, DT), 2, axis=0) / DT**2
    assert_allclose([drift.mean(), drift.std()], [1e-21, 3e-21], atol=2e-22)


def test_each_clock_has_its_own_chance():
    faults = ts.Faults(outliers=[0, 0.1, 0, 0.01, 0], dropouts=[0.2, 0, 0, 0, 0], gap=[1] * 5)
    truth = ts.simulate_truth(KEY, FIVE, 4000, DT, faults=faults)
    counts = np.sum(np.asarray(truth.events.kind) == ts.EventKind.OUTLIER, axis=0)
    assert_allclose(counts, [0, 400, 0, 40, 0], rtol=0.35)
    assert_allclose(np.isnan(truth.readings).mean(axis=0), [0.2, 0, 0, 0, 0], rtol=0.1)


def effect_of(events, epochs):
    """What these faults add to the readings, by their definitions."""
    total = np.zeros((epochs, 5))
    for event in events:
        since = DT * (np.arange(epochs) - event.epoch + 1)
        shapes = {"OUTLIER": since == DT, "PHASE_STEP": since > 0}
        shapes |= {"FREQUENCY_STEP": since.clip(0), "DRIFT_STEP": since.clip(0) ** 2 / 2}
        total[:, event.clock] += event.size * shapes[event.kind.name]
    return total


def test_the_true_events_explain_the_readings():
    faults = ts.Faults(outliers=0.004, phase_steps=0.004, frequency_steps=0.004, drift_steps=0.004)
    faults = faults.at(7, "C2", "frequency_step", -3e-14).at(90, 4, "drift_step", 1e-20)
    faults = faults.at(11, 0, ts.EventKind.OUTLIER, 1e-9).at(0, 3, "phase_step", 2e-9)
    truth = ts.simulate_truth(KEY, FIVE, 200, DT, faults=faults)
    events = truth.events.tolist()
    assert len(events) > 12 and (7, 1, ts.EventKind.FREQUENCY_STEP) in [e[:3] for e in events]
    expected = ts.simulate(KEY, FIVE, 200, DT) + effect_of(events, 200)
    assert_allclose(truth.readings, expected, rtol=0, atol=1e-16)


def test_a_chosen_gap_and_a_chosen_change_of_noise():
    faults = ts.Faults().at(10, "C1", "dropout", 3).at(1000, "C3", "noise_change", 3)
    truth = ts.simulate_truth(KEY, FIVE, 4000, DT, faults=faults)
    assert [(e.epoch, e.clock, e.kind.name, e.size) for e in truth.events.tolist()] == [
        (10, 0, "LEAVE", 0),
        (13, 0, "JOIN", 0),
        (1000, 2, "NOISE_CHANGE", 3),
    ]
    more = np.diff(truth.readings - ts.simulate(KEY, FIVE, 4000, DT), axis=0)[:, 2]
    assert np.abs(more[:999]).max() < 1e-18
    assert_allclose(more[999:].var(), 8 * FIVE.phase_variance(DT)[2], rtol=0.1)


def test_seeded_faults_are_those_of_release_0_3_0():
    kinds = "dropouts outliers phase_steps frequency_steps drift_steps noise_changes"
    faults = ts.Faults(**dict.fromkeys(kinds.split(), 0.1))
    then = [-2.4967172e-08, 3.7728652e-08, 4.0535776e-08, 5.8806315e-08, -1.4422337e-09]
    assert_allclose(ts.simulate(KEY, FIVE, 20, DT, faults=faults)[-1], then, rtol=1e-6)


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        (lambda: ts.Faults(outliers=[0.1, 0.1]), "each of 5 clocks"),
        (lambda: ts.Faults().at(20, 0, "outlier", 1), "the last is 19"),
        (lambda: ts.Faults().at(1, "H9", "outlier", 1), "'H9'"),
        (lambda: ts.Faults().at(1, 5, "outlier", 1), "clock 5"),
        (lambda: ts.Faults().at(1, 0, "glitch", 1), "must be one of"),
        (lambda: ts.Faults().at(1.5, 0, "outlier", 1), "whole number"),
    ],
)
def test_a_fault_that_cannot_strike_is_refused(faults, message):
    with pytest.raises(ts.InputError, match=message):
        ts.simulate(KEY, FIVE, 20, DT, faults=faults())


def test_a_traced_fault_outside_the_record_gives_nan():
    def readings(epoch):
        return ts.simulate(KEY, FIVE, 20, DT, faults=ts.Faults().at(epoch, 0, "outlier", 1e-9))

    assert np.isnan(jax.vmap(readings)(jnp.array([19, 20]))).any(axis=(1, 2)).tolist() == [0, 1]


def test_a_size_in_seconds_is_refused():
    for size in (1e-9, [20, 1e-3]):
        with pytest.raises(ts.InputError, match=r"looks like seconds.*\.at\("):
            ts.Faults(outliers=0.01, size=size)
    assert np.isnan(jax.jit(lambda size: ts.Faults(size=size).size)(1e-9))
    assert ts.Faults(size=0.5).size == 0.5
