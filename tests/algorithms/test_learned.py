"""The learned scale, beyond the common contract."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import tsjax as ts
from tests import oracles
from tests.common import DT, FIVE, KEY, MIX, NINE_TAUS, PAPER, STEP, sampled_envelope, worst_bend

READINGS = oracles.simulate(1, FIVE.replace(frequency=np.arange(5) * 1e-12), 1200, DT)
WEIGHTS = np.random.default_rng(0).dirichlet(np.ones(5), 6)
LATER = np.arange(1200)[:, None] - 599


class Fixed(ts.Network):
    """It takes all for noise, and has fixed weights in each band."""

    def __call__(self, evidence):
        said = super().__call__(evidence)
        return said._replace(scores=jnp.log(WEIGHTS), noise=jnp.ones_like(said.noise))


def low_pass(frequency, time, trend):
    """A level with the gain 1/time, and perhaps a critically damped trend."""
    a = np.float32(1) / np.float32(time)
    a, b = float(a), float(trend * a**2 / 4)
    return lfilter([a, b - a], [1, a + b - 2, 1 - a], frequency, axis=0)


def test_with_fixed_weights_it_is_a_sum_of_bands():
    readings = oracles.simulate(0, FIVE, 1200, DT)
    frequency = np.diff(readings, axis=0)
    times = zip([3, 12, 48, 192, 768], [0, 0, 1, 1, 1], strict=True)
    passed = np.stack([frequency, *(low_pass(frequency, *one) for one in times), 0 * frequency])
    expected = np.einsum("bkc,bc->k", -np.diff(passed, axis=0), WEIGHTS)
    scale = ts.Learned(FIVE.replace(frequency=0.0), network=Fixed(KEY))(readings, DT)
    assert_allclose(np.diff(scale.phase), expected, rtol=0, atol=1e-6 * STEP)


@pytest.mark.optimised
@pytest.mark.slow
def test_it_is_near_the_envelope():
    for clocks in (PAPER.replace(ffm=0.0), MIX):
        size = {"ensembles": 24, "epochs": 8000, "dt": DT, "taus": NINE_TAUS}
        study = ts.monte_carlo(KEY, ts.Learned(clocks), clocks, **size)
        ratios = np.asarray(study.mean) / sampled_envelope(clocks, NINE_TAUS)
        assert ratios[:6].max() < 1.25 and ratios.max() < 1.45


def test_a_model_that_knows_nothing_is_overruled():
    truth = FIVE.replace(wfm=np.array([1, 1, 1, 100, 100]) * 4e-25)
    readings = oracles.simulate(0, truth, 1200, DT)
    for level in (4e-27, 4e-22):
        phase = ts.Learned(FIVE.replace(wfm=level))(readings, DT).phase
        assert ts.oadev(phase[300:], DT, DT).value[0] < 1.2 * ts.envelope(truth, DT)


@pytest.mark.parametrize("size", [30, 1e3, 1e5, 1e8])
@pytest.mark.parametrize(
    "shape",
    [LATER == 1, LATER > 0, LATER.clip(0), LATER.clip(0, 3), (LATER > 0) & (LATER < 3)],
    ids=["outlier", "phase step", "frequency step", "glitch", "two outliers"],
)
def test_no_fault_leaks_however_large(shape, size):
    sound = ts.Learned(FIVE)(READINGS, DT).phase
    phase = ts.Learned(FIVE)(READINGS + size * STEP * shape * np.eye(5)[0], DT).phase
    assert worst_bend(phase[20:]) < 6
    assert abs(np.diff(phase - sound)[650:750].mean()) < 0.3 * STEP


def test_the_guard_names_a_fault_and_changes_nothing():
    readings = READINGS + 3 * STEP * LATER.clip(0) * np.eye(5)[2]
    scale = ts.Learned(FIVE, guard=ts.Guard(memory=30 * ts.DAY))(readings, DT)
    steps = [e for e in scale.events.tolist() if e.kind == ts.EventKind.FREQUENCY_STEP]
    assert [event.clock for event in steps] == [2] and abs(steps[0].epoch - 600) < 5
    assert_allclose(scale.phase, ts.Learned(FIVE)(readings, DT).phase, rtol=0, atol=1e-6 * STEP)


def test_a_cap_holds_in_the_long_term_too():
    algorithm = ts.Learned(PAPER, guard=ts.Guard(max_weight=0.4))
    readings = oracles.simulate(0, PAPER, 4000, DT)
    slowly = np.outer(np.arange(4000) ** 2, [0, 0, 1e-16])
    scale = algorithm(readings, DT)
    assert np.max(scale.weights) <= 0.4 + 1e-9
    followed = (algorithm(readings + slowly, DT).phase - scale.phase)[-1] / slowly[-1, 2]
    assert 0.15 < followed < 0.5


@pytest.mark.parametrize("size", [2, 100])
def test_any_number_of_clocks(size):
    clocks = ts.Clocks(np.geomspace(4e-25, 4e-24, size), 1e-36)
    phase = ts.Learned(clocks)(oracles.simulate(0, clocks, 600, DT), DT).phase
    assert ts.oadev(phase[50:], DT, DT).value[0] < 1.2 * ts.envelope(clocks, DT)


def test_of_two_clocks_the_noisier_takes_the_blame():
    clocks = ts.Clocks([4e-25, 4e-24], 1e-36)
    readings = oracles.simulate(0, clocks, 600, DT)
    readings[50::50, 1] += 1e3 * STEP
    assert worst_bend(ts.Learned(clocks)(readings, DT).phase) < 6


def test_clocks_that_are_read_seldom():
    readings = READINGS.copy()
    readings[np.arange(1200) % 6 > 0, 3:] = np.nan
    scale = ts.Learned(FIVE)(readings, DT)
    three = ts.envelope(FIVE.select("C1", "C2", "C3"), [DT, 24 * DT])
    assert np.all(ts.oadev(scale.phase[200:], DT, [DT, 24 * DT]).value < 1.3 * three)
    assert np.all(scale.weights[600::6, 3:] > 0)


def test_a_drift_that_is_within_its_error_is_left_in():
    drift = np.array([1, -1, 2, 0, 1]) * 1e-20
    steady, wrong = (FIVE.replace(drift=k * drift, drift_error=1e-18) for k in (0, 1))
    moved = ts.Learned(wrong)(READINGS, DT).phase - ts.Learned(steady)(READINGS, DT).phase
    assert np.abs(moved).max() < 0.01 * drift.mean() * (1200 * DT) ** 2 / 2


def test_a_loss_in_float32_takes_a_large_phase():
    algorithm, far = ts.Learned(FIVE), READINGS[:300] + 1e-3
    rough = ts.allan_loss(algorithm, far, DT, [DT, 8 * DT], dtype=jnp.float32)
    scale = ts.oadev(algorithm(far, DT).phase, DT, [DT, 8 * DT]).value
    assert_allclose(rough, 2 * np.log(scale).mean(), rtol=0, atol=0.01)


def test_a_network_is_saved_and_loaded(tmp_path):
    network, path = ts.Learned(FIVE).network, tmp_path / "network.npz"
    ts.save_network(path, network)
    assert jax.tree.all(jax.tree.map(np.array_equal, ts.load_network(path), network))
    layers = dict(np.load(path))
    for change, message in [
        ({"format": 2}, "Upgrade"),
        ({"first": layers["second"]}, "damaged"),
        ({"last": np.nan * layers["last"]}, "damaged"),
    ]:
        np.savez(path, **layers | change)
        with pytest.raises(ts.InputError, match=message):
            ts.load_network(path)


@pytest.mark.slow
def test_the_script_trains_it(tmp_path, numpy_promotion):
    main = runpy.run_path(str(Path(__file__).parents[2] / "bench/train.py"))["main"]
    script = main.__globals__
    script |= {"EPOCHS": 128, "TAUS": ts.HOUR * np.array([1, 4]), "BATCHES": ((8, 8),)}
    # So few steps can show a gain only on the records that they have seen.
    batch = script["draw_batch"](KEY, 8, 8)
    script["draw_batch"] = lambda *_: batch
    for name in ("first.npz", "second.npz"):
        main(tmp_path / name, 0, 50)
    assert (tmp_path / "first.npz").read_bytes() == (tmp_path / "second.npz").read_bytes()

    def losses(network):
        like = jax.tree.structure(script["Apprentice"](KEY))
        network = like.unflatten([x.astype(jnp.float32) for x in jax.tree.leaves(network)])
        return script["judge"](network, batch)[0]

    gains = losses(ts.Network(KEY)) - losses(ts.load_network(tmp_path / "first.npz"))
    assert np.median(gains) > 0.05
