"""A loop as one kernel equals the scan, in the form for a CPU and in that for a GPU."""

import contextlib
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tsjax as ts
from tests.common import ALGORITHMS, DAY, DT, KEY, PAPER, python
from tsjax._base.jax.compiling import on_cpu
from tsjax._base.jax.loops import as_kernels, kernel_scan
from tsjax._base.kernel import warp
from tsjax.study import _card, _study
from tsjax.study._ensemble import trial

pytestmark = pytest.mark.usefixtures("numpy_promotion")
FORMS = pytest.mark.parametrize("cpu", [True, False], ids=["vectors", "threads"])
FAULTS = ts.Faults(dropouts=0.01, outliers=0.01, phase_steps=0.002)
GUARDED = ts.OneState(PAPER, 5 * DAY, guard=ts.Guard())
KRED = ts.JonesTryon(PAPER, reduction="greenhall", guard=ts.Guard())


def study(algorithm=GUARDED, key=KEY, **options):
    options = {"ensembles": 6, "epochs": 150, "dt": DT, "taus": DAY, "faults": FAULTS} | options
    return ts.monte_carlo(key, algorithm, algorithm.clocks, **options)


@pytest.fixture
def kernels(monkeypatch):
    """The kernels that are made from here on."""
    made, define = [], warp.define
    monkeypatch.setattr(warp, "define", lambda *given: made.append(define(*given)) or made[-1])
    jax.clear_caches()
    return made


def both_ways(step, start, rows, cpu=True):
    def run(kernel):
        with as_kernels(kernel), on_cpu(cpu):
            return jax.jit(jax.vmap(partial(kernel_scan, jax.lax.scan, step, start)))(rows)

    return run(True), run(False)


def assert_same(found, expected):
    pairs = zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True)
    for (path, ours), theirs in pairs:
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        if ours.dtype.kind == "f":
            assert_allclose(ours, theirs, rtol=16 * np.finfo(ours.dtype).eps, err_msg=str(path))
        else:
            assert_array_equal(ours, theirs, err_msg=str(path))


def every_pair(values, dtype):
    """As `(runs, epochs, 2)`."""
    values = np.array(values, dtype)
    return np.stack(np.meshgrid(values, values), axis=-1)


@FORMS
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_floats_at_their_edges(dtype, cpu, kernels):
    def step(_, row):
        a, b = row
        of_two = "minimum maximum fmin fmod power divide less equal greater_equal multiply"
        of_one = "sqrt abs sign floor ceil round exp log log1p expm1 tanh sin cos isfinite square"
        found = {name: getattr(jnp, name)(a, b) for name in of_two.split()}
        found |= {name: getattr(jnp, name)(a) for name in of_one.split()}
        found |= {name: getattr(row, name)() for name in ("min", "max", "argmin", "argmax", "sum")}
        found |= {
            to: a.astype(to) for to in ("int8", "int32", "int64", "uint32", "bool", "float32")
        }
        zero = {"times zero": 0 * a, "less itself": a - a, "over itself": a / a}
        return None, found | zero | {"clip": jnp.clip(a, b, 2), "cube": a**-3}

    values = [np.nan, np.inf, -np.inf, 0, 1, -1, 0.5, -2.5, 3.7, 1e-10, 3e9, -3e9, 1e19]
    assert_same(*both_ways(step, None, every_pair(values, dtype), cpu))
    assert len(kernels) == 1


@FORMS
@pytest.mark.parametrize("dtype", ["int8", "int32", "uint32", "int64", "bool"])
def test_whole_numbers_at_their_edges(dtype, cpu, kernels):
    def step(_, row):
        names = "add multiply minimum maximum less less_equal equal bitwise_xor bitwise_and"
        names += " subtract floor_divide remainder" * (dtype != "bool")
        found = {name: getattr(jnp, name)(*row) for name in names.split()}
        found |= {name: getattr(row, name)() for name in ("argmin", "argmax", "sum", "any")}
        picked = jnp.array([1.0, 2, 4])[row[0].astype(jnp.int32)]
        return None, found | {"not": ~row, "abs": abs(row), "float": row * 0.5, "picked": picked}

    values = [0, 1]
    if dtype != "bool":
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        values += [2, 7, low, high, *([-1, -3] if low else [])]
    assert_same(*both_ways(step, None, every_pair(values, dtype), cpu))
    assert len(kernels) == 1


