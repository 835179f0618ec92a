"""The guard's memory on simulated clocks: `python bench/faults.py [--seed N] [TABLE...]`.

docs/faults.md says what the tables are.
"""

import argparse
from collections import Counter
from operator import itemgetter

import equinox as eqx
import jax
import numpy as np

import tsjax as ts

jax.config.update("jax_enable_x64", True)

HOUR, DAY, YEAR = ts.HOUR, ts.DAY, 365.25 * ts.DAY
GUARD, RUNS = ts.Guard(memory=30 * DAY), 100
MASERS = ts.Clocks([1e-26] * 4, 1.5e-36, ffm=2.5e-31)
WHITE, CAESIUMS = ts.Clocks([1e-22] * 10, 0.0), ts.Clocks([7e-23] * 10, 1e-37, ffm=2e-29)
EPOCHS, ONSET, FIVE_YEARS = 160 * 24 + 1, 60 * 24, round(5 * YEAR / HOUR)
SINCE = HOUR * np.maximum(np.arange(EPOCHS) - ONSET, 0)
FREQUENCY, DRIFT = ts.EventKind.FREQUENCY_STEP, ts.EventKind.DRIFT_STEP


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def simulate(key, clocks, runs, epochs, dt):
    return np.array([ts.simulate(k, clocks, epochs, dt) for k in jax.random.split(key, runs)])


@eqx.filter_jit
def phases_and_events(algorithm, records, dt):
    scales = jax.vmap(lambda readings: algorithm(readings, dt))(records)
    return scales.phase, scales.events


def form(algorithms, records, dt=HOUR):
    """The phase of each run, and its events. The `algorithms` share the records out evenly."""
    phases, events = [], []
    for algorithm, batch in zip(algorithms, np.split(records, len(algorithms)), strict=True):
        formed, found = jax.tree.map(np.asarray, phases_and_events(algorithm, batch, dt))
        phases += list(formed)
        events += [jax.tree.map(itemgetter(i), found).tolist() for i in range(len(batch))]
    return np.array(phases), events


def deviation(phases, dt, taus):
    return np.sqrt(np.mean(np.asarray(ts.oadev(phases.T, dt, taus).value) ** 2, axis=1))


def steps_among(events):
    return [event for event in events if event.kind in (FREQUENCY, DRIFT)]


