"""Other inputs of the kinds that instruments write, made from a known phase."""

import warnings
from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tsjax as ts
from tests.common import DAY, worst_bend

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RNG = np.random.default_rng(0)
PHASE = 1e-11 * RNG.standard_normal((400, 3)).cumsum(axis=0)
X, TIME = PHASE[:, 0], np.arange(400.0)


@pytest.fixture
def read(tmp_path):
    def read(heading, *columns, name="a.csv", **options):
        rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
        (tmp_path / name).write_text("\n".join([*[heading] * bool(heading), *rows, ""]))
        return ts.read(tmp_path / name, **options)

    return read


def test_a_missing_frequency_breaks_its_clock_for_everything(read):
    y = np.diff(PHASE, axis=0) + 1e-9 * (TIME[1:, None] > 200) * [1, 0, 0]
    y[200, 0] = np.nan
    record = read("A,B,C", *y.T, dt=1, frequency=True)
    assert np.argwhere(record.breaks).tolist() == [[201, 0]]
    found = ts.oadev(record.readings, 1, [1, 8], breaks=record.breaks)
    assert_allclose(found.value[:, 0], 1e-11 / np.sqrt([1, 8]), rtol=0.25)
    assert ts.oadev(record.readings, 1, 8).value[0, 0] > 5e-11
    assert ts.cornered_hat(record.readings, 1, 8, breaks=record.breaks).value.max() < 1e-11


def test_a_scale_takes_a_new_offset_at_a_break_and_runs_through_a_new_reference():
    algorithm, breaks = ts.OneState(ts.Clocks(np.full(3, 1e-22), 0)), np.zeros((400, 3), bool)
    breaks[100, 1] = breaks[300] = True
    stepped = PHASE + 1e-6 * np.cumsum(breaks, axis=0)
    scale = algorithm(stepped, 1, breaks=breaks)
    assert worst_bend(scale.phase - 1e-6 * (TIME >= 300)) < 5
    assert scale.weights[100, 1] == 0 and np.all(scale.weights[300] > 0.3)


def test_wraps_through_a_gap(read):
    ramp = X + 3e-9 * TIME + 2e-8
    wrapped = np.where((TIME > 100) & (TIME < 190), np.nan, ramp % 1e-7)
    with pytest.warns(UserWarning, match="wrap=1e-07"):
        read("A", ramp % 1e-7, dt=1)
    found = read("t [s],A", TIME, wrapped, wrap=1e-7).readings[:, 0]
    assert_allclose(found[~np.isnan(wrapped)], ramp[~np.isnan(wrapped)], atol=1e-20)


def test_clean_lists_what_it_takes_out_and_drift_goes(read):
    faulty = X + 1e-9 * (TIME == 50) + 2e-9 * (TIME >= 120) + 1e-10 * np.maximum(TIME - 300, 0)
    record = read("A", faulty, dt=1, clean=True)
    events = [(round(fault.mjd * DAY), fault.event) for fault in record.removed]
    assert events == [(50, "outlier"), (120, "phase_step"), (301, "frequency_step")]
    assert_allclose(ts.oadev(record.readings, 1, 1).value, 1e-11, rtol=0.1)
    level = read("A", X + 1e-12 * TIME**2, dt=1, remove_drift=True).readings[:, 0]
    assert_allclose(level, X - np.polyval(np.polyfit(TIME, X, 2), TIME), atol=1e-18)


def test_pairs_with_a_delay_in_their_loop_and_a_gap(read):
    a, b, c = PHASE.T
    ab = np.where(TIME == 7, np.nan, a - b)
    record = read("t [s],H-1 - B,B−C,C - H-1", TIME, ab, b - c + 3e-9, c - a, pairs=True)
    assert record.names == ("H-1", "B", "C") and record.reference == "C"
    assert_allclose(
        np.diff(record.readings, axis=0), np.diff(PHASE - c[:, None], axis=0), atol=1e-22
    )
    with pytest.raises(ValueError, match="No chain"):
        read("t [s],A-B,C-D", TIME, a, b, pairs=True)


@pytest.mark.parametrize("size", [1, 1e3, 1e6, 1e9])
def test_unix_time_in_any_unit(read, size):
    record = read("timestamp,A", [int(size) * (1_700_000_000 + k) for k in range(400)], X)
    assert record.dt == 1 and abs(record.mjd[0] - 60262.925926) < 1e-6


