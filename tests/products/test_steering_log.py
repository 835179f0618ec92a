"""A log that does not suit the readings is refused, and so is a row too many."""

import concurrent.futures
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DAY
from tests.products.test_daily_job import table
from tsjax.io import Applied, ReadOptions, append_correction, read_applied
from tsjax.products._corrections import History, remove_corrections

DT = 6 * ts.HOUR
MASER = ts.Clocks([5e-26], 1.5e-36, frequency=2e-13, names=["H1"])
STEER = ["steer", "H1.csv", "--time-constant", "3d", "--clocks", "H1.toml", "--json"]


def steered(seed, days, start=20, rate=2e-13, offset=0.0):
    """A plain daily loop from the day `start`: the free clock, the output, and the log."""
    free = (
        offset
        + oracles.simulate(seed, MASER.replace(frequency=rate), 4 * (start + days) + 1, DT)[:, 0]
    )
    output, log, correction = free.copy(), [], 0.0
    for k in range(4 * start, len(free) - 1, 4):
        correction -= (0.08 * output[k] + 0.49 * (output[k] - output[k - 4])) / DAY
        log.append((60000 + k / 4, correction))
        output[k:] = output[k] + free[k:] - free[k] + correction * DT * np.arange(len(free) - k)
    return free, output, np.array(log)


@pytest.mark.parametrize("days", [1, 3, 10, 100])
@pytest.mark.parametrize(("rate", "offset"), [(2e-13, 0), (0, 2e-7), (1e-14, -2e-8)])
def test_the_readings_tell_which_table_it_is(days, rate, offset):
    for seed in range(3):
        free, output, log = steered(seed, days, rate=rate, offset=offset)
        rows, mjd = Applied(log[:, 0] * DAY, log[:, 1]), 60000 + np.arange(len(free)) / 4

        def take(readings, logged, rows=rows, mjd=mjd):
            record = ts.Record(mjd, ("H1",), readings[:, None], DT)
            return remove_corrections(record, History(Path("set.csv"), logged, rows)).readings[:, 0]

        assert_allclose([take(free, True), take(output, False)], [free, free], atol=1e-14)
        # In its first days the last loop corrects by no more than the noise, so nothing shows.
        if days > 10 or rate != 1e-14:
            with pytest.raises(ts.InputError, match="as `applied`, not as `log`"):
                take(output, True)
            with pytest.raises(ts.InputError, match="as `log`, not as `applied`"):
                take(free, False)


def test_the_command_refuses_a_log_of_the_steered_output(tsjax):
    _, output, log = steered(0, 60)
    ts.write_clocks("H1.toml", MASER)
    table("set.csv", *log.T, ["correction"])
    # The readings may begin when the loop has long settled.
    for first in (0, 240):
        table("H1.csv", 60000 + np.arange(first, len(output)) / 4, output[first:], ["H1"])
        status, _, errors = tsjax(*STEER, "--log", "set.csv")
        assert status == 2 and "--applied" in errors
        found = json.loads(tsjax(*STEER, "--applied", "set.csv")[1])
        assert abs(found["correction"] + 2e-13) < 1e-14


def test_a_dead_channel_gets_no_second_row(tsjax):
    readings = np.column_stack([steered(seed, 0)[0] for seed in (0, 1)])
    readings[-4:, 0] = np.nan
    ts.write_clocks("H1.toml", MASER)
    for rows, expected in ((slice(-4), 0), (slice(None), 2)):
        table("H1.csv", (60000 + np.arange(81) / 4)[rows], readings[rows], ["H1", "H2"])
        status, _, errors = tsjax(*STEER, "--select", "H1", "--log", "set.csv", "--append")
        assert status == expected
    assert (
        "no reading since MJD 60019" in errors and len(Path("set.csv").read_text().split("\n")) == 3
    )


def test_of_many_appends_at_once_one_holds(tmp_path):
    path = tmp_path / "set.csv"
    path.write_text("mjd,correction\n60000,1e-14\n")
    rows = read_applied(path, ReadOptions())
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        tries = [
            pool.submit(append_correction, path, rows, "H1", 60001, k * 1e-14) for k in range(8)
        ]
    (winner,) = [k for k, attempt in enumerate(tries) if attempt.exception() is None]
    assert sum(isinstance(attempt.exception(), ts.InputError) for attempt in tries) == 7
    after = read_applied(path, ReadOptions())
    assert after.clock == "H1" and after.correction.tolist() == [1e-14, winner * 1e-14]


@pytest.mark.parametrize("clock", ["H1", 'H "é"; 1,2'])
@pytest.mark.parametrize(
    "text",
    [
        "mjd;correction\r\n60000,5;-1,5E-14\r\n",
        "mjd\tcorrection\n60000.5\t-1.5e-14",
        "mjd,correction\r60000.5,-1.5e-14\r",
    ],
)
def test_a_log_that_a_spreadsheet_has_saved_goes_on(tmp_path, text, clock):
    (path := tmp_path / "set.csv").write_bytes(text.encode())
    for mjd in (60001.5, 60002.5):
        append_correction(path, read_applied(path, ReadOptions()), clock, mjd, -2.5e-14)
    after = read_applied(path, ReadOptions())
    assert after.clock == clock and (after.time / DAY).tolist() == [60000.5, 60001.5, 60002.5]
    assert after.correction.tolist() == [-1.5e-14, -2.5e-14, -2.5e-14]
