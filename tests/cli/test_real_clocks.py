import json
from pathlib import Path

import numpy as np
import pytest

import tsjax as ts
from tests.common import KEY, bends

pytestmark = pytest.mark.optimised

GRG = "gnss/GRG0MGXFIN_20201770000_01D_30S_CLK.CLK.gz"
STATIONS = ["ALGO", "WTZR", "KOUR", "KOKV", "HOB2", "CEBR", "HRAO", "ONSA", "NRC1", "MDVJ", "KHAJ"]


def phase():
    return np.genfromtxt("out/scale.csv", delimiter=",", names=True)["phase"]


def within_days(series):
    return np.sqrt(np.nanmean(bends(series.reshape(-1, 288).T) ** 2) / 2) / 300


def test_galileo(tsjax, data):
    _, output, _ = tsjax("scale", data / GRG, "--select", "E*", "--tv", "300s", "--out", "out")
    deviation = float(ts.oadev(phase(), 30, 300).value[0])
    assert deviation < 1.5e-14 and f"{deviation:.2e} at 5 min" in " ".join(output.split())

    clocks, readings = ts.read_clocks("out/clocks.toml"), ts.read(data / GRG).select("E*").readings
    tuned = ts.tune_tv_on_readings(KEY, ts.OneState(clocks, 3600), readings, 3600, dt=30)
    assert tuned.source == "measurements"
    assert tuned.deviation < tuned.before + tuned.error


def test_three_days_of_stations_uncleaned(tsjax, data):
    days = sorted(data.glob("gnss/esa*"))
    chosen = [word for name in STATIONS for word in ("--select", name)]
    _, output, _ = tsjax("scale", *days, *chosen, "--tv", "300s", "--out", "out")
    assert "The reference changes" in output
    assert within_days(phase() - ts.read(*days).select("AMC2").readings[:, 0]) < 3.6e-14


def test_a_whole_igs_file(tsjax, data):
    path = data / "gnss/esa15503.clk.gz"
    summary = json.loads(tsjax("scale", path, "--out", "out", "--json")[1])
    record = ts.read(path)
    noise = np.nanstd(bends(record.readings), axis=0)
    for clock, size in zip(summary["clocks"], noise, strict=True):
        assert size < 1e-6 or clock["no_weight"] or clock["faults"]
    assert sum("times the noise" in (clock["no_weight"] or "") for clock in summary["clocks"]) > 30
    assert "AMC2 is both the reference and" in Path("out/report.html").read_text()
    # The reference, AMC2, has some of the weight; the scale must at least beat the other masers.
    assert within_days(phase()) < 3.6e-14


def test_circular_t(tsjax, data):
    assert tsjax("scale", data / "circular-t/CircularT.txt", "--out", "out")[0] == 0
    assert np.isfinite(phase()).sum() == 975
    # UTC is a mean of these laboratories' clocks, so a scale of them stays near it.
    assert ts.oadev(phase(), 5 * ts.DAY, 5 * ts.DAY).value < 1e-15
    assert "phase_step" in Path("out/events.csv").read_text()
