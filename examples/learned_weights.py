"""Masers that follow the temperature, and a scale that learns how, from their differences alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot

import tsjax as ts

jax.config.update("jax_enable_x64", True)
MASERS, DT, EPOCHS = ts.Clocks([1e-26] * 4, 1.5e-36, ffm=2.5e-31), ts.HOUR, 480
TAUS, LAGS = np.array([1, 6, 24]) * DT, jnp.array([1.0, 3.0, 9.0, 27.0])
# What the scale is not told: each maser's frequency for a kelvin, and its thermal lag in hours.
SENSITIVITY, LAG = jnp.array([8.0, -5.0, 12.0, 3.0]) * 1e-15, jnp.array([4.0, 8.0, 6.0, 12.0])


def low_pass(series, lag):
    return jax.lax.scan(lambda mean, x: (mean + (x - mean) / lag,) * 2, 0 * series[0], series)[1]


@jax.jit
@jax.vmap
def laboratory(key):
    """Readings against ideal time, and the temperature of each maser's room."""
    noise, weather = jax.random.split(key)
    kelvin = low_pass(3 * jax.random.normal(weather, (EPOCHS, len(MASERS))), 24.0)
    warmed = DT * jnp.cumsum(SENSITIVITY * low_pass(kelvin, LAG), axis=0)
    return ts.simulate(noise, MASERS, EPOCHS, DT) + warmed, kelvin


class Compensated(ts.AbstractAlgorithm):
    """A weighted mean, less each maser's responses to its smoothed temperatures, in 1e-14/K."""

    clocks: ts.Clocks
    responses: jax.Array
    guard: ts.Guard | None = None

    def init(self, clocks):
        return jnp.zeros_like(self.responses)

    def step(self, smoothed, epoch):
        smoothed += (epoch.inputs[:, None] - smoothed) / LAGS
        warmed = 1e-14 * jnp.sum(self.responses * smoothed, axis=1) * epoch.dt / epoch.unit
        weights = epoch.weights(epoch.clocks.phase_variance())
        return smoothed, ts.Step(weights @ (epoch.errors - warmed), weights)


def loss(responses, readings, kelvin):
    algorithm = Compensated(MASERS, responses)
    return ts.leave_one_out_loss(algorithm, readings, DT, TAUS, inputs=kelvin)


@jax.jit
def train(responses, state, readings, kelvin):
    updates, state = optimizer.update(jax.grad(loss)(responses, readings, kelvin), state)
    return optax.apply_updates(responses, updates), state


# The laboratory has 64 records, each read against its first maser.
truth, temperatures = laboratory(jax.random.split(jax.random.key(0), 64))
measured = truth - truth[..., :1]
optimizer = optax.adam(optax.cosine_decay_schedule(0.06, 120))
responses = jnp.zeros((len(MASERS), len(LAGS)))
state = optimizer.init(responses)
for batch in np.random.default_rng(0).integers(64, size=(120, 8)):
    responses, state = train(responses, state, measured[batch], temperatures[batch])
eqx.tree_serialise_leaves("checkpoint.eqx", (responses, state))

# Judge on fresh records, against ideal time. The other algorithms get a model that is fitted to
# the warmed masers, and a guard with a memory.
responses, _ = eqx.tree_deserialise_leaves("checkpoint.eqx", (responses, state))
fresh, temperatures = laboratory(jax.random.split(jax.random.key(1), 20))
fitted = ts.fit(np.concatenate(measured[:8]), DT, breaks=np.arange(8 * EPOCHS) % EPOCHS == 0).clocks
fitted, guard = fitted.replace(frequency=None, drift=None), ts.Guard(memory=30 * ts.DAY)
scales = {
    "one-state": ts.OneState(fitted, guard=guard),
    "Kred": ts.JonesTryon(fitted, reduction="greenhall", guard=guard),
    "AT1": ts.AT1(fitted, guard=guard),
    "Minimax": ts.Minimax(fitted, TAUS, guard=guard),
}
phases = {name: [scale(one, DT).phase for one in fresh] for name, scale in scales.items()}
learnt = Compensated(MASERS, responses)
phases["learnt"] = [learnt(r, DT, inputs=k).phase for r, k in zip(fresh, temperatures, strict=True)]

print("Allan deviation in 1e-15    1 h    6 h    1 d")
_, ax = pyplot.subplots(layout="constrained")
for name, phase in phases.items():
    deviation = np.sqrt(np.mean(ts.oadev(np.transpose(phase), DT, TAUS).value ** 2, axis=1))
    print(f"{name:24}" + "".join(f"{x:7.2f}" for x in 1e15 * deviation))
    ax.loglog(TAUS / DT, deviation, "o-", label=name)
ax.set(xlabel="Averaging time (h)", ylabel="Allan deviation")
ax.legend(frameon=False)
pyplot.savefig("learned_weights.png")
