"""Counters at their own pace, daily files, remarks, and headings in any case."""

import datetime
import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tsjax as ts
from tests.io.logs import MJD, NS, START, assert_holds, rows

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
Y = 1e-13 * np.random.default_rng(0).normal(size=1200)


def log(times, values):
    return "mjd y\n" + "".join(
        f"{60500 + t / 86400:.6f} {y:.6e}\n" for t, y in zip(times, values, strict=True)
    )


def paced(pace, pause, jitter=0.0):
    """With that pause after 500 rows, and after 900 a missed reading."""
    k, late = np.arange(1200), np.random.default_rng(1).uniform(0, jitter, 1200)
    return pace * (k + (k >= 900) + late) + pause * (k >= 500)


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize(
    ("pace", "pause"), [(1.0417, 93.5), (2.31, 3e5), (10.077, 55.0), (0.9, 7.5)]
)
def test_a_counter_at_its_own_pace_may_pause(read, pace, pause, split):
    time = paced(pace, pause)
    parts = {"b.txt": np.s_[500:], "a.txt": np.s_[:500]} if split else {"a.txt": np.s_[:]}
    record, _ = read({n: log(time[p], Y[p]) for n, p in parts.items()}, frequency=True)
    assert_allclose(record.dt, pace, rtol=1e-3)
    found = ts.io.recover_frequencies(record)[:, 0]
    assert_allclose(found[np.isfinite(found)], Y, rtol=1e-5)
    assert_allclose(record.dt * np.flatnonzero(np.isfinite(found)), time, atol=pace)
    assert np.count_nonzero(np.diff(np.isfinite(found))) == 4


def test_a_row_that_comes_twice_moves_no_other(read):
    first, second = (rows("mjd A_ns", "{mjd:.8f} {a}", ks) for ks in (range(101), range(100, 200)))
    assert_holds(read({"a.txt": first, "b.txt": second}, dt=300)[0])
    assert_holds(read(first + second, dt=300)[0])


def test_readings_by_hand_keep_their_days(read):
    days = np.delete(np.arange(200), [17, 60, 61, 62, 140])
    late = np.random.default_rng(0).uniform(-0.2, 0.2, len(days))
    record, _ = read(log(86400 * (days + late), 1e-9 * days), dt=86400)
    assert_array_equal(np.flatnonzero(np.isfinite(record.readings)), days)
    assert not record.breaks.any()


