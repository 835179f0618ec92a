"""tsjax beside its peers, in one process: `python bench/run.py [GROUP...]`.

Pairs that do the same sum are first checked to agree. Times are the best of three, after a first
call whose excess is shown as compile time.
"""

import importlib
import os
import platform
import sys
import tempfile
from functools import partial
from pathlib import Path

import allantools
import equinox as eqx
import jax
import jax.numpy as jnp
import loops
import numpy as np
import tintervals
from measure import HEADING, compare, numbers_from, peak_memory, row
from numpy.testing import assert_allclose
from training import first_gradients, training_steps
from waiting import commands, first_calls, long_runs, long_tables

import tsjax as ts

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", os.cpu_count())
# dynamax starts JAX when it is imported, so it comes after the settings.
peers = importlib.import_module("peers")

KEY, DT, PAPER = jax.random.key(0), 4 * ts.HOUR, ts.presets.paper()
OCTAVES = 2.0 ** np.arange(12)
ONE_STATE = ts.OneState(PAPER, 5 * ts.DAY)


def study(algorithm=ONE_STATE, **options):
    options = {"ensembles": 1024, "epochs": 8000, "dt": DT, "taus": DT * OCTAVES} | options
    return ts.monte_carlo(KEY, algorithm, algorithm.clocks, **options).mean


def records(q, epochs):
    steps = np.random.default_rng(0).standard_normal((len(q), epochs, q.shape[1]))
    return np.cumsum(steps * np.sqrt(q[:, None]), axis=1)


def loop():
    q1, q2, tv = np.asarray(PAPER.wfm), np.asarray(PAPER.rwfm), 5 * ts.DAY
    weights = 1 / (q1 * tv + q2 * tv**3 / 3)
    return peers.numpy_study(q1, q2, weights / weights.sum(), 1024, 8000, DT, DT * OCTAVES)


def studies():
    # The two draw different random numbers, so they agree within the sampling error.
    agree = partial(assert_allclose, rtol=0.06)
    compare("Study, one-state", study, "NumPy + allantools", loop, agree)
    single = partial(study, dtype=jnp.float32)
    compare("Study, one-state, float32", single, "the same loop", loop, agree)
    assert_allclose(single(), study(), rtol=1e-5)
    for name, algorithm in {
        "two-stage": ts.TwoStage(PAPER),
        "Kred": ts.JonesTryon(PAPER, reduction="greenhall"),
        "Minimax": ts.Minimax(PAPER),
        "AT1": ts.AT1(PAPER),
        "ALGOS-style": ts.Algos(PAPER),
        "smoother": ts.Smoother(PAPER),
    }.items():
        compare(f"Study, {name}", partial(study, algorithm), "the same loop", loop)


def numba_study(chance=0.0, with_kred=False):
    q1, q2, tv = np.asarray(PAPER.wfm) * DT, np.asarray(PAPER.rwfm) * DT**3, 5 * ts.DAY / DT
    weights = 1 / (q1 * tv + q2 * tv**3 / 3)
    return loops.study(q1, q2, weights / weights.sum(), 1024, 8000, chance, with_kred) / DT


def compiled_loops():
    # The two draw different random numbers, so they agree within the sampling error.
    agree = partial(assert_allclose, rtol=0.06)
    compare("Study, one-state", study, "Numba", numba_study, agree)
    faults, guard = ts.Faults(dropouts=0.001, outliers=0.001), ts.Guard()
    guarded = partial(study, ts.OneState(PAPER, 5 * ts.DAY, guard=guard), faults=faults)
    kred = partial(study, ts.JonesTryon(PAPER, reduction="greenhall", guard=guard), faults=faults)
    for name, ours in {"one-state": guarded, "Kred": kred}.items():
        theirs = partial(numba_study, 0.001, name == "Kred")
        compare(f"Faults and a guard, {name}", ours, "Numba", theirs, agree)


