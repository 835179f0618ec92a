"""What goes out is what was measured, and each step is told once, at its date, with its size."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DAY

pytestmark = [
    pytest.mark.usefixtures("quick_runs"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
DT, EPOCHS = 6 * ts.HOUR, 240
CLOCKS = ts.Clocks([5e-26] * 5, 1e-38, names=list("ABCDE"))
MJD = 59990 + np.arange(EPOCHS) / 4
SOUND = oracles.simulate(3, CLOCKS, EPOCHS, DT) + 1e-7 * np.arange(5)
CODES = {"lab": 10099, "acronym": "XY", "codes": {"B": 1400902}}


def run_of(readings, **more):
    record = ts.Record(MJD, CLOCKS.names, readings, DT, "UTC(XY)")
    return ts.run_scale(dataclasses.replace(record, **more), clocks=CLOCKS)


def stepped(mjd, phase=0.0, frequency=0.0):
    return SOUND + np.outer(
        (mjd <= MJD) * (phase + frequency * DAY * (MJD - mjd)), np.arange(5) == 1
    )


@pytest.fixture
def sent(tmp_path):
    """The values and the steps of a file, by its columns."""

    def send(run, form="bipm", **dates):
        ts.export(run, tmp_path / "out", form, overwrite=True, **CODES, **dates)
        lines = (tmp_path / "out").read_text().splitlines()
        values = {int(line[:5]): float(line[20:29]) for line in lines if line[5] == " "}
        return values, [
            tuple(map(float, (s[:8], s[17:26], s[27:36]))) for s in lines if s[5] == "."
        ]

    return send


def assert_sound(values, steps, within):
    """With the steps applied as the BIPM does, only a straight line is left of them."""
    days = np.array(list(values))
    mended = [values[d] - sum(p + f * (d - t) for t, p, f in steps if d < t) for d in days]
    rest = mended + 1e9 * SOUND[np.searchsorted(MJD, days), 1]
    assert np.abs(rest - np.polyval(np.polyfit(days, rest, 1), days)).max() < within


@pytest.mark.parametrize("mjd", [60019, 60021.25])
def test_a_frequency_step_is_dated_where_it_began(sent, mjd):
    values, steps = sent(run_of(stepped(mjd, frequency=-4e-13)))
    assert [step[0] for step in steps] == [mjd]
    assert_sound(values, steps, 0.3)


@pytest.mark.parametrize("kind", ["phase_step", "frequency_step"])
def test_a_declared_step_just_after_midnight(sent, kind):
    size = {"phase_step": 3e-8, "frequency_step": 2e-12}[kind]
    run = run_of(stepped(60019.002, **{kind[:-5]: size})).declare("B", kind, 60019.002, size=size)
    values, steps = sent(run, "bipm-daily")
    assert [step[0] for step in steps] == [60019.01]
    assert_sound(values, steps, 0.15)


@pytest.mark.parametrize("mjd", [60019, 60019.25, 60022, 60024])
def test_a_step_is_in_one_months_file(sent, mjd):
    run = run_of(stepped(mjd, phase=-2e-8))
    (first, early), (second, late) = sent(run, until=60021), sent(run, since=60021.25)
    assert (len(early), len(late)) == ((1, 0) if mjd == 60019 else (0, 1))
    assert_sound(first | second, early + late, 0.2)


def test_a_slow_step_has_its_best_size_and_is_not_lost_between_files(sent):
    run = run_of(stepped(60018, frequency=2e-15))
    ((_, _, size),) = sent(run)[1]
    assert abs(size / (1e9 * DAY) - 2e-15) < 5e-16
    with pytest.warns(ts.TsjaxWarning, match="belongs to an earlier file"):
        assert sent(run, since=60020)[1] == []


def test_a_jump_that_the_input_declares(sent, tmp_path):
    run = run_of(stepped(60011.1, phase=7e-9), discontinuities=((60011.1, "B"),))
    assert_sound(*sent(run), 0.2)
    ts.export(run, tmp_path / "a.clk", "rinex", acronym="XY")
    ((mjd, clock),) = ts.read(tmp_path / "a.clk").discontinuities
    assert (round(mjd, 6), clock) == (60011.1, "B")


def test_frozen_readings_and_outliers_stay_at_home(sent):
    readings = SOUND + 1e-12 * DT * np.arange(EPOCHS)[:, None]
    readings[MJD == 60004, 1] += 5e-9
    readings[(MJD >= 60014) & (MJD < 60020), 1] = readings[MJD == 60013.75, 1]
    record = ts.Record(MJD, CLOCKS.names, readings, DT, "UTC(XY)")
    with pytest.warns(ts.TsjaxWarning) as said:
        values, _ = sent(ts.run_scale(record, clocks=CLOCKS))
    assert set(range(59994, 60050, 5)) - set(values) == {60004, 60014, 60019}
    words = " ".join(str(warning.message) for warning in said)
    assert re.search(
        r"frozen readings are left out: B at MJD 60014.*outliers are left out: B at MJD 60004",
        words,
    )


@pytest.mark.parametrize("option", ["--clean", "--remove-drift"])
def test_altered_readings_are_refused(tsjax, option):
    readings = stepped(60021, phase=2e-8)
    np.savetxt("lab.csv", np.c_[MJD, readings], delimiter=",", header="mjd,A,B,C,D,E")
    ts.write_clocks("model.toml", CLOCKS)
    assert tsjax("scale", "lab.csv", option, "--clocks", "model.toml", "--out", "run")[0] == 0
    command = ["--format", "bipm", "--lab", 10099, "--code", "B=1400902", "--out", "lab.dat"]
    command += ["--acronym", "XY"]
    status, _, messages = tsjax("export", "run", *command)
    assert status == 2 and f"altered by {option}" in messages
    assert tsjax("export", "run", "lab.csv", *command)[0] == 0
    *lines, step = Path("lab.dat").read_text().splitlines()
    assert_allclose([float(line[20:29]) for line in lines], -1e9 * readings[16::20, 1], atol=0.051)
    assert step.startswith("60021.00") and abs(float(step[17:26]) - 20) < 0.5


def test_rinex_has_a_discontinuity_only_for_a_receiver_that_jumps():
    names = ("LABO", "G07", "BASE", "TIMESCALE")
    record = ts.Record(60000 + np.arange(4.0), names, np.zeros((4, 4)), ts.DAY)
    jumps = [
        ts.LedgerEntry(name, "phase_step", 60002.0, 60003.0, phase=phase)
        for name, phase in zip(names, (2e-8, 3e-8, 0.0, None), strict=True)
    ]
    lines = ts.io.format_rinex(record, "GPS", "XY", jumps).splitlines()
    assert [line.split()[1] for line in lines if line.startswith("DR")] == ["LABO"]
    listed = {line.split()[0] for line in lines if "SOLN STA NAME" in line}
    assert listed == {line.split()[1] for line in lines if line.startswith("AR ")}
    assert "DR" not in ts.io.format_rinex(record, "GPS", "XY", jumps[1:])


def test_the_header_of_rinex(tmp_path):
    run, path = run_of(SOUND), tmp_path / "a.clk"
    ts.export(run, path, "rinex", acronym="XY")
    header = {line[65:].strip(): line[:65] for line in path.read_text().splitlines()[:20]}
    made = header["PGM / RUN BY / DATE"]
    assert made[21:40].strip() == "XY" and re.fullmatch(r"20\d{6} \d{6} UTC *", made[42:])
    assert header["# OF CLK REF"].split() == ["1"] and header["ANALYSIS CLK REF"][:9] == "TIMESCALE"
    assert [int(header["SOLN STA NAME / NUM"][k : k + 11]) for k in (30, 42, 54)] == [0, 0, 0]
    # The same file from another day is not another file.
    path.write_text(path.read_text().replace(made[42:50], "20200101"))
    ts.export(run, path, "rinex", acronym="XY")
