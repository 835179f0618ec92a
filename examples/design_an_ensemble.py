"""Under a budget, which mix of masers and caesiums keeps the best time for ten days?"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import tsjax as ts

jax.config.update("jax_enable_x64", True)
DT, EPOCHS, DAYS = 4 * ts.HOUR, 61, 10
# In the price of a caesium.
BUDGET, MASER = 12, 3
MASERS, THRESHOLDS = range(BUDGET // MASER + 1), [2.5, 3, 3.5, 4, 4.5]
FAULTS = ts.Faults(dropouts=0.005, outliers=0.005, phase_steps=0.005, size=5)


def in_one_room(clocks, sensitivity, key):
    """The masers share a room, whose temperature wanders by 0.1 K in a day."""
    noise, weather = jax.random.split(key)
    kelvin = 0.1 * jnp.sqrt(DT / ts.DAY) * jnp.cumsum(jax.random.normal(weather, (EPOCHS, 1)), 0)
    return ts.simulate(noise, clocks, EPOCHS, DT) + DT * jnp.cumsum(sensitivity * kelvin, axis=0)


def build(masers, threshold):
    caesiums = BUDGET - MASER * masers
    clocks = ts.Clocks.concatenate(ts.presets.masers(masers), ts.presets.caesiums(caesiums))
    clocks, sensitivity = clocks.replace(frequency=0), jnp.array([1e-14] * masers + [0] * caesiums)
    algorithm = ts.OneState(clocks, DAYS * ts.DAY, guard=ts.Guard(threshold))
    return algorithm, clocks, {"simulate": jax.tree_util.Partial(in_one_room, clocks, sensitivity)}


def measure(scale, truth):
    jumped, flagged = (x.events.kind >= ts.EventKind.OUTLIER for x in (truth, scale))
    # The guard drops the two readings after a step too, and that is no false alarm.
    quiet = ~(jumped | jnp.roll(jumped, 1, axis=0) | jnp.roll(jumped, 2, axis=0))
    return {
        "time error": jnp.nanmax(jnp.abs(scale.phase)),
        "faults": jumped.sum(),
        "found": (jumped & flagged).sum(),
        "false": (quiet & flagged).sum() / quiet.sum(),
    }


size = {"ensembles": 2000, "epochs": EPOCHS, "dt": DT, "taus": ts.DAY}
grid = ts.sweep(
    jax.random.key(0), build, MASERS, THRESHOLDS, faults=FAULTS, measure=measure, **size
)
worst = 1e9 * np.percentile(grid.measured["time error"][:, THRESHOLDS.index(4)], 95, axis=-1)
print("masers  caesiums  95% stay within")
for masers, error in zip(MASERS, worst, strict=True):
    print(f"{masers:6} {BUDGET - MASER * masers:9} {error:13.2f} ns")
best = int(worst.argmin())
print(f"The best number of masers is {MASERS[best]}.")

_, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(MASERS, worst, "o-")
left.set(xlabel="Masers", xticks=MASERS, ylabel=f"Time error in {DAYS} days, at 95% (ns)")
counts = grid.point(best).measured
found, false = (
    counts["found"].sum(axis=1) / counts["faults"].sum(axis=1),
    counts["false"].mean(axis=1),
)
right.semilogx(false, found, "o-")
for threshold, x, y in zip(THRESHOLDS, false, found, strict=True):
    right.annotate(f"{threshold}σ", (x, y), xytext=(4, -10), textcoords="offset points")
right.set(xlabel="False alarms for each reading", ylabel="Share of the 5σ jumps found")
pyplot.savefig("design_an_ensemble.png")
