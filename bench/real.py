"""Every algorithm on public records: `python bench/real.py DATA [TABLE...]`.

docs/real-clocks.md says what DATA holds, and what the tables are. `figures` draws that page's.
"""

import dataclasses
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy.stats import gmean

import tsjax as ts
from tsjax import plot
from tsjax.algorithms import REALISABLE

STATIONS = ["ALGO", "WTZR", "KOUR", "KOKV", "HOB2", "CEBR", "HRAO", "ONSA", "NRC1", "MDVJ", "KHAJ"]
FIGURES = Path(__file__).parents[1] / "docs/figures"
OCTAVES = 2 ** np.arange(9)
OPERATED = ["one-state", "kred", "at1", "minimax", "learned"]


def row(name, values, digits=".2f"):
    print(f"| {name} | " + " | ".join(f"{value:{digits}}" for value in values) + " |", flush=True)


def against_reference(record, algorithms, **options):
    """Each scale's Allan deviation, in 1e-15; and the comparison."""
    found = ts.compare(record, algorithms, splits=0, horizons=[], **options)
    scales = found.scales.items()
    return {name: 1e15 * one.against_reference.deviation.value for name, one in scales}, found


def laboratory(data):
    """As operated after 40 days, with the offset on the last day in ns."""
    record = ts.read(data / "laboratory/ensemble.csv", unit="ns")
    options = {"first": 40 * ts.DAY, "taus": ts.DAY * np.array([0.25, 4, 32]), "align": "reference"}
    values, found = against_reference(record, OPERATED, **options)
    for name in OPERATED:
        row(name, [*values[name], 1e9 * found.scales[name].phase[-1]])
    for side in ("lower", "upper"):
        row(
            f"minimax, {side} bound",
            1e15 * getattr(found.scales["minimax"].against_reference.deviation, side),
        )
    row("yardstick", values["yardstick"])
    mean = np.mean(record.select("Cs*").readings[found.first :], axis=1)
    row("the caesiums' plain mean", 1e15 * ts.oadev(mean, record.dt, found.tau).value)


def simulated(_):
    """Eight simulated laboratories of 400 days, as operated after 40."""
    drifts, dt = np.array([1, 3, 3, 30] + [0] * 6) * 1e-21, 6 * ts.HOUR
    levels = np.repeat([[5e-26, 1.5e-36, 2.5e-31, 2e-12], [6e-23, 1e-38, 2.5e-29, 0]], [4, 6], 0).T
    truth, names = (
        ts.Clocks(*levels[:2], ffm=levels[2], frequency=levels[3], drift=drifts),
        ["one-state", "minimax", "learned"],
    )
    options, runs = {"first": 40 * ts.DAY, "taus": dt * np.array([1, 16, 128])}, []
    for seed in range(8):
        readings = np.asarray(ts.simulate(jax.random.key(seed), truth, 1600, dt))
        record = ts.Record(60000 + np.arange(1600) / 4, truth.names, readings, dt)
        runs.append(against_reference(record, names, **options)[0])
    for name in names:
        row(name, np.sqrt(np.mean([run[name] ** 2 for run in runs], axis=0)))


def outside(data):
    """Galileo's clocks against a maser; and stations against another, within days."""
    galileo, esa = ts.read(*data.glob("gnss/GRG*")).select("E*"), ts.read(*data.glob("gnss/esa*"))
    stations = dataclasses.replace(
        esa.select(*STATIONS),
        readings=esa.select(*STATIONS).readings - esa.select("AMC2").readings,
        reference_changes=tuple(np.unique(np.floor(esa.mjd))[1:]),
    )
    cases = (galileo, [30, 300, 3000]), (stations, [300, 1200, 7200])
    names = ["one-state", "two-stage", "kred", "at1", "smoother", "minimax", "learned"]
    found = [against_reference(record, names, taus=taus)[0] for record, taus in cases]
    for name in found[0]:
        row(name, np.concatenate([values[name] for values in found]), ".3g")


def in_halves(data, algorithms, splits=None):
    """The GPS clocks' halves over the best fixed weights, less a parabola, for each split."""
    record = ts.read(*data.glob("gps-22-days/*"))
    options = {"first": 7 * ts.DAY, "taus": record.dt * OCTAVES, "detrend": True, "horizons": []}
    found = ts.compare(record, algorithms, splits=splits or [record.names[::2]], **options)
    return {name: one.by_split / found.best_fixed for name, one in found.scales.items()}


def gps(data):
    for name, (ratios,) in in_halves(data, REALISABLE).items():
        row(name, ratios)


def gps_splits(data):
    for name, ratios in in_halves(data, ["learned", "minimax"], splits=6).items():
        row(f"{name}, geometric mean", np.exp(np.log(ratios).mean(axis=0)))
        row(
            f"{name}: over all τ, least, greatest",
            [gmean(ratios, None), ratios.min(), ratios.max()],
        )


