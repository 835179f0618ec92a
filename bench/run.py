"""tsjax beside its peers, in one process: `python bench/run.py [GROUP...]`.

Each pair is first checked to agree. Times are the best of three, after a first call whose
excess is shown as compile time.
"""

import importlib
import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import tsjax as ts

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", os.cpu_count())
# dynamax starts JAX when it is imported, so it comes after the settings.
peers = importlib.import_module("peers")

KEY, DT, PAPER = jax.random.key(0), 4 * ts.HOUR, ts.presets.paper()
OCTAVES = 2.0 ** np.arange(12)
ONE_STATE = ts.OneState(PAPER, 5 * ts.DAY)


def timed(function, repeats=3):
    """The result, the best time, and the compile time."""
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return result, min(times[1:]), max(times[0] - min(times[1:]), 0)


def row(work, ours, compiling, other, theirs, ratio):
    print(
        f"| {work} | {ours:.3f} | {compiling:.1f} | {other} | {theirs:.3f} | {ratio:.1f} |",
        flush=True,
    )


def study(algorithm, ensembles=1024, epochs=8000, **options):
    clocks = algorithm.clocks
    return ts.monte_carlo(
        KEY,
        algorithm,
        clocks,
        ensembles=ensembles,
        epochs=epochs,
        dt=DT,
        taus=DT * OCTAVES,
        **options,
    ).mean


def studies():
    q1, q2, tv = np.asarray(PAPER.wfm), np.asarray(PAPER.rwfm), 5 * ts.DAY
    weights = 1 / (q1 * tv + q2 * tv**3 / 3)
    expected, theirs, _ = timed(
        lambda: peers.numpy_study(q1, q2, weights / weights.sum(), 1024, 8000, DT, DT * OCTAVES)
    )
    exact, ours, compiling = timed(lambda: study(ONE_STATE))
    # The two draw different random numbers, so they agree within the sampling error.
    assert_allclose(exact, expected, rtol=0.06)
    row("Study, one-state", ours, compiling, "NumPy + allantools", theirs, theirs / ours)
    single, ours, compiling = timed(lambda: study(ONE_STATE, dtype=jnp.float32))
    assert_allclose(single, exact, rtol=0.01)
    miss = np.abs(single / exact - 1).max()
    row(
        f"Study, one-state, float32 (within {miss:.0e})",
        ours,
        compiling,
        "the same loop",
        theirs,
        theirs / ours,
    )
    others = {
        "two-stage": ts.TwoStage(PAPER),
        "two-stage, ensemble": ts.TwoStage(PAPER, reference="ensemble"),
        "Jones-Tryon": ts.JonesTryon(PAPER),
        "Kred": ts.JonesTryon(PAPER, reduction="greenhall"),
        "GPS composite": ts.JonesTryon(PAPER, reduction="brown"),
        "combined": ts.JonesTryon(PAPER, reduction="combined"),
        "AT1": ts.AT1(PAPER),
        "AT2": ts.AT2(PAPER),
        "ALGOS-style": ts.Algos(PAPER),
        "smoother": ts.Smoother(PAPER),
    }
    for name, algorithm in others.items():
        _, ours, compiling = timed(lambda algorithm=algorithm: study(algorithm))
        row(f"Study, {name}", ours, compiling, "the same loop", theirs, theirs / ours)


def records(q, epochs):
    steps = np.random.default_rng(0).standard_normal((len(q), epochs, q.shape[1]))
    return np.cumsum(steps * np.sqrt(q[:, None]), axis=1)


@jax.jit
@jax.vmap
def own_clocks(q, readings):
    return ts.OneState(ts.Clocks(q, 0))(readings, 1.0).offsets


@jax.jit
def shared_clocks(q, r, batch):
    return jax.vmap(lambda readings: ts.OneState(ts.Clocks(q, 0, wpm=r))(readings, 1.0).offsets)(
        batch
    )


def filters():
    for ensembles, epochs, size in [(256, 2000, 3), (32, 1000, 32)]:
        q = np.random.default_rng(1).uniform(1, 4, (ensembles, size))
        readings = records(q, epochs)
        inputs = jnp.asarray(q), jnp.asarray(readings)
        offsets, ours, compiling = timed(lambda inputs=inputs: own_clocks(*inputs))
        for name, peer in [
            ("dynamax", lambda inputs=inputs: peers.dynamax_own_clocks(*inputs)),
            ("simdkalman", lambda q=q, readings=readings: peers.simdkalman_offsets(q, readings)),
        ]:
            expected, theirs, _ = timed(peer)
            assert_allclose(offsets, expected, atol=1e-4)
            row(
                f"Filter, own clocks, {ensembles} × {epochs} × {size}",
                ours,
                compiling,
                name,
                theirs,
                theirs / ours,
            )

    q, r = jnp.array([1.0, 2.0, 4.0]), jnp.array([0.5, 1.0, 2.0])
    batch = jnp.asarray(records(np.tile(q, (256, 1)), 2000))
    offsets, ours, compiling = timed(lambda: shared_clocks(q, r, batch))
    expected, theirs, _ = timed(lambda: peers.dynamax_shared_clocks(q, r, batch))
    # They start from different priors, and then converge.
    assert_allclose(offsets[:, 100:], expected[:, 100:], atol=1e-4)
    row(
        "Filter, measurement noise, shared clocks, 256 × 2000 × 3",
        ours,
        compiling,
        "dynamax",
        theirs,
        theirs / ours,
    )


def deviations():
    series = records(np.ones((1024, 1)), 8000)[..., 0]
    columns = jnp.asarray(series.T)
    found, ours, compiling = timed(lambda: ts.oadev(columns, 1.0, OCTAVES).value)
    expected, theirs, _ = timed(lambda: peers.allantools_oadev(series, OCTAVES))
    assert_allclose(found.T, expected, rtol=1e-9)
    row("`oadev`, 1024 × 8000", ours, compiling, "allantools", theirs, theirs / ours)


