"""Allan deviation over the envelope, against a dense implementation and a published package."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DAY, DT, KEY, PAPER, STEP, bends

pytestmark = pytest.mark.optimised

TAUS = np.array([1 / 6, 0.5, 1, 5, 10, 25, 50, 100, 250]) * DAY
JONES_TRYON = [12.8, 12.6, 12.0, 5.96, 3.35, 1.64, 1.18, 1.03, 1.00]
KRED = [1.00, 1.02, 1.05, 1.22, 1.20, 1.13, 1.14, 1.16, 1.08]
ROWS = {
    "5 d": (ts.OneState(PAPER, 5 * DAY), [1.03, 1.03, 1.03, 1.00, 1.02, 1.19, 1.62, 2.43, 3.47]),
    "100 d": (
        ts.OneState(PAPER, 100 * DAY),
        [11.6, 11.4, 10.9, 5.40, 3.03, 1.48, 1.09, 1.00, 1.05],
    ),
    "two-stage": (ts.TwoStage(PAPER), [1.43, 1.45, 1.49, 1.66, 1.56, 1.36, 1.27, 1.21, 1.09]),
    "idealised": (
        ts.TwoStage(PAPER, idealised=True),
        [0.019, 0.047, 0.088, 0.218, 0.245, 0.295, 0.405, 0.61, 0.88],
    ),
    "ensemble": (
        ts.TwoStage(PAPER, reference="ensemble"),
        [1.00, 1.02, 1.05, 1.23, 1.20, 1.13, 1.14, 1.16, 1.08],
    ),
    "jones-tryon": (ts.JonesTryon(PAPER), JONES_TRYON),
    "brown": (ts.JonesTryon(PAPER, reduction="brown"), JONES_TRYON),
    "kred": (ts.JonesTryon(PAPER, reduction="greenhall"), KRED),
    "combined": (ts.JonesTryon(PAPER, reduction="combined"), KRED),
}


def over_envelope(algorithm, clocks=PAPER, taus=TAUS, dt=DT, ensembles=1000, epochs=8000):
    study = ts.monte_carlo(
        KEY, algorithm, clocks, ensembles=ensembles, epochs=epochs, dt=dt, taus=taus
    )
    return np.asarray(study.mean) / ts.envelope(clocks, taus)


@pytest.mark.parametrize("row", ROWS)
def test_the_papers_ensemble(row):
    algorithm, expected = ROWS[row]
    assert_allclose(over_envelope(algorithm), expected, rtol=0.04)


def test_the_smoother_reaches_the_physical_limit():
    found = over_envelope(ts.Smoother(PAPER))
    assert_allclose(found, ts.physical_limit(PAPER, TAUS, DT) / ts.envelope(PAPER, TAUS), rtol=0.02)
    assert_allclose(found, [1.00, 1.00, 1.00, 0.94, 0.89, 0.83, 0.86, 0.93, 0.99], rtol=0.04)
    assert (found[3:8] < 1).all()


@pytest.mark.parametrize(
    ("reduction", "expected"),
    [
        ("greenhall", [1.01, 1.07, 1.08, 1.08, 1.01, 1.00]),
        (None, [3.10, 2.63, 1.38, 1.01, 1.00, 1.00]),
    ],
)
def test_the_ensemble_of_sigmatau_jl(reduction, expected):
    clocks = ts.Clocks([4, 25, 4], [0.37, 0.031, 0.37], frequency=0)
    found = over_envelope(
        ts.JonesTryon(clocks, reduction=reduction), clocks, 4.0 ** np.arange(6), 1.0
    )
    assert_allclose(found, expected, rtol=0.04)


@pytest.mark.parametrize("make", [ts.AT1, ts.AT2, ts.Algos, ts.OneState])
def test_weights_are_learnt_from_the_readings(make):
    model, noisier = ts.presets.masers(8), np.repeat([1.0, 30.0], 4)
    truth = model.replace(wfm=model.wfm * noisier, rwfm=model.rwfm * noisier)
    phases = [
        make(model)(oracles.simulate(seed, truth, 8000, DT), DT).phase[3000:] for seed in range(4)
    ]
    ratio = (
        np.sqrt(np.mean(bends(np.transpose(phases)[::6]) ** 2) / 2) / DAY / ts.envelope(truth, DAY)
    )
    assert ratio == pytest.approx(2.8, abs=0.1) if make is ts.OneState else ratio < 1.25


def test_a_million_epochs_of_the_combined_reduction():
    readings, algorithm = (
        oracles.simulate(0, PAPER, 1_000_000, DT),
        ts.JonesTryon(PAPER, reduction="combined"),
    )
    state, sizes = None, []
    for piece in np.split(readings, 10):
        scale = algorithm(piece, DT, state=state)
        state = scale.state
        sizes.append(np.abs(state._carry[1].covariance).max())
    assert sizes[-1] == pytest.approx(sizes[0], rel=1e-6)
    found = ts.oadev(scale.phase, DT, TAUS[:5]).value / ts.envelope(PAPER, TAUS[:5])
    assert_allclose(found, KRED[:5], rtol=0.04)
    # A filter started afresh on the last piece settles on the same scale.
    fresh = ts.JonesTryon(PAPER.replace(frequency=None), reduction="greenhall")(piece[-20000:], DT)
    assert_allclose(
        bends(scale.phase[-1000:]), bends(fresh.phase[-1000:]), rtol=0, atol=1e-4 * STEP
    )
