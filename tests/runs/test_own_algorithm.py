"""A user's own algorithm, with arrays of its own, in a run and with inputs."""

import sys
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DT, FIVE, KEY
from tests.runs.laboratory import SOUND, assert_same, days, write

pytestmark = pytest.mark.usefixtures("numpy_promotion")
READINGS, NAMES = oracles.simulate(0, FIVE, 120, DT), tuple("ABCDE")


class Learnt(ts.AbstractAlgorithm):
    clocks: ts.Clocks
    network: eqx.nn.MLP
    guard: ts.Guard | None = None

    def init(self, clocks):
        return clocks.wfm

    def step(self, squares, epoch):
        weights = epoch.weights(jnp.exp(self.network(squares)))
        advance = weights @ epoch.errors
        return 0.9 * squares + 0.1 * (epoch.errors - advance) ** 2 * epoch.measured, ts.Step(
            advance, weights
        )


def learnt(key, width=4):
    return Learnt(FIVE, eqx.nn.MLP(5, 5, width, 1, key=key), ts.Guard())


def record(rows):
    return ts.Record((60000 + np.arange(120) / 6)[rows], NAMES, READINGS[rows], DT)


def test_it_runs_saves_resumes_and_reports(tsjax, tmp_path):
    ts.run_scale(record(slice(60)), algorithm=learnt(KEY), align=None).save("run")
    other = learnt(jax.random.key(1))
    with pytest.raises(ts.InputError, match="other numbers"):
        ts.load_run("run", algorithm=other)
    run = ts.load_run("run", algorithm=other, arrays="saved").extend(record(slice(60, None)))
    assert_allclose(run.phase, learnt(KEY)(READINGS, DT).phase, rtol=0, atol=1e-16)
    run.save("run")
    assert "own Learnt" in (tmp_path / "run/report.html").read_text()
    assert tsjax("status", "run")[0] == 0 and len(ts.load_run("run").phase) == 120

    with pytest.raises(ts.InputError, match="needs its code"):
        ts.load_run("run").extend(record(slice(None)))
    with pytest.raises(ts.InputError, match="not built like"):
        ts.load_run("run", algorithm=learnt(KEY, width=3))
    with pytest.raises(ts.InputError, match="`threshold` cannot go"):
        ts.run_scale(record(slice(60)), algorithm=learnt(KEY), threshold=4)


def test_a_run_goes_on_with_other_numbers_when_told(tmp_path, quick_runs):
    first, other = learnt(KEY), learnt(jax.random.key(1))
    ts.run_scale(record(slice(60)), algorithm=first, align=None).save(tmp_path)
    ts.load_run(tmp_path, other, arrays="given").extend(record(slice(60, None))).save(tmp_path)
    expected = other(READINGS[60:], DT, state=first(READINGS[:60], DT).state).phase
    assert_allclose(ts.load_run(tmp_path, other).phase[60:], expected, rtol=0, atol=1e-16)
    with pytest.raises(ts.InputError, match="other numbers"):
        ts.load_run(tmp_path, first)


def test_a_factory_is_refitted_as_a_name_is(tmp_path, quick_runs):
    start, rest = days(SOUND, 0, 30).select("H?"), days(SOUND, 30, 60).select("H?")
    ts.run_scale(start, algorithm=ts.Minimax).save(tmp_path)
    own = ts.load_run(tmp_path, ts.Minimax).extend(rest)
    named = ts.run_scale(start, algorithm="minimax", guard=False).extend(rest)
    assert own.summary["fitted_epochs"] == named.summary["fitted_epochs"] > 200
    assert_allclose(own.phase, named.phase, rtol=0, atol=1e-18)
    with pytest.raises(ts.InputError, match="not built like"):
        ts.load_run(tmp_path, partial(ts.Minimax, taus=ts.DAY))
    with pytest.raises(ts.InputError, match="must use those"):
        ts.run_scale(start, algorithm=lambda _: ts.OneState(FIVE))
    with pytest.raises(ts.InputError, match="must be one such as"):
        ts.run_scale(start, algorithm=lambda clocks: clocks)


def test_a_factory_may_import_its_neighbours_late(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "late_scale.py").write_text("def make(c):\n import late_tv\n return late_tv.TV\n")
    (tmp_path / "late_tv.py").write_text("TV = 7\n")
    assert ts.runs.import_own("late_scale:make")(FIVE) == 7


