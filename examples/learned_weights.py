"""A small network sets the weights from recent prediction errors, trained through the scan."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from matplotlib import pyplot

import tsjax as ts
from tsjax import plot

jax.config.update("jax_enable_x64", True)
CLOCKS, DT, EPOCHS = ts.presets.masers(5).replace(frequency=0), ts.HOUR, 400
MEMORIES = jnp.array([3.0, 10.0, 30.0])


class Learned(ts.AbstractAlgorithm):
    clocks: ts.Clocks
    network: eqx.nn.MLP
    guard: ts.Guard | None = None

    def init(self, clocks):
        return jnp.tile(clocks.wfm[:, None], len(MEMORIES))

    def step(self, squares, epoch):
        features = jnp.log(squares / epoch.clocks.wfm[:, None])
        weights = epoch.weights(jnp.exp(jax.vmap(self.network)(features)))
        advance = weights @ epoch.errors
        recent = squares + ((epoch.errors - advance)[:, None] ** 2 - squares) / MEMORIES
        return jnp.where(epoch.measured[:, None], recent, squares), ts.Step(advance, weights)


@jax.jit
@jax.vmap
def moody(key):
    """In each stretch of 100 epochs, each clock is four times noisier with a chance of 0.4."""
    noise, mood = jax.random.split(key)
    level = jnp.where(jax.random.bernoulli(mood, 0.4, (EPOCHS // 100, len(CLOCKS))), 4.0, 1.0)
    steps = jnp.diff(ts.simulate(noise, CLOCKS, EPOCHS + 1, DT), axis=0)
    return jnp.cumsum(steps * jnp.repeat(level, 100, axis=0), axis=0)


@eqx.filter_jit
def train(network, state, readings):
    gradient = eqx.filter_grad(lambda net: ts.allan_loss(Learned(CLOCKS, net), readings, DT, DT))
    updates, state = optimizer.update(gradient(network), state)
    return eqx.apply_updates(network, updates), state


start, training, fresh = jax.random.split(jax.random.key(0), 3)
network, optimizer = eqx.nn.MLP(len(MEMORIES), "scalar", 8, 1, key=start), optax.adam(0.03)
state = optimizer.init(eqx.filter(network, eqx.is_array))
for key in jax.random.split(training, 80):
    network, state = train(network, state, moody(jax.random.split(key, 8)))


@eqx.filter_jit
def variances(algorithm, batch):
    return jax.vmap(lambda readings: jnp.exp(ts.allan_loss(algorithm, readings, DT, DT)))(batch)


# Judge on fresh runs, against the Tv that is best on those very runs.
batch, learned = moody(jax.random.split(fresh, 200)), Learned(CLOCKS, network)
tvs = DT * 4.0 ** jnp.arange(6.0)
fixed = min((variances(ts.OneState(CLOCKS, tv), batch) for tv in tvs), key=jnp.mean)
ours = variances(learned, batch)
ratio = jnp.sqrt(ours.mean() / fixed.mean())
error = ratio * jnp.std(ours / ours.mean() - fixed / fixed.mean()) / (2 * len(batch) ** 0.5)
print(f"Allan deviation, network over best fixed Tv: {ratio:.3f} ± {error:.3f}")
at1 = jnp.sqrt(variances(ts.AT1(CLOCKS, memory=10 * DT), batch).mean() / fixed.mean())
print(f"AT1 with a memory of ten epochs, and no training: {at1:.3f}")

plot.weights(learned(batch[0], DT).weights, DT, names=CLOCKS.names)
pyplot.savefig("learned_weights.png")
