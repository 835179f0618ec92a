"""Tables as people save them."""

import bz2
import gzip
import re

import ncompress
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tsjax._base import limits

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CLEAN = "mjd,H1 [ns],Cs_ns\n60380,1.5,-20.25\n60381,2.5,\n60382,3.75,-1022.5\n60383,4,-23\n"
READINGS = np.array([[1.5, -20.25], [2.5, np.nan], [3.75, -1022.5], [4, -23]]) * 1e-9
LINES = CLEAN.splitlines()
SPACED = CLEAN.replace(",\n", ",NaN\n").replace(",", "   ")


def dated(pattern, text=CLEAN):
    """MJD 60380 is 11 March 2024."""
    return re.sub(r"6038(\d)", lambda m: pattern.format(11 + int(m[1])), text).replace(
        "mjd", "Date"
    )


VARIANTS = {
    "clean": CLEAN,
    "windows": b"\xef\xbb\xbf" + CLEAN.replace("\n", "\r\n").encode(),
    "old mac": CLEAN.replace("\n", "\r"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "gbk": ("氢钟比对数据\n" + CLEAN).encode("gbk"),
    "cp1252": ("Messung für März\n" + CLEAN).encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted": "\n".join(
        ",".join(f'"{c.replace(".", ",")}"' for c in line.split(",")) for line in LINES
    ),
    "thousands": CLEAN.replace("-1022.5", '"-1,022.5"'),
    "title and empty rows": "Clock data, 2024,,\n,,\n\n"
    + CLEAN.replace("\n60382", "\n\n,,\n60382")
    + ",,\n",
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "newest first": "\n".join([LINES[0], *LINES[:0:-1]]),
    "repeated row": CLEAN + LINES[2] + "\n",
    "heading twice": "\n".join([*LINES[:3], LINES[0], *LINES[3:]]),
    "spaces": SPACED,
    "savetxt": "# " + SPACED,
    "savetxt under a title": "Our three clocks\n# " + SPACED,
    "units row": CLEAN.replace("mjd,H1 [ns],Cs_ns", "time,H1,Cs\nMJD,ns,ns"),
    "pandas index": "\n".join(f"{i - 1 if i else ''},{line}" for i, line in enumerate(LINES)),
    "time last": "\n".join(",".join([*line.split(",")[1:], line.split(",")[0]]) for line in LINES),
    "unicode minus": CLEAN.replace("-", "−"),
    "full-width digits": CLEAN.replace("1.5", "１．５"),
    "remarks": "\n".join(f"{line},{'checked' if i else 'note'}" for i, line in enumerate(LINES)),
    "dated title": "2024-03-11 comparison\n" + SPACED,
    "fortran": CLEAN.replace("3.75", "0.375D+01"),
    "date and time": dated("2024-03-{} 00:00:00", SPACED).replace("Date", "Date Time"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "compress": ncompress.compress(CLEAN.encode()),
}
VARIANTS |= {
    f"missing {m}": CLEAN.replace(",\n", f",{m}\n")
    for m in ("NA", "#N/A", "#DIV/0!", "null", "-", "-9999")
}
VARIANTS |= {
    pattern: dated(pattern)
    for pattern in (
        *(
            "2024-03-{}",
            "2024-03-{}T01:00:00+01:00",
            "2024/3/{}",
            "{}/03/2024",
            "3/{}/2024 12:00 AM",
        ),
        *("{}.03.2024", "{}-Mar-2024", '"March {}, 2024"', "202403{}", "2024年3月{}日"),
    )
}


@pytest.fixture
def read(tmp_path):
    def read(*contents, **options):
        paths = [tmp_path / f"file{i}.txt" for i in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return ts.read(*paths, **options)

    return read


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_reads_as_the_clean_file(read, variant):
    record = read(VARIANTS[variant])
    assert (record.names, record.dt, record.mjd.tolist()) == (
        ("H1", "Cs"),
        86400,
        [60380, 60381, 60382, 60383],
    )
    assert_allclose(record.readings, READINGS, rtol=1e-15)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,A\n03/04/2024,1\n04/04/2024,2\n", "'03/04/2024'.*`date_order`"),
        ('mjd,A\n60000,"1,234"\n60001,"2,345"\n', "'1,234'.*`decimal"),
        (CLEAN.replace("3.75", "3.7x"), "line 4.*'3.7x'"),
        (CLEAN.replace("1.5", "1.5x"), "1.5x"),
        (dated("2024-03-{}").replace("1.5", "about 1.5"), "line 2.*'about 1.5'"),
        (CLEAN.replace("60380", "inf"), "line 2.*infinite"),
        ("mjd,A,flag\nNaN,1.5,OK\n60001,1.6,OK\n", "line 2.*time is missing"),
        ("1.5\n1.6\nGATE TIME 1 s\n1.7\n", "line 3.*GATE"),
        ("date,A\n45362,1\n45363,2\n", "time_unit='mjd'"),
        (CLEAN.replace("3.75", "inf"), "line 4.*infinite"),
        (CLEAN.replace("60382", ""), "line 4.*time is missing"),
        (CLEAN.replace("[ns]", "[furlong]"), "'furlong'"),
        (CLEAN.replace("Cs_ns", "H1"), "more than one column is called 'H1'"),
        (CLEAN + "60381,9,9\n", "two different readings of H1 at MJD 60381"),
        (CLEAN + "60384,1,2,3\n", "line 6.*more cells"),
        (SPACED.replace("NaN", ""), "line 3.*2 cells of 3"),
        ("mjd,A\n60000,1.5e-9\n60001,1.6e-9\n60002,1.7", "middle of a number"),
        ("A,B\n1e-9,2e-9\n3e-9,1e-9\n2e-9,2e-9\n", "`dt`"),
        ("t [s],f [Hz]\n0,10000000.1\n1,10000000.2\n", "`nominal`"),
        (
            "date,A\n2024-01-01 00:00:00,1\n2024-01-01 00:00:30,1\n2042-01-01 "
            "00:01:00,1\n2024-01-01 00:01:30,1\n",
            "jump.*2042",
        ),
        ("Dear colleague,\nhere is no data.\n", "no readings in a known format"),
        ("", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (b"PK\x03\x04", "workbook"),
        (gzip.compress(CLEAN.encode())[:-12], "cut short"),
        (gzip.compress(b"1" * 3_000_000), "line is longer"),
        (ncompress.compress(b"1" * 3_000_000), "line is longer"),
        ("mjd," + ",".join(f"c{i}" for i in range(5001)) + "\n60000" + ",1" * 5001, "more clocks"),
    ],
    ids=lambda value: repr(value)[:30] if isinstance(value, str) else "bytes",
)
def test_a_doubtful_file_is_refused_by_name(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("limit", "message"), [("BYTES", "limit of 7 bytes"), ("CELLS", "limit of 7 readings")]
)
def test_limits(read, monkeypatch, limit, message):
    monkeypatch.setattr(limits, limit, 7)
    with pytest.raises(ValueError, match=message):
        read(gzip.compress(CLEAN.encode()))


def test_options_settle_what_is_ambiguous(read):
    text = "date,A\n03/04/2024,1\n04/04/2024,2\n"
    assert read(text, date_order="dmy").dt == 86400
    assert read(text, date_order="mdy").dt == 31 * 86400
    assert read('mjd,A\n60000,"1,234"\n', decimal=".", unit="ms").readings[0, 0] == 1.234
    assert_allclose(
        read("1,5e-9\n1,25e-9\n2,5e-9\n", dt=10).readings[:, 0], [1.5e-9, 1.25e-9, 2.5e-9]
    )


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("氢钟一", "gbk"),
        ("铯1", "gbk"),
        ("Цезий", "cp1251"),
        ("水素メーザー", "cp932"),
        ("Łódź", "cp1250"),
    ],
)
def test_a_name_in_another_code_page_is_not_guessed(read, name, encoding):
    content = f"mjd,{name},B\n60000,1,2\n".encode(encoding)
    with pytest.raises(ts.InputError, match="give its `encoding`"):
        read(content)
    assert read(content, encoding=encoding).names == (name, "B")
    assert read(f"{name}\n{CLEAN}".encode(encoding)).names == ("H1", "Cs")


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16", "utf-32"])
def test_western_names(read, encoding):
    names = ("Größe", "Comparação", "Määrä", "Écart créé", "Maser à hydrogène", "Cs n°2", "Å")
    assert read(f"mjd,{','.join(names)}\n60000{',1' * 7}\n".encode(encoding)).names == names


