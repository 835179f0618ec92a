import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import tsjax as ts
from tests.common import KEY, bends

GRG = "gnss/GRG0MGXFIN_20201770000_01D_30S_CLK.CLK.gz"
STATIONS = ["ALGO", "WTZR", "KOUR", "KOKV", "HOB2", "CEBR", "HRAO", "ONSA", "NRC1", "MDVJ", "KHAJ"]


def phase():
    return np.genfromtxt("out/scale.csv", delimiter=",", names=True)["phase"]


def within_days(series):
    return np.sqrt(np.nanmean(bends(series.reshape(-1, 288).T) ** 2) / 2) / 300


@pytest.mark.slow
@pytest.mark.optimised
def test_galileo(tsjax, data):
    _, output, _ = tsjax("scale", data / GRG, "--select", "E*", "--tv", "300s", "--out", "out")
    deviation = float(ts.oadev(phase(), 30, 300).value[0])
    assert 1.2e-14 < deviation < 1.3e-14 and f"{deviation:.2e} at 5 min" in " ".join(output.split())

    # With measurement noise a step costs N³, so half the clocks are tuned.
    record = ts.read(data / GRG).select("E*")
    clocks, readings = (
        ts.read_clocks("out/clocks.toml").select(*record.names[::2]),
        record.readings[:, ::2],
    )
    tuned = ts.tune_tv_on_readings(KEY, ts.OneState(clocks, 3600), readings, 3600, dt=30)
    assert tuned.source == "measurements"
    second_half = ts.oadev(readings[1440:], 30, 3600).value
    assert tuned.deviation < 1.02 * tuned.before and tuned.deviation < 0.8 * second_half.min()


def test_three_days_of_stations_uncleaned(tsjax, data):
    days = sorted(data.glob("gnss/esa*"))
    chosen = [word for name in STATIONS for word in ("--select", name)]
    _, output, _ = tsjax("scale", *days, *chosen, "--tv", "300s", "--out", "out")
    assert "The reference changes" in output
    assert within_days(phase() - ts.read(*days).select("AMC2").readings[:, 0]) < 3.2e-14


@pytest.mark.slow
def test_a_whole_igs_file(tsjax, data):
    path = data / "gnss/esa15503.clk.gz"
    summary = json.loads(tsjax("scale", path, "--out", "out", "--json")[1])
    record = ts.read(path)
    noise = np.nanstd(bends(record.readings), axis=0)
    weights = np.array([clock["mean_weight"] for clock in summary["clocks"]])
    assert (noise > 1e-9).sum() > 20 and weights[noise > 1e-9].sum() < 1e-3
    assert sum("times the noise" in (clock["no_weight"] or "") for clock in summary["clocks"]) > 30
    assert "AMC2 is both the reference and" in Path("out/report.html").read_text()
    # The reference, AMC2, has some of the weight; the scale must beat every other clock.
    others = [within_days(column) for column in record.readings.T if np.isfinite(column).all()]
    assert within_days(phase()) < 0.8 * sorted(others)[1]


@pytest.mark.slow
def test_circular_t(tsjax, data):
    assert tsjax("scale", data / "circular-t/CircularT.txt", "--out", "out")[0] == 0
    assert np.isfinite(phase()).sum() == 975
    # UTC is a mean of these laboratories' clocks, so a scale of them stays near it.
    assert ts.oadev(phase(), 5 * ts.DAY, 5 * ts.DAY).value < 6.5e-16
    heaviest = max(ts.load_run("out").summary["clocks"], key=lambda clock: clock["mean_weight"])
    assert heaviest["name"] in ("PTB", "USNO", "OP", "SU", "NIST")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_minimax_on_22_days_of_gps(data):
    """On kind terms: the fit sees the days that are judged."""
    record = ts.read(*data.glob("gps-22-days/*"))
    readings, dt, taus = record.readings, record.dt, record.dt * 2 ** np.arange(9)
    variance = np.asarray(ts.cornered_hat(ts.detrend(readings, 2), dt, taus).variance)
    best = np.sqrt(sum(1 / np.sum(np.fmax(1 / variance[:, i::2], 0), axis=1) for i in (0, 1)))
    halves = [(ts.fit_clocks(readings[:, i::2], dt), readings[:, i::2]) for i in (0, 1)]

    def worst(kind):
        even, odd = (kind(model, guard=ts.Guard())(half, dt).phase for model, half in halves)
        return np.max(ts.oadev(ts.detrend(even - odd, 2), dt, taus).value / best)

    assert worst(ts.Minimax) < 1.3 and worst(ts.OneState) > 2


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_minimax_on_22_days_of_gps_as_operated(data):
    tables = runpy.run_path(str(Path(__file__).parents[2] / "bench/real.py"))
    assert tables["in_halves"](data, ["minimax"])["minimax"].max() < 1.5


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_laboratory_as_operated(data):
    path = data / "laboratory/ensemble.csv"
    run = ts.run_scale(ts.read(path, unit="ns", until=39.9), algorithm="minimax", align="reference")
    run = run.extend(ts.read(path, unit="ns", since=39.9))
    taus, caesiums = ts.DAY * np.array([0.25, 4, 32]), ts.read(path, unit="ns").select("Cs*")
    scale, mean = (
        ts.oadev(x[160:], run.dt, taus).value for x in (run.phase, caesiums.readings.mean(axis=1))
    )
    # The manual has 1.77, 1.00 and 2.18. The caesiums' plain mean passes none of these bounds.
    bounds = np.array([1.85e-15, 1.15e-15, 3e-15])
    assert np.all(scale < bounds) and np.all(mean > bounds) and abs(run.phase[-1]) < 80e-9
