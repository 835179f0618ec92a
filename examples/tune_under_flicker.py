"""The caesium has a flicker floor that the algorithm does not know of, so Tv = τ is wrong."""

import jax
from matplotlib import pyplot

import tsjax as ts
from tsjax import plot

jax.config.update("jax_enable_x64", True)
believed, tau = ts.presets.paper(), 100 * ts.DAY
truth = believed.replace(ffm=[0, 0, 1e-14**2])

tuned = ts.tune_tv(jax.random.key(0), ts.OneState(believed, tv=tau), truth, tau, dt=ts.DAY)
print(f"Tv = τ gives {tuned.before[0]:.2e}")
print(f"Tv = {tuned.tv / ts.DAY:.0f} d gives {tuned.deviation[0]:.2e} ± {tuned.error[0]:.0e}")
plot.tuning(tuned)
pyplot.savefig("tune_under_flicker.png")