def kernels():
    """Each side has a process of its own: one with an empty cache of kernels, one with no Warp."""
    code = """
        import os, sys, tempfile, timeit
        os.environ["WARP_CACHE_PATH"] = (cache := tempfile.TemporaryDirectory()).name
        {}
        paper, eight, guard = ts.presets.paper(), ts.presets.masers(8), ts.Guard()
        algorithm, dt = {}, 4 * ts.HOUR
        options = dict(ensembles=1024, epochs=8000, dt=dt, taus=[dt * 2**k for k in range(12)])
        options["faults"] = ts.Faults(dropouts=0.001, outliers=0.001)
        def run():
            return ts.monte_carlo(jax.random.key(0), algorithm, algorithm.clocks, **options).mean
        first, *rest = timeit.repeat(run, number=1, repeat=3)
        print(min(rest), first - min(rest), run()[0])
    """
    for name, algorithm in {
        "one-state": "ts.OneState(paper, 5 * ts.DAY, guard=guard)",
        "Kred": "ts.JonesTryon(paper, reduction='greenhall', guard=guard)",
        "Minimax": "ts.Minimax(paper, guard=guard)",
        "AT1": "ts.AT1(paper, guard=guard)",
        "one-state, eight clocks": "ts.OneState(eight, 5 * ts.DAY, guard=guard)",
    }.items():
        ours, scan = (
            numbers_from(code.format(line, algorithm))
            for line in ("", "sys.modules['warp'] = None")
        )
        assert_allclose(ours[2], scan[2], rtol=1e-6)
        row(f"Faults and a guard, {name}", *ours[:2], "the scan", scan[0])


def blocks():
    """Each side has a process of its own, and an empty cache of kernels."""
    code = """
        import os, tempfile, timeit, tsjax.engine.routes._choice as choice
        os.environ["WARP_CACHE_PATH"] = (cache := tempfile.TemporaryDirectory()).name
        choice._BLOCKS_ENSEMBLES = {}
        clocks, dt = {}, 4 * ts.HOUR
        kred = ts.JonesTryon(clocks, reduction="greenhall")
        options = dict(ensembles=1024, epochs=8000, dt=dt, taus=[dt * 2**k for k in range(12)])
        run = lambda: ts.monte_carlo(jax.random.key(0), kred, clocks, **options).mean
        first, *rest = timeit.repeat(run, number=1, repeat=3)
        print(min(rest), first - min(rest))
    """
    for name, clocks, other in [
        ("three", "ts.presets.paper()", "the kernel"),
        ("eight", "ts.presets.masers(8)", "the scan"),
    ]:
        ours, without = (numbers_from(code.format(fewest, clocks)) for fewest in (0, 10**9))
        row(f"No faults, Kred on {name} clocks, by blocks", *ours, other, without[0])


def guards_memory():
    faults = ts.Faults(dropouts=0.001, outliers=0.001)
    ours, plain = (
        partial(study, ts.OneState(PAPER, 5 * ts.DAY, guard=guard), faults=faults, ensembles=128)
        for guard in (ts.Guard(memory=30 * ts.DAY), ts.Guard())
    )
    compare("128 guarded ensembles with faults and a memory", ours, "without", plain, turns=1)


def measures():
    def time_error(scale, _):
        return jnp.nanmax(jnp.abs(scale.phase))

    faults = ts.Faults(dropouts=0.001, outliers=0.001)
    guarded = partial(study, ts.OneState(PAPER, 5 * ts.DAY, guard=ts.Guard()), faults=faults)
    for name, plain in {"Study": study, "Guarded study with faults": guarded}.items():
        ours, agree = partial(plain, measure=time_error), partial(assert_allclose, rtol=1e-6)
        compare(f"{name}, one-state, with a `measure`", ours, "without", plain, agree)


def many_clocks():
    def scale(kind, wpm, size):
        q = np.random.default_rng(0).uniform(1, 100, (1, size))
        algorithm = kind(ts.Clocks(q[0], 1e-4, wpm=wpm), guard=ts.Guard(max_weight=2 / size))
        readings = records(q, 2000)[0]
        return lambda: algorithm(readings, 1.0).phase

    for name, case in {"one-state": (ts.OneState, None), "Minimax": (ts.Minimax, 1.0)}.items():
        work = f"Guarded and capped {name}, 1000 clocks"
        compare(work, scale(*case, 1000), "100 clocks", scale(*case, 100))


def statistics():
    """One call each, since allantools is slow here and tsjax compiles nothing."""
    long = records(np.ones((1, 1)), 1_000_000).ravel()
    for kind, phase, factors in [
        ("tierms", long, 2.0 ** np.arange(19)),
        ("mtie", long, 2.0 ** np.arange(13)),
        ("theo1", long[:1001], 10 * 2.0 ** np.arange(7)),
        ("mtotdev", long[:1001], 2.0 ** np.arange(9)),
        ("htotdev", long[:1001], 2.0 ** np.arange(9)),
    ]:
        ours = partial(getattr(ts, kind), phase, 1.0, factors * (0.75 if kind == "theo1" else 1))
        compare(
            f"`{kind}`, {len(phase):,} points, {len(factors)} octaves",
            ours,
            "allantools",
            partial(getattr(allantools, kind), phase, taus=factors),
            lambda found, expected: assert_allclose(found.value, expected[1], rtol=1e-8),
            turns=0,
        )


