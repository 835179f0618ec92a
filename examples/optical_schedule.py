"""How to spend seven hours a week of an optical clock, with one maser or with a scale of four."""

import jax
import jax.numpy as jnp
import numpy as np

import tsjax as ts

jax.config.update("jax_enable_x64", True)
DT, HOURS = ts.HOUR, np.arange(4 * 168)
MASERS = ts.Clocks([1e-26] * 4, 1.5e-36, ffm=2.5e-31)
# The scale of four equal masers has a quarter of one's noise.
MODELS = {"maser": MASERS.select("C1"), "scale": jax.tree.map(lambda x: x / 4, MASERS.select("C1"))}


def schedule(runs, start):
    """Seven hours in so many runs a week, evenly spaced from the hour `start`."""
    hours = [start + 168 * run // runs + k for k in range(7) for run in range(runs)][:7]
    return np.isin(HOURS % 168, np.mod(hours, 168))


def readings(up, frequency):
    return jnp.where(up, frequency, jnp.nan)


@jax.jit
def stated(ups, model):
    """The error of the time after four weeks. It does not depend on what is read."""
    return jax.vmap(lambda up: ts.flywheel(readings(up, 0.0), DT, model).error[-1])(ups)


@jax.jit
@jax.vmap
def frequencies(key):
    phase = ts.simulate(key, MASERS, len(HOURS) + 1, DT)
    both = {"maser": phase[:, 0], "scale": ts.OneState(MASERS)(phase, DT).phase}
    return {name: jnp.diff(series) / DT for name, series in both.items()}


@jax.jit
def real(up, batch, model):
    found = jax.vmap(lambda y: ts.flywheel(readings(up, y), DT, model).phase[-1])(batch)
    return jnp.sqrt(jnp.mean((found - DT * batch.sum(axis=1)) ** 2))


candidates = np.array([[schedule(runs, start) for start in range(168)] for runs in range(1, 8)])
simulated = frequencies(jax.random.split(jax.random.key(0), 1000))
errors = np.reshape(stated(candidates.reshape(-1, len(HOURS)), MODELS["maser"]), (7, 168))
best = int(errors.min(axis=1).argmin())
print("Error of the time after four weeks, in ns: stated, and simulated")
for runs in sorted({0, 1, best}):
    up = candidates[runs, errors[runs].argmin()]
    both = (
        f"{name} {1e9 * stated(up[None], model)[0]:.2f}, "
        f"{1e9 * real(up, simulated[name], model):.2f}"
        for name, model in MODELS.items()
    )
    print(f"{runs + 1} a week{' (best)' if runs == best else '':7}  " + "   ".join(both))
