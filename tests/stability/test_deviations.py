import allantools
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, signal

import tsjax as ts
from tests import oracles
from tests.common import DAY, DT, FIVE, PAPER

# NIST SP 1065's values for its test series, at τ = 1, 10 and 100.
NIST = {
    "adev": [0.2922319, 0.09965736, 0.03897804],
    "oadev": [0.2922319, 0.09159953, 0.03241343],
    "mdev": [0.2922319, 0.06172376, 0.02170921],
    "tdev": [0.1687202, 0.3563623, 1.253382],
    "hdev": [0.2943883, 0.1052754, 0.03910860],
    "ohdev": [0.2943883, 0.09581083, 0.03237638],
    "totdev": [0.2922319, 0.09134743, 0.03406530],
}
WALK = np.random.default_rng(0).standard_normal((1000, 200)).cumsum(axis=0)


def power_law(alpha, epochs, runs):
    """Kasdin's noise, and its filter."""
    k = np.arange(1, 2 * epochs)
    response = np.cumprod(np.r_[1, (k - alpha / 2) / k])
    white = np.random.default_rng(alpha + 5).standard_normal((2 * epochs, runs))
    return signal.fftconvolve(white, response[:, None], axes=0)[epochs : 2 * epochs], response


@pytest.mark.parametrize("kind", NIST)
def test_the_nist_series(kind):
    y = [1234567890 * pow(16807, i, 2147483647) % 2147483647 / 2147483647 for i in range(1000)]
    expected = np.array(NIST[kind])
    if kind == "hdev":
        # In exact arithmetic the last value is 0.0391086056, which the table rounds down.
        means = np.mean(np.reshape(y, (10, 100)), axis=1)
        expected[2] = np.sqrt(np.mean(np.diff(means, 2) ** 2) / 6)
        assert 0 < expected[2] - NIST[kind][2] < 1e-8
    for series, form in [(y, "frequency"), (np.r_[0, np.cumsum(y)], "phase")]:
        found = getattr(ts, kind)(series, 1.0, [1, 10, 100], data=form).value
        last_digit = 10.0 ** (np.floor(np.log10(NIST[kind])) - 6)
        assert np.all(np.abs(found - expected) <= 0.5 * last_digit)


@pytest.fixture(
    scope="module",
    params=["phasedat/PHASE.DAT", "gps/gps_1pps_phase_data.txt.gz", "ocxo/ocxo_frequency.txt"],
)
def stable32(request, data):
    path = data / "stable32" / request.param
    hertz = {"frequency": True, "nominal": 1e7} if "ocxo" in path.name else {}
    tables = {
        kind: np.loadtxt(file) for kind in NIST if (file := path.with_name(f"{kind}.txt")).exists()
    }
    return ts.read(path, dt=1.0, **hertz).readings[:, 0], tables, bool(hertz)


def test_stable32s_tables(stable32):
    phase, tables, ocxo = stable32
    assert len(tables) >= 6
    for kind, table in tables.items():
        _, tau, terms, alpha, lower, value, upper = table.T
        found = getattr(ts, kind)(phase, 1.0, tau)
        if ocxo:
            # On this record allantools itself differs from Stable32, by up to 1.2%.
            assert_allclose(found.value, getattr(allantools, kind)(phase, taus=tau)[1], rtol=1e-7)
        else:
            assert_allclose(found.value, value, rtol=1e-4, err_msg=kind)
        assert_array_equal(found.terms, terms)
        interval = ts.confidence_interval(found, 1.0, alpha)
        assert_allclose(interval.lower, lower, rtol=0.02, err_msg=kind)
        assert_allclose(interval.upper, upper, rtol=0.02, err_msg=kind)


@pytest.mark.parametrize("alpha", [2, 1, 0, -1, -2])
def test_intervals_cover_the_truth(alpha):
    phase, response = power_law(alpha, 2048, 600)
    taus = [1.0, 4.0, 32.0]
    truth = []
    for m in map(int, taus):
        padded = np.r_[np.zeros(2 * m), response]
        truth.append(
            np.sqrt(np.sum((padded[2 * m :] - 2 * padded[m:-m] + padded[: -2 * m]) ** 2) / 2) / m
        )
    found, types = ts.oadev(phase, 1.0, taus), ts.noise_type(phase, 1.0, taus)
    assert np.mean(types[0] == alpha) > 0.95
    interval, truth = ts.confidence_interval(found, 1.0, types), np.array(truth)[:, None]
    covered = np.mean((interval.lower < truth) & (truth < interval.upper), axis=1)
    assert np.all((covered > 0.60) & (covered < 0.76)), covered


