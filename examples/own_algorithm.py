"""An algorithm of your own gets gaps, the guard, studies and tuning from its base class."""

import jax
import jax.numpy as jnp
from matplotlib import pyplot

import tsjax as ts
from tsjax import plot

jax.config.update("jax_enable_x64", True)


class Median(ts.AbstractAlgorithm):
    """The scale advances by the median of the clocks' prediction errors."""

    clocks: ts.Clocks
    guard: ts.Guard | None = None

    def step(self, state, epoch):
        order = jnp.argsort(jnp.where(epoch.usable, epoch.errors, jnp.inf))
        middle = order[(epoch.usable.sum() - 1) // 2]
        weights = jax.nn.one_hot(middle, len(self.clocks)) * epoch.usable
        return state, ts.Step(weights @ epoch.errors, weights)


clocks, dt = ts.presets.caesiums(7), 4 * ts.HOUR
algorithms = {"median": Median(clocks), "one-state, no guard": ts.OneState(clocks)}
options = {"ensembles": 50, "epochs": 2000, "dt": dt, "faults": ts.Faults(outliers=0.01)}
studies = {
    name: ts.monte_carlo(jax.random.key(0), algorithm, clocks, **options)
    for name, algorithm in algorithms.items()
}
plot.study(studies, clocks, dt).set_title("With 1% of the readings outliers")
pyplot.savefig("own_algorithm.png")
