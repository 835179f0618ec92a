"""Every algorithm on public records: `python bench/real.py DATA [outside] [gps] [fit]`.

DATA holds gnss/ and gps-22-days/. docs/algorithms.md says what the tables are.
"""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import tsjax as ts
from tsjax.algorithms import REALISABLE, build, takes
from tsjax.runs import steadiest

STATIONS = ["ALGO", "WTZR", "KOUR", "KOKV", "HOB2", "CEBR", "HRAO", "ONSA", "NRC1", "MDVJ", "KHAJ"]
OCTAVES = 2 ** np.arange(9)


def row(name, values, digits=".2f"):
    print(f"| {name} | " + " | ".join(f"{value:{digits}}" for value in values) + " |", flush=True)


def scale(name, clocks, readings, dt, tv=None):
    settings = {"tv": tv if takes(name, "tv") else None}
    settings["reference"] = steadiest(clocks, dt) if name == "two-stage" else None
    return np.asarray(build(name, clocks, ts.Guard(), **settings)(readings, dt).phase)


def outside(data):
    """Allan deviations in units of 1e-15, against a clock outside the ensemble."""
    galileo, esa = ts.read(*data.glob("gnss/GRG*")).select("E*"), ts.read(*data.glob("gnss/esa*"))
    # Each record, what to take off its phase, the pieces to measure within, and the τ.
    cases = [
        (galileo, 0, 1, [30, 300, 3000]),
        (esa.select(*STATIONS), esa.select("AMC2").readings, 3, [300, 1200, 7200]),
    ]
    rows = {}
    for record, reference, pieces, taus in cases:
        clocks = ts.fit_clocks(record.readings, record.dt, names=record.names)
        phases = {"best single clock": record.readings}
        for name in REALISABLE:
            phases[name] = scale(name, clocks, record.readings, record.dt, 300.0)[:, None]
        for name, phase in phases.items():
            series = np.reshape(phase - reference, (pieces, -1, phase.shape[1])).swapaxes(0, 1)
            values = np.sqrt(np.mean(ts.oadev(series, record.dt, taus).value ** 2, axis=1))
            rows.setdefault(name, []).extend(np.nanmin(values, axis=1) * 1e15)
    for name, values in rows.items():
        row(name, values, ".3g")


def hat(readings, dt, taus):
    variance = np.asarray(ts.cornered_hat(ts.detrend(readings, 2), dt, taus).variance)
    return np.where(variance > 0, variance, np.nan)


def split_halves(readings, dt, names, octaves=9, fitted=slice(None), judged=slice(None)):
    """The deviation between the scales of the even and the odd clocks, over the best fixed one."""
    taus, halves = dt * OCTAVES[:octaves], (slice(0, None, 2), slice(1, None, 2))
    variance = hat(readings[judged], dt, taus)
    best = np.sqrt(sum(1 / np.nansum(1 / variance[:, half], axis=1) for half in halves))
    models = [ts.fit_clocks(readings[fitted, half], dt) for half in halves]
    ratios = {}
    for name in names:
        even, odd = (
            scale(name, m, readings[:, h], dt) for m, h in zip(models, halves, strict=True)
        )
        ratios[name] = (
            np.asarray(ts.oadev(ts.detrend((even - odd)[judged], 2), dt, taus).value) / best
        )
    return ratios


def gps(data):
    record = ts.read(*data.glob("gps-22-days/*"))
    readings, dt, middle = record.readings, record.dt, len(record.mjd) // 2
    for name, ratios in split_halves(readings, dt, REALISABLE).items():
        row(name, ratios)
    later = split_halves(readings, dt, ["minimax"], 8, slice(middle), slice(middle, None))
    row("minimax, fitted on days 1 to 11 and judged on the rest", later["minimax"])
    for week in range(3):
        days = readings[672 * week : 672 * (week + 1)]
        row(f"minimax, week {week + 1} alone", split_halves(days, dt, ["minimax"], 7)["minimax"])


def fit(data):
    """The r.m.s. factor between the fitted curves and the cornered hat, over the GPS clocks."""
    record = ts.read(*data.glob("gps-22-days/*"))
    taus = record.dt * np.array([*OCTAVES[:8], 192])
    variance = hat(record.readings, record.dt, taus)
    for name, options in {"all terms": {}, "without": {"flicker": False, "period": False}}.items():
        clocks = ts.fit_clocks(record.readings, record.dt, **options).replace(drift=None)
        logs = np.log(np.asarray(clocks.allan_variance(taus)) / variance) / 2
        row(name, np.exp(np.sqrt(np.nanmean(logs**2, axis=1))))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for table in sys.argv[2:] or ("outside", "gps", "fit"):
        print(f"\n{table}")
        {"outside": outside, "gps": gps, "fit": fit}[table](Path(sys.argv[1]))