@FORMS
def test_arrays_branches_and_inner_loops(cpu, kernels):
    def step(state, row):
        matrix, count = state
        matrix = 0.5 * matrix.T @ jnp.eye(3)[::-1] + jnp.outer(row, jnp.roll(row, 1))
        matrix = matrix.at[0, 1:].add(row[:2]).at[np.array([2, 1]), 0].set(1.0)
        total = jax.lax.fori_loop(0, 3, lambda i, x: x * row[i] + 1, 0.0)
        chosen = jax.lax.switch(count % 3, [jnp.max, jnp.min, jnp.trace], matrix)
        return (matrix, count + 1), (jnp.pad(row, (1, 0)), total, chosen, row[:0], 7)

    rows = np.random.default_rng(0).uniform(1, 2, (5, 37, 3))
    assert_same(*both_ways(step, (jnp.zeros((3, 3)), 0), rows, cpu))
    assert len(kernels) == 1


def test_a_guess_of_the_usual_epoch_changes_no_result():
    """The rehearsal sees only the first epochs, where nothing is negative, infinite or NaN."""

    def step(state, row):
        seen, total = state
        part = jnp.where(row < 0, -2 * row, row) + seen * row**2
        return (seen * 0.5 * (seen > 0.1) + (row < 0), total + 0 * row), (part, total)

    rows = np.random.default_rng(0).uniform(1, 2, (9, 400))
    rows[1, 200::7], rows[4, 300], rows[6, 350] = -1, np.inf, np.nan
    assert_same(*both_ways(step, (0.0, 1.0), rows))


@pytest.mark.parametrize("taken", [False, True])
def test_a_branch_that_no_kernel_knows_takes_the_scan_when_it_is_taken(taken, kernels):
    def step(total, row):
        total += jax.lax.cond(row[0] > 5, jnp.sort, lambda x: x, row)
        return total, total

    rows = np.random.default_rng(0).uniform(size=(3, 20, 2))
    rows[2, 11, 0] += 9 * taken
    assert_same(*both_ways(step, jnp.zeros(2), rows))
    assert len(kernels) == 1


@FORMS
@pytest.mark.parametrize("algorithm", [GUARDED, KRED], ids=["guarded one-state", "kred"])
def test_a_traced_study_with_a_measure_equals_each_scale_alone(algorithm, cpu, kernels):
    with on_cpu(cpu):
        found, truth = jax.jit(partial(study, algorithm, measure=lambda *both: both))(KEY).measured
    assert kernels
    alone = algorithm(truth.readings[5], DT)
    assert alone.events.tolist()
    assert_array_equal(found.events.kind[5], alone.events.kind)
    assert_allclose(found.weights[5], alone.weights, atol=1e-10)
    assert_allclose(found.offsets[5], alone.offsets, rtol=0, atol=1e-19)


@pytest.mark.parametrize("name", ["minimax", "at1", "two-stage", "algos"])
def test_a_study_with_faults_gets_a_kernel_that_equals_the_scan(name, kernels):
    algorithm = ALGORITHMS[name](PAPER, guard=ts.Guard())
    found = study(algorithm).deviations[5]
    assert len(kernels) == 1
    readings = ts.simulate(jax.random.fold_in(KEY, 5), PAPER, 150, DT, faults=FAULTS)
    assert_allclose(found, ts.oadev(algorithm(readings, DT).phase, DT, DAY).value, rtol=1e-8)


def test_a_new_key_tv_or_noise_level_compiles_nothing(kernels):
    study()
    made, noisier = len(kernels), PAPER.replace(wfm=9 * PAPER.wfm)
    other = ts.OneState(noisier, DAY, guard=ts.Guard(3.0))
    second = study(other, jax.random.key(1))
    assert len(kernels) == made > 0
    readings = ts.simulate(
        jax.random.fold_in(jax.random.key(1), 2), noisier, 150, DT, faults=FAULTS
    )
    assert_allclose(second.deviations[2], ts.oadev(other(readings, DT).phase, DT, DAY).value, 1e-9)


