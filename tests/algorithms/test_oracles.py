"""Every algorithm equals a plain implementation of its equations, to 1e-6 of a step."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DAY, DT, PAPER, STEP

NOISY = PAPER.replace(wpm=[1e-20, 4e-20, 2e-19])
CLOSE = {"rtol": 0, "atol": 1e-6 * STEP}


def record(clocks, epochs=300):
    return oracles.simulate(1, clocks.replace(phase=[3e-9, -1e-9, 2e-8]), epochs, DT)


@pytest.mark.parametrize(
    ("maser", "tv", "expected"),
    [
        (5e-25, 5, [0.4880, 0.4880, 0.0240]),
        (5e-25, 100, [0.0816, 0.0816, 0.8367]),
        # The paper's table 1 follows from half the white noise that it states.
        (2.5e-25, 5, [0.4892, 0.4892, 0.0215]),
        (2.5e-25, 100, [0.0817, 0.0817, 0.8367]),
    ],
)
def test_weights_of_table_1(maser, tv, expected):
    algorithm = ts.OneState(PAPER.replace(wfm=[maser, maser, 4.8e-23]), tv * DAY)
    assert_allclose(algorithm(record(PAPER), DT).weights[-1], expected, atol=5e-5)


@pytest.mark.parametrize("tv", [DT, 5 * DAY])
@pytest.mark.parametrize(
    "clocks",
    [PAPER, NOISY, NOISY.replace(wpm=[0, 4e-20, 2e-19]), NOISY.replace(frequency=None)],
    ids=["closed form", "noise", "clock 1 exact", "rates unknown"],
)
def test_one_state(clocks, tv):
    readings = record(clocks)
    scale = ts.OneState(clocks, tv)(readings, DT)
    phase, offsets, weights = oracles.one_state(readings, clocks, tv)
    assert_allclose(scale.phase, phase, **CLOSE)
    assert_allclose(scale.offsets, offsets, **CLOSE)
    assert_allclose(scale.weights[1:], weights[1:], atol=1e-9)


def test_the_scan_equals_the_shortcut_under_measurement_noise():
    clocks = NOISY.replace(frequency=[1e-13, -2e-13, 0])
    scan, fast = (ts.OneState(clocks, guard=g)(record(clocks), DT) for g in (ts.Guard(1e9), None))
    assert_allclose(fast.phase, scan.phase, **CLOSE)
    assert_allclose(fast.offsets, scan.offsets, **CLOSE)


def test_the_scan_equals_the_closed_form():
    readings = record(PAPER.replace(frequency=[1e-12, -2e-12, 0]))
    lenient = ts.OneState(PAPER.replace(frequency=None), 5 * DAY, guard=ts.Guard(1e9))
    assert_allclose(
        lenient(readings, DT).phase, ts.OneState(PAPER, 5 * DAY)(readings, DT).phase, **CLOSE
    )


@pytest.mark.parametrize(
    ("clocks", "reference"), [(PAPER, 0), (PAPER, None), (PAPER, "ensemble"), (NOISY, 2)]
)
def test_two_stage(clocks, reference):
    readings = record(clocks)
    form = {"idealised": True} if reference is None else {"reference": reference}
    scale = ts.TwoStage(clocks, **form)(readings, DT)
    assert_allclose(scale.phase, oracles.two_stage(readings, clocks, DT, reference), **CLOSE)
    assert_allclose(scale.weights[-1], [0.03125, 0.03125, 0.9375])


@pytest.mark.parametrize(
    ("clocks", "states", "reduction"),
    [
        (PAPER, 2, None),
        (PAPER, 2, "greenhall"),
        (PAPER, 2, "brown"),
        (NOISY, 2, "greenhall"),
        (NOISY, 2, "brown"),
        (NOISY.replace(rrfm=1e-47, drift=[1e-21, 0, 0], frequency=[1e-14, 0, 0]), 3, None),
    ],
)
def test_jones_tryon(clocks, states, reduction):
    readings = record(clocks)
    scale = ts.JonesTryon(clocks, states=states, reduction=reduction)(readings, DT)
    phase, offsets, weights = oracles.jones_tryon(readings, clocks, DT, states, reduction)
    assert_allclose(scale.phase, phase, **CLOSE)
    assert_allclose(scale.offsets, offsets, **CLOSE)
    assert_allclose(scale.weights[1:], weights[1:], atol=1e-7)


@pytest.mark.parametrize("clocks", [PAPER, NOISY], ids=["exact", "noise"])
def test_smoother(clocks):
    readings = record(clocks, 80)
    found, expected = (
        ts.Smoother(clocks)(readings, DT).phase,
        oracles.smoother(readings, clocks, DT),
    )
    assert_allclose(np.diff(found), np.diff(expected), **CLOSE)


@pytest.mark.parametrize("second", [False, True], ids=["AT1", "AT2"])
def test_at(second):
    readings, algorithm = record(PAPER), ts.AT2(PAPER, threshold=1e9) if second else ts.AT1(PAPER)
    assert_allclose(algorithm(readings, DT).phase, oracles.at(readings, PAPER, DT, second), **CLOSE)


@pytest.mark.parametrize("guard", [None, ts.Guard(1e9)], ids=["complete", "general"])
def test_algos(guard):
    clocks = ts.Clocks(
        wfm=[1e-25] + [5e-25] * 7, rwfm=[1e-36] + [3e-35] * 7, drift=np.arange(8) * 1e-21
    )
    readings = oracles.simulate(2, clocks, 600, DT)
    scale = ts.Algos(clocks, interval=5 * DAY, guard=guard)(readings, DT)
    known = np.asarray(clocks.drift)[None] * (DT * np.arange(600)[:, None]) ** 2 / 2
    assert_allclose(scale.phase, oracles.algos(readings - known, clocks, DT, 30), **CLOSE)
    assert scale.weights.max() == pytest.approx(4 / 8)
