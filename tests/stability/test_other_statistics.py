"""MTIE, Theo1 and the rest, the spectrum, and `clean`."""

import allantools
import jax
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import tsjax as ts

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PUBLISHED = {
    "mtie": {1: 0.50597, 7: 2.2922, 63: 6.5989, 511: 7.8205},
    "tierms": {1: 0.28832, 10: 0.87588},
    "theo1": {7.5: 0.10757, 75: 0.031789, 750: 0.0050524},
    "pdev": {2: 0.21445, 16: 0.069030, 256: 0.012447},
    "mtotdev": {1: 0.20664, 10: 0.055529, 100: 0.019547},
    "htotdev": {2: 0.20247, 16: 0.065102},
}


def power_law(alpha, epochs, runs, seed=0):
    """Phase whose spectrum is (2 sin πf)^(α − 2), by Kasdin's filter."""
    k = np.arange(1, 2 * epochs)
    response = np.cumprod(np.r_[1, (k - alpha / 2) / k])
    white = np.random.default_rng(seed).standard_normal((2 * epochs, runs))
    return scipy.signal.fftconvolve(white, response[:, None], axes=0)[epochs : 2 * epochs]


@pytest.mark.parametrize("kind", PUBLISHED)
def test_published_values(data, kind):
    phase = np.loadtxt(data / "stable32/phasedat/PHASE.DAT")
    found = getattr(ts, kind)(phase, 1, list(PUBLISHED[kind]))
    assert_allclose(found.value, list(PUBLISHED[kind].values()), rtol=2e-4)


@pytest.mark.parametrize("kind", PUBLISHED)
def test_allantools_batches_and_gradients(kind):
    phase, function = power_law(-1, 90, 2), getattr(ts, kind)
    factors, stretch = ([2, 6, 14], 0.75) if kind == "theo1" else ([1, 3, 6, 13], 1)
    taus = 0.5 * stretch * np.array(factors)
    expected = [getattr(allantools, kind)(x, 2.0, taus=0.5 * np.array(factors))[1] for x in phase.T]
    assert_allclose(function(phase, 0.5, taus).value.T, expected, rtol=1e-9)
    rates = np.diff(phase, axis=0) / 0.5
    assert_allclose(function(rates, 0.5, taus, data="frequency").value.T, expected, rtol=1e-9)

    def value(x):
        return function(x, 0.5, taus).value[-1]

    gappy = np.where(np.arange(90)[:, None] == 70, np.nan, phase).T
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(gappy)
    assert_allclose(values, [value(x) for x in gappy], rtol=1e-9)
    step = 1e-6 * np.random.default_rng(1).standard_normal(90)
    assert_allclose(
        slopes[0] @ step, (value(gappy[0] + step) - value(gappy[0] - step)) / 2, rtol=1e-4
    )


@pytest.mark.parametrize("kind", [*PUBLISHED, "adev", "oadev", "mdev", "ohdev"])
def test_no_term_spans_a_break(kind):
    phase, after, function = power_law(0, 200, 1)[:, 0], np.arange(200) >= 120, getattr(ts, kind)
    breaks, tau = np.arange(200) == 120, 6
    whole = function(phase + 1e3 * after, 1, tau, breaks=breaks)
    parts = [function(part, 1, tau) for part in (phase[:120], phase[120:])]
    values, terms = np.ravel([p.value for p in parts]), np.ravel([p.terms for p in parts])
    expected = values.max() if kind == "mtie" else np.sqrt(values**2 @ terms / terms.sum())
    traced = jax.jit(lambda x, b: function(x, 1, tau, breaks=b).value)(phase + 1e3 * after, breaks)
    assert_allclose([whole.value[0], traced[0]], expected, rtol=1e-9)


@pytest.mark.parametrize("alpha", [2, 1, 0, -1, -2])
def test_corrected_values_and_their_intervals(alpha):
    phase, tau = power_law(alpha, 400, 150), 24
    for kind, plain in {
        "theo1": ts.oadev,
        "mtotdev": ts.mdev,
        "htotdev": ts.ohdev,
        "pdev": ts.pdev,
    }.items():
        found = ts.correct_bias(getattr(ts, kind)(phase, 1, tau), 1, alpha)
        truth = np.sqrt(np.mean(plain(phase, 1, tau).value ** 2))
        assert_allclose(np.sqrt(np.mean(found.value**2)), truth, rtol=0.03, err_msg=kind)
        bounds = ts.confidence_interval(found, 1, alpha)
        assert 0.55 < np.mean((bounds.lower < truth) & (truth < bounds.upper)) < 0.85, kind


@pytest.mark.parametrize("alpha", [2, 1, 0, -2])
def test_freedom_at_long_tau_continues_that_at_short(alpha, monkeypatch):
    from tsjax.stability import _freedom

    kinds = "oadev", "mdev", "ohdev", "adev"
    stretched = [_freedom.degrees_of_freedom(kind, 4096, alpha, 30_000) for kind in kinds]
    monkeypatch.setattr(_freedom, "_RESOLVED", 4096)
    assert_allclose(
        stretched, [_freedom.degrees_of_freedom(k, 4096, alpha, 30_000) for k in kinds], rtol=0.01
    )


@pytest.mark.parametrize("alpha", [2, 1, 0, -1, -2])
def test_the_spectrum_has_the_level_and_slope_of_each_noise(alpha):
    phase, dt = power_law(alpha, 4096, 40), 10.0
    phase[2000, 0] = np.nan
    for of, power, unit in (("frequency", alpha, 1 / dt), ("phase", alpha - 2, dt)):
        found = ts.psd(phase, dt, of=of)
        expected = 2 * unit * (2 * np.sin(np.pi * np.asarray(found.frequency) * dt)) ** power
        ratio = np.mean(found.value, axis=1) / expected
        assert_allclose([ratio[3:30].mean(), ratio[30:].mean()], 1, atol=0.05)
    assert_allclose(
        jax.jit(lambda x: ts.psd(x, dt, of="phase").value)(phase), found.value, rtol=1e-8
    )


def test_warnings_and_refusals(monkeypatch):
    from tsjax.stability import _deviations

    phase = power_law(0, 100, 1)[:, 0]
    monkeypatch.setattr(_deviations, "_LONG", 1e-6)
    with pytest.warns(UserWarning, match="cost of mtotdev grows"):
        ts.mtotdev(phase, 1)
    with pytest.raises(ValueError, match="no method"):
        ts.confidence_interval(ts.mtie(phase, 1), 1, 0)
    with pytest.raises(ValueError, match="no stretch"):
        ts.psd(np.where(np.arange(100) % 5, phase, np.nan), 1)


@pytest.mark.parametrize("alpha", [2, 1, 0, -1, -2])
def test_clean_leaves_sound_noise_alone(alpha):
    phase = power_law(alpha, 2000, 10)
    result = ts.clean(phase, 1)
    assert result.events == []
    assert_array_equal(result.phase, phase)
    phase[[0, 700, 701, 1999], 3] += 1e3
    found = [(e.epoch, e.clock, e.kind) for e in ts.clean(phase, 1).events]
    assert found == [(k, 3, ts.EventKind.OUTLIER) for k in (0, 700, 701, 1999)]
