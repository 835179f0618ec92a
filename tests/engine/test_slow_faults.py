"""Drift is taken out, and a guard with a memory finds what no single epoch shows."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import ALGORITHMS, DAY, DT, FIVE, KEY, STEP, worst_bend

pytestmark = pytest.mark.optimised
MASERS, GUARD = ts.Clocks([1e-26] * 4, 1.5e-36, ffm=2.5e-31), ts.Guard(memory=30 * DAY)
HOUR, EPOCHS, ONSET = ts.HOUR, 160 * 24 + 1, 60 * 24
SINCE = np.maximum(np.arange(EPOCHS) - ONSET, 0) * HOUR
FAULTS = {"frequency": 6.8e-15 * SINCE, "drift": 5.4e-21 * SINCE**2 / 2}
TAUS = [HOUR, DAY, 10 * DAY]


@pytest.fixture(scope="module")
def records():
    simulate = jax.vmap(lambda key: ts.simulate(key, MASERS, EPOCHS, HOUR))
    return np.asarray(simulate(jax.random.split(KEY, 200)))


def scales(algorithm, records, fault=0.0):
    found = [
        algorithm(record + np.outer(fault + 0 * SINCE, [1, 0, 0, 0]), HOUR) for record in records
    ]
    return np.array([scale.phase for scale in found]), found


def over_envelope(phases, clocks):
    variances = np.asarray(ts.oadev(phases.T, HOUR, TAUS).value) ** 2
    return np.sqrt(variances.mean(axis=1)) / ts.envelope(clocks, TAUS)


@pytest.mark.parametrize("name", ALGORITHMS)
@pytest.mark.optimised(False)
def test_every_algorithm_takes_the_drift_out(name):
    drift = np.array([3, -1, 0, 20, 5]) * 1e-20
    readings = oracles.simulate(0, FIVE, 300, DT)
    readings[100:140, 3] = readings[200] = np.nan
    drifting = readings + drift * (DT * np.arange(300)[:, None]) ** 2 / 2
    plain = ALGORITHMS[name](FIVE.replace(drift=0.0), guard=ts.Guard())(readings, DT)
    found = ALGORITHMS[name](FIVE.replace(drift=drift), guard=ts.Guard())(drifting, DT)
    assert_allclose(found.phase, plain.phase, rtol=0, atol=1e-6 * STEP)


def test_the_faster_routes_take_the_drift_out():
    clocks = FIVE.replace(drift=np.array([3, -1, 0, 20, 5]) * 1e-20)
    readings, algorithm = ts.simulate(KEY, clocks, 5000, DT), ts.OneState(clocks)
    expected = ts.OneState(FIVE)(ts.simulate(KEY, FIVE, 5000, DT), DT).phase
    for call in (algorithm, eqx.filter_jit(algorithm)):
        assert_allclose(call(readings, DT).phase, expected, rtol=0, atol=1e-4 * STEP)
    size = {"ensembles": 2, "epochs": 500, "dt": DT}
    studies = (ts.monte_carlo(KEY, ts.OneState(c), c, **size).mean for c in (clocks, FIVE))
    assert_allclose(*studies, rtol=1e-6)
    assert_allclose(
        ts.allan_loss(algorithm, readings, DT, 99 * DT),
        2 * np.log(ts.oadev(expected, DT, 99 * DT).value),
    )


@pytest.mark.filterwarnings("ignore:The scale has not settled")
def test_an_unknown_drift_enters_by_the_share_in_the_long_term():
    clocks, tau = FIVE.replace(drift_error=[1e-20, 0, 0, 0, 1e-22]), 200 * DAY
    weights = np.asarray(ts.OneState(clocks)(np.zeros((1, 5)), DT).weights[0])
    closed = np.sqrt(weights**2 @ np.asarray(clocks.allan_variance(tau)))
    assert_allclose(
        ts.expected_deviation(ts.OneState(clocks), clocks, tau, dt=DT), closed, rtol=1e-3
    )
    aware, blind = (
        ts.expected_deviation(ts.Minimax(c), clocks, tau, dt=DT) for c in (clocks, FIVE)
    )
    assert aware < 1.2 * ts.envelope(clocks, tau) < blind / 2


def test_three_states_learn_a_drift_from_its_prior():
    truth = FIVE.replace(drift=[5e-20, 0, 0, 0, 0])
    readings = oracles.simulate(0, truth, 3000, DT)
    bends = {}
    for error in (0.0, 5e-20):
        believed = FIVE.replace(drift_error=[error, 0, 0, 0, 0])
        phase = ts.JonesTryon(believed, states=3, reduction="greenhall")(readings, DT).phase
        bends[error] = float(ts.oadev(phase[1000:], DT, 100 * DAY).value[0])
    assert bends[5e-20] < bends[0.0] / 10


@pytest.mark.parametrize("fault", FAULTS)
def test_minimax_of_equal_masers_meets_a_fault_as_one_state_does(fault, records):
    both = (kind(MASERS, guard=GUARD) for kind in (ts.OneState, ts.Minimax))
    (expected, results), (found, _) = (scales(one, records[:5], FAULTS[fault]) for one in both)
    # The masers are equal until the guard moves the noise level of one.
    equal = np.cumprod([np.ptp(scale.weights, axis=1) < 1e-9 for scale in results], axis=1) > 0
    assert equal[:, -1].any() and equal[:, ONSET].all()
    assert_allclose(found[equal], expected[equal], atol=1e-11)


@pytest.mark.slow
def test_slow_faults_of_four_masers(records):
    algorithm = ts.OneState(MASERS, guard=GUARD)
    sound, results = scales(algorithm, records)
    assert over_envelope(sound, MASERS).max() < 1.08
    assert sum(len(scale.events.tolist()) for scale in results) < len(records) * 160 / 365

    for name, most in {"frequency": 3e-9, "drift": 10e-9}.items():
        phases, results = scales(algorithm, records, FAULTS[name])
        assert np.sqrt(np.mean((phases - sound)[:, -1] ** 2)) < most
        named = [{(e.clock, e.kind.name) for e in scale.events.tolist()} for scale in results]
        assert np.mean([(0, f"{name.upper()}_STEP") in found for found in named]) > 0.9
        weights = np.array([scale.weights for scale in results])
        assert_allclose(weights.sum(axis=2), 1)
        assert np.median(weights[:, -1, 0]) > 0.24
        assert np.abs(np.diff(phases, 2)).max() < 10 * np.diff(sound, 2).std()


def steps_of(scale):
    return [event for event in scale.events.tolist() if event.kind > ts.EventKind.LEAVE]


@pytest.mark.parametrize(
    ("kind", "size", "most"),
    [("FREQUENCY", -1e-14, 3e-9), ("FREQUENCY", 1e-13, 3e-9), ("DRIFT", -5e-20, 9e-9)],
)
def test_a_large_fault_is_one_event_with_an_honest_error(kind, size, most, records):
    algorithm, records = ts.OneState(MASERS, guard=GUARD), records[:25]
    phases, results = scales(
        algorithm, records, size * (SINCE**2 / 2 if kind == "DRIFT" else SINCE)
    )
    assert np.sqrt(np.mean((phases - scales(algorithm, records)[0])[:, -1] ** 2)) < most
    once = [(scale.events, *found) for scale in results if len(found := steps_of(scale)) == 1]
    assert len(once) >= 0.8 * len(records)
    for events, step in once:
        assert (step.clock, step.kind.name) == (0, f"{kind}_STEP") and step.blame > 0.99
        assert abs(step.epoch - ONSET) < 48 and step.error < events.error[step.decided, 0]
    assert 0.5 < np.sqrt(np.mean([((e.size - size) / e.error) ** 2 for _, e in once])) < 1.5


def test_sound_clocks_come_to_no_harm():
    clocks, epochs = ts.Clocks([1e-22] * 10, 0.0), 20_000
    steps = np.random.default_rng(0).standard_t(4, (3, epochs, 10)) * (1e-22 * HOUR / 2) ** 0.5
    found = [ts.OneState(clocks, guard=GUARD)(x.cumsum(axis=0), HOUR) for x in steps]
    guarded, plain = np.array([scale.phase for scale in found]), steps.mean(axis=2).cumsum(axis=1)
    taus = HOUR * 8.0 ** np.arange(5)
    ratio = np.divide(*(np.mean(ts.oadev(x.T, HOUR, taus).value ** 2, 1) for x in (guarded, plain)))
    assert np.sqrt(ratio).max() < 1.1
    assert sum(e.kind >= ts.EventKind.FREQUENCY_STEP for s in found for e in steps_of(s)) <= 1


def test_two_faults_never_run_away(records):
    algorithm = ts.OneState(MASERS, guard=GUARD)
    for record in records[:8]:
        sound = algorithm(record, HOUR).phase[-1]
        for second, most in ((FAULTS["drift"], 25e-9), (1e-14 * SINCE, 100e-9)):
            faults = np.outer(1e-14 * SINCE, [1, 0, 0, 0]) + np.outer(second, [0, 1, 0, 0])
            scale = algorithm(record + faults, HOUR)
            # At worst the other two are blamed for the like steps, which come to 86 ns.
            assert abs(scale.phase[-1] - sound) < most and len(steps_of(scale)) <= 6


def test_a_clock_that_keeps_surprising_loses_weight(records):
    wanderer = np.asarray(ts.simulate(KEY, ts.Clocks(1e-30, 1e-32), EPOCHS, HOUR))
    for record in records[:3]:
        scale = ts.OneState(MASERS, guard=GUARD)(record + wanderer * np.array([1.0, 0, 0, 0]), HOUR)
        assert np.mean(scale.weights[-1000:, 0]) < 0.05
        # It is blamed for steps until its noise is known, and then no more.
        assert {e.clock for e in steps_of(scale)} == {0}
        assert sum(e.decided > 1000 for e in steps_of(scale)) <= 1


def test_clocks_that_are_all_blamed_do_not_drift_off_together():
    truth, algorithm = MASERS.replace(rwfm=100 * MASERS.rwfm), ts.OneState(MASERS, guard=GUARD)
    all_blamed = 0
    for seed in range(6):
        readings = np.asarray(ts.simulate(jax.random.key(seed), truth, 16_000, HOUR))
        scale = algorithm(readings, HOUR)
        all_blamed += len({e.clock for e in steps_of(scale) if e.kind.name == "DRIFT_STEP"}) == 4
        late = ts.oadev(scale.phase[8000:], HOUR, 100 * DAY).value
        assert late < 3 * np.sqrt(truth.allan_variance(100 * DAY).max())
    assert all_blamed


def test_glitches_leave_no_drift_behind(records):
    """A few wild readings of the best clock, as an interpolated jump of phase gives."""
    readings, rng = records[0].copy(), np.random.default_rng(0)
    for epoch in range(300, 3000, 300):
        readings[epoch : epoch + 5, 0] += 1e-8 * rng.normal(size=5)
    clocks = MASERS.replace(drift_error=1e-22)
    sound, scale = (ts.OneState(clocks, guard=GUARD)(x, HOUR) for x in (records[0], readings))
    steps = [e for e in steps_of(scale) if e.kind.name in ("FREQUENCY_STEP", "DRIFT_STEP")]
    assert {(e.clock, e.kind.name) for e in steps} == {(0, "FREQUENCY_STEP")}
    assert len(steps) <= 9 and all(abs(e.size) < 3 * e.error for e in steps)
    # Each glitch has rates of 3e-12, of which a thousandth would leave 10 ns in 40 days.
    assert np.abs(scale.phase - sound.phase).max() < 25e-9


def test_a_memory_goes_on_with_a_model_of_other_terms(records):
    readings = records[0] + np.outer(10 * FAULTS["drift"], [1, 0, 0, 0])
    algorithm = ts.OneState(MASERS, guard=GUARD)
    whole, state = algorithm(readings, HOUR), algorithm(readings[:3500], HOUR).state
    for other in (MASERS.replace(ffm=None), MASERS.replace(period=DAY, amplitudes=[[1e-13]] * 4)):
        rest = ts.OneState(other, guard=GUARD)(readings[3500:], HOUR, state=state)
        # Had it forgotten the drift, that would come to 10 ns.
        assert np.abs(rest.phase - whole.phase[3500:]).max() < 2e-9


@pytest.mark.parametrize("kind", [ts.OneState, ts.Minimax])
def test_a_maser_that_turns_noisy(kind, records):
    noisy = records[:30].copy()
    noisy[:, ONSET:, 0] += 15**0.5 * records[-30:, : EPOCHS - ONSET, 1]
    phases, results = scales(kind(MASERS, guard=GUARD), noisy)
    worse = jax.tree.map(lambda level: level * np.array([16.0, 1, 1, 1]), MASERS)
    assert over_envelope(phases[:, ONSET + 240 :], worse).max() < 1.2
    assert all((scale.events.kind[:, 0] == ts.EventKind.NOISE_CHANGE).any() for scale in results)


@pytest.mark.parametrize("name", ["two-stage-ensemble", "jones-tryon", "kred", "at1"])
@pytest.mark.slow
def test_other_algorithms_give_the_frequency_back(name, records):
    algorithm = ALGORITHMS[name](MASERS, guard=GUARD)
    moved = (
        scales(algorithm, records[:20], FAULTS["frequency"])[0] - scales(algorithm, records[:20])[0]
    )
    # Without a memory it is 14.7 ns.
    assert np.median(np.abs(moved[:, -1])) < 3e-9


def test_known_rates_gaps_and_a_cap_raise_no_alarm(records):
    clocks = MASERS.replace(frequency=[2e-12, -1e-12, 0, 3e-12])
    readings = records[0] + np.outer(HOUR * np.arange(EPOCHS), clocks.frequency)
    readings[np.random.default_rng(0).random(readings.shape) < 0.02] = np.nan
    readings[500:900, 2] = readings[2000:2100] = np.nan
    scale = ts.OneState(clocks, guard=ts.Guard(max_weight=0.5, memory=30 * DAY))(readings, HOUR)
    assert [e for e in scale.events.tolist() if e.kind > ts.EventKind.LEAVE] == []


def test_unknown_rates_change_nothing(records):
    readings, line = (
        records[0].copy(),
        np.outer(HOUR * np.arange(EPOCHS), [2e-12, -1e-12, 0, 5e-12]),
    )
    readings[2:][np.random.default_rng(0).random((EPOCHS - 2, 4)) < 0.03] = np.nan
    readings[:200, 3] = readings[400:500, 1] = readings[700:720] = readings[900:930, 1:] = np.nan
    still, moving = (ts.OneState(MASERS, guard=GUARD)(x, HOUR) for x in (readings, readings + line))
    assert steps_of(moving) == []
    assert np.nanmax(np.abs(np.diff(moving.phase - still.phase, 2))) < 1e-16


def test_two_clocks_are_not_blamed(records):
    readings = records[0, :, :2] + np.outer(FAULTS["drift"], [1, 0])
    assert ts.OneState(MASERS.select("C1", "C2"), guard=GUARD)(readings, HOUR).events.tolist() == []


@pytest.mark.optimised(False)
def test_a_memory_resumes_and_works_under_jit_vmap_and_grad(records, tmp_path):
    batch = (records[:2] + np.outer(FAULTS["frequency"], [1, 0, 0, 0]))[:, 1200:1600]
    algorithm = ts.OneState(MASERS, guard=GUARD)
    whole = algorithm(batch[0], HOUR)
    (found,) = whole.events.tolist()
    ts.save_state(tmp_path / "state", algorithm(batch[0, : found.decided + 5], HOUR).state)
    rest = algorithm(
        batch[0, found.decided + 5 :], HOUR, state=ts.load_state(tmp_path / "state", algorithm)
    )
    assert_allclose(rest.phase, whole.phase[found.decided + 5 :], rtol=0, atol=1e-18)

    @jax.jit
    @jax.value_and_grad
    def loss(factor):
        scaled = eqx.tree_at(lambda a: a.clocks.wfm, algorithm, MASERS.wfm.at[1].multiply(factor))
        return jnp.log(jnp.var(jnp.diff(jax.vmap(lambda r: scaled(r, HOUR).phase)(batch[:, :200]))))

    assert_allclose(loss(1.2)[1], (loss(1.2001)[0] - loss(1.1999)[0]) / 2e-4, rtol=1e-3)
    batched = jax.jit(jax.vmap(lambda r: algorithm(r, HOUR).phase))(batch)
    assert_allclose(batched[0], whole.phase, rtol=0, atol=1e-18)


def test_a_study_with_a_memory_is_the_scan_of_each_ensemble():
    algorithm = ts.OneState(MASERS, guard=ts.Guard(memory=3 * DAY))
    faults = ts.Faults(dropouts=0.01, frequency_steps=0.001, size=3)
    study = ts.monte_carlo(KEY, algorithm, MASERS, ensembles=6, epochs=600, dt=HOUR, faults=faults)
    kinds = set()
    for i, deviations in enumerate(study.deviations):
        readings = ts.simulate(jax.random.fold_in(KEY, i), MASERS, 600, HOUR, faults=faults)
        scale = algorithm(readings, HOUR)
        kinds |= {event.kind for event in scale.events.tolist()}
        assert_allclose(deviations, ts.oadev(scale.phase, HOUR, study.tau).value, rtol=1e-6)
    assert ts.EventKind.FREQUENCY_STEP in kinds


@pytest.mark.parametrize("wpm", [None, 3e-21])
@pytest.mark.parametrize(
    "name", ["one-state", "two-stage", "two-stage-ensemble", "kred", "at1", "minimax"]
)
@pytest.mark.optimised(False)
def test_weights_that_follow_the_noise_do_not_step_the_scale(name, wpm):
    clocks = FIVE.replace(wpm=wpm)
    readings = oracles.simulate(0, clocks.replace(frequency=np.arange(5) * 1e-11), 600, DT)
    readings[300:, 1] += 3 * STEP * np.random.default_rng(1).normal(size=300).cumsum()
    scale = ALGORITHMS[name](clocks, guard=GUARD)(readings, DT)
    assert (scale.events.kind[:, 1] == ts.EventKind.NOISE_CHANGE).any()
    assert worst_bend(scale.phase[20:]) < 8


def test_a_retune_within_an_interval_is_no_step_of_phase():
    """In a clock of much random walk, whose filter soon follows the dropped readings."""
    clocks = ts.Clocks([4e-24, 1e-22, 1e-22, 2e-23], [1e-35, 3e-34, 1e-33, 4e-34])
    algorithm, named = ts.OneState(clocks, guard=ts.Guard(memory=64 * DAY)), []
    for seed, part in enumerate(np.linspace(0, 1, 40)):
        readings = oracles.simulate(seed, clocks, 360, DAY)
        readings[:, 3] += 2e-13 * DAY * np.maximum(np.arange(360) - 300 - part, 0)
        found = algorithm(readings, DAY).events.tolist()
        named.append([(event.clock, event.kind) for event in found])
    assert named.count([(3, ts.EventKind.FREQUENCY_STEP)]) >= 38
