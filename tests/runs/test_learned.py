"""The default algorithm in a run."""

import equinox as eqx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests.runs.laboratory import A_DAY, DT, SOUND, TRUTH, assert_same, days, with_step, write

pytestmark = pytest.mark.usefixtures("quick_runs")


def other_network():
    network = ts.Learned(TRUTH).network
    return eqx.tree_at(lambda n: n.last, network, network.last / 2)


def test_an_averaging_time_alone_means_one_state(tsjax):
    record = days(SOUND, 0, 30)
    assert ts.run_scale(record, clocks=TRUTH).summary["options"]["algorithm"] == "learned"
    named = ts.run_scale(record, clocks=TRUTH, algorithm="one-state", tv=5 * ts.DAY)
    for option in ("tv", "tau"):
        assert_same(ts.run_scale(record, clocks=TRUTH, **{option: 5 * ts.DAY}), named)
    with pytest.raises(ts.InputError, match="minimax"):
        ts.run_scale(record, tau=[ts.DAY, 5 * ts.DAY])

    write("lab.csv", record)
    write("more.csv", days(SOUND, 30, 31))
    ts.write_clocks("clocks.toml", TRUTH)
    assert (
        tsjax("scale", "lab.csv", "--clocks", "clocks.toml", "--tau", "5d", "--out", "run")[0] == 0
    )
    assert_same(ts.load_run("run"), named)
    assert tsjax("scale", "more.csv", "--tau", "5d", "--out", "run", "--resume")[0] == 0


def test_a_run_keeps_its_network_through_an_upgrade(tmp_path, monkeypatch):
    first, later = ts.run_scale(days(SOUND, 0, 30), clocks=TRUTH), days(SOUND, 30, 50)
    first.save(tmp_path)
    expected, other = first.extend(later), other_network()
    for module in ("tsjax.algorithms", "tsjax.algorithms._learned"):
        monkeypatch.setattr(f"{module}.load_trained_network", lambda: other)
    assert_same(ts.load_run(tmp_path).extend(later), expected)
    assert_same(ts.load_run(tmp_path).until(60020).extend(days(SOUND, 20, 50)), expected)
    assert (
        np.abs(ts.run_scale(days(SOUND, 0, 30), clocks=TRUTH).weights - first.weights).max() > 0.01
    )


def test_a_network_of_your_own(tsjax, tmp_path):
    write("lab.csv", record := days(SOUND, 0, 30))
    ts.write_clocks("clocks.toml", TRUTH)
    ts.save_network("mine.npz", network := other_network())
    start = "scale", "lab.csv", "--clocks", "clocks.toml", "--out", "run", "--no-align"
    assert tsjax(*start, "--network", "mine.npz")[0] == 0
    expected = ts.Learned(TRUTH, network=network)(record.readings, DT).phase
    assert_allclose(ts.load_run("run").phase, expected, rtol=0, atol=1e-15)
    assert "--overwrite" in tsjax(*start)[2]
    assert "keeps the network" in tsjax(*start, "--resume", "--network", "mine.npz")[2]
    assert "is for learned" in tsjax(*start, "--algorithm", "kred", "--network", "mine.npz")[2]

    (tmp_path / "run/network.npz").write_bytes(b"")
    with pytest.raises(ts.InputError, match=r"network\.npz"):
        ts.load_run("run")


def test_a_dismissed_fault_passes_the_gates():
    readings = with_step(SOUND, "H1", 40, 5e-9, power=0)
    run, sound = (ts.run_scale(days(r, 0, 60), clocks=TRUTH, align=None) for r in (readings, SOUND))
    assert abs(run.phase - sound.phase)[40 * A_DAY + 4] < 1e-10
    taken = run.declare("H1", "dismissed", 60040)
    share = taken.weights[40 * A_DAY, 0]
    assert share > 0.02
    assert_allclose((taken.phase - sound.phase)[40 * A_DAY], share * 5e-9, rtol=0.2)
