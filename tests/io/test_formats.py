import gzip
import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tsjax as ts

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RINEX = (
    f"{'     3.00           C':60}RINEX VERSION / TYPE\n"
    f"{'AR FAKE 2021  1  1  0  0  0.000000  1    0.1E-03':60}COMMENT\n"
    f"{'END OF HEADER':60}COMMENT\n"
    f"{'MAST':60}ANALYSIS CLK REF\n"
    f"{'':60}END OF HEADER\n"
    "AR labo 2021  1  1  0  0  0.000000  4   -.125000000000D-03  0.1E-10\n"
    "    0.1E-12  0.1E-13\n"
    "AS G07  2021  1  1  0  0  0.000000  1    2.500000000000e-04\n"
    "AS G07  2021  1  1  0  0 30.000000  1    2.600000000000e-04\n"
    "AS G07  2021  1  1  0  1  0.000000  1    2.700000000000e-04\n"
    "AR LABO 2021  1  1  0  1  0.000000  2   -0.135000000000E-03  0.1E-10\n"
)
SP3 = (
    "#aP2021  1  1  0  0  0.00000000       2\n## 2138\n"
    "*  2021  1  1  0  0  0.00000000\n"
    f"{'P  7':46}    250.000001\n{'P 12':46} 999999.999999\n"
    "*  2021  1  1  0 15  0.00000000\n"
    f"{'P  7':46}    260.000000{'P':>16}\n{'P 12':46}     -1.500000\nEOF\n"
)
BULLETIN = (
    "       MJD                   {}    {}     uA\n"
    "Laboratory k        [UTC-UTC(k)]/ns\n"
    "AAA  (Here)              {:>9}{:>9}    0.4 (1)\n"
    "BB   (There)                     -     -7.0    0.4\n"
)
CIRCULAR_T = BULLETIN.format(59004, 59009, 1.5, 2.5) + BULLETIN.format(59009, 59014, 2.6, "")
TEMPO2 = "# UTC(X) UTC(GPS)\n# note\n" + "".join(
    f"{50000.5 + k} {v} 0.1 GPS # remark\n"
    for k, v in enumerate([0, 0, 5.0e-6, 5.1e-6, 0, 5.2e-6, 5.3e-6])
)
TABLE = (
    "date;A [ns];B [ns]\n2024-01-01 00:00;1,5;2\n2024-01-01 01:00;1,6;NA\n2024-01-01 02:00;1,7;3\n"
)
TOML = """format = 1
[[clock]]
name = "H1"
wfm = 5e-25
rwfm = 3e-35
[[clock]]
name = "Cs"
adev = { "1d" = 2.4e-14, "10d" = 7.5e-15, "100d" = 2.9e-15 }
"""
NAN = np.nan