def test_stamps_that_are_cut_are_read_in_order_only_if_the_rows_fit(read):
    cut = np.floor(TIME / 10)
    assert_array_equal(read("t [s],A", cut, X, dt=0.1).readings[:, 0], X)
    with pytest.raises(ValueError, match="`dt`"):
        read("t [s],A", cut, X)
    uneven = np.delete(TIME + RNG.uniform(-0.3, 0.3, 400), np.s_[100:110])
    assert np.isnan(read("t [s],A", uneven, X[:390], dt=1).readings).sum() == 10


def test_pulses_that_roll_over_keep_their_digits(read):
    late = [Decimal(f"{x:.13f}") + Decimal("0.25") for x in X]
    stamps = [(2**32 - 100 + k) % 2**32 + x for k, x in enumerate(late)]
    record = read("", stamps, timestamps=True)
    assert_allclose(record.readings[:, 0] + 0.25, -X, atol=1e-13)
    with pytest.raises(ValueError, match=r"line 201.*goes back"):
        read("", stamps[:200] + stamps[150:], timestamps=True)


def test_flags_of_either_sense(read):
    bad = TIME % 50 == 9
    for heading, flags in {"valid": 1 * ~bad, "status": 4 * bad, "A_flag": 2 * ~bad}.items():
        record = read(f"t [s],A,{heading}", TIME, X, flags)
        assert record.names == ("A",) and np.array_equal(np.isnan(record.readings[:, 0]), bad)
        first = read(f"t [s],{heading},A", TIME, flags, X)
        assert np.array_equal(first.readings, record.readings, equal_nan=True)


def test_a_first_row_with_a_damaged_time_is_no_heading(tmp_path):
    (tmp_path / "a.dat").write_text(
        "# t delta flag\n?60300 2.1e-13 2\n60301 2.2e-13 2\n60302 2e-13 2\n"
    )
    with pytest.raises(ValueError, match="line 2"):
        ts.read(tmp_path / "a.dat")


@pytest.mark.parametrize(
    ("heading", "sign"),
    [("[UTC-UTC(PTB)]/ns", -1), ("UTC - UTC(PTB) [ns]", -1), ("[UTC(PTB)-UTC]/ns", 1)],
)
def test_a_heading_gives_the_sign(read, heading, sign):
    record = read(f"MJD,{heading}", [60000, 60005], [1.5, 2.5])
    assert (record.names, record.reference) == (("PTB",), "UTC")
    assert_allclose(record.readings[:, 0], sign * np.array([1.5e-9, 2.5e-9]))


def test_a_run_from_literal_headings_goes_on_as_it_began(read):
    names = tuple(f"[UTC-UTC({k})]" for k in "ABC")
    whole = ts.Record(60000 + TIME, names, PHASE, DAY)
    model = ts.Clocks(1e-22 / DAY, 0, names=names)
    begun = ts.run_scale(
        ts.Record(whole.mjd[:300], names, PHASE[:300], DAY), clocks=model, align=None
    )
    later = read(
        ",".join(["MJD", *(f"{n}/ns" for n in names)]), whole.mjd[300:], *PHASE[300:].T * 1e9
    )
    with pytest.warns(UserWarning, match="sign as written"):
        run = begun.extend(later)
    assert run.names == names
    assert_allclose(run.phase, ts.run_scale(whole, clocks=model, align=None).phase, atol=1e-20)


def test_a_station_under_both_its_names_and_both_time_systems(tmp_path):
    for minute, (name, system) in enumerate({"PTBB": "GPS", "PTBB00DEU": "UTC"}.items()):
        (tmp_path / name).write_text(
            f"{'     3.04           C':60}RINEX VERSION / TYPE\n{system:60}TIME SYSTEM ID\n"
            f"{'':60}END OF HEADER\nAR {name} 2021 1 1 0 {minute} 0.0 1 0.1E-03\n"
        )
    with pytest.warns(UserWarning, match="UTC, 18 s behind GPS time"):
        assert ts.read(*tmp_path.iterdir()).names == ("PTBB00DEU",)
    assert ts.read(tmp_path / "PTBB").names == ("PTBB",)


