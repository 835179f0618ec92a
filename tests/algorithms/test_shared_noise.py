"""Clocks that share rooms and links, against dense covariances."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DAY, DT, KEY, STEP

TAUS = DAY * np.array([1 / 6, 1, 10, 100])
LIKE = ts.presets.masers(4).replace(frequency=0)
ROOM = LIKE.replace(shared=ts.Clocks(2e-24, 1.2e-34, names=["room"]), coupling=[1, 1, 0, 0])
# A room and a link, with couplings of every sort.
MIXED = LIKE.replace(
    wfm=[5e-25, 8e-25, 3e-25, 4e-24],
    wpm=[1e-21, 4e-21, 2e-21, 3e-21],
    shared=ts.Clocks([3e-24, 0], [4e-34, 1e-35], wpm=[0, 5e-20], names=["room", "link"]),
    coupling=[[1, 0], [0.5, 1], [0, 1], [-0.3, 0]],
)


def allan_covariance(clocks, tau):
    q1, q2, r = oracles.matrices(clocks, "wfm", "rwfm", "wpm")
    return q1 / tau + q2 * tau / 3 + 3 * r / tau**2


def deviation_of(weights, clocks):
    return np.array([weights @ allan_covariance(clocks, tau) @ weights for tau in TAUS]) ** 0.5


def best(clocks):
    ones = np.ones(len(clocks))
    return [(ones @ np.linalg.solve(allan_covariance(clocks, t), ones)) ** -0.5 for t in TAUS]


def test_two_of_four_in_a_room():
    assert_allclose(ts.envelope(ROOM, TAUS), best(ROOM), rtol=1e-9)
    assert_allclose(ts.physical_limit(ROOM, TAUS, DT), best(ROOM), rtol=1e-4)
    for algorithm in (ts.OneState(ROOM), ts.Minimax(ROOM)):
        found = ts.expected_deviation(algorithm, ROOM, TAUS, dt=DT)
        assert_allclose(found, best(ROOM), rtol=1e-3)
    blind = ts.expected_deviation(ts.OneState(LIKE), ROOM, TAUS, dt=DT)
    assert_allclose(blind, deviation_of(np.full(4, 0.25), ROOM), rtol=1e-6)
    assert (blind > 1.6 * np.array(best(ROOM))).all()


def test_simulated_clocks_have_the_covariance():
    readings = np.asarray(ts.simulate(KEY, MIXED, 60_000, DT))
    for m in (1, 12):
        bends = readings[2 * m :] - 2 * readings[m:-m] + readings[: -2 * m]
        expected = allan_covariance(MIXED, m * DT)
        size = np.sqrt(np.outer(*[np.diag(expected)] * 2))
        assert_allclose(np.cov(bends.T) / 2 / (m * DT) ** 2 / size, expected / size, atol=0.04)
        assert_allclose(MIXED.allan_variance(m * DT), np.diag(expected), rtol=1e-12)
    # A study of a mean draws that mean alone.
    size = {"ensembles": 50, "epochs": 2000, "dt": DT, "taus": TAUS[:2]}
    study = ts.monte_carlo(KEY, ts.OneState(ROOM), ROOM, **size)
    assert_allclose(study.mean, best(ROOM)[:2], rtol=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_the_envelope_is_that_of_the_full_covariance(seed):
    rng = np.random.default_rng(seed)
    levels = 10 ** rng.uniform(-2, 2, (4, 5)) * np.array([[1e-24], [1e-35]] * 2)
    levels[:2, 0] *= seed > 0
    shared = ts.Clocks(*levels[2:, :3])
    clocks = ts.Clocks(*levels[:2], shared=shared, coupling=rng.normal(size=(5, 3)))
    assert_allclose(ts.envelope(clocks, TAUS), best(clocks), rtol=1e-6)


def test_a_source_in_every_clock_changes_no_weight_and_stays_in_the_scale():
    loud = ts.Clocks(1e-18, 1e-28)
    own = LIKE.replace(wfm=MIXED.wfm)
    clocks = own.replace(shared=loud, coupling=1)
    weights = ts.OneState(clocks)(np.zeros((2, 4)), DT).weights[-1]
    assert_allclose(weights, oracles.best_weights(allan_covariance(own, DT)), rtol=1e-6)
    assert_allclose(ts.envelope(clocks, TAUS), ts.envelope(loud, TAUS), rtol=1e-6)


@pytest.mark.parametrize("name", ["one-state", "kred", "smoother"])
def test_a_kalman_scale_equals_the_dense_filter(name):
    readings = np.asarray(ts.simulate(KEY, MIXED, 60, DT))
    if name == "one-state":
        algorithm, expected = ts.OneState(MIXED, DAY), oracles.one_state(readings, MIXED, DAY)[0]
    elif name == "kred":
        algorithm = ts.JonesTryon(MIXED, reduction="greenhall")
        expected = oracles.jones_tryon(readings, MIXED, DT, reduction="greenhall")[0]
    else:
        algorithm, expected = ts.Smoother(MIXED), oracles.smoother(readings, MIXED, DT)
    assert np.ptp(algorithm(readings, DT).phase - expected) < 1e-6 * STEP


def test_two_stage_weighs_by_the_covariance_of_random_walk():
    weights = ts.TwoStage(MIXED, reference="ensemble")(np.zeros((3, 4)), DT).weights[-1]
    assert_allclose(weights, oracles.best_weights(*oracles.matrices(MIXED, "rwfm")), rtol=1e-9)


def test_minimax_stays_near_the_envelope_where_no_fixed_weights_do():
    clocks = LIKE.replace(
        wfm=[5e-25] * 3 + [1e-23], shared=ts.Clocks(0, 1e-33), coupling=[1, 1, 1, 0]
    )
    found = ts.expected_deviation(ts.Minimax(clocks), clocks, TAUS, dt=DT)
    assert (found / np.array(best(clocks))).max() < 1.25
    for tau in TAUS:
        fixed = deviation_of(oracles.best_weights(allan_covariance(clocks, tau)), clocks)
        assert (fixed / best(clocks)).max() > 2


def test_a_clock_that_is_away_leaves_the_best_weights_of_the_rest():
    readings = np.zeros((3, 4))
    readings[2, 1] = np.nan
    rest = allan_covariance(ROOM.select("H1", "H3", "H4"), DT)
    weights = np.asarray(ts.OneState(ROOM)(readings, DT).weights[-1])
    assert_allclose(weights, np.insert(oracles.best_weights(rest), 1, 0), atol=1e-12)


def test_the_guard_takes_a_loud_room_for_no_fault_and_finds_a_true_one():
    clocks = LIKE.replace(shared=ts.Clocks(1.25e-23, 7.5e-34), coupling=[1, 1, 1, 0])
    faults = ts.Faults().at(2000, "H2", "phase_step", 100 * STEP)
    readings = ts.simulate(KEY, clocks, 3000, DT, faults=faults)
    events = ts.OneState(clocks, guard=ts.Guard())(readings, DT).events.tolist()
    assert [event[:3] for event in events] == [(2000, 1, ts.EventKind.PHASE_STEP)]


def test_the_gradient_in_a_coupling_is_the_closed_form():
    def variance(g):
        clocks = ROOM.replace(coupling=g * np.array([1.0, 1, 0, 0]))
        return (ts.envelope(clocks, DAY) / ts.envelope(LIKE, DAY)) ** 2

    # It is 4 / (2 + 2 / (1 + 8 g²)).
    assert_allclose(jax.grad(variance)(1.0), 4 * 32 / 81 / (2 + 2 / 9) ** 2, rtol=1e-9)


def test_one_clock_is_predicted_with_what_it_shares():
    one = ROOM.select("H1")
    total = ts.Clocks(2.5e-24, 1.5e-34)
    up = np.arange(48) < 5
    assert_allclose(*(ts.dead_time_uncertainty(up, DT, model) for model in (one, total)))
    assert_allclose(*(ts.predict(np.zeros(9), DT, DAY, model).error for model in (one, total)))


def test_parts_keep_their_sources():
    parts = ts.Clocks.concatenate(
        MIXED.select("H3", "H1"),
        ts.presets.caesiums(),
        ROOM.select("H2").replace(shared=MIXED.shared.select("link"), coupling=2),
    )
    assert parts.shared.names == ("room", "link")
    assert_allclose(parts.coupling, [[0, 1], [1, 0], [0, 0], [0, 2]])
    with pytest.raises(ts.InputError, match="source 'room'"):
        ts.Clocks.concatenate(MIXED.select("H1"), ROOM.select("H2"))
    unnamed = ROOM.replace(shared=ROOM.shared.replace(names=None))
    with pytest.raises(ts.InputError, match="names"):
        ts.Clocks.concatenate(unnamed.select("H1"), unnamed.select("H2"))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"coupling": None}, "both"),
        ({"coupling": [1, 1, 0]}, "one entry per clock"),
        ({"coupling": np.ones((4, 2))}, r"shape \(clocks, 1\)"),
        ({"coupling": [1, np.nan, 0, 0]}, "finite"),
        ({"shared": 4.0}, "must be a tsjax.Clocks"),
        ({"shared": ts.Clocks(1e-24, 0, drift=1e-20)}, "no `drift`"),
        ({"shared": ROOM.select("H1")}, "no `shared`"),
        ({"standard": [0, 1, 0, 0]}, "True or False"),
    ],
)
def test_a_wrong_model_is_refused(terms, message):
    with pytest.raises(ts.InputError, match=message):
        ROOM.replace(**terms)


def test_the_likelihood_refuses_what_it_would_ignore():
    with pytest.raises(ts.InputError, match="independent"):
        ts.log_likelihood(ROOM, np.zeros((20, 4)), DT)


def test_clocks_toml(tmp_path):
    (path := tmp_path / "clocks.toml").write_text("""
        [[clock]]
        name = "H1"
        wfm = 5e-25
        coupling = { "room A" = 1, link = "0.5" }
        [[clock]]
        name = "Sr"
        wfm = 1e-31
        Standard = "True"
        [[source]]
        name = "room A"
        period = "1d"
        amplitudes = 1e-10
        [[source]]
        name = "link"
        wpm = 1e-20
    """)
    clocks = ts.read_clocks(path)
    assert clocks.shared.names == ("room A", "link") and clocks.standard == (False, True)
    assert_allclose(clocks.coupling, [[1, 0.5], [0, 0]])
    for model in (clocks, MIXED):
        ts.write_clocks(path, model)
        again = ts.read_clocks(path)
        assert path.read_text().startswith("format = 3\n")
        assert jax.tree.all(jax.tree.map(np.array_equal, again, model))
    path.write_text(path.read_text().replace("coupling.room", "coupling.rom"))
    with pytest.raises(ts.InputError, match=r"clock 'H1'.*'rom'.*room, link"):
        ts.read_clocks(path)