def test_a_factory_on_the_command_line(tsjax, tmp_path, quick_runs, monkeypatch):
    code = "import tsjax as ts\nTV = 1e5\nmake = lambda c: ts.OneState(c, TV, guard=ts.Guard())\n"
    (tmp_path / "my_scale.py").write_text(code)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.delitem(sys.modules, "my_scale", raising=False)
    write("first.csv", record(slice(60)))
    write("rest.csv", record(slice(60, None)))
    own, resume = (
        ("--algorithm", "my_scale:make"),
        ("scale", "rest.csv", "--out", "run", "--resume"),
    )
    assert tsjax("scale", "first.csv", "--out", "run", *own)[0] == 0

    del sys.modules["my_scale"]
    assert "needs its code" in tsjax(*resume)[2] and "my_scale" not in sys.modules
    assert "cannot be imported" in tsjax(*resume, "--algorithm", "my_scale:absent")[2]
    sys.modules["my_scale"].TV = 2e5
    assert "other numbers" in tsjax(*resume, *own)[2]
    sys.modules["my_scale"].TV = 1e5
    assert tsjax(*resume, *own)[0] == 0
    assert tsjax("declare", "run", "A", "standby", "--at", 60015, *own)[0] == 0
    named = ts.run_scale(ts.read("first.csv"), tv=1e5, memory=False).extend(ts.read("rest.csv"))
    assert_same(ts.load_run("run"), named.declare("A", "standby", 60015))


class Told(ts.AbstractAlgorithm):
    clocks: ts.Clocks
    guard: None = None

    def step(self, state, epoch):
        weights = epoch.weights(epoch.inputs["variance"])
        return state, ts.Step(weights @ epoch.increments, weights)


def test_a_step_gets_the_inputs_of_its_epoch():
    variance = np.random.default_rng(0).uniform(1, 2, READINGS.shape)
    weights, inputs = (
        1 / variance / np.sum(1 / variance, axis=1, keepdims=True),
        {"variance": variance},
    )
    phase = np.cumsum(np.sum(weights * np.diff(READINGS, axis=0, prepend=0), axis=1))
    assert_allclose(Told(FIVE)(READINGS, DT, inputs=inputs).phase, phase, rtol=0, atol=1e-18)
    loss = ts.allan_loss(Told(FIVE), READINGS, DT, DT, inputs=inputs)
    assert_allclose(loss, np.log(np.mean(np.diff(phase, 2) ** 2) / 2 / DT**2))
    with pytest.raises(ts.InputError, match="must start with the axes"):
        Told(FIVE)(READINGS, DT, inputs={"variance": variance[1:]})


class Counting(ts.AbstractAlgorithm):
    """Its state is a whole number, and its inputs decide its weights."""

    clocks: ts.Clocks
    guard: None = None

    def init(self, clocks):
        return 0

    def step(self, count, epoch):
        variance, (offset,) = epoch.inputs["variance"], epoch.inputs["more"]
        weights = epoch.weights(variance + offset)
        return count + 1, ts.Step(weights @ epoch.errors, weights)


VARIANCE = np.random.default_rng(0).uniform(1, 9, READINGS.shape)


def inputs(rows, variance=VARIANCE):
    return {"variance": variance[rows], "more": (np.linspace(0, 1, 120)[rows],)}


def test_a_run_keeps_its_inputs(tmp_path):
    algorithm, first, overlapping, whole = Counting(FIVE), slice(60), slice(50, 90), slice(None)
    ts.run_scale(record(first), algorithm=algorithm, inputs=inputs(first), align=None).save(
        tmp_path
    )
    run = ts.load_run(tmp_path, algorithm=algorithm)
    run = run.extend(record(overlapping), inputs=inputs(overlapping))
    run.extend(record(slice(95, None)), inputs=inputs(slice(95, None))).save(tmp_path)
    run = ts.load_run(tmp_path, algorithm=algorithm)

    def assert_scale(run, readings, given):
        assert_allclose(run.phase, algorithm(readings, DT, inputs=given).phase, rtol=0, atol=1e-16)

    gappy = np.where((np.arange(120)[:, None] // 5) == 18, np.nan, READINGS)
    assert_scale(run, gappy, inputs(whole))
    rest = slice(70, None)
    again = run.until(run.mjd[69]).extend(record(rest), inputs=inputs(rest))
    assert_scale(again, READINGS, inputs(whole))

    assert_scale(
        run.extend(record(slice(90, 95)), inputs=inputs(slice(90, 95))), READINGS, inputs(whole)
    )

    other, last = np.where(np.arange(120)[:, None] < 100, VARIANCE, 1), slice(100, None)
    with pytest.raises(ts.InputError, match="inputs differ"):
        run.extend(record(last), inputs=inputs(last, other))
    revised = run.extend(record(last), inputs=inputs(last, other), revise=True)
    assert_scale(revised, gappy, inputs(whole, other))

    with pytest.raises(ts.InputError, match="have rows like"):
        run.extend(record(last))
    with pytest.raises(ts.InputError, match="algorithm of your own"):
        ts.run_scale(record(first), inputs=inputs(first))
