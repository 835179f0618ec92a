"""Every algorithm on public records: `python bench/real.py DATA [TABLE...]`.

docs/real-clocks.md says what DATA holds, and what the tables are. `figures` draws that page's.
"""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import tsjax as ts
from tsjax import plot
from tsjax.algorithms import REALISABLE, build, takes
from tsjax.clocks import steadiest

STATIONS = ["ALGO", "WTZR", "KOUR", "KOKV", "HOB2", "CEBR", "HRAO", "ONSA", "NRC1", "MDVJ", "KHAJ"]
FIGURES = Path(__file__).parents[1] / "docs/figures"
OCTAVES = 2 ** np.arange(9)
OPERATED = ("one-state", "kred", "at1", "minimax")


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


def split_halves(readings, dt, names):
    """The deviation between the scales of the even and the odd clocks, over the best fixed one."""
    taus, halves = dt * OCTAVES, (slice(0, None, 2), slice(1, None, 2))
    variance = hat(readings, dt, taus)
    best = np.sqrt(sum(1 / np.nansum(1 / variance[:, half], axis=1) for half in halves))
    models = [ts.fit_clocks(readings[:, half], dt) for half in halves]
    ratios = {}
    for name in names:
        even, odd = (
            scale(name, m, readings[:, h], dt) for m, h in zip(models, halves, strict=True)
        )
        ratios[name] = np.asarray(ts.oadev(ts.detrend(even - odd, 2), dt, taus).value) / best
    return ratios


def gps(data):
    record = ts.read(*data.glob("gps-22-days/*"))
    readings, dt = record.readings, record.dt
    for name, ratios in split_halves(readings, dt, REALISABLE).items():
        row(name, ratios)


def part(record, rows):
    return ts.Record(record.mjd[rows], record.names, record.readings[rows], record.dt)


def operate(record, days, **options):
    """Fitted on the first days, and extended over the rest."""
    first = round(days * ts.DAY / record.dt)
    run = ts.run_scale(part(record, slice(first)), **options)
    return run.extend(part(record, slice(first, None))), first


def laboratory(data):
    """As operated after 40 days: Allan deviations over the rest against the reference, in 1e-15."""
    record, taus = (
        ts.read(data / "laboratory/ensemble.csv", unit="ns"),
        ts.DAY * np.array([0.25, 4, 32]),
    )
    for name in OPERATED:
        run, first = operate(record, 40, algorithm=name, align="reference")
        row(name, [*1e15 * ts.oadev(run.phase[first:], run.dt, taus).value, 1e9 * run.phase[-1]])
    mean = np.mean(record.select("Cs*").readings[first:], axis=1)
    row("the caesiums' plain mean", 1e15 * ts.oadev(mean, record.dt, taus).value)
    for entry in run.events:
        print(f"day {entry.mjd - run.mjd[0]:.2f}: {entry.clock} {entry.event} {entry.size:.2g}")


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


def simulated(_):
    """Eight simulated laboratories of 400 days, as operated after 40, in 1e-15."""
    drifts, dt = np.array([1, 3, 3, 30] + [0] * 6) * 1e-21, 6 * ts.HOUR
    levels = np.repeat([[5e-26, 1.5e-36, 2.5e-31, 2e-12], [6e-23, 1e-38, 2.5e-29, 0]], [4, 6], 0).T
    truth = ts.Clocks(*levels[:2], ffm=levels[2], frequency=levels[3], drift=drifts)
    for name in ("one-state", "minimax"):
        variances = []
        for seed in range(8):
            readings = np.asarray(ts.simulate(jax.random.key(seed), truth, 1600, dt))
            record = ts.Record(60000 + np.arange(1600) / 4, truth.names, readings, dt)
            run, first = operate(record, 40, algorithm=name)
            variances.append(
                ts.oadev(run.phase[first:], dt, dt * np.array([1, 16, 128])).value ** 2
            )
        row(name, 1e15 * np.sqrt(np.mean(variances, axis=0)))


def operated_halves(data, names=OPERATED):
    """`split_halves`, with each half operated after 7 days and judged on the other 15."""
    record = ts.read(*data.glob("gps-22-days/*"))
    taus, first = record.dt * OCTAVES, 7 * 96
    ratios, halves = {}, (0, 1)

    def ratio(apart, since):
        variance = hat(record.readings[since:], record.dt, taus)
        best = np.sqrt(sum(1 / np.nansum(1 / variance[:, half::2], axis=1) for half in halves))
        return np.asarray(ts.oadev(ts.detrend(apart[since:], 2), record.dt, taus).value) / best

    for name in names:
        even, odd = (
            operate(record.select(*record.names[half::2]), 7, algorithm=name)[0] for half in halves
        )
        ratios[name] = ratio(even.phase - odd.phase, first)
        row(name, ratios[name])
        if name == "minimax":
            row("minimax, judged on all 22 days", ratio(even.phase - odd.phase, 0))
    return ratios


def fit(data):
    """The r.m.s. factor between the fitted curves and the cornered hat, over the GPS clocks."""
    record = ts.read(*data.glob("gps-22-days/*"))
    taus = record.dt * np.array([*OCTAVES[:8], 192])
    variance = hat(record.readings, record.dt, taus)
    for name, options in {"all terms": {}, "without": {"flicker": False, "period": False}}.items():
        clocks = ts.fit_clocks(record.readings, record.dt, **options)
        clocks = clocks.replace(drift=None, drift_error=None)
        logs = np.log(np.asarray(clocks.allan_variance(taus)) / variance) / 2
        row(name, np.exp(np.sqrt(np.nanmean(logs**2, axis=1))))


def prediction(data):
    """The median satellite's r.m.s. error in ns, and that of the real over the stated error."""
    record, ahead = ts.read(*data.glob("gps-22-days/*")), np.array([12, 24, 48, 96])
    clocks = ts.fit_clocks(record.readings[: 96 * 14], record.dt)
    errors, stated = [], []
    for end in 96 * np.arange(14, 22):
        found = ts.predict(record.readings[:end], record.dt, ahead * record.dt, clocks)
        missed = record.readings[end - 1 + ahead] - np.asarray(found.phase)
        errors.append(missed - np.nanmedian(missed, axis=1, keepdims=True))
        stated.append(found.error)
    for name, divisor in {"error (ns)": 1e-9, "real over stated": np.array(stated)}.items():
        row(name, np.nanmedian(np.sqrt(np.nanmean((errors / np.array(divisor)) ** 2, axis=0)), 1))


def figures(data):
    dt = 900.0
    labels = {"minimax": "Minimax", "kred": "Kred", "at1": "AT1", "one-state": "one-state"}
    ax = plot.panel(width=5.6, height=3.2)
    for name, ratios in operated_halves(data, labels).items():
        width = 2.5 if name == "minimax" else 1
        ax.loglog(dt * OCTAVES / ts.HOUR, ratios, ".-", lw=width, label=labels[name])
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
    horizons, (figure, axes) = laboratories.dt * np.arange(1, 19), plot.stacked(3, height=2.1)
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
    every = (laboratory, simulated, operated_halves, gps, outside, fit)
    every += (prediction, masers, figures)
    tables = {table.__name__: table for table in every}
    for table in sys.argv[2:] or list(tables)[:-1]:
        print(f"\n{table}")
        tables[table](Path(sys.argv[1]))