def offsets(q, r, readings):
    return ts.OneState(ts.Clocks(q, 0, wpm=r))(readings, 1.0).offsets


def filters():
    own, agree = jax.jit(jax.vmap(offsets)), partial(assert_allclose, atol=1e-4)
    q, r = jnp.array([1.0, 2.0, 4.0]), jnp.array([0.5, 1.0, 2.0])
    batch = jnp.asarray(records(np.tile(q, (256, 1)), 2000))
    compare(
        "Filter, measurement noise, shared clocks, 256 × 2000 × 3",
        partial(jax.jit(jax.vmap(offsets, (None, None, 0))), q, r, batch),
        "dynamax",
        partial(peers.dynamax_shared_clocks, q, r, batch),
        # They start from different priors, and then converge.
        lambda found, expected: agree(found[:, 100:], expected[:, 100:]),
    )
    for ensembles, epochs, size in [(256, 2000, 3)]:
        q = np.random.default_rng(1).uniform(1, 4, (ensembles, size))
        batch, work = (
            records(q, epochs),
            f"Closed form, no filter, {ensembles} × {epochs} × {size}",
        )
        on_device = jnp.asarray(q), jnp.asarray(batch)
        ours = partial(own, on_device[0], None, on_device[1])
        compare(work, ours, "dynamax", partial(peers.dynamax_own_clocks, *on_device), agree)
        compare(work, ours, "simdkalman", partial(peers.simdkalman_offsets, q, batch), agree)


def deviations():
    series = records(np.ones((1024, 1)), 8000)[..., 0]
    columns = jnp.asarray(series.T)
    compare(
        "`oadev`, 1024 × 8000",
        lambda: ts.oadev(columns, 1.0, OCTAVES).value.T,
        "allantools",
        partial(peers.allantools_oadev, series, OCTAVES),
        partial(assert_allclose, rtol=1e-9),
    )


def gradients():
    batch = jax.vmap(lambda key: ts.simulate(key, PAPER, 8000, DT))(jax.random.split(KEY, 128))
    loss = partial(ts.allan_loss, dt=DT, tau=30 * ts.DAY)
    forward, backward = eqx.filter_jit(loss), eqx.filter_jit(eqx.filter_value_and_grad(loss))
    noisy = ts.OneState(PAPER.replace(wpm=1e-20), 5 * ts.DAY)
    for name, algorithm in {"closed form": ONE_STATE, "measurement noise": noisy}.items():
        ours, base = partial(backward, algorithm, batch), partial(forward, algorithm, batch)
        compare(f"Gradient of `allan_loss`, {name}", ours, "its forward pass", base)


def scaling():
    thirty = ts.OneState(ts.presets.masers(30).replace(frequency=0), 5 * ts.DAY)
    for name, larger in {
        "epochs": partial(study, epochs=80_000),
        "clocks": partial(study, thirty),
        "ensembles": partial(study, ensembles=10_240),
    }.items():
        compare(f"Study, ten times the {name}", larger, "one-state study", study)


def dead_time():
    """No race: the two sum the same integral, and should agree."""
    hours, maser = np.arange(720), ts.Clocks(1e-26, 1.5e-36, ffm=2.5e-31)
    # It takes each noise as an Allan deviation at one second.
    noise = {"wfm": 1e-13, "ffm": 5e-16, "rwfm": 0.5e-36**0.5, "step": 60}
    for up in (hours % 24 == 9, hours % 168 < 12, hours % 24 < 12):
        runs = 3600.0 * (hours[up, None] + [0, 1])
        theirs = tintervals.deadtime.unc_fft(runs, [0, 720 * 3600.0], **noise)
        ours = float(ts.dead_time_uncertainty(up, ts.HOUR, maser))
        print(f"Dead-time uncertainty: {ours:.3e}, and {theirs:.3e} by tintervals")