def test_yaml_is_only_data(tmp_path):
    (folder := tmp_path / "B-A").mkdir()
    (folder / "day.dat").write_text("60000.0 1 1\n60000.000012 2 2\n60000.000023 9 0\n")
    (tmp_path / "link.yml").write_text("- {name: B-A, numrhoBA: 2, denrhoBA: 1, sB: 3, nu0A: 1e9}")
    assert_allclose(ts.read(folder).readings[:, 0], [0, 1.5e-9, 4.5e-9, np.nan])
    (tmp_path / "link.yml").write_text("- {name: B-A, numrhoBA: !!python/name:math.pi ''}")
    with pytest.raises(ValueError, match="not plain YAML"):
        ts.read(folder)


LAYOUTS = {
    "csv": lambda k, x: f"{k},{x!r},{'' if k % 97 == 5 else k}",
    "spaces": lambda k, x: f"{k:9d}  {x:24.16e}\t{'NA' if k % 97 == 5 else k}",
    "commas": lambda k, x: f"{k};{x!r};{k},5".replace(".", ","),
    "dates": lambda k, x: f"{np.datetime64(1704067200 + k, 's')} {x!r} 1.5".replace("T", " "),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_long_table_with_a_comment_and_then_a_damaged_cell(tmp_path, layout):
    rows = [LAYOUTS[layout](k, x) for k, x in enumerate(np.tile(X, 5).tolist())]
    rows[1500:1500] = ["", "# a remark"]
    (path := tmp_path / "long.txt").write_text("\n".join([*rows, ""]))
    assert_array_equal(ts.read(path).readings[:, 0], np.tile(X, 5))
    rows[1800] = rows[1800].replace("e-", "x-")
    path.write_text("\n".join([*rows, ""]))
    with pytest.raises(ValueError, match="line 1801"):
        ts.read(path)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("link", [0, 1e-12, 1e-10])
def test_signs_are_doubted_only_where_another_closes_the_loop(read, seed, link):
    rng = np.random.default_rng(seed)
    a, b, c = (PHASE + 1e-10 * np.outer(TIME, [1, -2, 3])).T
    noise = link * (rng.normal(size=(3, 400)) + 0.1 * rng.normal(size=(3, 400)).cumsum(axis=1))
    pairs = np.array([a - b, b - c, c - a]) + noise
    with warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", ".*sign")
        read("t [s],A-B,B-C,C-A", TIME, *pairs, pairs=True)
        read("t [s],A-B,B-C,C-A", TIME, *noise, pairs=True)
    pairs[seed % 3] *= -1
    with pytest.warns(UserWarning, match=f"the sign of {['A-B', 'B-C', 'C-A'][seed % 3]} changed"):
        read("t [s],A-B,B-C,C-A", TIME, *pairs, pairs=True)


def test_a_record_is_cut_by_epochs_and_by_dates():
    mjd, changes = 60000 + TIME / 4, (60010.0, 60050.0)
    record = ts.Record(mjd, ("A", "B", "C"), PHASE, DAY / 4, "X, then Y, then Z", False, changes)
    part = record[100:-100]
    assert_array_equal(part.readings, PHASE[100:300])
    assert_array_equal(part.breaks, record.breaks[100:300])
    assert part.reference == "Y, then Z" and part.mjd[0] == 60025
    assert_array_equal(record.between(60025, 60074.75).mjd, part.mjd)
    assert_array_equal(record.between(until="2023-02-26").mjd, mjd[:8])
    for wrong, message in [(5, "stretch"), (np.s_[::2], "stretch"), (np.s_[400:], "none")]:
        with pytest.raises(ts.InputError, match=message):
            record[wrong]
    with pytest.raises(ts.InputError, match="between"):
        record[60025.0:]
    with pytest.raises(ts.InputError, match="No reading lies"):
        record.between(61000)


def test_a_cut_record_of_frequencies_keeps_its_gaps(read):
    frequency = np.where(TIME == 150, np.nan, 1e-12 + np.gradient(X))
    record = read("t [s],A", TIME, frequency, frequency=True)
    part = record[100:301]
    assert ts.io.get_origin(part).options["frequency"] and part.integrated
    expected = ts.oadev(frequency[100:300], 1, 1, data="frequency").value
    assert_allclose(
        ts.oadev(part.readings[:, 0], 1, 1, breaks=part.breaks[:, 0]).value, expected, rtol=0.02
    )