def saved(folder, text, name="file"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


@pytest.mark.parametrize(
    ("text", "names", "start", "dt", "readings"),
    [
        (
            RINEX,
            ("LABO", "G07"),
            59215,
            30,
            [[-1.25e-4, 2.5e-4], [NAN, 2.6e-4], [-1.35e-4, 2.7e-4]],
        ),
        (SP3, ("G07", "G12"), 59215, 900, [[250.000001e-6, NAN], [NAN, -1.5e-6]]),
        (CIRCULAR_T, ("AAA", "BB"), 59004, 432000, [[-1.5e-9, NAN], [-2.6e-9, 7e-9], [NAN, 7e-9]]),
        (
            TEMPO2,
            ("UTC(X)",),
            50000.5,
            86400,
            -np.c_[[NAN, NAN, 5e-6, 5.1e-6, NAN, 5.2e-6, 5.3e-6]],
        ),
    ],
    ids=["rinex", "sp3", "circular t", "tempo2"],
)
def test_each_format_gives_clock_minus_reference_in_seconds(
    tmp_path, text, names, start, dt, readings
):
    record = ts.read(saved(tmp_path, text))
    assert (record.names, record.mjd[0], record.dt) == (names, start, dt)
    assert_allclose(record.readings, readings, rtol=1e-15)


def test_refusals(tmp_path):
    for text, message in [
        (RINEX.replace("  C    ", "  O    ", 1), "not of clocks"),
        (RINEX[:-15], "line 11.*cut short"),
        (RINEX.replace("2021  1  1  0  0 30", "2021 13  1  0  0 30"), "line 9"),
        (RINEX.replace("2021  1  1  0  0 30", "2012  1  1  0  0 30"), "dates jump"),
    ]:
        with pytest.raises(ValueError, match=message):
            ts.read(saved(tmp_path, text))
    with pytest.raises(ValueError, match=r"against MAST and .* against ELSE"):
        ts.read(saved(tmp_path, RINEX), saved(tmp_path, RINEX.replace("MAST", "ELSE"), "other"))


@settings(
    max_examples=600, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)
@given(st.sampled_from([RINEX, SP3, CIRCULAR_T, TEMPO2, TABLE, TOML]), st.data())
def test_a_damaged_file_ends_in_a_record_or_a_clear_error(tmp_path, text, data):
    lines = text.encode().splitlines(keepends=True)
    content = b"".join(data.draw(st.permutations(lines)) if data.draw(st.booleans()) else lines)
    for _ in range(data.draw(st.integers(0, 3))):
        at, length = (
            data.draw(st.integers(0, len(content))),
            data.draw(st.sampled_from([0, 1, 9, 999])),
        )
        junk = data.draw(
            st.binary(max_size=2) | st.text('0123456789.,;-e \n"#', max_size=4).map(str.encode)
        )
        content = content[:at] + junk + content[at + length :]
    try:
        found = (ts.read_clocks if text == TOML else ts.read)(saved(tmp_path, content))
    except ValueError as error:
        assert re.match("Cannot read|The |There |[\\d,]+ epochs", str(error))
        assert not re.search("unpack|sequence|zero-size|an array with|zip\\(", str(error))
    else:
        assert text == TOML or found.readings.shape == (len(found.mjd), len(found.names))


def values_in(path):
    """Counted from the text, by other means than the readers'."""
    content = path.read_bytes()
    text = (gzip.decompress(content) if path.suffix == ".gz" else content).decode()
    if path.parent.name == "sp3":
        return len(re.findall(r"^P.{45}(?! 999999)(?!.{29}P)", text, re.M))
    if path.parent.name == "tempo2":
        return len(re.findall(r"^ *\d", text, re.M))
    return len(
        {
            tuple(line.split()[:8])
            for line in re.findall(r"^A[RS] .*", text.split("END OF HEADER")[-1], re.M)
        }
    )


@pytest.mark.parametrize("folder", ["gnss", "rinex-samples", "sp3", "tempo2"])
def test_every_public_file_is_read_whole(data, folder, recwarn):
    for path in (data / folder).iterdir():
        if path.name == "example3.txt":
            with pytest.raises(ValueError, match="no clock readings"):
                ts.read(path)
            continue
        recwarn.clear()
        found = np.isfinite(ts.read(path).readings).sum()
        placeholders = re.findall(r"(\d+) zeros", " ".join(str(w.message) for w in recwarn))
        assert found + sum(map(int, placeholders)) == values_in(path), path.name


def test_circular_t(data):
    record = ts.read(data / "circular-t" / "CircularT.txt")
    assert (*record.readings.shape, np.isfinite(record.readings).sum()) == (975, 98, 73239)


def test_clocks_toml(tmp_path):
    clocks = ts.read_clocks(saved(tmp_path, TOML.replace("\n", "\r\n").encode("utf-16")))
    assert clocks.wfm[0] == 5e-25
    with pytest.raises(ts.InputError, match="as UTF-8"):
        ts.read_clocks(saved(tmp_path, TOML.replace("Cs", "铯钟").encode("gbk")))
    assert_allclose(np.sqrt(clocks.allan_variance(10 * ts.DAY))[1], 7.5e-15, rtol=0.03)
    odd = clocks.replace(names=['a "b"\\\n[[clock]]', "铯"], frequency=[1 / 3e13, 0])
    ts.write_clocks(tmp_path / "again", odd)
    again = ts.read_clocks(tmp_path / "again")
    assert (again.names, again.frequency.tolist(), again.rwfm.tolist()) == (
        odd.names,
        odd.frequency.tolist(),
        odd.rwfm.tolist(),
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rwfm", "rwmf", "'H1'.*Did you mean 'rwfm'"),
        ("5e-25", "-5e-25", "'H1'.*'wfm'"),
        ("5e-25", "true", "one number"),
        ("format = 1", "format = 4", "Upgrade"),
        ('"1d"', '"1 week"', "duration"),
        ('"Cs"', '"H1"', "distinct"),
    ],
)
def test_a_wrong_clocks_toml_is_refused(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        ts.read_clocks(saved(tmp_path, TOML.replace(old, new)))
