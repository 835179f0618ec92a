"""What every algorithm promises."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import ALGORITHMS, DT, FIVE, STEP, assert_same_on_a_mesh, bends, worst_bend

EPOCHS = 1200
CLOSE = {"rtol": 0, "atol": 1e-6 * STEP}
TRUTH = FIVE.replace(frequency=np.array([1, -1, 0.5, -0.7, 0.2]) * 1e-12)
CASES = {name: (make, FIVE) for name, make in ALGORITHMS.items()} | {
    f"{name} with wpm": (ALGORITHMS[name], FIVE.replace(wpm=3e-21))
    for name in ("one-state", "kred", "smoother")
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    """Clock 1 is away for 400 epochs, one clock leaves, one joins late, and one epoch is lost."""
    make, clocks = CASES[request.param]
    readings = oracles.simulate(3, TRUTH.replace(wpm=clocks.wpm), EPOCHS, DT)
    readings[300:700, 0] = readings[900:, 2] = readings[:500, 4] = readings[1000] = np.nan
    algorithm = make(clocks, guard=ts.Guard())
    return make, algorithm, readings, algorithm(readings, DT)


def test_weights_sum_to_one_over_the_clocks_that_are_read(case):
    _, _, readings, scale = case
    weights = np.asarray(scale.weights)
    assert_allclose(np.delete(weights.sum(axis=1), 1000), 1, atol=1e-9)
    assert not weights[np.isnan(readings)].any()
    assert not weights[700:716, 0].any() and weights[760:900, 0].all()
    assert np.flatnonzero(np.isnan(scale.phase)).tolist() == [1000]


def test_the_scale_keeps_its_phase_and_frequency(case):
    _, algorithm, readings, _ = case
    phase = np.asarray(algorithm(readings + np.array([1, -1, 0.3, 2, -0.5]) * 1e-4, DT).phase)
    assert worst_bend(phase) < 8
    for change in (300, 500, 700, 900, 1000):
        before, after = (np.nanmean(np.diff(phase[k : k + 25])) for k in (change - 25, change + 1))
        assert abs(after - before) < STEP


def test_only_differences_are_observable(case):
    _, algorithm, readings, scale = case
    common = np.random.default_rng(0).standard_normal(EPOCHS).cumsum() * 1e-8
    moved = algorithm(readings + common[:, None], DT)
    assert_allclose(moved.phase, scale.phase + common, **CLOSE)
    assert_allclose(moved.offsets, scale.offsets, **CLOSE)
    assert_allclose(moved.weights, scale.weights, atol=1e-7)


def test_the_order_of_the_clocks_does_not_matter(case):
    make, algorithm, readings, scale = case
    order = np.array([0, 3, 4, 2, 1])
    shuffled = make(jax.tree.map(lambda x: x[order], algorithm.clocks), guard=ts.Guard())
    assert_allclose(np.diff(shuffled(readings[:, order], DT).phase), np.diff(scale.phase), **CLOSE)


def test_units_do_not_matter(case):
    make, algorithm, readings, scale = case
    in_nanoseconds = make(jax.tree.map(lambda x: x * 1e18, algorithm.clocks), guard=ts.Guard())
    assert_allclose(
        np.diff(in_nanoseconds(readings * 1e9, DT).phase) / 1e9, np.diff(scale.phase), **CLOSE
    )


def test_causality_is_as_declared(case):
    _, algorithm, readings, scale = case
    other = readings.copy()
    other[800:, 1] += np.random.default_rng(1).standard_normal(400).cumsum() * STEP
    changed = np.abs(algorithm(other, DT).phase - scale.phase)[:800].max() > 1e-6 * STEP
    assert changed != algorithm.causal


@pytest.mark.parametrize("fault", ["outlier", "phase_step", "frequency_step"])
def test_the_guard_keeps_a_fault_out(case, fault):
    _, algorithm, readings, _ = case
    shape = {"outlier": np.eye(1000)[0], "phase_step": 1, "frequency_step": np.arange(1, 1001)}
    faulty = readings.copy()
    faulty[200:, 0] += 20 * STEP * shape[fault]
    scale = algorithm(faulty, DT)
    faults = [e for e in scale.events.tolist() if e.kind >= ts.EventKind.OUTLIER]
    assert [(e.epoch, e.clock, e.kind.name.lower()) for e in faults] == [(200, 0, fault)]
    assert worst_bend(scale.phase[20:]) < 6


def test_a_run_in_pieces_equals_the_whole(case, tmp_path):
    _, algorithm, readings, scale = case
    if not algorithm.causal:
        with pytest.raises(ValueError, match="looks ahead"):
            ts.save_state(tmp_path / "state", scale.state)
        return
    # Empty epochs before the start keep the record's shape, and so its compiled code.
    state, phases = algorithm(np.r_[np.nan * readings[:900], readings[:300]], DT).state, []
    for piece in np.split(readings[300:], 3):
        ts.save_state(tmp_path / "state", state)
        part = algorithm(piece, DT, state=ts.load_state(tmp_path / "state", algorithm))
        state, phases = part.state, [*phases, part.phase]
    assert_allclose(np.concatenate(phases), scale.phase[300:], **CLOSE)


def test_heavy_dropouts(case):
    _, algorithm, readings, _ = case
    sparse = np.where(np.random.default_rng(4).random(readings.shape) < 0.5, np.nan, readings)
    sparse[:20] = readings[:20]
    phase = algorithm(sparse, DT).phase
    assert np.array_equal(np.isnan(phase), np.isnan(sparse).all(axis=1))
    assert np.nanmedian(np.abs(bends(phase))) < 2 * STEP


def test_jit_vmap_and_grad(case):
    _, algorithm, readings, _ = case
    batch = np.stack([readings[260:380], readings[460:580]])

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def loss(logs):
        tuned = eqx.tree_at(
            lambda a: (a.clocks.wfm, a.clocks.rwfm), algorithm, tuple(jnp.exp(logs))
        )
        phase = jax.vmap(lambda r: tuned(r, DT).phase)(batch)
        return jnp.log(jnp.mean(jnp.diff(phase, 2) ** 2))

    logs = np.log([FIVE.wfm, FIVE.rwfm])
    direction = np.random.default_rng(2).standard_normal(logs.shape) * 1e-4
    difference = (loss(logs + direction)[0] - loss(logs - direction)[0]) / 2
    assert_allclose(np.sum(loss(logs)[1] * direction), difference, rtol=1e-4)


def test_serialisation(case, tmp_path):
    make, algorithm, readings, scale = case
    eqx.tree_serialise_leaves(tmp_path / "leaves", algorithm)
    like = make(jax.tree.map(lambda x: x[::-1], algorithm.clocks), guard=ts.Guard(3))
    restored = eqx.combine(
        *eqx.partition(eqx.tree_deserialise_leaves(tmp_path / "leaves", like), eqx.is_array)
    )
    assert_allclose(restored(readings, DT).phase, scale.phase, rtol=0, atol=0)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_under_an_explicit_mesh_and_shard_map(name):
    batch = np.stack([oracles.simulate(seed, TRUTH, 70, DT) for seed in range(2)])
    batch[1, 30:33, 2] = np.nan
    algorithm = ALGORITHMS[name](FIVE, guard=ts.Guard())
    assert_same_on_a_mesh(lambda readings: algorithm(readings, DT).phase, batch)


def test_a_clock_on_standby_leaves_the_scale_alone(case):
    _, algorithm, readings, _ = case
    standby = np.arange(5) == 1
    wild = readings + np.outer(np.arange(EPOCHS) ** 2 * STEP, standby)
    sound, scale = (algorithm(r, DT, standby=standby) for r in (readings, wild))
    assert not np.asarray(scale.weights)[:, 1].any()
    assert_allclose(scale.phase, sound.phase, rtol=0, atol=1e-3 * STEP)
    assert_allclose(scale.offsets[:, 1] + scale.phase, wild[:, 1], rtol=0, atol=3 * STEP)