def masers(data):
    """The real over the stated error of the laboratory's masers at 1, 10 and 30 days, r.m.s."""
    record, ahead = (
        ts.read(data / "laboratory/ensemble.csv", unit="ns").select("H*"),
        np.array([4, 40, 120]),
    )
    ratios = []
    for end in range(240, len(record.mjd) - ahead[-1], 12):
        found = ts.predict(record.readings[:end], record.dt, ahead * record.dt, guard=ts.Guard())
        ratios.append((record.readings[end - 1 + ahead] - found.phase) / found.error)
    row("real masers", np.sqrt(np.nanmean(np.square(ratios), axis=(0, 2))))
    truth, ratios = ts.presets.masers(1).replace(wfm=1e-26, ffm=2.5e-31, rwfm=1.5e-36), []
    for key in jax.random.split(jax.random.key(0), 150):
        phase = np.asarray(ts.simulate(key, truth.replace(drift=3e-21), 360, record.dt))[:, 0]
        found = ts.predict(phase[:240], record.dt, ahead * record.dt)
        ratios.append((phase[239 + ahead] - found.phase) / found.error)
    row("150 simulated masers", np.sqrt(np.mean(np.square(ratios), axis=0)))


def fit(data):
    """The r.m.s. factor between the fitted curves and the cornered hat, over the GPS clocks."""
    record = ts.read(*data.glob("gps-22-days/*"))
    taus = record.dt * np.array([*OCTAVES[:8], 192])
    variance = np.asarray(ts.cornered_hat(ts.detrend(record.readings, 2), record.dt, taus).variance)
    variance = np.where(variance > 0, variance, np.nan)
    for name, options in {"all terms": {}, "without": {"flicker": False, "period": False}}.items():
        clocks = ts.fit_clocks(record.readings, record.dt, **options)
        clocks = clocks.replace(drift=None, drift_error=None)
        logs = np.log(np.asarray(clocks.allan_variance(taus)) / variance) / 2
        row(name, np.exp(np.sqrt(np.nanmean(logs**2, axis=1))))


def prediction(data):
    """The median satellite's r.m.s. error in ns, and that of the real over the stated error."""
    record, horizons = ts.read(*data.glob("gps-22-days/*")), ts.HOUR * np.array([3, 6, 12, 24])
    found = ts.compare(record, "one-state", first=14 * ts.DAY, splits=0, horizons=horizons)
    row("error (ns)", 1e9 * found.median_clock.error.value)
    for side in ("lower", "upper"):
        row(f"{side} bound", 1e9 * getattr(found.median_clock.error, side))
    row("real over stated", found.median_clock.over_stated.value)


def figures(data):
    dt = 900.0
    labels = {"minimax": "Minimax", "kred": "Kred", "at1": "AT1", "one-state": "one-state"}
    ax = plot.panel(width=5.6, height=3.2)
    ratios = in_halves(data, list(labels))
    for name, label in labels.items():
        width = 2.5 if name == "minimax" else 1
        ax.loglog(dt * OCTAVES / ts.HOUR, ratios[name][0], ".-", lw=width, label=label)
    ax.set(
        xlabel="Averaging time (h)",
        ylabel="Allan deviation, over the best\nthat fixed weights give",
    )
    ax.set_title("Time scales of 31 GPS clocks, fitted on 7 days and run for 15 more", size=10)
    ax.set_xticks([0.25, 1, 4, 16, 64], ["¼", "1", "4", "16", "64"])
    ax.set_yticks([1, 2, 4], ["1", "2", "4"])
    ax.minorticks_off()
    ax.legend(frameon=False)
    (FIGURES / "gps.png").write_bytes(plot.png(ax.figure))

    laboratories = ts.read(data / "circular-t/CircularT.txt").select("PTB", "NIST", "SP")
    past, later = laboratories.readings[-218:-18], laboratories.readings[-18:]
    horizons, (figure, axes) = laboratories.dt * np.arange(1, 19), plot.stack_panels(3, height=2.1)
    for i, (name, ax) in enumerate(zip(laboratories.names, axes, strict=True)):
        found = ts.predict(past[:, i], laboratories.dt, horizons)
        ax.plot(horizons / ts.DAY, 1e9 * later[:, i], "o", ms=3, c="#D55E00", label="what happened")
        plot.prediction(past[:, i], laboratories.dt, found, name=f"UTC({name}) − UTC", ax=ax)
        ax.get_legend().set_visible(i == 0)
        row(
            f"{name}, from MJD {laboratories.mjd[-19]:.0f}",
            np.abs((later[:, i] - found.phase) / found.error)[[0, 5, 17]],
        )
    (FIGURES / "circular-t.png").write_bytes(plot.png(figure))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    every = (laboratory, simulated, gps, gps_splits, outside, fit)
    every += (prediction, masers, figures)
    tables = {table.__name__: table for table in every}
    for table in sys.argv[2:] or list(tables)[:-1]:
        print(f"\n{table}")
        tables[table](Path(sys.argv[1]))
