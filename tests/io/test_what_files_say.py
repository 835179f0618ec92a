"""What a file says of its own readings counts, however it is spelt."""

import json
import tarfile
import warnings
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tsjax as ts

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RNG = np.random.default_rng(0)
WALKS = RNG.normal(size=(40, 3)).cumsum(axis=0).round(3)


@pytest.fixture
def read(tmp_path):
    """The record in these texts, and its warnings."""

    def call(*texts, name="file", **options):
        paths = [tmp_path / f"{i}{name}" for i in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text)
        with warnings.catch_warnings(record=True, action="always") as caught:
            record = ts.read(*paths, **options)
        return record, " ".join(str(note.message) for note in caught)

    return call


def table(headings, *columns):
    return (
        "\n".join([headings, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])
        + "\n"
    )


def test_the_shared_cases(cases, tsjax):
    warnings.simplefilter("always", UserWarning)
    assert len(ts.read(cases / "tempo2_end_marks.clk").mjd) == 60
    with pytest.warns(ts.TsjaxWarning, match="uncertainties: sigma1, sigma2, sigma3"):
        assert ts.read(cases / "sigma_columns.csv").names == ("Cs1", "Cs2", "Cs3")
    with pytest.warns(ts.TsjaxWarning, match="BDT, 14 s behind GPS time"):
        ts.read(cases / "time_gps.clk", cases / "time_bdt.clk")
    with pytest.raises(ts.InputError, match="spectrum"):
        ts.read(cases / "phase_noise.csv")
    view = ts.read(cases / "GZAA0160.400", cases / "GZBB0160.400", common_view=True)
    assert_allclose(np.nanmean(view.readings), 29.8e-9, atol=0.05e-9)
    assert_allclose(ts.oadev(view.readings, view.dt, 960).value, 9.6e-13, rtol=0.02)

    def predicted(name, *options):
        _, output, notes = tsjax("predict", cases / name, "--horizon", "1h", "--json", *options)
        return json.loads(output)["clocks"][0]["phase"][0], notes

    assert_allclose(predicted("week_rollover.csv")[0], 9.21e-8, rtol=0.01)
    assert "last 6 readings" in " ".join(predicted("bad_tail.csv")[1].split())


@pytest.mark.parametrize(
    "spread", ["A_unc", "err", "u(A)", "Std Dev", "σ", "A error", "tAcc", "uA"]
)
def test_uncertainties(read, spread):
    text = table(
        f"mjd,A [ns],{spread} [ns],time error [ns]",
        60000 + np.arange(40),
        WALKS[:, 0],
        [0.3] * 40,
        np.abs(WALKS[:, 1]),
    )
    record, notes = read(text)
    assert record.names == ("A", "time error") and "uncertainties" in notes
    assert read(text, select=[spread])[0].names == (spread,)


def test_a_scale_refuses_a_column_that_never_moves():
    readings = 1e-9 * np.c_[WALKS, RNG.uniform(0.28, 0.32, 40)]
    record = ts.Record(60000.0 + np.arange(40), tuple("ABCD"), readings, ts.DAY)
    with pytest.raises(ts.InputError, match="D stays between"):
        ts.run_scale(record)


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("valid", "TRUE", "FALSE"),
        ("state", "OK", "BAD"),
        ("pll", "locked", "unlocked"),
        ("status", "Locked", "Warmup"),
        ("locked", 1, 0),
        ("isValid", "Y", "N"),
        ("outlier", "False", "True"),
        ("alarm", 0, 1),
        ("use", 1, 0),
    ],
)
def test_flags(read, heading, good, bad):
    marks = [bad if k % 7 == 3 else good for k in range(40)]
    record, _ = read(table(f"mjd,A [ns],{heading}", 60000 + np.arange(40), WALKS[:, 0], marks))
    assert record.names == ("A",)
    assert_array_equal(np.isnan(record.readings[:, 0]), np.arange(40) % 7 == 3)


def test_each_clock_may_have_its_flag(read):
    first, second = np.arange(40) != 5, np.arange(40) != 9
    text = table("mjd,A,ok1,B,ok2", 60000 + np.arange(40), WALKS[:, 0], first, WALKS[:, 1], second)
    assert np.argwhere(np.isnan(read(text, unit="ns")[0].readings)).tolist() == [[5, 0], [9, 1]]


