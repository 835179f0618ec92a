"""A study by a kernel equals that by the scan, on a CPU and in the form for a GPU."""

import types
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tsjax as ts
from tests.common import ALGORITHMS, DAY, DT, KEY, PAPER
from tests.kernel.common import FAULTS, FORMS, GUARDED, KRED, study
from tsjax._base.jax.contexts import on_cpu
from tsjax._kernel import batches, launch
from tsjax.study import _study, _tiles

pytestmark = pytest.mark.usefixtures("numpy_promotion")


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


def test_a_study_with_faults_under_a_mesh(kernels):
    expected = study().deviations
    with jax.set_mesh(jax.make_mesh((2,), ("data",))):
        kernels.clear()
        assert_allclose(study(ensembles=8).deviations[:6], expected, rtol=1e-12)
        assert kernels
        assert_allclose(jax.jit(lambda key: study(key=key).deviations)(KEY), expected, rtol=1e-9)


class Sorting(ts.AbstractAlgorithm):
    clocks: ts.Clocks
    guard: ts.Guard | None = None

    def step(self, state, epoch):
        return state, ts.Step(jnp.sort(epoch.errors)[1], epoch.weights(epoch.clocks.wfm))


def route_of(algorithm, ensembles=200, faults=FAULTS):
    origin = _study.source(KEY, algorithm.clocks, 1000, DT, faults, None)
    options = {"ensembles": ensembles, "taus": DAY, "dtype": None, "tile": None}
    return _study.design(KEY, algorithm, origin, **options).route


def test_the_choice_says_why(with_warp):
    eight = ts.JonesTryon(ts.presets.masers(8), guard=ts.Guard())
    five = ts.JonesTryon(ts.presets.masers(5))
    assert route_of(GUARDED).name == route_of(eight, 1000).name == "kernel"
    assert route_of(GUARDED, 8) == ("scan", "a kernel would not pay for so few epochs")
    assert route_of(eight) == ("scan", "the step holds too many operations")
    assert "once for all records" in route_of(five, 199, None).why
    assert route_of(ts.Smoother(PAPER)).name == "kernel"
    assert route_of(ts.Smoother(PAPER), faults=None).name == "scan"
    assert route_of(Sorting(PAPER)) == ("scan", "the step holds the operation sort")


@pytest.mark.parametrize("gradient", [False, True])
def test_the_form_for_a_gpu_compiles_for_an_h100(gradient, kernels, tmp_path, monkeypatch):
    import warp as wp

    def loss(wfm):
        return study(ts.JonesTryon(PAPER.replace(wfm=wfm), guard=ts.Guard())).mean.sum()

    monkeypatch.setattr(batches, "InThreads", lambda program, _: launch.InThreads(program, []))
    with on_cpu(False):
        jax.jit(jax.grad(loss) if gradient else loss).lower(PAPER.wfm)
    kernel = max(kernels, key=lambda kernel: kernel.program.size)
    assert bool(kernel.program.backward) == gradient
    wp.compile_aot_module(kernel.code.module, arch=90, module_dir=tmp_path, use_ptx=False)
    (binary,) = tmp_path.glob("*sm90.cubin")
    assert binary.stat().st_size > 10_000


@pytest.mark.optimised
@pytest.mark.parametrize("kind", ["oadev", "mdev", "totdev"])
def test_the_usual_tile_fits_a_card(kind, monkeypatch):
    """The form for a GPU is compiled for the CPU, whose plan of memory stands in for the card's."""
    memory, epochs = 2**28, 2000
    card = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": memory})
    monkeypatch.setattr(_tiles, "devices", lambda: [card])
    size = {"ensembles": 4000, "epochs": epochs, "taus": DT * np.arange(1, 31), "faults": None}
    with on_cpu(False):
        traced = jax.jit(lambda key: study(ts.OneState(PAPER), key, kind=kind, **size).deviations)
        planned = traced.lower(KEY).compile().memory_analysis().temp_size_in_bytes
    assert memory / 50 < planned < memory
