"""Ensembles from the broad prior."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy

import tsjax as ts

DT, EPOCHS = ts.HOUR, 2000
NONE = dict.fromkeys((field.name for field in dataclasses.fields(ts.Prior)), 0.0)


def draw(**habits):
    """Twelve ensembles as one, in units of each clock's white noise over a step."""
    prior = ts.Prior(**NONE | habits)
    ensembles = [prior.draw(jax.random.key(k), 4, EPOCHS, DT) for k in range(12)]
    readings = np.hstack([one.readings for one in ensembles])
    white = np.sqrt(DT * np.concatenate([one.clocks.wfm for one in ensembles]))
    return ensembles, readings / white


@pytest.fixture(scope="module")
def plain():
    return draw()


def test_without_habits_the_readings_are_those_of_the_model(plain):
    taus, ratios = DT * np.array([4, 32]), []
    for clocks, readings in plain[0]:
        measured = np.asarray(ts.oadev(readings, DT, taus).value)
        ratios.append(measured / np.sqrt(clocks.allan_variance(taus)))
    assert np.abs(np.log(ratios)).max() < 0.35 and abs(np.mean(np.log(ratios))) < 0.03
    white = np.concatenate([one.clocks.wfm for one in plain[0]])
    assert white.max() / white.min() > 1e3


def test_drift_starts_at_the_models_and_relaxes(plain):
    ensembles, readings = draw(drift=1.0)
    drift = np.diff(readings - plain[1], 2, axis=0)
    stated = [one.clocks.drift * DT**2 / np.sqrt(DT * one.clocks.wfm) for one in ensembles]
    np.testing.assert_allclose(drift[0], np.concatenate(stated), rtol=0.02, atol=1e-4)
    early, late = (np.abs(drift[k + 100] - drift[k]) for k in (0, 1800))
    drifts = early > 1e-6
    assert drifts.sum() > 10 and np.all(late[drifts] < 0.75 * early[drifts])


def test_heavy_tails_and_changes_of_noise(plain):
    def kurtosis(readings):
        return scipy.stats.kurtosis(np.diff(readings, 2, axis=0))

    def change(readings):
        first, last = (np.diff(part, 2, axis=0).std(axis=0) for part in np.split(readings, 2))
        return np.abs(np.log(last / first))

    assert np.median(kurtosis(plain[1])) < 0.2 and change(plain[1]).max() < 0.2
    assert np.median(kurtosis(draw(heavy_tails=1.0)[1])) > 0.4
    assert np.quantile(kurtosis(draw(bursts=1.0)[1]), 0.75) > 2
    assert np.quantile(change(draw(noise_changes=1.0)[1]), 0.75) > 0.3


def test_steering_holds_the_phase(plain):
    steered = draw(steering=1.0)[1]
    moved = np.abs(steered - plain[1]).max(axis=0) > 0
    assert 0.5 < moved.mean() < 1
    rates = (np.abs(x[-1] - x[-501])[moved] for x in (steered, plain[1]))
    assert np.median(np.divide(*rates)) < 0.05


def test_faults_and_gaps(plain):
    outliers = draw(outliers=1.0)[1] - plain[1]
    assert 0 < np.mean(np.abs(outliers) > 1) < 0.01 and np.median(outliers) == 0
    for habit, order in {"phase_steps": 1, "frequency_steps": 2}.items():
        steps = np.diff(draw(**{habit: 1.0})[1] - plain[1], order, axis=0)
        assert 0 < np.mean(np.abs(steps) > 0.1) < 0.01
    assert 0.005 < np.isnan(draw(gaps=1.0)[1]).mean() < 0.2 and not np.isnan(plain[1]).any()


def test_wrong_arguments():
    with pytest.raises(ts.InputError, match="`steering` is a chance"):
        ts.Prior(steering=2)
    with pytest.raises(ts.InputError, match="`clocks`"):
        ts.Prior().draw(jax.random.key(0), 0, 100, DT)
