"""Runs of years, as operated: `python bench/years.py DATA [TABLE...] [NETWORK.npz...]`.

docs/real-clocks.md says what DATA holds, and what the tables are. A network is judged too.
"""

import collections
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from real import against_reference, row

import tsjax as ts

DAILY, BULLETINS = ts.DAY * 4.0 ** np.arange(5), 5 * ts.DAY * 4.0 ** np.arange(4)
LABORATORIES = "AUS BIM DTAG HKO IFAG INPL INTI LT MSL NAO NIMB NIS NMLS ONBA SCL SIQ SMU UME"


class Case(NamedTuple):
    name: str
    record: ts.Record
    # The epochs of the first fit, and the averaging times that are judged.
    first: int
    taus: np.ndarray


def part(record, rows):
    return ts.Record(record.mjd[rows], record.names, record.readings[rows], record.dt)


def read_in(record):
    counts = np.isfinite(record.readings).sum(axis=0)
    return record.select(*np.array(record.names)[counts > 10].tolist())


def masers(data, name, start, end, *names):
    whole = ts.read(data / "observatories/masers.csv")
    record = part(whole, (whole.mjd >= start) & (whole.mjd <= end)).select(*names or whole.names)
    return Case(name, read_in(record), 365, DAILY)


def laboratories(data, name, names, start=0):
    record = ts.read(data / "circular-t/CircularT.txt").select(*names.split())
    return Case(name, read_in(part(record, record.mjd >= start)), 146, BULLETINS)


class Heeding(ts.Learned):
    """Its guard keeps out the faults that it names, as that of the other algorithms does."""

    heeds_guard = True


def variants_for(record, every):
    networks = [name for name in sys.argv[2:] if name.endswith(".npz")]
    variants = {"learned": "learned", "minimax": "minimax"}
    if every:
        guard = ts.Guard(memory=max(30 * ts.DAY, 64 * record.dt))
        variants["untrained"] = {"network": ts.Network(jax.random.key(0))}
        variants["the guard acts"] = partial(Heeding, guard=guard)
    return variants | {Path(name).stem: {"network": ts.load_network(name)} for name in networks}


def judge(cases, every=False):
    """Each scale's Allan deviation after the first fit over the yardstick's, and their means."""
    ratios = collections.defaultdict(list)
    for label, record, first, taus in cases:
        variants = variants_for(record, every)
        values, _ = against_reference(record, variants, first=first * record.dt, taus=taus)
        row(f"{label}: yardstick, 1e-15", values["yardstick"], ".1f")
        for name in variants:
            ratios[name].append(values[name] / values["yardstick"])
            row(f"{label}: {name}", ratios[name][-1])
    print("\ngeometric mean over all τ, at the longest, and the worst figure")
    for name, found in ratios.items():
        every, longest = np.concatenate(found), [one[-1] for one in found]
        row(name, [np.exp(np.log(every).mean()), np.exp(np.log(longest).mean()), every.max()])
    print("\ngeometric mean on each record")
    for name, found in ratios.items():
        row(name, [np.exp(np.log(one).mean()) for one in found])


def judged_cases(data):
    yield masers(data, "A", 56400, 59078)
    yield masers(data, "B", 53500, 57200, "AO", "GBT", "PKS", "WSRT")
    yield laboratories(data, "C", LABORATORIES)


def records(data):
    judge(judged_cases(data), every=True)


def others(data):
    """Choices of clocks and years that nothing was developed on."""
    cases = [
        masers(data, "AO, GBT, PKS from 53500", 53500, 59078, "AO", "GBT", "PKS"),
        masers(data, "all from 57300", 57300, 59078),
        masers(data, "five from 55700", 55700, 57600, "AO", "GBT", "WSRT", "EFFIX", "SRT"),
        laboratories(data, "eight laboratories", "CH IT NICT NIM NTSC ORB ROA TL"),
        laboratories(data, "nine laboratories", "AOS APL CNMP JATC NIMT NMIJ SMD UA ZA"),
    ]
    judge(cases)


def ageing_laboratory(seed, years=6):
    """Four masers whose drifts relax and that are retuned three times, and six caesiums."""
    dt, epochs = 6 * ts.HOUR, round(years * 1461)
    levels = np.repeat([[5e-26, 1.5e-36, 2.5e-31, 2e-12], [6e-23, 1e-38, 2.5e-29, 0]], [4, 6], 0).T
    truth = ts.Clocks(*levels[:2], ffm=levels[2], frequency=levels[3])
    readings = np.array(ts.simulate(jax.random.key(seed), truth, epochs, dt))
    random, time = np.random.default_rng(seed), dt * np.arange(epochs)
    for column in readings.T[:4]:
        drift = random.normal(0, 2e-21) + random.normal(0, 1e-20) * np.exp(-time / (400 * ts.DAY))
        retunes = (time[:, None] > random.uniform(0, time[-1], 3)) @ random.normal(0, 1e-13, 3)
        column += dt * np.cumsum(dt * np.cumsum(drift) + retunes)
    return ts.Record(60000 + time / ts.DAY, truth.names, readings, dt)


def ageing(_, seeds=range(2026, 2030)):
    """As operated after 60 days: Allan deviations at 1, 30 and 180 days, in 1e-15."""
    taus, variances = ts.DAY * np.array([1, 30, 180]), {}
    for record in map(ageing_laboratory, seeds):
        variants = variants_for(record, every=False) | {"one-state": "one-state"}
        values, _ = against_reference(record, variants, first=60 * ts.DAY, taus=taus)
        mean = record.readings[240:, 4:].mean(axis=1)
        values["the caesiums' plain mean"] = 1e15 * ts.oadev(mean, record.dt, taus).value
        for name, value in values.items():
            variances.setdefault(name, []).append(value**2)
    for name, found in variances.items():
        row(name, np.sqrt(np.mean(found, axis=0)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    tables = {table.__name__: table for table in (records, others, ageing)}
    for table in [name for name in sys.argv[2:] if not name.endswith(".npz")] or tables:
        print(f"\n{table}")
        tables[table](Path(sys.argv[1]))
