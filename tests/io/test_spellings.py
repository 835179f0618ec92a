"""One table, written in many ways, gives one record."""

import datetime
import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
START, MJD, DT = datetime.datetime(2024, 3, 28, 6), 60397.25, 1800
TIMES = {
    "MJD": lambda t, k: f"{MJD + k / 48:.7f}",
    "unix time": lambda t, k: f"{t.replace(tzinfo=datetime.UTC).timestamp():.0f}",
    "date": lambda t, k: f"{t}",
    "time": lambda t, k: f"{t + datetime.timedelta(hours=2):%Y-%m-%dT%H:%M:%S}+02:00",
    "Datum": lambda t, k: f"{t:%d.%m.%Y %H:%M}",
    "Timestamp": lambda t, k: f"{t:%m/%d/%Y %I:%M:%S %p}",
}
# From nanoseconds: the end of a heading, and the cell.
VALUES = [
    (" [ns]", "{:.3f}".format),
    ("_NS", "{:+.4f}".format),
    (" (µs)", lambda x: f"{x / 1e3:.6f}"),
    ("", lambda x: f"{x / 1e9:.9E}"),
    ("/s", lambda x: f"{x / 1e9:.9E}".replace("E", "D")),
    ("", "{:.3f}0 ns".format),
]


def spell(rng, nanoseconds):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    delimiter, time, missing = (
        pick(",", ";", "\t", " ", "   "),
        pick(*TIMES),
        pick("NaN", "#N/A", ""),
    )
    is_spaced = delimiter.isspace() and delimiter != "\t"
    mark, quoted = pick(".", ","), rng.random() < 0.3
    quoted |= (mark == delimiter) or (is_spaced and (time == "unix time" or not missing))
    styles, remark = (
        [pick(*VALUES), pick(*VALUES)],
        pick(None, "3 doors open", "pump off;\nsee log"),
    )

    def join(cells):
        cells = [f'"{c}"' if quoted or c == remark else c for c in cells]
        return delimiter.join(cells)

    lines = []
    for k, row in enumerate(nanoseconds):
        stamp = TIMES[time](START + datetime.timedelta(seconds=DT * k), k)
        cells = [stamp.replace(".", mark) if time == "MJD" else stamp]
        cells += [
            form(x).replace(".", mark) if x == x else missing
            for x, (_, form) in zip(row, styles, strict=True)
        ]
        lines.append(join(cells + [remark if k % 29 == 3 else ""] * bool(remark)))
    heading = join([time, "Zürich" + styles[0][0], "Cs2" + styles[1][0]] + ["note"] * bool(remark))
    lines = lines[:: pick(1, -1)]
    lines.insert(len(lines) * 3 // 4, pick("", "# restarted", heading))
    text = "\n".join(
        [pick("", "Clocks of 2024", "# made by a logger"), heading, *lines, pick("", "End")]
    )
    content = text.replace("\n", pick("\n", "\r\n")).encode(
        pick("utf-8", "utf-8-sig", "utf-16", "cp1252")
    )
    return pick(bytes, gzip.compress)(content)


@pytest.mark.parametrize(("epochs", "seeds"), [(40, range(150)), (40_000, range(150, 156))])
def test_every_spelling_gives_the_same_record(tmp_path, epochs, seeds):
    nanoseconds = (np.random.default_rng(0).normal(size=(epochs, 2)).cumsum(axis=0) + 0.5).round(3)
    nanoseconds[[0, epochs - 9], [1, 0]] = np.nan
    for seed in seeds:
        (tmp_path / f"{seed}.csv").write_bytes(spell(np.random.default_rng(seed), nanoseconds))
        record = ts.read(tmp_path / f"{seed}.csv")
        assert (record.names, record.dt) == (("Zürich", "Cs2"), DT), seed
        assert_allclose(record.mjd[0], MJD, rtol=0, atol=1e-7, err_msg=str(seed))
        assert_allclose(record.readings, nanoseconds / 1e9, rtol=1e-12, err_msg=str(seed))
