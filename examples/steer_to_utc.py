"""From a laboratory's clocks to UTC(k): a scale, a maser steered to it, and that steered to UTC."""

import jax
import jax.numpy as jnp
import optax
from matplotlib import pyplot

import tsjax as ts

jax.config.update("jax_enable_x64", True)
CLOCKS, DAYS, SETTLED, LINK = ts.presets.laboratory(), 1100, 300, 0.3e-9


def local(key):
    """The first maser, steered daily to the scale, against ideal time."""
    readings = ts.simulate(key, CLOCKS, DAYS, ts.DAY)
    scale = ts.Minimax(CLOCKS, ts.DAY * 2.0 ** jnp.arange(8))(readings, ts.DAY)
    held = ts.steer(scale.offsets[:, 0], ts.DAY, CLOCKS.select("H1"), time_constant=ts.DAY)
    return held.phase + scale.phase


def published(key, phase):
    """UTC is ideal time here. It is told for every fifth day, through a noisy link."""
    noisy = phase + LINK * jax.random.normal(key, phase.shape)
    return jnp.where(jnp.arange(DAYS) % 5 == 0, noisy, jnp.nan)


def utc_k(time_constant, phase, told):
    """UTC(k) − UTC, once the loop has settled."""
    law = {"time_constant": time_constant, "delay": 30 * ts.DAY, "interval": 5 * ts.DAY}
    corrections = ts.steer(told, ts.DAY, noise, **law).corrections
    return (phase + ts.DAY * (jnp.cumsum(corrections) - corrections))[SETTLED:]


@jax.jit
def figures(log_days, phases, told):
    """The errors, and their Allan deviation at five days."""
    errors = jax.vmap(utc_k, (None, 0, 0))(ts.DAY * jnp.exp(log_days), phases, told)
    return errors, jnp.sqrt(jnp.mean(ts.oadev(errors.T, ts.DAY, 5 * ts.DAY).value ** 2))


@jax.jit
@jax.grad
def gradient(log_days, phases, told):
    """A quick loop stays near UTC, and a slow one stays steady. This weighs the two alike."""
    errors, deviation = figures(log_days, phases, told)
    return jnp.log(jnp.mean(errors**2)) / 2 + jnp.log(deviation)


clock_keys, link_keys = jax.random.split(jax.random.key(0), (2, 201))
phases = jax.jit(jax.vmap(local))(clock_keys)
told = jax.vmap(published)(link_keys, phases)
# One run gives the model of the noise, a hundred the time constant, and a hundred the verdict.
noise = ts.fit_series(told[0, 100::5], 5 * ts.DAY)
training, fresh = (phases[1:101], told[1:101]), (phases[101:], told[101:])

start = log_days = jnp.log(100.0)
optimizer = optax.adam(optax.linear_schedule(0.3, 0.02, 40), b1=0.5)
state = optimizer.init(log_days)
for _ in range(40):
    update, state = optimizer.update(gradient(log_days, *training), state)
    log_days += update

for value in (start, log_days):
    errors, deviation = figures(value, *fresh)
    label = f"time constant {jnp.exp(value):.0f} d"
    rms, most = jnp.sqrt(jnp.mean(errors**2)), jnp.quantile(jnp.abs(errors), 0.95)
    print(
        f"{label}: {rms * 1e9:.1f} ns r.m.s., 95% within {most * 1e9:.1f} ns, {deviation:.1e} at "
        "5 d"
    )
    pyplot.hist(-1e9 * errors.ravel(), 80, range=(-40, 40), density=True, alpha=0.6, label=label)
pyplot.xlabel("UTC − UTC(k) (ns)")
pyplot.ylabel("Share of days, per ns")
pyplot.legend()
pyplot.savefig("steer_to_utc.png")