def test_drift_across_missing_frequencies(read):
    time = np.r_[0:100, 400:600]
    record, _ = read(
        table("time [s],y", time, 1e-12 + 1e-14 * time), frequency=True, remove_drift=True
    )
    assert np.nanmax(np.abs(np.diff(record.readings[:, 0]))) < 1e-20


@pytest.mark.parametrize(
    ("period", "heading"), [(86400, "sod"), (604800, "time [s]"), (604800, "TOW")]
)
def test_seconds_that_start_again(read, period, heading):
    record, notes = read(
        table(f"{heading},A [ns]", (30 * np.arange(-15, 25)) % period, WALKS[:, 0])
    )
    assert_allclose(record.readings[:, 0], 1e-9 * WALKS[:, 0])
    assert record.dt == 30 and "start again" in notes


@pytest.mark.parametrize(
    ("headings", "factor", "unit"),
    [
        ("GPS Week,iTOW,clkB [ns]", 1000, 1e-9),
        ("WN,SOW,clock_bias_m", 1, 1 / 299792458),
        ("WNc [w],TOW [0.001 s],Bias (m)", 1000, 1 / 299792458),
    ],
)
def test_what_receivers_log(read, headings, factor, unit):
    week, second = np.divmod(2304 * 604800 + np.arange(604780, 604820), 604800)
    record, _ = read(table(f"{headings},height [m]", week, second * factor, *WALKS.T[:2]))
    assert_allclose(record.readings, unit * WALKS[:, :1])
    # Week 2305 began on 2024-03-10.
    assert_allclose(record.mjd[20], 60379, rtol=0, atol=1e-9)


def test_a_leap_second_in_six_columns_and_across_a_resume(read):
    rows = [f"2016,12,31,23,59,{s}" for s in range(41, 61)] + [
        f"2017,1,1,0,0,{s}" for s in range(20)
    ]
    headings = "year,month,day,hour,minute,second,A [ns],B [ns],C [ns]"
    whole, _ = read(table(headings, rows, *WALKS.T))
    assert_allclose(whole.readings, 1e-9 * WALKS)
    first, second = (
        read(table(headings, rows[part], *WALKS[part].T))[0] for part in (slice(20), slice(20, 40))
    )
    run = ts.run_scale(first, clocks=ts.Clocks(1e-18, 1e-24, names=list("ABC")), guard=False)
    assert_allclose(run.extend(second).readings, whole.readings)


def rinex(*lines, system="GPS"):
    header = [
        ("3.00                C", "RINEX VERSION / TYPE"),
        (system, "TIME SYSTEM ID"),
        ("", "END OF HEADER"),
    ]
    rows = [
        f"AR {name} 2024 03 10 00 {k:02} 0.0 1 {1e-9 * (x + 50 * (name == 'BBBB' and k > 20)):.9E}"
        for k, row in enumerate(WALKS)
        for name, x in zip(("AAAA", "BBBB", "CCCC"), row, strict=True)
    ]
    return "\n".join([*(f"{text:<60}{label}" for text, label in header), *rows, *lines]) + "\n"


def test_a_declared_jump_is_a_break_in_a_run_too(read, tmp_path):
    record, _ = read(rinex("DR BBBB 2024 03 10 00 20 30.0 2 0.0E+00 5.0E-08"))
    assert np.argwhere(record.breaks).tolist() == [[21, 1]]
    assert np.argwhere(record.select("CCCC", "BBBB").breaks).tolist() == [[21, 1]]
    clocks = ts.Clocks(2e-20, 1e-30, names=record.names)
    ts.run_scale(record, clocks=clocks, guard=False).save(tmp_path / "run")
    run = ts.load_run(tmp_path / "run")
    assert np.abs(np.diff(run.phase)).max() < 3e-9 and run.summary["discontinuities"]


@pytest.mark.parametrize(("system", "differs"), [("GLO", True), ("TAI", True), ("GAL", False)])
def test_time_systems(read, system, differs):
    notes = read(rinex(), rinex(system=system).replace("2024 03 10 00", "2024 03 10 01"))[1]
    assert ("time systems" in notes) == differs


def test_a_bipm_file_with_a_title_and_a_step(read):
    rows = "".join(f"{60004 + 5 * k} 10099 1400901 {k:9.1f}\n" for k in range(6))
    record, _ = read(
        f"Clock data of XY\n2023 March\n{rows}60016.50 1400901 15.0 0.000    XY   10099\nEnd"
    )
    assert np.flatnonzero(record.breaks).tolist() == [3] and len(record.mjd) == 6


