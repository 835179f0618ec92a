"""The filter of one series and its hypotheses, against least squares on the whole record."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests.common import DAY, KEY
from tsjax import filters
from tsjax.clocks import state_space

HOUR, MASER = ts.HOUR, ts.Clocks(1e-26, 1.5e-36, ffm=2.5e-31)
MEMORY = ts.Guard(memory=30 * DAY)
SINCE = HOUR * np.maximum(np.arange(2000) - 1200, 0)
FAULTS = {"frequency": 6.5e-15 * SINCE, "drift": 2e-20 * SINCE**2 / 2}


@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def followed(clock, phase, wpm, search):
    """The hypotheses after the `phase`, in steps."""
    space = state_space(clock)
    system, read = filters.System.of(space), np.isfinite(phase)
    latest = phase[np.maximum.accumulate(read * np.arange(len(phase)))]
    started = np.arange(len(phase)) > 0
    columns = np.diff(latest, prepend=0), read, np.full(len(phase), wpm), started, read & False
    readings = filters.Readings(*(jnp.asarray(x)[:, None] for x in columns))
    first = filters.first_track(jnp.zeros((3, 1)), space.prior, system)
    criteria = filters.Criteria(jnp.array(1e9), search)
    return filters.follow(system, first, readings, criteria, lambda *_: None)[0].hypotheses


def test_each_hypothesis_is_the_least_squares_of_its_step():
    q1, q2, wpm, t = 1.0, 0.01, 0.3, np.arange(60.0)
    early, late = np.minimum.outer(t, t), np.maximum.outer(t, t)
    covariance = q1 * early + q2 * early**2 * (3 * late - early) / 6 + wpm * np.eye(len(t))
    # Quieter than the model, so that no reading is tempered.
    noise = np.linalg.cholesky(covariance) @ np.random.default_rng(0).normal(size=len(t))
    phase = 5 + 3 * t + noise / 2
    phase[[7, 30, 31, 32]] = np.nan
    search = filters.Search(jnp.array(100.0), jnp.array(1e-4))
    hypotheses = followed(ts.Clocks(q1, q2), phase, wpm, search)

    read = np.isfinite(phase)
    weight, line = np.linalg.inv(covariance[read][:, read]), np.c_[t**0, t][read]
    weight -= weight @ line @ np.linalg.solve(line.T @ weight @ line, line.T @ weight)
    ages = np.asarray(hypotheses.age)
    assert ages.max() > 20 and len(np.unique(ages[0])) == ages.shape[1]
    for (kind, slot), age in np.ndenumerate(ages):
        step = np.maximum(t - t[-1] + age, 0)[read] ** (kind + 1) / (kind + 1)
        found = hypotheses.score[kind, slot, 0], hypotheses.information[kind, slot, 0]
        assert_allclose(found, (step @ weight @ phase[read], step @ weight @ step), 1e-6, 1e-8)


@pytest.fixture(scope="module")
def records():
    simulate = jax.vmap(lambda key: ts.simulate(key, MASER, len(SINCE), HOUR)[:, 0])
    return np.asarray(simulate(jax.random.split(KEY, 20)))


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_memory_keeps_a_slow_fault_out_of_a_prediction(fault, records):
    phase, end = records + FAULTS[fault], {"frequency": 1260, "drift": 1700}[fault]

    many = ts.Clocks([1e-26] * len(records), 1.5e-36, ffm=2.5e-31)

    def misses(guard, phase):
        found = ts.predict(phase[:, :end].T, HOUR, [10 * DAY], many, guard=guard)
        return (phase[:, end + 239] - found.phase[0]) / found.error[0], found.error[0]

    (plain, _), (heeded, _) = misses(ts.Guard(), phase), misses(MEMORY, phase)
    assert rms(heeded) < 1.6 and rms(heeded) < rms(plain) / 1.5
    assert_allclose(misses(MEMORY, records)[1], misses(ts.Guard(), records)[1], rtol=1e-3)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_memory_keeps_a_slow_fault_out_of_a_flywheel(smooth, records):
    phase = records + FAULTS["drift"]
    frequency = np.diff(phase) / HOUR
    frequency[:, 1700:1990] = np.nan

    def misses(guard):
        found = jax.vmap(lambda y: ts.flywheel(y, HOUR, MASER, guard=guard, smooth=smooth))(
            frequency
        )
        return (found.phase - phase + phase[:, :1])[:, 1989] / found.error[:, 1989]

    assert rms(misses(MEMORY)) < 1.6
    assert smooth or rms(misses(ts.Guard())) > 5


def test_a_prediction_does_not_depend_on_the_unit(records):
    tiny = jax.tree.map(lambda level: level * 2.0**-200, MASER)
    usual = ts.predict(records[0], HOUR, [DAY], MASER, guard=MEMORY)
    scaled = ts.predict(records[0] * 2.0**-100, HOUR, [DAY], tiny, guard=MEMORY)
    assert_allclose(np.array([scaled.phase, scaled.error]) * 2.0**100, [usual.phase, usual.error])
    exact = ts.predict([1.0, 2.0, 3.0], 1, [2], ts.Clocks(0.0, 0.0), guard=ts.Guard(memory=10))
    assert (exact.phase, exact.error) == (5, 0)