@pytest.mark.parametrize(
    ("first", "then", "at"), [(2, 0, 64), (2, 0, 512), (1, 0, 256), (2, -2, 256)]
)
def test_intervals_cover_the_truth_where_one_noise_gives_way_to_another(first, then, at):
    def variance(response, m):
        padded = np.r_[np.zeros(2 * m), response]
        return np.sum((padded[2 * m :] - 2 * padded[m:-m] + padded[: -2 * m]) ** 2) / (2 * m**2)

    (fast, one), (slow, other) = (power_law(alpha, 2048, 300) for alpha in (first, then))
    level, taus = variance(one, at) / variance(other, at), [32, 128, 512]
    phase = fast + np.sqrt(level) * slow
    truth = np.sqrt([[variance(one, m) + level * variance(other, m)] for m in taus])
    interval = ts.confidence_interval(ts.oadev(phase, 1.0, taus), 1, ts.noise_type(phase, 1, taus))
    covered = np.mean((interval.lower < truth) & (truth < interval.upper), axis=1)
    assert np.all((covered > 0.58) & (covered < 0.95)), covered


@pytest.mark.parametrize("kind", NIST)
def test_gaps_leave_a_deviation_unbiased(kind):
    gappy = np.where(np.random.default_rng(1).random(WALK.shape) < 0.1, np.nan, WALK)
    if kind == "totdev":
        with pytest.raises(ValueError, match=r"totdev.*gaps"):
            ts.totdev(gappy, 1.0)
        return
    whole, found = (getattr(ts, kind)(x, 1.0, [1, 2, 4]) for x in (WALK, gappy))
    assert_allclose(np.mean(found.value**2, axis=1), np.mean(whole.value**2, axis=1), rtol=0.03)
    if kind == "oadev":
        assert_array_equal(found.terms[0], np.isfinite(np.diff(gappy, 2, axis=0)).sum(axis=0))


def test_no_term_spans_a_missing_frequency():
    y = np.diff(WALK[:, 0]) + 100
    y[::7] = np.nan
    means = (y[1:] + y[:-1]) / 2
    found = ts.oadev(y, 1.0, [2], data="frequency")
    assert found.value[0] == pytest.approx(np.sqrt(np.nanmean((means[2:] - means[:-2]) ** 2) / 2))


@pytest.mark.parametrize(("kind", "form"), [("oadev", "phase"), ("tdev", "frequency")])
def test_a_traced_interval(kind, form):
    def measure(dt):
        return getattr(ts, kind)(WALK[:40, 0], dt, data=form).value

    assert_allclose(jax.jit(measure)(30.0), measure(30.0))


def test_hertz():
    y = np.diff(WALK[:, 0]) * 1e-11
    found = ts.oadev(1e7 * (1 + y), 1.0, [1], data="frequency", nominal=1e7)
    assert_allclose(found.value, np.sqrt(np.mean(np.diff(y) ** 2) / 2), rtol=1e-5)


@pytest.mark.parametrize("kind", ["oadev", "ohdev"])
def test_the_fast_route_and_its_gradient(kind):
    taus, series = [1, 3, 17, 300], WALK[:, :2].T.copy()
    function = jax.jit(
        jax.vmap(jax.value_and_grad(lambda x: getattr(ts, kind)(x, 1.0, taus).value.sum()))
    )
    values, gradients = function(series)
    assert_allclose(values, [getattr(allantools, kind)(x, taus=taus)[1].sum() for x in series])
    # A deviation is of degree one in the phase.
    assert_allclose(np.sum(gradients * series, axis=1), values)
    series[0, 5] = np.nan
    assert_allclose(np.nansum(function(series)[1] * series, axis=1), function(series)[0])


def test_the_fast_route_on_a_long_series():
    taus, series = [1, 3, 700, 9000], WALK.ravel()[:30_001]
    found = jax.jit(lambda x: ts.oadev(x, 1.0, taus).value)(series)
    assert_allclose(found, allantools.oadev(series, taus=taus)[1])