def cggtts(day, tracks, delay=30.0, after=""):
    """Each track is a satellite, its elevation, length, value, DSG and signal."""

    def summed(text):
        return f"{text}{sum(text.replace(chr(10), '').encode()) % 256:02X}"

    header = "CGGTTS GENERIC DATA FORMAT VERSION = 2E\nRCVR = R\nLAB = L\n"
    header += f"INT DLY = {delay} ns\nREF = H\nCKSUM = "
    rows = [
        summed(f"{sat} {day} {start} {length} {10 * up} {value} {dsg} {code} ") + after
        for start in ("000000", "001600", "003200", "004800", "010400")
        for sat, up, length, value, dsg, code in tracks
    ]
    return (
        "\n".join([summed(header), "", "SAT MJD STTIME TRKL ELV REFSYS DSG FRC CK", *rows]) + "\n"
    )


def test_the_tracks_of_cggtts(read):
    tracks = [("G01", 50, 780, 10, 9, "L1C"), ("G02", 12, 780, 20, 11, "L1C")]
    tracks += [("G03", 50, 390, 60, 40, "L1C"), ("G04", 50, 780, 900, 999, "L1C")]
    text = cggtts(60400, tracks, after=" seen by hand")
    limits = {(): 3, ("min_elevation", 15): 3.5, ("min_track", 700): 1.5, ("max_dsg", 1e-9): 1}
    for limit, mean in limits.items():
        record, notes = read(text, **dict([limit] if limit else []))
        assert_allclose(np.nanmean(record.readings), mean * 1e-9)
        assert "checksum" not in notes
    assert "header fails its checksum" in read(text.replace("30.0", "31.0"))[1]


def test_cggtts_files_share_a_signal_and_show_a_new_delay(read):
    def day(mjd, ones, twos, **header):
        first = [(f"G{n:02}", 50, 780, 10, 9, "L1C") for n in range(ones)]
        return cggtts(
            mjd, first + [(f"G{n:02}", 50, 780, 40, 9, "L2P") for n in range(twos)], **header
        )

    record, notes = read(day(60400, 4, 2), day(60401, 2, 3, delay=33.0))
    assert set(record.readings[np.isfinite(record.readings)]) == {1e-9}
    assert "INT DLY" in notes and np.flatnonzero(record.breaks).tolist() == [360]
    assert np.nanmean(read(day(60400, 4, 2), signal="l2p")[0].readings) == 4e-9
    with pytest.raises(ts.InputError, match="two receivers"):
        read(day(60400, 4, 2), common_view=True)


def test_refusals_name_what_the_file_is(read, tmp_path):
    (inner := tmp_path / "a.csv").write_text("mjd,A\n60000,1e-9\n")
    with (
        tarfile.open(tmp_path / "tar", "w:gz") as tar,
        zipfile.ZipFile(tmp_path / "zip", "w") as zipped,
    ):
        tar.add(inner)
        zipped.write(inner)
    for kind in ("tar", "zip"):
        with pytest.raises(ts.InputError, match=f"{kind} archive"):
            ts.read(tmp_path / kind)
    texts = {
        "TFEX": "# TFEXVER = 0.2\n# MJDSTART = 60000\n60000 0 1.5\n",
        "spectrum": "# f in Hz, and phase noise in dBc/Hz\n1 -100\n10 -120\n100 -130\n",
        "too long": f"mjd,A\n60000,1\n60001,{'1234567890' * 40}\n",
    }
    for words, text in texts.items():
        with pytest.raises(ts.InputError, match=words):
            read(text)
    (model := tmp_path / "clocks.toml").write_text('[[clock]]\nname = "H"\nwfm\u00a0= 1e-25\n')
    with pytest.raises(ts.InputError, match="line 3 holds a non-breaking space"):
        ts.read_clocks(model)


def test_clocks_whose_names_sound_like_flags_or_uncertainties(read):
    whole = np.abs(10 * WALKS.T).astype(int)
    text = table("mjd,UTC(UA),UTC(OK),status A [ns]", 60000 + np.arange(40), *whole)
    assert len(read(text, unit="ns")[0].names) == 3
