"""Who files with the BIPM, against what, and in which month."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests.runs.laboratory import SOUND, TRUTH, days, filed_steps, restarted

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("quick_runs"),
]
WHO = {"lab": 10099, "codes": {"H2": 1400902}}
FLAGS = ["--lab", 10099, "--acronym", "XY", "--code", "H2=1400902", "--code", "H3=1400903"]


def run_of(readings, reference="UTC(XY)", end=70, names=TRUTH.names):
    record = dataclasses.replace(days(readings, 0, end, names), reference=reference)
    return ts.run_scale(record, clocks=TRUTH.replace(names=names))


@pytest.mark.parametrize("day", [29.25, 32, 33.5, 34, 34.25])
def test_a_step_near_the_end_of_a_month_is_filed_once(tmp_path, day):
    run = run_of(restarted(SOUND, "H2", day, 52, 3))
    # MJD 60034 is 31 March 2023.
    meetings = [(60034, 60034), (60033, 60034), (60034, 60035), (60033.75, 60034), (60031, 60031)]
    for until, since in [*meetings, ("2023-03-31", "2023-04-01"), ("2023-03-30", "2023-03-31")]:
        steps = []
        for month in ({"until": until}, {"since": since}):
            ts.export(run, tmp_path / "file", "bipm", overwrite=True, **WHO, **month)
            steps += filed_steps(tmp_path / "file")
        assert [step[0] for step in steps] == [60000 + day], (until, since)


def test_a_step_that_is_found_after_its_month_goes_into_the_next(tsjax):
    readings = restarted(SOUND, "H2", 33.5, 0, 0.6)
    run_of(readings, end=34).extend(
        ts.Record(np.array([60034.0]), TRUTH.names, readings[136:137], 21600)
    ).save("run")
    export = ["export", "run", "--format", "bipm", "--overwrite", "--out"]
    assert tsjax(*export, "march", *FLAGS)[0] == 0
    ts.load_run("run").extend(days(readings, 34, 100)).save("run")
    # The codes are typed once, and a file may be written again.
    for name, since, until in [("april", 60039, 60064)] * 2 + [("may", 60069, 60094)]:
        assert tsjax(*export, name, "--since", since, "--until", until)[0] == 0
    march, april, may = (filed_steps(Path(name)) for name in ("march", "april", "may"))
    ((mjd, code, _, rate),) = april
    assert (
        march == may == [] and code == 1400902 and abs(mjd - 60033.5) < 1 and abs(rate - 0.6) < 0.3
    )
    assert " 10099 1400902 " in Path("may").read_text() and " XY " in Path("april").read_text()


def test_a_file_of_one_clock_forgets_no_code(tsjax):
    run_of(SOUND).save("run")
    export = ["export", "run", "--format", "bipm", "--overwrite", "--out", "file"]
    for flags in (FLAGS, ["--code", "H1=1400901"], []):
        assert tsjax(*export, *flags)[0] == 0
    assert Path("file").read_text().split()[2:8:2] == ["1400902", "1400903", "1400901"]
    Path("run/bipm.json").write_text("[" * 100_000)
    status, _, errors = tsjax(*export)
    assert status == 2 and "bipm.json is damaged" in errors


@pytest.mark.parametrize(
    ("reference", "options", "message"),
    [
        ("GPS", {"acronym": "XY"}, "readings are against GPS"),
        ("H1", {"acronym": "XY"}, "readings are against H1"),
        ("UTC", {"acronym": "XY"}, "readings are against UTC"),
        (
            "UTC(PTB)",
            {"acronym": "XY"},
            r"against UTC\(XY\), and the readings are against UTC\(PTB",
        ),
        ("UTC(10001)", {"acronym": "XY"}, r"readings are against UTC\(10001"),
        (None, {}, "Give its `acronym`"),
        ("UTC(XY)", {"lab": "00000"}, "`lab` must be"),
    ],
)
def test_a_file_that_would_be_false_is_refused(tmp_path, reference, options, message):
    run = run_of(restarted(SOUND, "H2", 20, 52, 3), reference, end=30)
    with pytest.raises(ts.InputError, match=message):
        ts.export(run, tmp_path / "file", "bipm", **WHO | options)
    assert not (tmp_path / "file").exists()


@pytest.mark.parametrize(("name", "options"), [("UTC(XY)", {}), ("stepper", {"utc_k": "stepper"})])
def test_the_clocks_are_filed_against_the_column_of_utc_k(tmp_path, name, options):
    run = run_of(SOUND, "GPS", end=30, names=(name, *TRUTH.names[1:]))
    ts.export(run, tmp_path / "file", "bipm", **WHO, **options)
    values = [float(line[20:29]) for line in (tmp_path / "file").read_text().splitlines()]
    assert_allclose(values, 1e9 * (SOUND[:, 0] - SOUND[:, 1])[16:120:20], atol=0.051)
