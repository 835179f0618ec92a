"""Each Tv touches the envelope at τ = Tv, and nowhere else."""

import jax
from matplotlib import pyplot

import tsjax as ts
from tsjax import plot

jax.config.update("jax_enable_x64", True)
clocks, dt, days = ts.presets.paper(), 4 * ts.HOUR, [5, 25, 100]

grid = ts.sweep(
    jax.random.key(0),
    lambda tv: (ts.OneState(clocks, tv * ts.DAY), clocks),
    days,
    ensembles=200,
    epochs=8000,
    dt=dt,
)
plot.study(grid, clocks, dt, labels=[f"Tv = {tv} d" for tv in days])
pyplot.savefig("sweep_tv.png")
