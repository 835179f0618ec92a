"""Train the network of the learned scale, on simulated clocks alone.

`python bench/train.py tsjax/algorithms/learned.npz [SEED [STEPS]]`. The one that comes with tsjax
is of seed 1. Another CPU rounds differently, and so gives another draw, as another seed does.
"""

import itertools
import sys
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax

import tsjax as ts

DT, EPOCHS, STEPS = ts.HOUR, 5120, 800
TAUS = DT * np.array([1, 4, 16, 64, 256, 640, 1280])
# The most clocks in an ensemble, and the ensembles, of the batches in turn.
BATCHES = (8, 8), (8, 8), (16, 4)
# How often the scale is given the true model, a data sheet, a fit, or the same for every clock.
MODELS = np.array([0.28, 0.05, 0.61, 0.06])


class Apprentice(ts.Network):
    """No gradient flows back through what it sees. That learns as well, in a quarter less time."""

    def __call__(self, evidence):
        return super().__call__(jax.lax.stop_gradient(evidence))


def draw_model(key, truth, sort):
    """What a user may know of the `truth`, by one `sort` of the `MODELS`."""
    keys = (jax.random.fold_in(key, k) for k in itertools.count())
    exact, _, fitted, blind = sort == jnp.arange(len(MODELS))

    def decades(low, high):
        return 10 ** jax.random.uniform(next(keys), minval=low, maxval=high)

    def normal():
        return jax.random.normal(next(keys), (len(truth),))

    error, seen = ~exact * decades(-0.4, 0.2), DT * decades(2, 3.5)
    spreads = {"wfm": 0.3, "wpm": 1, "ffm": 1, "rwfm": 1.5, "rrfm": 2}
    levels = {
        term: getattr(truth, term) * jnp.exp(spread * error * normal())
        for term, spread in spreads.items()
    }
    # A fit puts a noise that it has not `seen` for long enough near the most that could be hidden.
    levels["ffm"] += fitted * levels["wfm"] / seen * jnp.exp(1.5 * normal())
    levels["rwfm"] += fitted * 10 * levels["wfm"] / seen**2 * jnp.exp(1.5 * normal())
    drift_error = fitted * jnp.sqrt(levels["rwfm"] / seen)
    drift = (exact | fitted) * truth.drift + drift_error * normal() / 2
    levels["rrfm"] += fitted * (drift**2 + drift_error**2) / (DT * decades(3, 4.3))
    levels = {term: jnp.where(blind, level[0], level) for term, level in levels.items()}
    return ts.Clocks(**levels, drift=drift, drift_error=drift_error)


@partial(jax.jit, static_argnums=(1, 2))
def draw_batch(key, clocks, ensembles):
    def draw(key):
        of_sort, of_truth, of_size, of_model = jax.random.split(key, 4)
        sort = jax.random.choice(of_sort, len(MODELS), p=MODELS)
        # Only a study knows the true model, and its clocks seldom have habits.
        prior = jax.tree.map(lambda chance: jnp.where(sort == 0, chance / 5, chance), ts.Prior())
        truth, readings = prior.draw(of_truth, clocks, EPOCHS, DT)
        size = jax.random.randint(of_size, (), clocks - 6, clocks + 2).clip(min=2)
        readings = jnp.where(jnp.arange(clocks) < size, readings, jnp.nan)
        return draw_model(of_model, truth, sort), readings

    return jax.lax.map(draw, jax.random.split(key, ensembles))


def loss(network, model, readings):
    algorithm = ts.Learned(model, network=network)
    return ts.allan_loss(algorithm, readings, DT, TAUS, gaps=True, dtype=jnp.float32)


@jax.jit
def judge(network, batch):
    """Each record's loss, and their gradient. A record counts no more than the median one, so that
    no rare fault rules a step."""
    losses, slopes = jax.vmap(jax.value_and_grad(loss), (None, 0, 0))(network, *batch)
    sizes = jax.vmap(optax.tree.norm)(slopes)
    shares = jnp.nan_to_num(1 / jnp.maximum(sizes, jnp.nanmedian(sizes))) / len(sizes)
    return losses, jax.tree.map(lambda x: jnp.tensordot(shares, jnp.nan_to_num(x), 1), slopes)


def train(seed, steps):
    """Yields the network after each step."""
    first, key = jax.random.split(jax.random.key(seed))
    network = optax.tree.cast(Apprentice(first), jnp.float32)
    # The decay draws it back to the plain rules wherever the records say little.
    rate = optax.linear_onecycle_schedule(steps, 0.01, pct_start=0.02, pct_final=0.98)
    optimizer = optax.contrib.muon(rate, beta=0.9, weight_decay=0.2)
    state, update = optimizer.init(network), jax.jit(optimizer.update)
    for step, shape in zip(range(steps), itertools.cycle(BATCHES)):
        _, slope = judge(network, draw_batch(jax.random.fold_in(key, step), *shape))
        change, state = update(slope, state, network)
        yield (network := optax.apply_updates(network, change))


def main(path, seed=1, steps=STEPS):
    jax.config.update("jax_enable_x64", True)
    start = time.perf_counter()
    held_out = [draw_batch(jax.random.key(1000 + k), *BATCHES[0]) for k in range(8)]
    for step, network in enumerate(train(seed, steps)):
        if step % 100 == 0 or step == steps - 1:
            mean = np.nanmean([judge(network, batch)[0] for batch in held_out])
            minutes = (time.perf_counter() - start) / 60
            print(f"step {step}: {mean:.3f} on other records, {minutes:.0f} min", flush=True)
            ts.save_network(path, optax.tree.cast(network, jnp.float16))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
