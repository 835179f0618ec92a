"""A small laboratory that the tests of runs share."""

import numpy as np
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles

DT, A_DAY = 6 * ts.HOUR, 4
TRUTH = ts.Clocks(
    [5e-26] * 5 + [6e-23] * 3,
    [1.5e-36] * 5 + [1e-38] * 3,
    drift=np.array([1, 3, 3, 30, -8, 0, 0, 0]) * 1e-21,
    frequency=np.array([2, -2, 1, 2, 1, 0, 0, 0]) * 1e-12,
    names=["H1", "H2", "H3", "H4", "H5", "Cs1", "Cs2", "Cs3"],
)
SOUND = oracles.simulate(0, TRUTH, 240 * A_DAY, DT)
MJD = 60000 + np.arange(len(SOUND)) / A_DAY


def days(readings, first, last=None, names=TRUTH.names):
    rows = slice(first * A_DAY, last and last * A_DAY)
    read = np.isfinite(readings[rows]).any(axis=0)
    return ts.Record(MJD[rows], tuple(np.array(names)[read].tolist()), readings[rows][:, read], DT)


def with_step(readings, clock, day, size, power=1):
    """Of phase, of frequency or of drift, by the `power` of time."""
    since = (MJD - 60000 - day) * ts.DAY
    stepped = readings.copy()
    stepped[:, TRUTH.names.index(clock)] += size * (since >= 0) * since**power / max(power, 1)
    return stepped


def assert_same(run, other):
    assert run.names == other.names
    ours, theirs = ([entry[:3] for entry in one.in_force] for one in (run, other))
    assert ours == theirs
    assert_allclose(run.phase, other.phase, rtol=0, atol=1e-14)
    assert_allclose(run.weights, other.weights, atol=1e-6)


def restarted(readings, clock, day, ns, ns_a_day, gap=0.0, names=TRUTH.names, mjd=MJD):
    """The clock is off for `gap` days, and comes back with another phase and another rate."""
    since, column = mjd - 60000 - day, names.index(clock)
    changed = readings.copy()
    changed[:, column] += 1e-9 * (since >= 0) * (ns + ns_a_day * since)
    changed[(since < 0) & (since >= -gap), column] = np.nan
    return changed


def write(path, record, unit="ns", stated=True):
    """As a comparator's table."""
    headings = [f"{name} [{unit}]" if stated else name for name in record.names]
    table = np.c_[record.mjd, record.readings * {"s": 1, "us": 1e6, "ns": 1e9, "ps": 1e12}[unit]]
    np.savetxt(path, table, delimiter=",", header=",".join(["mjd", *headings]))


def filed_steps(path):
    """By the columns of the BIPM's file: the date, the clock's code, ns, and ns a day."""
    lines = [line for line in path.read_text().splitlines() if line[5] == "."]
    return [(float(s[:8]), int(s[9:16]), float(s[17:26]), float(s[27:36])) for s in lines]