def test_a_cut_file_with_no_checksum(read):
    whole = ncompress.compress(
        (CLEAN + "".join(f"{60384 + k},{k}.125,1.75\n" for k in range(99))).encode()
    )
    for size in range(len(whole) - 60, len(whole)):
        try:
            assert np.all(read(whole[:size]).readings[4:, 1] == 1.75e-9)
        except ts.InputError as error:
            assert "cut short" in str(error)


def test_a_unit_beside_a_name_that_looks_like_one(read):
    record = read("mjd,Zürich [µs],UTC(MS)\n60000,1,2\n".encode("cp1252"))
    assert (record.names, record.readings.tolist()) == (("Zürich", "UTC(MS)"), [[1e-6, 2]])


def test_rounded_dates_give_the_round_interval(read):
    rows = [k for k in range(3000) if not 1000 < k < 2000]
    record = read("mjd,A\n" + "".join(f"{60000 + k * 30 / 86400:.5f},{k}\n" for k in rows))
    assert record.dt == 30
    assert np.flatnonzero(np.isfinite(record.readings)).tolist() == rows


def test_files_join_by_time_and_name_at_different_rates(read):
    fast = "t [s],A\n" + "".join(f"{t},{t}\n" for t in range(0, 121, 30))
    record = read("t [s],B,A\n180,2,180\n240,3,240\n", fast, "t [s],B\n0,1\n")
    assert (record.names, record.dt) == (("B", "A"), 30)
    assert_allclose(record.readings[:, 1], [0, 30, 60, 90, 120, np.nan, 180, np.nan, 240])
    slow = record.select("B")
    assert slow.dt == 60
    assert_allclose(slow.readings[:, 0], [1, np.nan, np.nan, 2, 3])
    with pytest.raises(ValueError, match=r"No clock matches 'E\*'"):
        record.select("E*")


