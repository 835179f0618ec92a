"""Train the learned scale further on a laboratory's own readings, and keep it only if it gains."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

import tsjax as ts

jax.config.update("jax_enable_x64", True)
DT, PIECE = ts.HOUR, 300
TAUS = DT * np.array([1, 4, 16])

# In place of your own files: four masers, read against the first. The last is behind a link that
# is noisy for one hour in eight.
masers = ts.Clocks([1e-26, 1e-26, 2e-26, 5e-27], 1.5e-36)
readings = np.array(ts.simulate(jax.random.key(0), masers, 24 * PIECE, DT))
readings[::8, 3] += 4e-11 * np.random.default_rng(0).normal(size=3 * PIECE)
readings -= readings[:, :1]

# The earlier half fits the model and trains. The later half only judges.
earlier, later = np.split(readings, 2)
clocks = ts.fit_clocks(earlier, DT).replace(frequency=None)
earlier, later = (half.reshape(-1, PIECE, len(masers)) for half in (earlier, later))


@jax.jit
@jax.value_and_grad
def loss(network, piece):
    algorithm = ts.Learned(clocks, network=network)
    return ts.leave_one_out_loss(algorithm, piece, DT, TAUS)


start = network = ts.Learned(clocks).network
optimizer = optax.chain(optax.clip_by_global_norm(1), optax.adam(2e-3))
state, update = optimizer.init(network), jax.jit(optimizer.update)
for piece in np.tile(earlier, (3, 1, 1)):
    change, state = update(loss(network, piece)[1], state)
    network = optax.apply_updates(network, change)

# The loss is the logarithm of a variance, so half its fall is the share by which a deviation falls.
gains = jnp.array([loss(start, piece)[0] - loss(network, piece)[0] for piece in later]) / 2
low, high = stats.ttest_1samp(gains, 0).confidence_interval(0.95)
print(f"On later readings it gains {gains.mean():.2f}, or from {low:.2f} to {high:.2f}.")
print("The new network is kept." if low > 0 else "No gain is shown, so the start is kept.")
ts.save_network("network.npz", network if low > 0 else start)