def harm(name, models, records, dt=HOUR, guard=GUARD):
    """The worst deviation over that with no guard, up to a fifth of a run; and the steps named."""
    models = models if isinstance(models, list) else [models]
    taus = dt * np.geomspace(1, records.shape[1] // 5, 12).round()
    unguarded = None if guard.max_weight is None else ts.Guard(1e9, guard.max_weight)
    plain, _ = form([ts.Minimax(model, guard=unguarded) for model in models], records, dt)
    guarded, events = form([ts.Minimax(model, guard=guard) for model in models], records, dt)
    ratios = deviation(guarded, dt, taus) / deviation(plain, dt, taus)
    time = records.shape[0] * records.shape[1] * dt
    during = f"{time / YEAR:.0f} years" if time > YEAR else f"{time / DAY:.0f} days"
    named = sum(len(steps_among(run)) for run in events)
    row(name, f"{ratios.max():.2f}", f"{ratios[-1]:.2f}", f"{named} in {during}")


def sound(key, runs=12, epochs=FIVE_YEARS):
    keys = iter(jax.random.split(key, 8))
    for name, clocks in {
        "ten white": WHITE,
        "ten caesiums": CAESIUMS,
        "four masers": MASERS,
    }.items():
        harm(name, clocks, simulate(next(keys), clocks, runs, epochs, HOUR))
    four = WHITE.select(*WHITE.names[:4])
    harm("four white, at 1 s", four, simulate(next(keys), four, 20, 86400, 1.0), 1.0)


def usual(key, runs=8, epochs=FIVE_YEARS):
    """Sound clocks as a laboratory has them."""
    keys = iter(jax.random.split(key, 4))
    rng = np.random.default_rng(jax.random.key_data(next(keys)).tolist())
    steps = rng.standard_t(3, (runs, epochs, 10)) * np.sqrt(1e-22 * HOUR / 3)
    harm("ten white, with Student's t of 3 degrees", WHITE, steps.cumsum(axis=1))
    for name, clocks in {"caesiums": CAESIUMS, "masers": MASERS}.items():
        records = simulate(next(keys), clocks, runs, epochs, HOUR)
        fitted = [ts.fit_clocks(record[: epochs // 5], HOUR) for record in records]
        harm(f"{name}, fitted on the first year", fitted, records)
    unequal = ts.Clocks.concatenate(
        ts.Clocks([1e-26] * 2, 1.5e-36, ffm=2.5e-31, names=["H1", "H2"]), CAESIUMS
    )
    records = simulate(next(keys), unequal, runs, epochs, HOUR)
    capped = ts.Guard(max_weight=0.3, memory=30 * DAY)
    harm("two masers and ten caesiums, under a cap of 0.3", unequal, records, guard=capped)


def wrong(key, runs=6, epochs=FIVE_YEARS):
    """Four masers that are not as their model says."""
    one = np.array([1.0, 0, 0, 0])
    truths = {
        "twice the white noise": MASERS.replace(wfm=2 * MASERS.wfm),
        "ten times the flicker": MASERS.replace(ffm=10 * MASERS.ffm),
        "30 times the random walk": MASERS.replace(rwfm=30 * MASERS.rwfm),
        "one with 100 times the random walk": MASERS.replace(rwfm=(1 + 99 * one) * MASERS.rwfm),
        "10 ps of noise in each reading": MASERS.replace(wpm=1e-22),
        "one with a daily term of 50 ps": MASERS.replace(
            period=DAY, amplitudes=5e-11 * one[:, None]
        ),
    }
    for k, (name, truth) in zip(jax.random.split(key, len(truths)), truths.items(), strict=True):
        harm(name, MASERS, simulate(k, truth, runs, epochs, HOUR))


def cost(records, without, faults):
    """The r.m.s. phase in ns that the `faults` leave, of either sign in turn; and the events."""
    signs = (-1) ** np.arange(len(records))
    phases, events = form(
        [ts.Minimax(MASERS, guard=GUARD)], records + signs[:, None, None] * faults
    )
    return 1e9 * np.sqrt(np.mean((phases - without)[:, -1] ** 2)), events, signs


def fault(clock, kind, size, delay=0):
    since = np.maximum(SINCE - delay, 0)
    return np.outer(size * (since if kind == FREQUENCY else since**2 / 2), np.arange(4) == clock)


def steps(key):
    records = simulate(key, MASERS, RUNS, EPOCHS, HOUR)
    without, _ = form([ts.Minimax(MASERS, guard=GUARD)], records)
    sizes = {FREQUENCY: [6.8e-15, 1e-14, 3e-14, 1e-13], DRIFT: [5.4e-21, 1.5e-20, 5e-20, 3e-19]}
    for kind, size in ((k, size) for k in sizes for size in sizes[k]):
        left, events, signs = cost(records, without, fault(0, kind, size))
        right = [[(e.clock, e.kind) for e in run] == [(0, kind)] for run in events]
        misses = [
            (run[0].size - sign * size) / run[0].error
            for run, sign, counts in zip(events, signs, right, strict=True)
            if counts
        ]
        spread = np.sqrt(np.mean(np.square(misses)))
        name = f"{kind.name.lower().replace('_', ' ')} of {size:g}"
        row(name, f"{left:.1f}", f"{np.mean(right):.0%}", f"{spread:.1f}")


def pairs(key):
    records = simulate(key, MASERS, RUNS, EPOCHS, HOUR)
    without, _ = form([ts.Minimax(MASERS, guard=GUARD)], records)
    first = fault(0, FREQUENCY, 1e-14)
    cases = {
        "and a drift step of another": fault(1, DRIFT, 1.5e-20),
        "and one of −2e-14 of another": fault(1, FREQUENCY, -2e-14),
        "and back after 20 days": fault(0, FREQUENCY, -1e-14, 20 * DAY),
        "and the same of another": fault(1, FREQUENCY, 1e-14),
    }
    for name, second in cases.items():
        left, events, _ = cost(records, without, first + second)
        counts = Counter(len(steps_among(run)) for run in events)
        doubted = np.mean([any(e.blame < 0.9 for e in steps_among(run)) for run in events])
        row(name, f"{left:.1f}", f"{counts[2] / RUNS:.0%}", f"{max(counts)}", f"{doubted:.0%}")


def noisy(key):
    """One maser turns four times as noisy: deviations from ten days on, over the envelope."""
    records, extra = (simulate(k, MASERS, RUNS, EPOCHS, HOUR) for k in jax.random.split(key))
    records[:, ONSET:, 0] += 15**0.5 * extra[:, : EPOCHS - ONSET, 0]
    phases, events = form([ts.Minimax(MASERS, guard=GUARD)], records)
    worse = jax.tree.map(lambda level: level * np.array([16.0, 1, 1, 1]), MASERS)
    taus = [HOUR, DAY, 10 * DAY]
    ratios = deviation(phases[:, ONSET + 240 :], HOUR, taus) / ts.envelope(worse, taus)
    named = np.mean([bool(steps_among(run)) for run in events])
    row(*(f"{ratio:.2f}" for ratio in ratios), f"{named:.0%} of runs name a step")


if __name__ == "__main__":
    tables = {table.__name__: table for table in (sound, wrong, steps, pairs, noisy, usual)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("tables", nargs="*", default=list(tables))
    arguments = parser.parse_args()
    for name in arguments.tables:
        print(f"\n{name}")
        tables[name](jax.random.fold_in(jax.random.key(arguments.seed), list(tables).index(name)))
