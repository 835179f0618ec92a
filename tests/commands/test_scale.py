import csv
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DT, FIVE, STEP

NAMES = ["<script>alert(1)</script>", "=1+1", "_$x^$[/b]!", "esc\x1b[31m", "late"]
CLOCKS = FIVE.replace(names=NAMES)
READINGS = oracles.simulate(0, CLOCKS.replace(frequency=np.arange(5) * 1e-13), 300, DT)
READINGS[:200, 4] = np.nan
READINGS[99:, 1] += 30 * STEP  # at the last epoch of the first file


def write(name, rows, columns=range(5), readings=READINGS):
    with open(name, "w", newline="") as file:
        table = [[60000 + k / 6, *readings[k, list(columns)].tolist()] for k in rows]
        csv.writer(file).writerows([["mjd", *(NAMES[i] for i in columns)], *table])


def contents(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


def table(path):
    return np.genfromtxt(path, delimiter=",", skip_header=1)


@pytest.fixture
def scale(tsjax):
    ts.write_clocks("model.toml", CLOCKS)
    write("1.csv", range(100), range(4))
    write("2.csv", range(100, 200), [3, 2, 1, 0])
    write("3.csv", range(200, 300))
    return lambda *arguments: tsjax("scale", "--clocks", "model.toml", "--no-align", *arguments)


def test_daily_operation_equals_one_run(scale):
    assert scale("1.csv", "2.csv", "3.csv", "--out", "whole")[0] == 0
    expected = ts.Learned(CLOCKS, guard=ts.Guard(memory=30 * ts.DAY))(READINGS, DT)
    assert np.array_equal(table("whole/scale.csv")[:, 1], expected.phase)
    for day in ("1.csv", "2.csv", "3.csv"):
        assert scale(day, "--out", "daily", *["--resume"] * (day != "1.csv"))[0] == 0
    for name in ("scale.csv", "offsets.csv", "weights.csv"):
        assert_allclose(
            table(f"daily/{name}"), table(f"whole/{name}"), rtol=1e-12, atol=1e-6 * STEP
        )
    for folder in ("whole", "daily"):
        rows = list(csv.reader(Path(folder, "events.csv").read_text().splitlines()))
        assert [row[:3] for row in rows[1:]] == [
            ["60016.5", "'=1+1", "phase_step"],
            [repr(60000 + 200 / 6), "late", "join"],
        ]

    before = contents("daily")
    assert scale("3.csv", "--out", "daily", "--resume")[0] == 0
    for arguments, message in [
        (["3.csv"], "results of another run"),
        (["3.csv", "--resume", "--tv", "5d"], "--tv"),
        (["3.csv", "--resume", "--algorithm", "kred"], "--algorithm learned"),
    ]:
        status, _, errors = scale(*arguments, "--out", "daily")
        assert status == 2 and message in errors
    assert contents("daily") == before


def test_a_run_stored_in_format_1_goes_on(scale):
    shutil.copytree(Path(__file__).with_name("format1"), "stored")
    assert scale("1.csv", "2.csv", "--out", "fresh", "--algorithm", "kred", "--no-memory")[0] == 0
    ts.write_clocks("model.toml", CLOCKS.replace(wfm=1e-22))
    assert "for new clocks only" in scale("2.csv", "--out", "stored", "--resume")[2]
    assert_allclose(table("stored/scale.csv"), table("fresh/scale.csv"), rtol=0, atol=1e-6 * STEP)


def test_frequency_data_resumes_without_a_step(scale):
    frequencies = np.diff(READINGS, axis=0) / DT
    write("1.csv", range(99), range(4), frequencies)
    write("2.csv", range(99, 199), range(4), frequencies)
    scale("1.csv", "2.csv", "--frequency", "--out", "whole")
    scale("1.csv", "--frequency", "--out", "daily")
    assert scale("2.csv", "--resume", "--out", "daily")[0] == 0
    assert_allclose(
        table("daily/offsets.csv")[:, 1:], table("whole/offsets.csv")[:, 1:], atol=1e-6 * STEP
    )


def test_readings_in_another_unit_are_refused(scale):
    write("ns.csv", range(100), range(4), READINGS * 1e9)
    status, _, errors = scale("ns.csv", "--out", "out")
    assert status == 2 and "--unit ns" in errors and not Path("out").exists()


def test_names_stay_text(scale):
    _, output, errors = scale("1.csv", "--out", "out")
    assert "Warning" not in errors
    assert "\x1b" not in output and "_$x^$[/b]" in output
    assert (
        ts.read("out/offsets.csv").names
        == ts.read_clocks("out/clocks.toml").names
        == tuple(NAMES[:4])
    )
    assert ",'=1+1," in Path("out/weights.csv").read_text()
    summary = json.loads(Path("out/summary.json").read_text())
    assert [clock["name"] for clock in summary["clocks"]] == NAMES[:4]


def test_the_report_in_a_browser(scale):
    browser = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if browser is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no browser is installed")
    from playwright.sync_api import sync_playwright

    scale("1.csv", "--out", "out")
    address, requests = Path("out/report.html").resolve().as_uri(), []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser).new_page(
            viewport={"width": 375, "height": 700}, offline=True
        )
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        assert [url for url in requests if not url.startswith("data:")] == [address]
        assert page.locator("script").count() == 0
        assert NAMES[0] in page.inner_text("body")
        assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 5
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
