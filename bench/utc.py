"""Steering to UTC: `python bench/utc.py [DATA]`. In the simulations, UTC is ideal time.

docs/steering.md says what the figures are, and docs/real-clocks.md what DATA holds.
"""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import tsjax as ts

DAY = ts.DAY
# The loop has four months to settle, and is then judged for two years.
SETTLED, DAYS, LINK = 120, 851, 0.3e-9
MJD = 60004.0 + np.arange(DAYS)


def maser():
    return ts.presets.laboratory().select("H1").replace(drift=None, drift_error=1e-20)


def laboratory(seed, fitted=None):
    """The run of a laboratory whose UTC(k) is any wandering clock; that, and H1, against UTC.

    `fitted` names an algorithm that is not told the true model.
    """
    clocks = ts.presets.laboratory()
    phase = np.asarray(ts.simulate(jax.random.key(seed), clocks, DAYS, DAY))
    utc_k = 2e-9 * np.random.default_rng(seed).normal(size=DAYS).cumsum()

    def record(rows):
        return ts.Record(MJD[rows], clocks.names, (phase - utc_k[:, None])[rows], DAY, "UTC(XY)")

    if fitted:
        run = ts.run_scale(record(slice(60)), algorithm=fitted).extend(record(slice(60, None)))
    else:
        design = {"algorithm": "minimax", "tau": DAY * 2.0 ** np.arange(8), "guard": False}
        run = ts.run_scale(record(slice(None)), clocks=clocks, **design)
    return run, utc_k, phase[:, 0]


def circular_t(utc_k, seed=0, link=LINK):
    """For every fifth day, 30 days late."""
    told = utc_k + link * np.random.default_rng([seed, 1]).normal(size=DAYS)
    return ts.Record(MJD[:-30:5], ("XY",), told[:-30:5, None], 5 * DAY, "UTC")


def rapid_utc(utc_k, seed=0):
    """For every day, a week late. UTCr stays within 0.7 ns r.m.s. of UTC, and wanders in weeks."""
    rng, apart = np.random.default_rng([seed, 2]), np.zeros(DAYS)
    for k in range(1, DAYS):
        apart[k] = 0.95 * apart[k - 1] + 0.7e-9 * np.sqrt(1 - 0.95**2) * rng.normal()
    told = utc_k + apart + LINK * rng.normal(size=DAYS)
    return ts.Record(MJD[:-7], ("XY",), told[:-7, None], DAY, "UTCr")


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def figures(labs, bulletins, fitted=None):
    """UTC(k) − UTC and its standard error; the real and the stated error of the prediction."""
    found = []
    for seed in range(labs):
        run, utc_k, free = laboratory(seed, fitted)
        told = [bulletin(utc_k, seed) for bulletin in bulletins]
        result = ts.steer_to_utc(
            run, *told, clock="H1", clocks=None if fitted else maser(), force=bool(fitted)
        )
        corrections = np.asarray(result.replay.corrections)
        steered = free + DAY * (corrections.cumsum() - corrections)
        missed = result.forecasts.phase - (run.phase + utc_k)
        found.append(
            [np.mean(x[SETTLED + 1 :] ** 2) for x in (steered, missed, result.forecasts.error)]
        )
    steered, real, stated = np.sqrt(np.mean(found, axis=0))
    return steered, np.std(found, axis=0)[0] / np.sqrt(labs) / (2 * steered), real, stated


def observatories(data):
    """The real and the stated error of the prediction, with the masers' reference for UTC."""
    for start, names in ((56400, None), (57900, None), (54000, ["AO", "GBT", "PKS", "WSRT"])):
        path, chosen = data / "observatories/masers.csv", {"since": start, "select": names}
        run = ts.run_scale(ts.read(path, until=start + 365, **chosen))
        run = run.extend(ts.read(path, until=start + 1090, **chosen))
        dates = np.arange(start + 4, run.mjd[-1] - 30, 5)
        told = ts.Record(dates, ("XY",), np.zeros((len(dates), 1)), 5 * DAY, "UTC")
        heaviest = run.names[run.weights.mean(axis=0).argmax()]
        found = ts.steer_to_utc(run, told, clock=heaviest, force=True).forecasts
        yield rms((found.phase - run.phase)[365:]), rms(found.error[365:])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for name, case in {
        "the true model, Circular T": (100, [circular_t]),
        "the true model, with rapid UTC": (100, [circular_t, rapid_utc]),
        "fitted, Circular T": (16, [circular_t], "learned"),
    }.items():
        print(name, "{:.2f} ± {:.2f} | {:.1f} | {:.1f}".format(*1e9 * np.array(figures(*case))))
    for errors in observatories(Path(sys.argv[1])) if sys.argv[1:] else ():
        print("observatories {:.0f} | {:.0f}".format(*1e9 * np.array(errors)))