def test_an_imposed_grid_says_what_it_leaves_out(read):
    with pytest.warns(UserWarning, match="1 readings are left out"):
        record = read("t [s],A\n0,1\n10,2\n13,9\n20,3\n", dt=10)
    assert record.readings[:, 0].tolist() == [1, 2, 3]


def test_frequencies_keep_every_digit(read):
    record = read(
        "10000000.000000000001\n10000000.000000000003\n", dt=2, frequency=True, nominal=1e7
    )
    assert_allclose(record.readings[:, 0], [0, 2e-19, 8e-19], rtol=1e-12)
    stable32 = read("Type: Frequency\nTau: 10\nMultiplier: 1e-12\n# Header End\n1\n3\n")
    assert_allclose(stable32.readings[:, 0], [0, 1e-11, 4e-11])


def test_a_column_may_keep_its_own_decimal_mark(tmp_path):
    (path := tmp_path / "a.csv").write_text("mjd;A;B\n60000,0;1.5e-9;1.234\n60000,5;2.5e-9;2.345\n")
    assert ts.read(path).readings.tolist() == [[1.5e-9, 1234], [2.5e-9, 2345]]
    path.write_text("mjd;A\n60000,0;1.5\n60000,5;2,345\n")
    with pytest.raises(ValueError, match=r"'1\.5' is not a number"):
        ts.read(path)
