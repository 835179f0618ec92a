"""The learned scale beside Minimax, in simulation: `python bench/learned.py [TABLE...]`.

bench/years.py and bench/real.py have it on real clocks.
"""

import sys
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from measure import HEADING, compare
from real import row

import tsjax as ts

jax.config.update("jax_enable_x64", True)
KEY, DT, PAPER = jax.random.key(2026), 4 * ts.HOUR, ts.presets.paper()
TAUS = ts.DAY * np.array([1 / 6, 0.5, 1, 5, 10, 25, 50, 100, 250])
ENSEMBLES = {
    "paper": PAPER,
    "laboratory": ts.presets.laboratory(),
    "flicker": PAPER.replace(rwfm=1e-37, ffm=[1e-28, 1e-28, 1e-30]),
}


def envelope():
    """The Allan deviation over the envelope, in 120 runs of 8000 epochs with the true model."""
    for name, clocks in ENSEMBLES.items():
        free, size = clocks.replace(drift=None), {"ensembles": 120, "epochs": 8000}
        # Sampled flicker lies above its floor at the first steps, so this is from the spectra.
        each = (ts.expected_deviation(ts.OneState(free, tau), free, tau, dt=DT) for tau in TAUS)
        best = np.concatenate([np.ravel(one) for one in each])
        for kind in (ts.Learned, ts.Minimax):
            study = ts.monte_carlo(KEY, kind(clocks), clocks, dt=DT, taus=TAUS, **size)
            row(f"{name}, {kind.__name__}", np.asarray(study.mean) / best)


def faults():
    """The r.m.s. phase in ns that a step in one of four masers leaves after 100 days."""
    masers, epochs = ts.Clocks([1e-26] * 4, 1.5e-36, ffm=2.5e-31), 160 * 24 + 1
    since = np.maximum(np.arange(epochs) - 60 * 24, 0)[:, None] * ts.HOUR * np.eye(4)[0]
    steps = [size * since for size in (6.8e-15, 3e-14, 1e-13)] + [5.4e-21 * since**2 / 2]
    sound = jax.vmap(lambda key: ts.simulate(key, masers, epochs, ts.HOUR))(
        jax.random.split(KEY, 40)
    )
    for one in (ts.Learned(masers), ts.Minimax(masers, guard=ts.Guard(memory=30 * ts.DAY))):
        last = jax.jit(jax.vmap(lambda readings, one=one: one(readings, ts.HOUR).phase[-1]))
        plain = last(sound)
        costs = [np.sqrt(np.mean((last(sound + step) - plain) ** 2)) for step in steps]
        row(type(one).__name__, 1e9 * np.array(costs), ".1f")


def speed():
    print(HEADING)
    gaps = ts.Faults(dropouts=0.001, outliers=0.001)
    learned, minimax = ts.Learned(PAPER), ts.Minimax(PAPER, guard=ts.Guard())
    size = {"ensembles": 256, "epochs": 8000, "dt": DT, "faults": gaps}
    ours, theirs = (partial(ts.monte_carlo, KEY, one, PAPER, **size) for one in (learned, minimax))
    compare("Study of 256 × 8000 × 3", ours, "guarded Minimax", theirs, turns=1)

    keys = jax.random.split(KEY, 64)
    batch = jax.vmap(lambda key: ts.simulate(key, PAPER, 2000, DT, faults=gaps))(keys)

    @eqx.filter_jit
    def slope(network, batch, dtype):
        def loss(network):
            algorithm = ts.Learned(PAPER, network=network)
            return ts.allan_loss(algorithm, batch, DT, 30 * ts.DAY, gaps=True, dtype=dtype)

        return jax.value_and_grad(loss)(network)

    ours, theirs = (partial(slope, learned.network, batch, x) for x in (jnp.float32, jnp.float64))
    compare("Training step on 64 × 2000 × 3, float32", ours, "float64", theirs)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (envelope, faults, speed)}
    for table in sys.argv[1:] or tables:
        print(f"\n{table}")
        tables[table]()
