"""A training step; and the first gradient of a process, with the memory that XLA plans."""

import timeit
from functools import partial

import by_hand
import equinox as eqx
import jax
import jax.numpy as jnp
import loops
import numpy as np
from measure import compare, numbers_from, row
from numpy.testing import assert_allclose

import tsjax as ts

DT, TAU, TV = 4 * ts.HOUR, 30 * ts.DAY, 5 * ts.DAY
RUNS, EPOCHS, CHANCE = 512, 2000, 0.001


class Watchful(ts.AbstractAlgorithm):
    """One-state, with a network that corrects each variance from that clock's recent errors."""

    clocks: ts.Clocks
    network: eqx.nn.MLP
    guard: ts.Guard | None

    def init(self, clocks):
        return jnp.ones(len(clocks))

    def step(self, recent, epoch):
        q = epoch.clocks.phase_variance(epoch.steps(TV))
        weights = epoch.weights(q * jnp.exp(jax.vmap(self.network)(jnp.log(recent))))
        advance = weights @ epoch.errors
        surprise = (epoch.errors - advance) ** 2 / epoch.clocks.phase_variance()
        return recent + 0.05 * epoch.measured * (surprise - recent), ts.Step(advance, weights)


def ours(name, parameters, batch):
    logs, network = parameters
    paper, guard = ts.presets.paper(), ts.Guard()
    clocks = paper.replace(wfm=paper.wfm * jnp.exp(logs))
    algorithm = ts.OneState(clocks, TV, guard=guard)
    if name == "Kred":
        algorithm = ts.JonesTryon(clocks, reduction="greenhall", guard=guard)
    if network is not None:
        algorithm = Watchful(clocks, network, guard)
    return ts.allan_loss(algorithm, batch, DT, TAU)


def theirs(name, parameters, batch):
    (logs, network), paper, unit = parameters, ts.presets.paper(), 1e-10
    q = {"q1": paper.wfm * jnp.exp(logs) * DT / unit**2, "q2": paper.rwfm * DT**3 / unit**2}
    scale = partial(by_hand.one_state, **q, tv=TV / DT, network=network)
    if name == "Kred":
        scale = partial(by_hand.kred, **q)
    return by_hand.allan_loss(scale, batch / unit, round(TAU / DT)) + 2 * np.log(unit / DT)


def training_steps():
    """The value and the gradient, in the logarithm of `wfm` and in any network."""
    paper, faults = ts.presets.paper(), ts.Faults(dropouts=CHANCE, outliers=CHANCE)
    keys = jax.random.split(jax.random.key(0), RUNS)
    batch = jax.vmap(lambda key: ts.simulate(key, paper, EPOCHS, DT, faults=faults))(keys)
    small = eqx.nn.MLP("scalar", "scalar", 8, 1, key=keys[0])
    q1, q2 = np.asarray(paper.wfm) * DT, np.asarray(paper.rwfm) * DT**3
    for name, network in {"one-state": None, "Kred": None, "a small network": small}.items():
        step, other = (
            partial(
                eqx.filter_jit(eqx.filter_value_and_grad(partial(loss, name))),
                (jnp.zeros(3), network),
                batch,
            )
            for loss in (ours, theirs)
        )

        def agree(found, expected):
            # The guards differ, so the variances agree only to a few percent.
            assert_allclose(found[0], expected[0], rtol=0, atol=0.1)

        compare(f"A training step, {name}", step, "a scan written by hand", other, agree)
        numba = partial(loops.study, q1, q2, np.ones(3) / 3, 1024, 8000, CHANCE, name == "Kred")
        turns = [
            [timeit.timeit(lambda f=f: jax.block_until_ready(f()), number=1) for f in (step, numba)]
            for _ in range(4)
        ]
        mine, peer = np.min(turns, axis=0) / [1, 1024 * 8000 / (RUNS * EPOCHS)]
        work = f"The same, which costs {mine / peer:.1f} times as much for an epoch"
        row(work, mine, 0, "Numba's forward study", peer)


FIRST_GRADIENT = """
    import time, equinox as eqx, jax.numpy as jnp, numpy as np
    dt, paper = 4 * ts.HOUR, ts.presets.paper()
    batch = 1e-10 * np.random.default_rng(0).normal(size=(64, {epochs}, 3)).cumsum(axis=1)
    batch = jax.device_put(batch)

    def by_hand(wfm, batch):
        weights = 1 / (wfm * dt + paper.rwfm * dt**3 / 3)
        weights /= weights.sum()

        def step(offsets, row):
            phase = weights @ (row - offsets)
            return row - phase, phase

        phase = jax.vmap(lambda run: jax.lax.scan(step, jnp.zeros(3), run)[1])(batch)
        return jnp.log(jnp.mean((phase[:, 12:] - 2 * phase[:, 6:-6] + phase[:, :-12]) ** 2))

    algorithm = {algorithm}

    def ours(wfm, batch):
        trained = eqx.tree_at(lambda a: a.clocks.wfm, algorithm, wfm)
        return ts.allan_loss(trained, batch, dt, 6 * dt, gaps={gaps})

    ts.allan_loss
    start = time.perf_counter()
    program = jax.jit(jax.grad(ours if algorithm else by_hand)).lower(paper.wfm, batch).compile()
    program(paper.wfm, batch).block_until_ready()
    print(time.perf_counter() - start, program.memory_analysis().temp_size_in_bytes / batch.nbytes)
"""
ALGORITHMS = {
    "one-state": "ts.OneState(paper)",
    "one-state with `Guard()`": "ts.OneState(paper, guard=ts.Guard())",
    "Kred": "ts.JonesTryon(paper, reduction='greenhall')",
    "Minimax": "ts.Minimax(paper)",
    "one-state with a memory": "ts.OneState(paper, guard=ts.Guard(memory=30 * ts.DAY))",
}


def first_gradient(algorithm, epochs=2000, gaps=None):
    return numbers_from(FIRST_GRADIENT.format(algorithm=algorithm, epochs=epochs, gaps=gaps))


def first_gradients():
    def floor():
        return min(first_gradient("None")[0] for _ in range(2))

    cases = [(name, False) for name in ("one-state", "Kred", "Minimax")]
    for name, gaps in cases + [(name, None) for name in ALGORITHMS]:
        seconds, memory = first_gradient(algorithm := ALGORITHMS[name], gaps=gaps)
        name += ", `gaps=False`" * (gaps is False)
        work = f"First gradient, {name}, in {memory:.0f} times the batch's memory"
        row(work, seconds, 0, "a scan written by hand", floor())
    growth = 4 * first_gradient(algorithm, 8000)[1] / memory
    print(f"\nWith a guard's memory, four times the epochs take {growth:.1f} times the memory.\n")