def test_a_derivative_takes_the_scan(kernels):
    def loss(log_tv):
        algorithm = ts.OneState(PAPER, DAY * jnp.exp(log_tv), guard=ts.Guard())
        return jnp.log(study(algorithm, ensembles=2).mean).sum()

    slope = jax.jit(jax.grad(loss))(2.0)
    assert_allclose(slope, (loss(2.0001) - loss(1.9999)) / 0.0002, rtol=1e-5)


class Sorting(ts.AbstractAlgorithm):
    clocks: ts.Clocks
    guard: ts.Guard | None = None

    def step(self, state, epoch):
        return state, ts.Step(jnp.sort(epoch.errors)[1], epoch.weights(epoch.clocks.wfm))


def route_of(algorithm, ensembles=8, faults=FAULTS):
    origin = _study.source(KEY, algorithm.clocks, 1000, DT, faults, None)
    options = {"ensembles": ensembles, "taus": DAY, "dtype": None, "tile": None}
    return _study.design(KEY, algorithm, origin, **options).route


def test_the_choice_says_why():
    eight = ts.JonesTryon(ts.presets.masers(8), guard=ts.Guard())
    assert route_of(GUARDED).name == route_of(eight, 1000).name == "kernel"
    assert route_of(eight) == ("scan", "the step holds too many operations")
    assert route_of(ts.Smoother(PAPER)).name == "kernel"
    assert route_of(ts.Smoother(PAPER), faults=None).name == "scan"
    assert route_of(Sorting(PAPER)) == ("scan", "the step holds the operation sort")


@pytest.mark.parametrize("algorithm", [GUARDED, KRED], ids=["guarded one-state", "kred"])
def test_the_form_for_a_gpu_compiles_for_an_h100(algorithm, kernels, tmp_path):
    import warp as wp

    with on_cpu(False):
        jax.jit(partial(study, algorithm)).lower(KEY)
    (kernel,) = kernels
    wp.compile_aot_module(kernel.module, arch=90, module_dir=tmp_path, use_ptx=False)
    (binary,) = tmp_path.glob("*sm90.cubin")
    assert binary.stat().st_size > 10_000


@pytest.mark.parametrize("fault", [None, "wrong", "fails"])
def test_a_card_checks_its_first_kernel(fault, monkeypatch, kernels):
    source = warp.print_loop

    def faulty(*loop, vectors):
        if fault == "fails":
            raise RuntimeError("no driver")
        return source(*loop, vectors=False).replace(" - v", " + v" if fault else " - v")

    def as_on_a_card(*given):
        with on_cpu(False):
            return jax.jit(partial(advances, *given))()

    advances = _card._advances
    monkeypatch.setattr(warp, "print_loop", faulty)
    monkeypatch.setattr(_card, "_advances", as_on_a_card)
    monkeypatch.setattr(_card, "_verdicts", {})
    setup = trial(GUARDED, DT, (1,), "oadev", None)
    with pytest.warns(match="takes the slower scan") if fault else contextlib.nullcontext():
        assert _card.passes_check(setup, has_inputs=False) == (fault is None)
    with warnings.catch_warnings(action="error"):
        assert _card.passes_check(setup, has_inputs=False) == (fault is None)
    assert len(kernels) == (fault != "fails")


@pytest.mark.parametrize("absent", [False, True])
def test_warp_loads_only_for_a_kernel_says_nothing_and_is_not_needed(absent):
    code = f"""
        import os, sys, jax, tsjax as ts
        jax.config.update("jax_enable_x64", True)
        os.dup2(1, 2)
        if {absent}:
            sys.modules["warp"] = None
        paper = ts.presets.paper()
        faults = ts.Faults(dropouts=0.01, outliers=0.01, phase_steps=0.002)
        algorithm = ts.OneState(paper, 5 * ts.DAY, guard=ts.Guard())
        size = dict(ensembles=6, epochs=150, dt={DT}, taus=ts.DAY)
        ts.monte_carlo(jax.random.key(0), ts.OneState(paper), paper, **size)
        assert not sys.modules.get("warp")
        print(ts.monte_carlo(jax.random.key(0), algorithm, paper, faults=faults, **size).mean[0])
        assert bool(sys.modules["warp"]) != {absent}
    """
    assert_allclose(float(python(code)), study(key=jax.random.key(0)).mean, rtol=1e-9)
