"""Whatever fails, the result is the scan's, and one warning names the cause."""

import errno
import json
import os
import shutil
import subprocess
import sys
import textwrap
import types
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests.common import DT, KEY, python
from tests.kernel.common import assert_same, scan, study, with_and_without
from tsjax._kernel import launch, loops, passes, warp

pytestmark = pytest.mark.usefixtures("numpy_promotion")
ROWS = np.random.default_rng(0).uniform(1, 2, (3, 20))


@jax.value_and_grad
def work(gain):
    run = partial(scan, lambda level, row: (level + gain * (row - level), level), 0.0)
    return jax.vmap(run)(ROWS)[1].sum()


def fail(*_, **__):
    raise RuntimeError("out of order")


@pytest.mark.parametrize("stage", ["trace", "compile", "load", "launch", "room"])
def test_a_kernel_that_fails_leaves_its_loop_to_the_scan(stage, kernels, monkeypatch):
    import warp as wp

    monkeypatch.setattr(
        *{
            "trace": (passes.Forward, "write_step", fail),
            "compile": (wp, "compile_aot_module", fail),
            "load": (wp, "load_aot_module", fail),
            "launch": (wp, "launch", fail),
            "room": (shutil, "disk_usage", lambda _: types.SimpleNamespace(free=1000)),
        }[stage]
    )
    with pytest.warns(ts.TsjaxWarning, match="slower scan: (out of order|no space)") as said:
        assert_same(*with_and_without(work, 0.3))
    assert len(said) == 1


@pytest.mark.parametrize("stage", [(passes.Backward, "write"), (loops, "trace_pullback")])
def test_a_kernel_back_that_fails_leaves_only_the_way_back_to_the_scan(stage, kernels, monkeypatch):
    monkeypatch.setattr(*stage, fail)
    with pytest.warns(ts.TsjaxWarning, match="out of order"):
        assert_same(*with_and_without(work, 0.3), digits=14)
    assert len(kernels) == 1


def test_a_quiet_step_that_fails_leaves_the_whole_one(kernels, monkeypatch):
    monkeypatch.setattr(launch, "_EPOCHS_FOR_QUIET", 1)
    monkeypatch.setattr(launch, "rehearse", fail)
    with pytest.warns(ts.TsjaxWarning, match="without its shorter step: out of order") as said:
        assert_same(*with_and_without(work, 0.3), digits=14)
    assert len(said) == 1


@pytest.mark.parametrize("back", [False, True])
def test_a_card_checks_the_very_kernel_that_will_run(back, kernels, monkeypatch):
    def miscompiled(program, *rest, **options):
        source = right(program, *rest, **options)
        return source.replace(" + v", " - v") if bool(program.backward) == back else source

    right, loaded, load = launch.print_kernel, [], warp.load
    monkeypatch.setattr(launch, "print_kernel", miscompiled)
    monkeypatch.setattr(warp, "load", lambda *x: loaded.append(x) or load(*x))
    with pytest.warns(ts.TsjaxWarning, match="short records come out wrong") as said:
        assert_same(*with_and_without(work, 0.3, cpu=False), digits=14)
    assert len(said) == 1
    assert loaded == [(kernel.code, ["cpu"]) for kernel in kernels]


def test_a_full_cache_costs_only_the_compiling(kernels, monkeypatch, tmp_path):
    import warp as wp

    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(wp.config, "kernel_cache_dir", str(tmp_path))
    monkeypatch.setattr(shutil, "make_archive", full)
    with pytest.warns(ts.TsjaxWarning, match="keeps no kernel.*No space") as said:
        assert_same(*with_and_without(work, 0.3), digits=14)
    assert len(said) == 1 and not list(tmp_path.iterdir())


# It prints its warnings and its result.
IN_A_PROCESS = """
    import os, sys, warnings, jax, numpy as np
    os.dup2(1, 2)
    warnings.showwarning = lambda message, *_: print(message)
    from tsjax._kernel.loops import kernel_scan

    def run(rows):
        return kernel_scan(jax.lax.scan, lambda total, row: (total + row, None), 0.0, rows)[0]

    print(jax.jit(jax.vmap(run))(np.ones((200, 1000), np.float32)).sum())
"""


