"""The fit says when clocks share a room or a link, and only then."""

import jax
import numpy as np
import pytest
import scipy

import tsjax as ts

pytestmark = pytest.mark.optimised
SIX, EPOCHS, DT = ts.Clocks([1e-26] * 6, 1.5e-36, ffm=2.5e-31), 1000, ts.HOUR


def sound(seed, clocks=SIX, faults=None):
    return np.array(ts.simulate(jax.random.key(seed), clocks, EPOCHS, DT, faults=faults))


def with_shared(seed, phase, clocks=4):
    return sound(seed) + np.outer(phase, np.arange(6) < clocks)


def room(seed):
    kelvin = scipy.signal.lfilter(
        [0.29], [1, -0.958], np.random.default_rng(seed).normal(size=EPOCHS)
    )
    return with_shared(seed, 3e-15 * DT * kelvin.cumsum())


def link(seed):
    return with_shared(seed, 3e-11 * np.random.default_rng(seed).normal(size=EPOCHS), 3)


def days_and_nights(seed):
    return with_shared(seed, 3e-10 * np.sin(2 * np.pi * np.arange(EPOCHS) / 24 + seed))


def faulty(seed):
    faults = ts.Faults(dropouts=0.03, gap=3, outliers=0.003, phase_steps=0.001)
    return sound(seed, ts.presets.laboratory(), faults)


def loud_together(seed):
    """Independent, but with heavy tails, and noisy and absent at the same times."""
    steps = np.random.default_rng(seed).standard_t(3, (EPOCHS, 6))
    steps[:150] *= 4
    readings = 1e-11 * steps.cumsum(axis=0)
    readings[400:600], readings[:800, :2] = np.nan, np.nan
    return readings


def one_orbit(seed):
    return sound(seed, SIX.replace(period=43082, amplitudes=[[2e-10]]))


def two_without_a_line(seed):
    return sound(seed, SIX.replace(period=43082, amplitudes=[[0]] * 2 + [[2e-9]] * 4))


def alarms(records, seeds):
    fits = (ts.fit(records(seed), DT) for seed in range(seeds))
    return sum(any("not independent" in note for note in fit.notes) for fit in fits)


@pytest.mark.slow
def test_independent_clocks_pass():
    kinds = sound, faulty, loud_together, one_orbit, two_without_a_line
    assert sum(alarms(records, 12) for records in kinds) < 3


@pytest.mark.parametrize("records", [room, link, days_and_nights])
def test_what_clocks_share_is_found(records):
    assert alarms(records, 20) >= 18


def test_a_scale_says_so(tsjax):
    table = np.c_[60000 + np.arange(EPOCHS) / 24, room(0)]
    np.savetxt("r.csv", table, delimiter=",", header="mjd,A,B,C,D,E,F", comments="")
    status, output, errors = tsjax("scale", "r.csv", "--no-memory", "--out", "out")
    assert status == 0 and "not independent" in errors and "E and F" in errors
    assert "several times too low" in " ".join(output.split())


def test_strong_periodic_terms_are_not_taken_for_faults():
    for seed in range(3):
        ratio = ts.fit(one_orbit(seed), DT).clocks.allan_variance(43082) / SIX.allan_variance(43082)
        assert ratio.min() > 0.5 and ratio.max() < 2
