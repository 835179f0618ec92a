"""A scale that is held to a frequency standard which runs part of the time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DAY, DT, KEY, STEP

MASERS = ts.presets.masers(3)
OPTICAL = ts.Clocks(1e-31, 0, standard=True, names=["Sr"])
CLOCKS, EPOCHS = ts.Clocks.concatenate(MASERS, OPTICAL), 181
EPOCH = np.arange(EPOCHS)
UP = (EPOCH - 5) % 30 < 7
CLOSE = {"rtol": 0, "atol": 1e-6 * STEP}


def record(clocks=CLOCKS, up=UP):
    """Against a reference that wanders. The standard starts anew after each gap."""
    rng = np.random.default_rng(0)
    rates = np.r_[1e-13, 2e-13, -1e-13, np.zeros(len(clocks) - 3)]
    readings = oracles.simulate(1, clocks.replace(frequency=rates), EPOCHS, DT)
    restarts = np.cumsum(~up.reshape(EPOCHS, -1) * rng.normal(size=(EPOCHS, 1)), axis=0)
    readings[:, 3:] = np.where(up.reshape(EPOCHS, -1), readings[:, 3:] + 1e-7 * restarts, np.nan)
    reference = 1e-9 * rng.normal(size=EPOCHS).cumsum()
    return readings - reference[:, None], reference


@pytest.mark.parametrize("make", [ts.OneState, ts.Smoother])
def test_it_is_the_free_scale_less_what_the_flywheel_has_gained(make):
    standard = OPTICAL.replace(wfm=1e-25, wpm=1e-21)
    clocks = ts.Clocks.concatenate(MASERS.replace(ffm=1e-30, drift_error=1e-20), standard)
    readings, _ = record(clocks)
    held = make(clocks)(readings, DT)
    free = np.asarray(make(clocks.select(*MASERS.names))(readings[:, :3], DT).phase)
    mean = ts.Clocks(5e-25 / 3, 1e-35, ffm=1e-30 / 3, drift_error=1e-20 / 3**0.5)
    gained = ts.flywheel(np.diff(free - readings[:, 3]) / DT, DT, mean, standard=standard).phase
    assert_allclose(held.phase, free - np.nan_to_num(gained), **CLOSE)
    assert_allclose(held.weights[-1], [1 / 3, 1 / 3, 1 / 3, 0], atol=1e-9)
    assert held.events.tolist() == []


@pytest.mark.parametrize("make", [ts.OneState, ts.Minimax])
def test_a_month_on_seven_epochs_in_thirty(make):
    def simulate(key):
        away = ~UP[:, None] & np.array(CLOCKS.standard)
        return jnp.where(away, jnp.nan, ts.simulate(key, CLOCKS, EPOCHS, DT))

    def worst(scale, truth):
        return jnp.abs(scale.phase).max()

    size = {"ensembles": 500, "epochs": EPOCHS, "dt": DT, "taus": DAY}
    study = ts.monte_carlo(KEY, make(CLOCKS), CLOCKS, simulate=simulate, measure=worst, **size)
    assert np.percentile(study.measured, 95) < 4.5e-9
    if make is ts.OneState:
        with pytest.warns(ts.TsjaxWarning, match="Sr never gets weight: it runs for 7 epochs"):
            unmarked = make(CLOCKS.replace(standard=None))
            free = ts.monte_carlo(KEY, unmarked, CLOCKS, simulate=simulate, measure=worst, **size)
        assert np.percentile(free.measured, 95) > 10e-9


def test_a_standard_that_never_stops_is_the_scale():
    taus = DAY * np.array([1, 10])
    expected = ts.expected_deviation(ts.OneState(CLOCKS), CLOCKS, taus, dt=DT, epochs=1024)
    study = ts.monte_carlo(
        KEY, ts.OneState(CLOCKS), CLOCKS, ensembles=20, epochs=2000, dt=DT, taus=taus
    )
    assert_allclose(expected, np.sqrt(1e-31 / taus), rtol=1e-3)
    assert_allclose(study.mean, expected, rtol=0.1)
    assert_allclose(ts.envelope(CLOCKS, taus), ts.envelope(MASERS, taus))


def test_two_perfect_standards_in_turn_are_one_and_a_known_offset_is_taken_out():
    perfect = OPTICAL.replace(wfm=0)
    one = ts.Clocks.concatenate(MASERS, perfect).replace(frequency=0)
    two = ts.Clocks.concatenate(one, perfect.replace(names=["Yb"], frequency=4e-15))
    readings, _ = record(one)
    turns = np.c_[readings, readings[:, 3] + 4e-15 * DT * EPOCH]
    turns[EPOCH > 100, 3] = turns[EPOCH < 60, 4] = np.nan
    assert_allclose(
        ts.OneState(two)(turns, DT).phase, ts.OneState(one)(readings, DT).phase, **CLOSE
    )
    with pytest.raises(ts.InputError, match="every other clock"):
        ts.Clocks.concatenate(MASERS, two.select("Yb"))


GUARDED = ts.OneState(CLOCKS, guard=ts.Guard())


def test_the_guard_keeps_a_jump_of_the_standard_out():
    readings, _ = record()
    sound = GUARDED(readings, DT)
    readings[98:102, 3] += 5e-9
    scale = GUARDED(readings, DT)
    (event,) = scale.events.tolist()
    assert event[:3] == (98, 3, ts.EventKind.OUTLIER) and abs(event.size - 5e-9) < 3 * STEP
    assert np.abs(scale.phase - sound.phase).max() < 3 * STEP


def test_a_standard_alone_gives_no_time_and_the_scale_goes_on():
    readings, reference = record()
    readings[66:68, :3] = np.nan
    error = np.asarray(GUARDED(readings, DT).phase) + reference
    assert np.flatnonzero(np.isnan(error)).tolist() == [66, 67]
    assert np.nanmax(np.abs(error[6:])) < 4.5e-9


def test_it_resumes_through_a_file_and_keeps_its_rate_without_the_standard(tmp_path):
    readings, reference = record()
    ts.save_state(tmp_path / "state.npz", GUARDED(readings[:98], DT).state)
    state = ts.load_state(tmp_path / "state.npz", GUARDED)
    rest = GUARDED(readings[98:], DT, state=state)
    assert_allclose(rest.phase, GUARDED(readings, DT).phase[98:], **CLOSE)
    readings[98:, 3] = np.nan
    plain = ts.OneState(CLOCKS.replace(standard=None), guard=ts.Guard())
    free, held = (one(readings[98:], DT, state=state).phase for one in (plain, GUARDED))
    assert_allclose(free, held, **CLOSE)
    assert np.abs(np.asarray(free) + reference[98:]).max() < 20e-9


@pytest.mark.parametrize("flicker", [(None, 1e-36), (1e-36, None)])
def test_a_new_model_may_bring_or_drop_flicker(flicker):
    """So little flicker changes nothing, but the filter gains or loses its states."""
    readings, _ = record()
    before, after = (ts.OneState(CLOCKS.replace(ffm=level)) for level in flicker)
    later = after(readings[80:], DT, state=before(readings[:80], DT).state)
    whole = ts.OneState(CLOCKS)(readings, DT)
    assert_allclose(later.phase, whole.phase[80:], rtol=0, atol=1e-12)


def test_the_gradient_is_the_finite_difference():
    readings, reference = record()
    readings += reference[:, None]

    @jax.jit
    @jax.value_and_grad
    def loss(x):
        clocks = CLOCKS.replace(wfm=CLOCKS.wfm * jnp.exp(x * jnp.array([1.0, 0, 0, 14])))
        return ts.allan_loss(ts.OneState(clocks), readings[20:], DT, 5 * DAY)

    difference = (loss(1 + 1e-5)[0] - loss(1 - 1e-5)[0]) / 2e-5
    assert abs(difference) > 0.01
    assert_allclose(loss(1.0)[1], difference, rtol=1e-5)


def test_a_clock_that_never_counts_is_named():
    with pytest.warns(ts.TsjaxWarning, match="Sr never gets weight.*mark it with `standard`"):
        ts.OneState(CLOCKS.replace(standard=None), guard=ts.Guard())(record()[0], DT)
    with pytest.warns(ts.TsjaxWarning, match="never read at two epochs in a row"):
        GUARDED(record(up=EPOCH % 2 == 0)[0], DT)


def test_what_cannot_be_is_refused():
    with pytest.raises(ts.InputError, match="keep no time"):
        ts.OneState(MASERS.replace(standard=True))
    with pytest.raises(ts.InputError, match="float32"):
        GUARDED(np.zeros((9, 4), np.float32), DT)
    with pytest.raises(ts.InputError, match="standard"):
        ts.leave_one_out_loss(GUARDED, record()[0], DT, DAY)
