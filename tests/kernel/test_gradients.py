"""A gradient through kernels is that of the scan."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests.common import ALGORITHMS, DAY, DT, KEY, PAPER, STEP, python
from tests.kernel.common import (
    FAULTS,
    FORMS,
    GUARDED,
    KRED,
    assert_same,
    scan,
    study,
    with_and_without,
)
from tsjax._base.jax.contexts import kernel_limit
from tsjax._kernel import launch

pytestmark = pytest.mark.usefixtures("numpy_promotion")
ROWS = np.random.default_rng(0).uniform(1, 2, (3, 4, 37))


@pytest.fixture(scope="module")
def batch():
    keys = jax.random.split(KEY, 5)
    return np.asarray(jax.vmap(lambda key: ts.simulate(key, PAPER, 150, DT, faults=FAULTS))(keys))


def went_back(kernels):
    return any(kernel.program.backward for kernel in kernels)


def slopes(algorithm, loss=ts.allan_loss, **options):
    """The loss and its gradient in the logarithms of the noise levels, as a function of a batch."""
    logs, rebuild = ts.log_parameters(algorithm)

    def function(batch):
        value, found = jax.value_and_grad(lambda x: loss(rebuild(x), batch, DT, DAY, **options))(
            logs
        )
        return value, jnp.stack(found)

    return function


SMALL = [name for name in ALGORITHMS if name != "learned"]


def test_a_large_network_takes_the_scan(batch, kernels):
    jax.jit(slopes(ts.Learned(PAPER), gaps=True)).lower(batch)
    assert not went_back(kernels)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x != "one-state")) for x in SMALL]
)
def test_the_gradient_of_each_algorithm(name, batch, kernels):
    algorithm = ALGORITHMS[name](PAPER, guard=ts.Guard())
    found, expected = with_and_without(slopes(algorithm), batch)
    assert np.abs(expected[1]).max() > 1e-3 and went_back(kernels)
    assert_same(found, expected, digits=9)


@FORMS
def test_stretches_the_quiet_step_and_both_cores_change_nothing(cpu, batch, kernels, monkeypatch):
    for name, value in {"_TAPE": 700, "_EPOCHS_FOR_QUIET": 1, "_EPOCHS_FOR_CORES": 1}.items():
        monkeypatch.setattr(launch, name, value)
    many = np.concatenate([batch, -batch, 2 * batch])
    assert_same(*with_and_without(slopes(GUARDED), many, cpu=cpu), digits=9)
    assert went_back(kernels)


class Watchful(ts.AbstractAlgorithm):
    clocks: ts.Clocks
    network: eqx.nn.MLP
    guard: ts.Guard | None

    def init(self, clocks):
        return jnp.ones(len(clocks))

    def step(self, recent, epoch):
        variance, features = epoch.clocks.phase_variance(), jnp.c_[jnp.log(recent), epoch.inputs]
        weights = epoch.weights(variance * jnp.exp(jax.vmap(self.network)(features)))
        advance = weights @ epoch.errors
        surprise = (epoch.errors - advance) ** 2 / variance
        return recent + 0.05 * epoch.measured * (surprise - recent), ts.Step(advance, weights)


def test_a_users_own_loss_in_a_network_its_inputs_and_the_readings(batch, kernels):
    network = eqx.nn.MLP(2, "scalar", 4, 1, jax.nn.gelu, key=KEY)
    arrays, rest = eqx.partition(network, eqx.is_array)

    def loss(both):
        arrays, inputs, readings = both
        algorithm = Watchful(PAPER, eqx.combine(arrays, rest), ts.Guard(max_weight=0.6))
        scale = jax.vmap(lambda run: algorithm(STEP * run, DT, inputs=inputs))(readings)
        return jnp.mean(jnp.diff(scale.phase / STEP, 2) ** 2) + jnp.mean(scale.weights**2)

    inputs = np.random.default_rng(0).normal(size=(150, 3))
    found, expected = with_and_without(jax.grad(loss), (arrays, inputs, batch / STEP))
    assert all(np.abs(x).max() > 0 for x in jax.tree.leaves(expected)[:2]) and went_back(kernels)
    assert_same(found[1:], expected[1:], digits=9)
    assert_same(*(jax.flatten_util.ravel_pytree(x[0])[0] for x in (found, expected)), digits=9)


def test_the_other_losses(batch, kernels):
    state = GUARDED(batch[0, :50], DT).state
    for function in (slopes(GUARDED, ts.leave_one_out_loss), slopes(GUARDED, state=state)):
        kernels.clear()
        assert_same(*with_and_without(function, batch[:1, 50:]), digits=9)
        assert went_back(kernels)


def test_the_gradient_of_a_study_is_its_difference_quotient(kernels):
    @jax.jit
    def loss(log_tv):
        algorithm = ts.OneState(PAPER, DAY * jnp.exp(log_tv), guard=ts.Guard())
        return jnp.log(study(algorithm, ensembles=2).mean).sum()

    assert_allclose(jax.grad(loss)(2.0), (loss(2.0001) - loss(1.9999)) / 0.0002, rtol=1e-5)
    assert went_back(kernels)


@pytest.mark.filterwarnings("ignore:The gain")
def test_tv_is_tuned_through_kernels(kernels):
    options = {"dt": DT, "faults": FAULTS, "ensembles": 8, "epochs": 400}
    tuned = ts.tune_tv(KEY, GUARDED, PAPER, 10 * DAY, **options)
    assert went_back(kernels)
    with kernel_limit(0):
        expected = ts.tune_tv(KEY, GUARDED, PAPER, 10 * DAY, **options)
    assert_allclose(tuned.loss, expected.loss, rtol=1e-10)
    assert_allclose(tuned.tv, expected.tv, rtol=1e-9)


def smooth(run, gain, rows):
    def step(state, row):
        level, spare = state
        level += gain * jnp.tanh(row - level)
        # Nothing that is wanted depends on it, and its slope is infinite.
        return (level, jnp.sqrt(spare * level)), level**2

    (last, _), results = run(step, (gain, 0.0), rows)
    return last + results.sum()


def of_each(function, gains):
    return jax.vmap(lambda rows: jax.vmap(function, (0, 1))(gains, rows.T), 1)(ROWS).prod()


def total(function):
    return lambda gain: jax.vmap(function, (None, 0))(gain, ROWS[0]).sum()


# Each takes a function of a gain and of rows, and says whether a kernel goes back.
TRANSFORMS = {
    "of nested batches": (lambda f: jax.grad(partial(of_each, f))(ROWS[:, 0, 0] / 4), True),
    "for each run": (lambda f: jax.vmap(jax.grad(f, (0, 1)), (None, 0))(0.3, ROWS[0]), True),
    "of a checkpoint": (lambda f: jax.grad(jax.checkpoint(total(f)))(0.3), True),
    "Jacobian": (lambda f: jax.jacrev(jax.vmap(f), (0, 1))(ROWS[0, :, 0] / 4, ROWS[0]), True),
    "forward": (lambda f: jax.jacfwd(partial(of_each, f))(ROWS[:, 0, 0] / 4), False),
    "linearised": (lambda f: jax.linearize(total(f), 0.3)[1](2.0), False),
    "transposed": (lambda f: jax.linear_transpose(jax.vjp(total(f), 0.3)[1], 1.0)((2.0,)), None),
    "Hessian": (lambda f: jax.hessian(partial(of_each, f))(ROWS[:, 0, 0] / 4), None),
    "reverse twice": (lambda f: jax.grad(jax.grad(total(f)))(0.3), None),
    "reverse of forward": (lambda f: jax.grad(jax.jacfwd(total(f)))(0.3), None),
}


@pytest.mark.parametrize("transform, back", TRANSFORMS.values(), ids=TRANSFORMS)
def test_any_derivative_is_that_of_jax(transform, back, kernels):
    found, expected = (
        jax.jit(partial(transform, partial(smooth, x)))() for x in (scan, jax.lax.scan)
    )
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(expected))
    assert_same(found, expected, digits=12)
    assert back is None or went_back(kernels) == back


def test_an_exported_gradient_takes_the_scan_for_any_batch(kernels):
    function = jax.jit(jax.grad(lambda rows: jax.vmap(partial(smooth, scan, 0.3))(rows).sum()))
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("runs, 37"), float)
    found = jax.export.export(function)(shape).call(ROWS[0])
    assert not kernels
    assert_same(found, function(ROWS[0]), digits=12)


def test_each_device_of_a_shard_map_has_kernels(kernels):
    gradient, split = jax.vmap(jax.grad(partial(smooth, scan, 0.3))), jax.P("data")
    with jax.set_mesh(jax.make_mesh((2,), ("data",))):
        mapped = jax.shard_map(gradient, in_specs=split, out_specs=split, check_vma=False)
        found = jax.jit(mapped)(jax.device_put(ROWS[0], split))
    assert went_back(kernels)
    expected = jax.vmap(jax.grad(partial(smooth, jax.lax.scan, 0.3)))(ROWS[0])
    assert_same(np.asarray(found), expected, digits=12)


def test_a_custom_derivative_holds(kernels):
    def loss(rows):
        return scan(lambda x, row: (x + optax.scale_gradient(row, 0.5), None), 0.0, rows)[0]

    assert_allclose(jax.jit(jax.vmap(jax.grad(loss)))(ROWS[0]), 0.5)
    assert went_back(kernels)


@pytest.mark.optimised
@pytest.mark.parametrize("algorithm", [GUARDED, KRED], ids=["one-state", "kred"])
def test_a_training_step_keeps_under_five_batches(algorithm, kernels):
    batch = np.zeros((512, 2000, 3))
    planned = jax.jit(slopes(algorithm)).lower(batch).compile().memory_analysis().temp_size_in_bytes
    assert planned < 5 * batch.nbytes and went_back(kernels)


def test_a_function_that_is_the_first_to_use_the_library_is_traced_once():
    code = """
        import jax, numpy as np, tsjax as ts
        jax.config.update("jax_enable_x64", True)

        @jax.jit
        def loss(readings):
            print("traced")
            return ts.allan_loss(ts.OneState(ts.presets.paper()), readings, 1e4, 1e4, gaps=False)

        for seed in range(3):
            loss(1e-10 * np.random.default_rng(seed).normal(size=(20, 3)))
    """
    assert python(code) == "traced\n"