@pytest.mark.slow
def test_a_damaged_or_unusable_cache(with_warp, tmp_path):
    def run(cache=tmp_path):
        *said, result = python(IN_A_PROCESS, WARP_CACHE_PATH=str(cache)).splitlines()
        assert float(result) == 200_000
        return said

    assert run() == []
    (file,) = (path for path in tmp_path.rglob("*") if path.is_file())
    whole = file.read_bytes()
    for damaged in (whole[: len(whole) // 2], whole[:500] + bytes(500) + whole[1000:]):
        file.write_bytes(damaged)
        (said,) = run()
        assert "is damaged, and is compiled again" in said
    assert run() == []
    # Nobody can write below a file, not even the superuser.
    (said,) = run(file / "cache")
    assert "Warp does not start" in said and "Not a directory" in said


@pytest.mark.parametrize("absent", [False, True])
def test_warp_loads_only_for_a_kernel_says_nothing_and_is_not_needed(absent, with_warp):
    code = f"""
        import os, sys, jax, tsjax as ts
        jax.config.update("jax_enable_x64", True)
        os.dup2(1, 2)
        if {absent}:
            sys.modules["warp"] = None
        paper = ts.presets.paper()
        faults = ts.Faults(dropouts=0.01, outliers=0.01, phase_steps=0.002)
        algorithm = ts.OneState(paper, 5 * ts.DAY, guard=ts.Guard())
        size = dict(ensembles=800, epochs=150, dt={DT}, taus=ts.DAY)
        ts.monte_carlo(jax.random.key(0), ts.OneState(paper), paper, **size)
        assert not sys.modules.get("warp")
        study = ts.monte_carlo(jax.random.key(0), algorithm, paper, faults=faults, **size)
        print(study.deviations[5, 0])
        assert bool(sys.modules["warp"]) != {absent}
    """
    assert_allclose(float(python(code)), study(key=jax.random.key(0)).deviations[5], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("broken", ["init", "compile_aot_module"])
def test_the_check_of_devices_names_a_broken_warp(broken, with_warp, tsjax, monkeypatch):
    import warp as wp

    monkeypatch.setattr(wp, broken, fail)
    monkeypatch.setattr(warp, "_said", set())
    warp.find_obstacle.cache_clear()
    jax.clear_caches()
    try:
        status, output, _ = tsjax("devices", "--ensembles", 4, "--epochs", 64, "--json")
    finally:
        warp.find_obstacle.cache_clear()
        jax.clear_caches()
    rows = json.loads(output)["studies"][2:]
    assert status == 0 and all(x["route"] == "scan" and "out of order" in x["why"] for x in rows)


class Solving(ts.AbstractAlgorithm):
    clocks: ts.Clocks
    guard: ts.Guard | None = None

    def step(self, state, epoch):
        weights = jnp.linalg.solve(jnp.diag(epoch.span * epoch.clocks.wfm), 1.0 * epoch.usable)
        return state, ts.Step(weights @ epoch.errors / weights.sum(), weights / weights.sum())


MANY = ts.presets.masers(27)
LAPACK = {
    "kred": ts.JonesTryon(MANY, reduction="greenhall"),
    "wpm": ts.OneState(MANY.replace(wpm=1e-22)),
    "own": Solving(MANY),
}


@pytest.mark.parametrize("algorithm", LAPACK.values(), ids=LAPACK)
def test_lapack_gets_one_matrix_at_a_time(algorithm):
    """Calls on batches wait for each other's threads, for ever."""
    logs, rebuild = ts.log_parameters(algorithm)

    def loss(logs):
        return study(rebuild(logs), ensembles=5, epochs=30).mean.sum()

    for function in (loss, jax.grad(loss)):
        calls = [x for x in jax.jit(function).lower(logs).as_text().splitlines() if "@lapack" in x]
        assert calls and not any("x27x27x" in call for call in calls)


def test_a_step_that_calls_lapack_is_as_it_was():
    readings = ts.simulate(
        jax.random.fold_in(KEY, 3), MANY, 150, DT, faults=ts.Faults(dropouts=0.01)
    )
    alone = ts.oadev(LAPACK["own"](readings, DT).phase, DT, ts.DAY).value
    assert_allclose(
        study(LAPACK["own"], faults=ts.Faults(dropouts=0.01)).deviations[3], alone, 1e-9
    )


@pytest.mark.slow
def test_four_studies_of_27_clocks_at_once_finish():
    code = """
        import sys, jax, tsjax as ts
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_num_cpu_devices", 2)
        clocks, faults = ts.presets.masers(27), ts.Faults(dropouts=0.01, outliers=0.01)
        algorithm = ts.JonesTryon(clocks, reduction="greenhall", guard=ts.Guard())
        if sys.argv[1] == "wpm":
            algorithm = ts.OneState(clocks.replace(wpm=1e-22), guard=ts.Guard())
        size = dict(ensembles=64, epochs=30, dt=3600, taus=3600, faults=faults)
        for seed in range(10):
            study = ts.monte_carlo(jax.random.key(seed), algorithm, algorithm.clocks, **size)
            assert study.mean > 0
    """
    command = [sys.executable, "-c", textwrap.dedent(code)]
    processes = [subprocess.Popen([*command, kind]) for kind in ("kred", "wpm") * 2]
    try:
        assert [process.wait(300) for process in processes] == [0] * 4
    finally:
        for process in processes:
            process.kill()