def gradients():
    batch = jax.vmap(lambda key: ts.simulate(key, PAPER, 8000, DT))(jax.random.split(KEY, 128))

    def loss(algorithm, batch):
        return ts.allan_loss(algorithm, batch, DT, 30 * ts.DAY)

    forward, backward = eqx.filter_jit(loss), eqx.filter_jit(eqx.filter_value_and_grad(loss))
    for name, algorithm in [
        ("closed form", ONE_STATE),
        ("measurement noise", ts.OneState(PAPER.replace(wpm=1e-20), 5 * ts.DAY)),
    ]:
        _, base, _ = timed(lambda algorithm=algorithm: forward(algorithm, batch))
        _, ours, compiling = timed(lambda algorithm=algorithm: backward(algorithm, batch))
        row(
            f"Gradient of `allan_loss`, {name} (cost)",
            ours,
            compiling,
            "its forward pass",
            base,
            ours / base,
        )


def scaling():
    thirty = ts.OneState(ts.presets.masers(30).replace(frequency=0), 5 * ts.DAY)
    _, base, _ = timed(lambda: study(ONE_STATE))
    for name, function in {
        "epochs": lambda: study(ONE_STATE, epochs=80_000),
        "clocks": lambda: study(thirty),
        "ensembles": lambda: study(ONE_STATE, ensembles=10_240),
    }.items():
        _, ours, compiling = timed(function)
        row(
            f"Study, ten times the {name} (cost)",
            ours,
            compiling,
            "one-state study",
            base,
            ours / base,
        )


def long_records():
    """Whether an associative scan would pay, on the linear recursion of a three-clock filter."""
    rng = np.random.default_rng(0)
    steps = (
        jnp.asarray(rng.uniform(0, 0.15, (200_000, 6, 6))),
        jnp.asarray(rng.normal(size=(200_000, 6))),
    )

    def apply(matrix, x):
        return jnp.sum(matrix * x[..., None, :], axis=-1)

    @jax.jit
    def sequential(steps):
        return jax.lax.scan(lambda x, s: (apply(s[0], x) + s[1],) * 2, jnp.zeros(6), steps)[1]

    @jax.jit
    def associative(steps):
        return jax.lax.associative_scan(
            lambda a, b: (b[0] @ a[0], apply(b[0], a[1]) + b[1]), steps
        )[1]

    found, ours, compiling = timed(lambda: sequential(steps))
    expected, theirs, _ = timed(lambda: associative(steps))
    assert_allclose(found, expected, atol=1e-9)
    row(
        "A linear recursion of 200,000 epochs, by `lax.scan`",
        ours,
        compiling,
        "associative scan",
        theirs,
        theirs / ours,
    )


def peak_memory(code):
    """In GiB, of a process of its own. Linux only."""
    report = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    return (
        int(
            subprocess.check_output(
                [sys.executable, "-c", f"{code}\n{report}"], cwd=Path(__file__).parent
            )
        )
        / 2**20
    )


def reading():
    def rinex(folder, days):
        path = Path(folder, f"{days}.clk")
        with path.open("w") as file:
            file.write(f"{'     3.00           C':60}RINEX VERSION / TYPE\n{'':60}END OF HEADER\n")
            for k in range(2880 * days):
                stamp = (
                    f"2020  6 {1 + k // 2880:2} {k // 120 % 24:2} {k // 2 % 60:2} "
                    f"{k % 2 * 30:2}.000000"
                )
                file.writelines(
                    f"AS G{i:02}  {stamp}  2   {k * 1e-9:19.12E} {1e-11:19.12E}\n"
                    for i in range(75)
                )
        return str(path)

    with tempfile.TemporaryDirectory() as folder:
        day, ten = rinex(folder, 1), rinex(folder, 10)
        base, longer = timed(lambda: ts.read(day))[1], timed(lambda: ts.read(ten), 1)[1]
        idle, *used = (
            peak_memory(f"import tsjax; {call}")
            for call in ("", f"tsjax.read({day!r})", f"tsjax.read({ten!r})")
        )
    row(
        f"Read ten days of RINEX (cost; memory {(used[1] - idle) / (used[0] - idle):.1f})",
        longer,
        0,
        "one day",
        base,
        longer / base,
    )


def memory():
    peak = peak_memory(
        f"""if True:
        import jax, tsjax as ts
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_num_cpu_devices", {os.cpu_count()})
        c = ts.presets.paper()
        ts.monte_carlo(jax.random.key(0), ts.OneState(c), c, ensembles=100_000, epochs=8000, dt=1e4)
    """.rstrip()
    )
    print(f"\nA one-state study of 100,000 ensembles peaks at {peak:.2f} GiB.")


GROUPS = {
    f.__name__: f
    for f in (studies, filters, deviations, gradients, scaling, long_records, reading, memory)
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(GROUPS):
        sys.exit(f"No group {unknown}. Choose from {', '.join(GROUPS)}.")
    info = Path("/proc/cpuinfo")
    cpu = (
        info.read_text().partition("model name")[2].split("\n")[0].strip(":\t ")
        if info.exists()
        else ""
    )
    print(
        f"{cpu or platform.machine()}, {os.cpu_count()} cores; JAX {jax.__version__} on "
        f"{jax.devices()}\n"
    )
    print(
        "| work | tsjax (s) | compile (s) | beside | its time (s) | ratio |\n|---|---|---|"
        "---|---|---|"
    )
    for name in sys.argv[1:] or GROUPS:
        GROUPS[name]()
