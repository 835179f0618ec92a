"""The first gradient of a process: what a user waits for, and the memory that XLA plans."""

from measure import numbers_from, row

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
