"""The files of loggers, counters and databases, each kind in several spellings."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests.io.logs import MJD, NS, assert_holds, rows
from tsjax.io.tables import _companions

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("kind", ["loggers", "counters"])
def test_the_shared_cases(cases, kind):
    folder = cases / kind
    for case in json.loads((folder / "expected.json").read_text()):
        if case.keys() & {"export", "check"} or case["name"] in ("tempo_time", "sparse_bins"):
            continue
        record = ts.read(*(folder / name for name in case["files"]), **case["options"])
        found = ts.oadev(record.readings, record.dt, record.dt, breaks=record.breaks).value
        assert_allclose(record.dt, case["dt"], rtol=1e-3, err_msg=case["name"])
        assert_allclose(np.sort(found[0]), np.sort(case["oadev"]), rtol=0.01, err_msg=case["name"])


@pytest.mark.parametrize(
    "heading",
    ["Time error (s)", "Time_Interval", "time offset [s]", "Rb time", "Time (Rb)", "T", "seconds"],
)
def test_a_reading_may_be_called_a_time(read, heading):
    assert_holds(read(rows(f"MJD,{heading}", "{mjd:.8f},{sec:.12f}"))[0])
    assert_holds(read(rows(f"{heading},Cs_ns,MJD", "{sec:.12f},{b},{mjd:.8f}"))[0], 2)
    assert_holds(read(rows(f"Date;{heading};Cs_ns", "{t};{sec:.12f};{b}"))[0], 2)


@pytest.mark.parametrize(
    ("heading", "form"),
    [
        ("date,elapsed time,A_ns", "{t},{s},{a}"),
        ("mjd,hour,time [s],gate time,A_ns", "{mjd:.8f},{t:%H},{s}.5,0.1,{a}"),
        ("mjd,time,A_ns", "{mjd:.8f},{t:%H:%M:%S},{a}"),
        ("year,doy,sod,A_ns", "{t:%Y},{t:%j},{sod},{a}"),
        ("YYYY DDD HH:MM:SS A_ns", "{t:%Y %j %H:%M:%S} {a}"),
        ("yy;Day of Year;Hour;Minute;A (ns)", "{t:%y;%j;%H;%M};{a}"),
        ("year,day,seconds,A_ns", "{t:%Y},{t:%j},{sod},{a}"),
        ("A_ns,decimal_hour,DayOfYear,Year", "{a},{hours:.5f},{t:%j},{t:%Y}"),
        ("year,doy,A_ns", "{t:%Y},{doy:.7f},{a}"),
        ("year,month,day,time,A_ns", "{t:%Y,%m,%d,%H:%M:%S},{a}"),
        ("date,hour,A_ns", "{t:%Y-%m-%d},{hours:.5f},{a}"),
        ("MJD,seconds of day,A_ns", "{day},{sod},{a}"),
        ("", "{day} {t:%H:%M:%S} {a} ns"),
    ],
)
def test_the_time_in_several_columns(read, heading, form):
    assert_holds(read(rows(heading, form))[0])


def test_a_day_that_the_year_lacks(read):
    with pytest.raises(ts.InputError, match=r"line 3.*no day of the calendar"):
        read("year,doy,A\n2023,365,1e-9\n2023,366,2e-9\n")


@pytest.mark.parametrize(
    ("names", "heading", "form", "clock"),
    [
        (("rb_2024-04-09.txt", "rb_2024-04-10.txt"), "", "{t:%H:%M:%S} {sec:.12f}", "rb"),
        (("20240409.log", "20240410.log"), "time,A_ns", "{t:%H:%M},{a}", "A"),
        (("H1.2024.100.dat", "H1.2024.101.dat"), "sod,", "{sod},{sec:.12f}", "H1"),
        (("MJD60409.tic", "MJD60410.tic"), "", "{t:%I:%M:%S %p},{sec:.12f}", "C1"),
    ],
)
def test_daily_files_are_dated_by_their_names(read, names, heading, form, clock):
    days = rows(heading, form, range(144)), rows(heading, form, range(144, 200))
    record, _ = read(dict(zip(names[::-1], days[::-1], strict=True)))
    assert_holds(record)
    assert record.names == (clock,)


def test_daily_files_with_no_date_at_all_say_so(read):
    day = rows("", "{t:%H:%M:%S} {sec:.12f}", range(144))
    assert "taken to be of the same time" in read({"monday.txt": day, "tuesday.txt": day})[1]


@pytest.mark.parametrize(
    ("heading", "form", "names"),
    [
        ("time,clock,offset_ns", "{t},H1,{a}\n{t},5071A,{b}", ("H1", "5071A")),
        ("source;mjd;value [ns]", "H1;{mjd:.8f};{a}\nCs;{mjd:.8f};{b}", ("H1", "Cs")),
        ("unit under test,date,x_ns", "H1,{t},{a}\nCs,{t},{b}", ("H1", "Cs")),
        ("mjd channel x_ns", "{mjd:.8f} 1 {a}\n{mjd:.8f} 0 {b}", ("1", "0")),
        (
            "id,site,mjd,name,x_ns,sigma_ns",
            "1{k},X,{mjd:.8f},A,{a},1\n2{k},X,{mjd:.8f},B,{b},1",
            ("A", "B"),
        ),
        ("mjd,clock,value,unit", "{mjd:.8f},A,{us:.6f},us\n{mjd:.8f},B,{b},ns", ("A", "B")),
    ],
)
def test_a_row_for_each_clock_and_epoch(read, heading, form, names):
    text = rows(heading, form)
    first, *lines = text.splitlines(keepends=True)
    for spelt in (text, "".join([first, *lines[::2], *lines[1::2]])):
        record, _ = read(spelt)
        assert_holds(record, 2)
        assert record.names == names


def test_a_first_row_with_no_time_is_no_heading(read):
    with pytest.raises(ts.InputError, match=r"line 2.*time is missing"):
        read(rows("mjd,clock,x_ns\nNaN,A,1.5", "{mjd:.8f},A,{a}\n{mjd:.8f},B,{b}"))


def test_channels_that_are_read_in_turn(read):
    text = "".join(f"{10 * k},{k % 2 + 1},{NS[k // 2, k % 2]}\n" for k in range(400))
    record, _ = read("time [s],channel,x_ns\n" + text)
    assert_allclose(record.select("2").readings[:, 0], NS[:, 1] * 1e-9)


@pytest.mark.parametrize(
    ("heading", "form"),
    [
        ("mjd,A", "{mjd:.8f},{a} ns"),
        ("mjd A", "{mjd:.8f} {us:.6f} µs"),
        ("mjd\tA [ns]", "{mjd:.8f}\t{sec:.5e}s"),
        ("mjd,A（ns）", "{mjd:.8f},{a}"),
        ("mjd,A", "{mjd:.8f},{a}\u00a0ns"),
        ("date,A", '{t},"{us:.6f}us"'),
    ],
)
def test_a_unit_in_each_cell(read, heading, form):
    assert_holds(read(rows(heading, form))[0])
    with pytest.raises(ts.InputError, match=r"line 3.*lacks the kind of unit"):
        read("mjd,A\n60000,1.5 ns\n60001,1.6\n60002,1.7 ns\n60003,1.8 ns\n")


@pytest.mark.parametrize("mark", [",", " "])
@pytest.mark.parametrize("unit", [" us", ""])
@pytest.mark.parametrize("before", ["", "{t};"])
def test_digits_in_groups(read, mark, unit, before):
    lines = rows("", before + "{us:.7f}" + unit).splitlines()
    cut = -4 - len(unit)
    text = "".join(f"{x[:cut]}{mark}{x[cut : cut + 3]}{mark}{x[cut + 3 :]}\n" for x in lines)
    assert_holds(read(text, dt=300, unit="us")[0], mjd=MJD * bool(before))


@pytest.mark.parametrize(
    ("row", "options", "first"),
    [
        ('"6000{k}","1.234,{k} ns"', {}, 1.234e-9),
        ("6000{k}.5;1.234,{k} ns", {}, 1.234e-9),
        ("6000{k},5;1.234,{k} ns", {}, 1234e-9),
        ("6000{k},5\t1.234,{k} ns", {}, 1234e-9),
        ("6000{k};1.234,{k} ns", {"decimal": "."}, 1.234e-9),
        ("6000{k};1.234,{k} ns", {"decimal": ","}, 1234e-9),
        ("6000{k};1.234,{k} ns", {}, None),
    ],
)
def test_a_comma_may_group_the_decimals_or_begin_them(read, row, options, first):
    text = "".join(row.format(k=k) + "\n" for k in range(6))
    if first is None:
        with pytest.raises(ts.InputError, match="may mark decimals, or group them"):
            read(text, **options)
    else:
        assert_allclose(read(text, **options)[0].readings[0, 0], first, rtol=1e-12)


@pytest.mark.parametrize(
    ("title", "row", "first"),
    [
        ("Export,,", "0.999,999,69{k} s", 0.999999690),
        ("Export,", "12.346,{k} us", 12.346e-6),
        ("Counter log, channel A, old rack", "0.999,999,69{k} s", 0.999999690),
    ],
)
def test_the_commas_of_a_title_do_not_split_a_reading(read, title, row, first):
    record, _ = read(f"{title}\n" + "".join(row.format(k=k) + "\n" for k in range(9)), dt=1)
    assert record.readings.shape == (9, 1)
    assert_allclose(record.readings[0, 0], first, rtol=1e-12)


def test_headings_keep_apart_what_could_be_groups_of_digits(read):
    rows = "".join(f"{k / 8:.3f},{100 + k},{k % 7} ns\n" for k in range(20))
    record, _ = read("time [s],A [ns],B\n" + rows)
    assert_allclose(record.readings[1], [101e-9, 1e-9])


def test_hertz_in_groups_keep_every_digit(read):
    text = "10.000,000,000,001 MHz\n9,999,999.999,997 Hz\n" * 2
    assert_allclose(read(text, dt=1, nominal=1e7)[0].readings[:3, 0], [0, 1e-13, -2e-13])


@pytest.mark.parametrize("heading", ["", "time [s],A\n"])
def test_a_time_and_a_reading_are_not_one_number(read, heading):
    record, _ = read(heading + "".join(f"{k / 8:.3f},{k % 7} ns\n" for k in range(50)))
    assert record.dt == 0.125 and record.readings[8, 0] == 1e-9


@pytest.mark.parametrize("empty", [0.5, 0.8])
@pytest.mark.parametrize("step", [1, 864])
def test_frequencies_in_bins_that_are_mostly_empty(read, empty, step):
    bins = np.flatnonzero(np.random.default_rng(0).random(600) > empty)
    text = "".join(f"{60400 + k * step / 86400:.9f} {1e-13 + k * 1e-16}\n" for k in bins)
    record, _ = read("mjd y\n" + text, frequency=True)
    assert record.dt == step and len(record.mjd) == np.ptp(bins) + 2


def test_the_three_cornered_mode(read):
    form = "{s}.250000{k:06} chA\n{s}.500000000000 chB\n{s}.250000000000 chC (int(A) + (B - A))"
    record, notes = read(rows("# TICC", form))
    assert record.names == ("chA", "chB") and "chC is the difference" in notes


def test_rtklib(read):
    form = "$POS,2309,{s}.000,5,1.0,2.0,3.0,0,0,0\n$CLK,2309,{s}.000,5,1,{a},0.000,0.000,0.000"
    record, _ = read({"roof_20240407.pos.stat": rows("", form)})
    assert_holds(record, mjd=60407)
    assert (record.names, record.reference) == (("roof",), "GPS time")
    with pytest.raises(ts.InputError, match="RTKLIB"):
        read(rows("", form.partition("\n")[0]))


@pytest.mark.parametrize("heading", ["", "   MJD       AO-REF    GPS-REF NS      DATE    COMMENTS"])
def test_tempo_is_refused_by_name(read, heading):
    with pytest.raises(ts.InputError, match="TEMPO"):
        read(rows(heading, "{mjd:9.2f}       0.000{us:12.3f} 3    {t:%d-%b-%y}"))


@pytest.mark.parametrize(
    ("names", "marks"),
    [
        (("GZAB_160.400", "GZAB_260.400"), ("AB_1", "AB_2")),
        (("north_60400.cctf", "south_60400.cctf"), ("north", "south")),
        (("rx1/60400.cctf", "rx2/60400.cctf"), ("rx1", "rx2")),
    ],
)
def test_two_receivers_with_one_header(cases, read, names, marks):
    texts = [(cases / "loggers" / f"GZXY0{k}60.400").read_text() for k in (1, 2)]
    record, _ = read(dict(zip(names, texts, strict=True)))
    assert [name.split()[-1] for name in record.names] == list(marks)
    assert_allclose(np.nanmean(record.readings @ [1, -1]), 7.44e-9, rtol=0.01)
    if "/" in names[0]:
        assert len(read(dict.fromkeys(names, texts[0]))[0].names) == 1


def test_the_search_for_uncertainties_is_linear(read, monkeypatch):
    calls, words = [], _companions._words
    monkeypatch.setattr(_companions, "_words", lambda heading: calls.append(0) or words(heading))
    read(",".join(["mjd", *(f"c{i}" for i in range(300))]) + "\n60000" + ",1e-9" * 300 + "\n")
    assert len(calls) < 10 * 300