def test_rounding_and_few_terms_are_reported():
    with pytest.warns(UserWarning, match=r"\[2.6\] s became \[3.0\]"):
        assert ts.oadev(WALK[:, 0], 1.0, 2.6).tau == 3
    with pytest.warns(UserWarning, match="fewer than 5 terms"):
        assert ts.adev(WALK[:, 0], 1.0, 400).terms == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.oadev(WALK, 1.0, 500), "too long for the record"),
        (lambda: ts.oadev(WALK, 30.0, 5), "shorter than the sampling interval"),
        (lambda: ts.oadev([1.0, 2.0], 1.0), "3 epochs"),
        (lambda: ts.oadev(WALK, 1.0, nominal=1e7), "frequency"),
        (
            lambda: ts.mdev(np.where(np.arange(1000) % 9, WALK[:, 0], np.nan), 1.0, 5),
            "mdev no term",
        ),
        (lambda: ts.cornered_hat(WALK[:, :2], 1.0), "three clocks"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_hat_of_three_is_the_closed_form_and_marks_negatives():
    readings = WALK[:, :3] * [1e-3, 1, 1.5]
    hat = ts.cornered_hat(readings, 1.0)
    ab, ac, bc = (
        np.asarray(ts.oadev(readings[:, [0, 0, 1]] - readings[:, [1, 2, 2]], 1.0).value).T ** 2
    )
    assert_allclose(hat.variance, np.transpose([ab + ac - bc, ab + bc - ac, ac + bc - ab]) / 2)
    assert hat.negative.any() and np.isnan(hat.value[hat.negative]).all()


def test_one_terrible_clock_does_not_spoil_the_hat():
    clocks = FIVE.replace(wfm=[4e-25, 5e-25, 6e-25, 7e-25, 1e-10])
    hat = ts.cornered_hat(oracles.simulate(0, clocks, 8000, DT), DT, DT)
    assert_allclose(hat.variance, clocks.allan_variance([DT]), rtol=0.1)


def test_the_envelope():
    assert_allclose(
        ts.envelope(PAPER, np.array([1, 5, 100]) * DAY),
        [1.818e-15, 1.635e-15, 2.657e-15],
        rtol=3e-4,
    )


@pytest.mark.parametrize("m", [1, 150, 1500])
def test_the_physical_limit_against_quadrature(m):
    q1, q2 = np.asarray(PAPER.wfm) * DT, np.asarray(PAPER.rwfm) * DT**3

    def integrand(f):
        c = np.cos(2 * np.pi * f)
        return (np.sin(np.pi * f * m) / np.sin(np.pi * f)) ** 4 / np.sum(
            1 / (q1 * (2 - 2 * c) + q2 * (2 + c) / 3)
        )

    edges = np.linspace(0, 0.5, m + 1)
    mean = 2 * sum(integrate.quad(integrand, a, a + edges[1], epsabs=0)[0] for a in edges[:-1])
    assert_allclose(ts.physical_limit(PAPER, m * DT, DT), np.sqrt(mean / 2) / (m * DT), rtol=1e-5)


def test_the_limit_of_like_clocks_is_their_envelope():
    clocks, taus = ts.presets.masers(4).replace(wpm=1e-20), [DT, DAY, 100 * DAY]
    assert_allclose(ts.physical_limit(clocks, taus, DT), ts.envelope(clocks, taus), rtol=1e-8)


def test_the_hat_multiplies_with_every_digit():
    program = str(jax.make_jaxpr(lambda x: ts.cornered_hat(x, 1.0, 1.0).variance)(WALK[:20, :4]))
    assert program.count("dot_general") == program.count("precision=(Precision.HIGHEST") > 0


@pytest.mark.parametrize("broken", [False, True])
def test_a_large_batch_equals_its_series(broken):
    rng, taus = np.random.default_rng(0), [1, 7, 100]
    phase = rng.normal(size=(15_000, 70)).cumsum(axis=0)
    phase[rng.random(phase.shape) < 0.01] = np.nan
    breaks = rng.random(phase.shape) < 0.001 if broken else None
    whole = ts.oadev(phase, 1, taus, breaks=breaks)
    for i in range(70):
        alone = ts.oadev(phase[:, i], 1, taus, breaks=breaks[:, i] if broken else None)
        assert_allclose(whole.value[:, i], alone.value, rtol=1e-10)
        assert np.array_equal(whole.terms[:, i], alone.terms)