def recursions():
    """Whether an associative scan would pay, on the linear recursion of a three-clock filter."""
    rng = np.random.default_rng(0)
    steps = jax.device_put((rng.uniform(0, 0.15, (200_000, 6, 6)), rng.normal(size=(200_000, 6))))

    def apply(step, x):
        return jnp.sum(step[0] * x[..., None, :], axis=-1) + step[1]

    @jax.jit
    def sequential(steps):
        return jax.lax.scan(lambda x, step: (apply(step, x),) * 2, jnp.zeros(6), steps)[1]

    @jax.jit
    def associative(steps):
        return jax.lax.associative_scan(lambda a, b: (b[0] @ a[0], apply(b, a[1])), steps)[1]

    compare(
        "A linear recursion of 200,000 epochs, by `lax.scan`",
        partial(sequential, steps),
        "associative scan",
        partial(associative, steps),
        partial(assert_allclose, atol=1e-9),
    )


def flags():
    """XLA reads its flags once, so each side needs a process of its own."""
    code = """
        import timeit, tsjax._base.jax.settings
        {}
        clocks = ts.presets.masers(16)
        kred = ts.JonesTryon(clocks, reduction="greenhall", guard=ts.Guard())
        readings = ts.simulate(jax.random.key(0), clocks, 20_000, 1e4)
        run = lambda: kred(readings, 1e4).phase.block_until_ready()
        first, *rest = timeit.repeat(run, number=1, repeat=4)
        print(min(rest), first - min(rest))
    """
    ours, plain = (
        numbers_from(code.format(line)) for line in ("tsjax._base.jax.settings.tune_xla()", "")
    )
    row("Kred with a guard, 20,000 × 16, with the command's XLA flags", *ours, "without", plain[0])


def reading():
    def rinex(path, days):
        with path.open("w") as file:
            file.write(f"{'     3.00           C':60}RINEX VERSION / TYPE\n{'':60}END OF HEADER\n")
            for k in range(2880 * days):
                stamp = f"2020 6 {1 + k // 2880} {k // 120 % 24} {k // 2 % 60} {k % 2 * 30}.000000"
                values = f"2   {k * 1e-9:19.12E} {1e-11:19.12E}"
                file.writelines(f"AS G{i:02}  {stamp}  {values}\n" for i in range(75))
        return str(path)

    with tempfile.TemporaryDirectory() as folder:
        day, ten = (rinex(Path(folder, f"{days}.clk"), days) for days in (1, 10))
        short, long = (peak_memory(f"ts.read({path!r})") - peak_memory("") for path in (day, ten))
        work = f"Read ten days of RINEX, in {long / short:.1f} times the memory"
        compare(work, lambda: ts.read(ten), "one day", lambda: ts.read(day))


def memory():
    peak = peak_memory("""
        c = ts.presets.paper()
        ts.monte_carlo(jax.random.key(0), ts.OneState(c), c, ensembles=100_000, epochs=8000, dt=1e4)
    """)
    print(f"\nA one-state study of 100,000 ensembles peaks at {peak:.2f} GiB.")
    peak = peak_memory("""
        c, faults = ts.presets.paper(), ts.Faults(dropouts=0.001, outliers=0.001)
        def measure(scale, truth):
            return (scale.events.kind == truth.events.kind).mean(), abs(scale.offsets[-1]).max()
        ts.monte_carlo(jax.random.key(0), ts.OneState(c, guard=ts.Guard()), c, ensembles=100_000,
                       epochs=8000, dt=1e4, faults=faults, measure=measure)
    """)
    print(f"With faults, a guard and a measure of their events, it peaks at {peak:.2f} GiB.")


def processor():
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    return text.partition("model name")[2].split("\n")[0].strip(":\t ") or platform.machine()


SUBJECTS = {
    "Studies": (compiled_loops, studies),
    "The kernel": (kernels, blocks),
    "What more costs": (measures, guards_memory, scaling, many_clocks, memory),
    "Training": (training_steps, gradients, first_gradients),
    "Waiting": (first_calls, commands, long_runs, flags),
    "Filters and statistics": (filters, recursions, deviations, statistics, dead_time),
    "Long files": (long_tables, reading),
}

if __name__ == "__main__":
    names = [group.__name__ for groups in SUBJECTS.values() for group in groups]
    if unknown := set(sys.argv[1:]) - set(names):
        sys.exit(f"No group {unknown}. Choose from {', '.join(names)}.")
    print(f"{processor()}, {os.cpu_count()} cores; JAX {jax.__version__} on {jax.devices()}")
    for subject, groups in SUBJECTS.items():
        if chosen := [group for group in groups if group.__name__ in (sys.argv[1:] or names)]:
            print(f"\n## {subject}\n\n{HEADING}")
        for group in chosen:
            group()
