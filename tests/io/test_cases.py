"""The shared cases, and the check values of the public records."""

import gzip
import json
import re
import shutil
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tsjax as ts
from tests.common import DAY

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EXPECTED = sorted(Path(__file__).parents[3].glob("shared/cases/expected*.toml"))
CASES = [c for path in EXPECTED for c in tomllib.loads(path.read_text())["case"]] or [{"file": ""}]
ADVICE = ("--wrap", "--clean", "implausible", "`nominal`")


def noted(*paths, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        record = ts.read(*paths, **options)
    return record, " ".join(str(note.message) for note in caught)


def first_deviation(record):
    return ts.oadev(record.readings, record.dt, breaks=record.breaks).value[0]


@pytest.mark.parametrize("case", CASES, ids=lambda c: " ".join([c["file"], *c.get("args", ())]))
def test_case(tsjax, cases, case):
    warnings.simplefilter("always", UserWarning)
    status, output, errors = tsjax(
        "stability", cases / case["file"], *case.get("args", ()), "--json"
    )
    assert status == 0 and case.get("says", "") in errors, errors
    if "oadev" in case:
        found = [clock["value"][0] for clock in json.loads(output)["clocks"]]
        assert_allclose(found, case["oadev"], rtol=0.03)
        assert not any(words in errors for words in ADVICE), errors


def test_the_other_cases(cases):
    record, notes = noted(cases / "bipm_clocks.dat")
    assert record.readings.shape == (72, 7) and record.dt == 5 * DAY and "step of 1350904" in notes
    assert record.select("1400901").readings[0, 0] == 11.9e-9
    assert np.isnan(record.select("1350906").readings).sum() == 3
    assert ts.read(cases / "tempo2_heading.clk").readings[0, 0] == -1e-9
    assert len(ts.read(cases / "tempo2_sentinel.clk").mjd) == 100
    record, notes = noted(cases / "two_references.clk")
    assert "changes from USNO to TIDB" in notes and record.reference == "USNO, then TIDB"
    assert_allclose(first_deviation(record.select("ALGO")), 1.35e-13, rtol=0.03)
    assert ts.read(cases / "blank_reference.clk").reference is None
    record = ts.read(cases / "leap_second.csv")
    assert record.dt == 1
    assert_allclose(record.readings[:, 0], 1e-9 * np.arange(11))


@pytest.mark.parametrize(
    ("files", "epochs", "first", "mean"),
    [
        ("javad/*", 177, -250.11, -254.96),
        ("trimble/*", 177, 2197.37, 2192.52),
        ("GZGTR560.258", 89, -31.94, -34.12),
        ("GZSY8259.*", 324, -1085.9, -1071.2),
    ],
)
def test_cggtts(data, files, epochs, first, mean):
    record = ts.read(*data.glob(f"cggtts/{files}"))
    values = record.readings[np.isfinite(record.readings)] * 1e9
    assert (len(values), record.dt, record.reference) == (epochs, 240, "GPS time")
    assert_allclose([values[0], values.mean()], [first, mean], atol=0.05 if mean < -1e3 else 0.005)


def test_instruments_links_and_rapid_utc(data):
    link = ts.read(data / "optical-link/INRIM_HM-INRIM_RioMod")
    counter = ts.read(data / "instruments/220321_1_Frequ.txt.gz", nominal=20e6).select("ch1")
    ticc = ts.read(*data.glob("instruments/ticc*"))
    assert len(ticc.mjd) == 1004 and link.dt == counter.dt == ticc.dt == 1
    found = [first_deviation(record)[0] for record in (link, counter, ticc)]
    assert_allclose(found, [7.45e-14, 3.30e-9, 8.13e-11], rtol=0.003)
    with pytest.raises(ValueError, match=r"no nu0A.*`nominal`"):
        ts.read(data / "optical-link/INRIM_RioMod-MODANE_RLS")
    laboratory, week = ts.read(data / "utcr/UTCr-AZ"), ts.read(data / "utcr/UTCr_1326")
    assert laboratory.names == ("AZ",) and laboratory.reference == week.reference == "UTCr"
    assert_allclose([laboratory.readings[0, 0], week.readings[0, 0]], [-305.9e-9, -1.6e-9])
    assert "`unit`" in noted(data / "utcr/utcraus.txt")[1]
    record, notes = noted(data / "rinex-samples/COD20352.CLK")
    assert record.reference is None and "PIE1" in notes


def test_clean_records_get_no_warning(data):
    for path, options in {
        "phasedat/PHASE.DAT": {},
        "gps/gps_1pps_phase_data.txt.gz": {},
        "ocxo/ocxo_frequency.txt": {"frequency": True, "nominal": 1e7},
    }.items():
        assert noted(data / "stable32" / path, dt=1, **options)[1] == ""


def test_a_scale_of_a_laboratorys_clock_file_keeps_its_declared_step_out(tsjax, cases):
    assert tsjax("scale", cases / "bipm_clocks.dat", "--no-guard", "--out", "out")[0] == 0
    run = ts.load_run("out")
    assert run.summary["discontinuities"] == [[60201.5, "1350904"]]
    assert run.weights[run.mjd == 60204, run.names.index("1350904")] == 0


def test_two_receivers_with_regular_holes(tsjax, data):
    files = sorted(data.glob("cggtts/*/*.cctf"))
    found = json.loads(tsjax("stability", *files, "--json")[1])
    assert len(found["clocks"]) == 2 and found["tau"][0] == 960
    assert all(1e-12 < clock["value"][0] < 1e-11 for clock in found["clocks"])
    assert "--dt 16min" in " ".join(tsjax("stability", *files, "--kind", "tdev")[2].split())
    assert tsjax("stability", *files, "--kind", "tdev", "--dt", "16min")[0] == 0
    for command in ("fit", "scale"):
        status, _, errors = tsjax(command, *files, "--out", command)
        assert status == 0, errors
    assert np.isfinite(ts.load_run("scale").phase).sum() == 177
    shown = json.loads(tsjax("inspect", *files, "--json")[1])
    assert shown["files"][0]["format"] == "CGGTTS 01" and shown["clocks"][0]["readings"] == 177
    assert "GPS time" in tsjax("inspect", *files)[1]


SAMPLES = {
    "cases/bipm_clocks.dat": {},
    "cases/kk.txt": {"nominal": 1e7},
    "cases/ticc_two.txt": {},
    "cases/timelab.tim": {},
    "data/cggtts/GZSY8259.507": {},
    "data/utcr/UTCr_1326": {},
    "data/optical-link/INRIM_HM-INRIM_RioMod/2022-02-20_INRIM_HM-INRIM_RioMod.dat": {},
}


@pytest.fixture(params=SAMPLES, ids=lambda name: Path(name).name[:16])
def sample(request, data, tmp_path):
    """The lines of a file, and a function that reads other bytes in its place."""
    path = data.parent / request.param
    (folder := tmp_path / path.parent.name).mkdir()
    for description in path.parent.glob("*.yml"):
        shutil.copy(description, folder)

    def read(content):
        (folder / path.name).write_bytes(content)
        return noted(folder / path.name, **SAMPLES[request.param])

    return "".join(path.read_text().splitlines(True)[:400]), read


def test_saved_in_another_way(sample):
    text, read = sample
    expected, _ = read(text.encode())
    ways = [text.replace("\n", end).encode() for end in ("\r\n", "\r", "\n\n", "  \n")]
    ways += [text.encode("utf-16"), text.encode("utf-8-sig"), gzip.compress(text.encode())]
    for content in ways:
        assert_array_equal(read(content)[0].readings, expected.readings)
    for spaced in (re.sub(" +", " ", text), re.sub(" +", "\t", text), text.replace(" ", "  ")):
        try:
            record, notes = read(spaced.encode())
            assert "spacing" in notes or np.array_equal(record.readings, expected.readings, True)
        except ValueError as error:
            assert re.search(r"line \d+", str(error))


def test_cut_repeated_and_garbled_lines(sample):
    """Without a warning, every reading is one that the whole file has."""
    text, read = sample
    (whole, usual), rng = read(text.encode()), np.random.default_rng(0)
    for _ in range(120):
        lines = text.splitlines(True)
        i = rng.integers(len(lines))
        line, at = lines[i], rng.integers(len(lines[i]))
        garbled = line[:at] + rng.choice(list("x@~?")) + line[at + 1 :]
        lines[i:] = [[line[:at]], [line, *lines[i:]], [garbled, *lines[i + 1 :]]][rng.integers(3)]
        try:
            record, notes = read("".join(lines).encode())
        except ValueError as error:
            assert len(str(error)) > 30
            continue
        if notes == usual and len(record.mjd) > 5:
            known = np.isfinite(found := record.readings[:, : len(whole.names)])
            rows = np.abs(record.mjd[:, None] - whole.mjd).argmin(axis=1)
            expected = whole.readings[rows][:, : found.shape[1]]
            assert_allclose(found[known], expected[known], rtol=1e-9, atol=1e-22, err_msg=lines[i])