def test_short_hitches_leave_the_pace_as_it_is(read):
    time = 1.25 * np.arange(1200) + 0.55 * (np.arange(1200) // 100)
    assert read(log(time, Y), frequency=True)[0].dt == 1.25


def test_a_polled_counter_may_pause(read):
    record, _ = read(log(paced(1.3, 500.0, jitter=0.8), Y), frequency=True)
    found = ts.oadev(record.readings, record.dt, record.dt, breaks=record.breaks).value
    assert_allclose([record.dt, found.item()], [1.3, 1e-13], rtol=0.06)


def test_phase_that_is_moved_at_a_pause_has_a_break_there(read):
    time = paced(1.3, 40.9)
    record, _ = read(log(time, Y + 1e-8 * time))
    assert record.dt == 1.3 and record.breaks.sum() == 1
    assert np.nanmax(ts.oadev(record.readings, 1.3, breaks=record.breaks).value) < 3e-11


@pytest.mark.parametrize(
    ("form", "name"),
    [
        ("{:%Y%m%d}-Cs3.txt", "Cs3"),
        ("Cs_51234_{:%d.%m.%Y}.dat", "Cs_51234"),
        ("hm{:%y%m%d}.log", "hm"),
        ("Rb_{:%Y_%j}", "Rb"),
        ("tic {:%Y-%m-%d_%H%M}.csv", "tic"),
    ],
)
def test_daily_files_with_no_heading_are_one_clock(read, form, name):
    days = {START: range(144), START + datetime.timedelta(hours=12): range(144, 200)}
    files = {form.format(day): rows("", "{mjd:.8f} {sec:.12f}", ks) for day, ks in days.items()}
    record, _ = read(files)
    assert_holds(record)
    # So a run goes on with the next day's file.
    assert record.names == (name,) == read(dict([files.popitem()]))[0].names


def test_a_serial_number_is_no_date(read):
    first, second = (rows("", "{mjd:.8f} {sec:.12f}", ks) for ks in (range(99), range(99, 200)))
    record, notes = read({"cs_51234.txt": first, "cs_51235.txt": second})
    assert record.names == ("cs_51234", "cs_51235") and "separate clocks" in notes


@pytest.mark.parametrize(
    "rate",
    [
        "drift",
        "ClockDrift",
        "CLK_RATE",
        "clkD",
        "freq offset",
        "drift [s/s]",
        "drift (ns/s)",
        "y [ppb]",
    ],
)
def test_a_column_of_rates_is_no_clock(read, rate):
    record, notes = read(rows(f"mjd,bias,{rate}", "{mjd:.8f},{sec:.12f},{b}e-14"))
    assert_holds(record)
    assert "left out" in notes


def test_rates_are_kept_where_they_are_wanted(read):
    text = rows("mjd,bias,drift", "{mjd:.8f},{sec:.12f},{b}e-14")
    assert read(text, select="drift", frequency=True)[0].names == ("drift",)


@pytest.mark.parametrize("form", ["{0}T{1}:{2}:{3}", "{0},{1}:{2}:{3}", "{4},{1},{2},{3}"])
@pytest.mark.parametrize(
    ("minute", "is_leap"),
    [
        ("2024-04-08 23:59", False),
        ("2024-06-30 23:59", False),
        ("2024-06-30 10:17", False),
        ("2016-12-31 23:59", True),
    ],
)
def test_a_60th_second_is_a_leap_second_or_was_rounded_up(read, form, minute, is_leap):
    before = datetime.datetime.fromisoformat(minute)
    after = before + datetime.timedelta(minutes=1)
    stamps = [(before, s) for s in range(41, 61)] + [(after, s + (not is_leap)) for s in range(20)]
    heading = "year,month,day,hour,minute,second,A_ns\n" * form.startswith("{4}")
    text = "".join(
        form.format(*f"{t:%Y-%m-%d %H %M} {s:05.2f} {t:%Y,%m,%d}".split()) + f",{k}\n"
        for k, (t, s) in enumerate(stamps)
    )
    record, _ = read(heading + text, unit="ns")
    assert_allclose(record.readings[:, 0], 1e-9 * np.arange(40))
    assert len(record.leap_seconds) == is_leap


@pytest.mark.parametrize("star", ["*", "* "])
def test_receiver_clocks_of_a_ppp_program(read, star):
    labels = {"abcd": "STATION", "2024  4  9 12  0  0.00": "OBS FIRST EPOCH"}
    labels |= {f"{k} 7.5": "OPTION" for k in range(12)}
    labels |= {"RCK(GPS)": "GPS RECEIVER CLOCK (meter)", "": "END OF HEADER"}
    header = "".join(f"{text:60}{label}\n" for text, label in labels.items())
    heading = f"{star}Year Mon Day Hour Min Sec RCK(GPS) RCK(BDS-2) RCK(Galileo)"
    text = header + rows(heading, "{t:%Y %m %d %H %M %S.0} {a} 0.000000 {b}")
    record, _ = read(text.replace(f" {NS[0, 1]}\n", " 0.000000\n", 1))
    assert record.names == ("ABCD RCK(GPS)", "ABCD RCK(Galileo)") and record.mjd[0] == MJD
    assert_allclose(record.readings[1:], NS[1:] / 299792458)
    assert np.isnan(record.readings[0, 1])


@pytest.mark.parametrize(
    "block",
    [
        "N    : 50\nSTD DEV: 1.2 ns\nMEAN : 250.1 ns\nMAX : 260.0 ns\n",
        "Mean = 2.5e-7\nAllan dev. = 1e-9\nMIN 240.5 ns\n",
    ],
)
@pytest.mark.parametrize("form", ["{a} ns", "{t}\t{sec:.12f}"])
def test_statistics_among_the_readings(read, block, form):
    text = "".join(rows("", form, range(k, k + 50)) + block for k in range(0, 200, 50))
    record, notes = read(text, dt=300)
    assert_holds(record, mjd=MJD * ("t" in form))
    assert "statistics" in notes


@pytest.mark.parametrize("heading", ["remark", "what was done"])
@pytest.mark.parametrize("row", [0, 77, 199])
@pytest.mark.parametrize(
    "remark",
    ["10 MHz cable swapped", "2nd pump", '"pump off,\n3 hours\n\nsee ""log"""', '5" fan #2', '"'],
)
def test_remarks(read, heading, row, remark):
    lines = rows(f"mjd,A_ns,{heading},B_ns", "{mjd:.8f},{a},,{b}").splitlines()
    for k in {row + 1, 100}:
        lines[k] = lines[k].replace(",,", f",{remark},")
    assert_holds(read("\n".join(lines))[0], 2)
    lines.insert(150, "60410,1x,,2")
    number = "\n".join(lines[:151]).count("\n") + 1
    with pytest.raises(ts.InputError, match=f"line {number},"):
        read("\n".join(lines))


def test_stray_quotes_swallow_no_rows(read):
    named = rows("mjd,clock,x_ns,note", '{mjd:.8f},A,{a},"\n{mjd:.8f},B,{b},"')
    assert_holds(read(named)[0], 2)
    text = '# a "quote\n' + rows("", "{a}") + '# and 5" more\n'
    assert_holds(read(text, dt=300, unit="ns")[0], mjd=0)


@pytest.mark.parametrize("delimiter", [",", " "])
def test_a_typed_remark_needs_no_quotes_and_no_empty_cell(read, delimiter):
    lines = rows(
        "mjd A_ns B_ns Notes".replace(" ", delimiter), delimiter.join(["{mjd:.8f}", "{a}", "{b}"])
    ).splitlines()
    assert read("\n".join([lines[0], *(line + "," for line in lines[1:])]).replace(" ", ","))[
        0
    ].names == ("A", "B")
    lines[9] += delimiter + "2 doors open, 25 degrees"
    assert_holds(read("\n".join(lines))[0], 2)


@pytest.mark.parametrize(
    "form", ["%y-%m-%dT%H:%M:%S", "%y/%m/%d %H:%M", "%y%m%dT%H%M%S", "%y-%b-%d %H:%M"]
)
def test_a_year_of_two_digits_may_come_first(read, form):
    assert_holds(read(rows("time,A_ns", f"{{t:{form}}},{{a}}"), date_order="ymd")[0])


def test_the_dates_of_one_day_do_not_tell_where_the_year_is(read):
    with pytest.raises(ts.InputError, match="`date_order`"):
        read(rows("time,A_ns", "{t:%y-%m-%dT%H:%M:%S},{a}", range(100)))


@pytest.mark.parametrize("case", [str.upper, str.lower, str.title])
@pytest.mark.parametrize(
    ("heading", "form"),
    [
        ("MJD,[UTCr-UTC(PTB)]/ns", "{mjd:.8f},-{a}"),
        ("MJD [UTC-UTC(MS)]/ns", "{mjd:.8f} -{a}"),
        ("MJD,UTC(PTB)-UTC(ns)", "{mjd:.8f},{a}"),
        ("# mjd UTC(MS)", "{mjd:.8f} {sec:.12f}"),
        ("# UTC(X) UTC(GPS)", "{mjd:.8f} -{sec:.12f}"),
        ("mjd,H1_us,clkStd,isValid", "{mjd:.8f},{us:.6f},0.5,1"),
        ("Date,H1(us),T(degC)", "{t},{us:.6f},{b}"),
        ("mjd,offset in us,biasErr", "{mjd:.8f},{us:.6f},{b}"),
    ],
)
def test_letter_case_decides_nothing_in_a_heading(read, case, heading, form):
    record, usual = (read(rows(text, form))[0] for text in (case(heading), heading))
    assert_holds(record)
    assert (
        str((record.names, record.reference)).upper() == str((usual.names, usual.reference)).upper()
    )


def test_the_notes_of_circular_t(read):
    record, _ = read(
        "       MJD                   61229    61234    61239\n"
        "Laboratory k        [UTC-UTC(k)]/ns\n"
        "AAA  (Here)                    1.0      4.6      4.7    0.4 (1)\n"
        "BB   (There)                   1.0      2.0      3.0    0.4 (2)\n\n"
        "(1) AAA  : Time step of UTC(AAA) of -3.56 ns on MJD 61233.94.\n"
        "(2) BB   : New receiver since MJD 61230. Apparent time steps of\n"
        "           UTC-UTC(BB) of +1 ns on MJD 61230 and of 0.001 us on MJD 61235.5.\n"
    )
    steps = [(step.clock, step.mjd, step.size) for step in ts.io.get_details(record).steps]
    assert steps == [("AAA", 61233.94, -3.56e-9), ("BB", 61230, -1e-9), ("BB", 61235.5, -1e-9)]
    assert_array_equal(record.breaks, [[False, False], [True, True], [False, True]])


def test_every_option_is_a_keyword_and_a_flag(tsjax):
    shown = tsjax("inspect", "--help")[1]
    for name in list(inspect.signature(ts.read).parameters)[1:]:
        assert f"--{name.replace('_', '-')} " in shown and f"{name}: " in ts.read.__doc__
    with pytest.raises(ts.InputError, match="`dt` must be a positive"):
        ts.read("a.csv", dt=0)
