"""Each operation that a kernel takes equals the scan's, in the forms for a CPU and for a GPU.
Any other is left to the scan."""

from functools import partial

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxprs_in_params
from numpy.testing import assert_array_equal

from tests.kernel.common import FORMS, assert_same, both_ways, scan, with_and_without
from tsjax._kernel import forms, launch
from tsjax._kernel.statements import TYPES

pytestmark = pytest.mark.usefixtures("numpy_promotion")
OF_ONE = "neg abs sign is_finite square sqrt rsqrt exp expm1 log log1p logistic sin cos tanh"
OF_ONE += " floor ceil bitwise_not stop_gradient"
OF_TWO = "add sub mul div rem max min eq ne lt le gt ge pow bitwise_and bitwise_or bitwise_xor"
ALONG = "reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or rev"
CORNERS = np.array([[1, 0], [0, 1]])


def square(x):
    return jnp.stack([x, x[::-1], x])


# Each takes a pair of numbers. JAX itself refuses some of them for some types.
EXAMPLES = {
    **{name: getattr(lax, name) for name in OF_ONE.split()},
    **{name: lambda x, name=name: getattr(lax, name)(*x) for name in OF_TWO.split()},
    **{name: lambda x, name=name: getattr(lax, name)(x, (0,)) for name in ALONG.split()},
    **{f"to {dtype}": lambda x, dtype=dtype: x.astype(dtype) for dtype in TYPES},
    **{f"power {y}": partial(lax.integer_pow, y=y) for y in (-3, 0, 1, 2, 5)},
    **{
        f"{name} {back}": partial(getattr(lax, name), reverse=back)
        for name in ("cumsum", "cumprod", "cummax", "cummin")
        for back in (False, True)
    },
    "whole power": lambda x: lax.pow(x[0], (x[1] > 0).astype(jnp.int32) + 2),
    "add_any": lambda x: jax.interpreters.ad.add_jaxvals_p.bind(*x),
    "times zero": lambda x: x * jnp.zeros_like(x),
    "less itself": lambda x: x - x,
    "clamp": lambda x: lax.clamp(x[1], x[0], jnp.ones_like(x[0])),
    "round": lambda x: lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN),
    "argmin": lambda x: lax.argmin(square(x), 1, jnp.int32),
    "argmax": lambda x: lax.argmax(square(x), 0, jnp.int64),
    "any": lambda x: eqxi.unvmap_any(jnp.array([False, True])),
    "copy": jnp.copy,
    "one_minus_square": getattr(lax, "one_minus_square", jnp.copy),
    "where": lambda x: lax.select(x[0] < x[1], x, x[::-1]),
    "one of three": lambda x: lax.select_n((x[0] < x[1]).astype(jnp.int32) * 2, x, x, x[::-1]),
    "product": lambda x: lax.dot(square(x), x[0][None].repeat(2), precision="highest"),
    "products": lambda x: lax.dot_general(square(x), square(x)[::-1], (((), ()), ((1,), (1,)))),
    "with floats": lambda x: square(x) @ jnp.array([0.5, 2], float),
    "moves": lambda x: jnp.split(jnp.concatenate([square(x).T[:, ::2], x[None]]).ravel(), [1]),
    "reshape": lambda x: lax.reshape(square(x), (2, 3), (1, 0)),
    "unstack": lambda x: jnp.unstack(square(x), axis=1),
    "slice": lambda x: lax.slice(square(x), (0, 1), (3, 2), (2, 1)),
    "pad": lambda x: lax.pad(square(x), x[1], [(-1, 2, 1), (1, -1, 0)]),
    "iota": lambda x: lax.broadcasted_iota(x.dtype, (2, 3), 1),
    "pick": lambda x: lax.dynamic_slice(
        jnp.arange(200.0), x[:1], (2,), allow_negative_indices=False
    ),
    "put": lambda x: lax.dynamic_update_slice(square(x), x[None, :1], x),
    "gather": lambda x: [square(x)[CORNERS], square(x)[:, CORNERS], square(x)[CORNERS, CORNERS.T]],
    "scatter": lambda x: square(x).at[np.array([2, 0])].set(x[1]).at[1:, 0].set(x),
    "scatter-add": lambda x: square(x).at[np.array([1, 1]), 0].add(x),
    "scatter-mul": lambda x: square(x).at[:2, np.array([1])].multiply(x[:, None]),
    "empty": lambda x: jnp.concatenate([x[:0], jnp.minimum(x[:0], x[0]).reshape(0), x]),
    "pad nothing": lambda x: lax.pad(x[:0], x[0], [(1, 1, 2)]),
    "cond": lambda x: lax.switch(x[0].astype(jnp.int32), [jnp.flip, jnp.copy], x),
    "platform": lambda x: lax.platform_dependent(x, tpu=jnp.flip, default=jnp.copy),
    "scan": lambda x: lax.scan(lambda last, y: (y, last), x[0], x, reverse=True, unroll=2),
    "checkpoint": jax.checkpoint(jnp.flip),
}
FLOATS = [np.nan, np.inf, -np.inf, 0, 1, -1, 0.5, -2.5, 3.7, 1e-5, 200, 3e9, -3e9, 1e19]


def edges(dtype):
    """Every pair of them, as `(runs, epochs, 2)`."""
    values = FLOATS if dtype.kind == "f" else [0, 1]
    if dtype.kind in "iu":
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        values = [*values, 2, 7, low, high, *([-1, -3] if low else [])]
    return np.stack(np.meshgrid(*[np.array(values, dtype)] * 2), axis=-1)


def usable(dtype):
    """The examples that both JAX and a kernel take for this type."""
    found = {}
    for name, example in EXAMPLES.items():
        try:
            program = jax.make_jaxpr(example)(np.zeros(2, dtype))
            jax.jit(example).lower(np.zeros(2, dtype))
            forms.check_program(program)
        except (TypeError, ValueError, forms.Unknown):
            continue
        found[name] = program
    return found


def names_in(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from names_in(inner)


def test_each_operation_of_a_kernel_has_an_example():
    programs = [p for dtype in ("f8", "i4") for p in usable(np.dtype(dtype)).values()]
    covered = {name for program in programs for name in names_in(program.jaxpr)}
    # Only a gradient holds the first, and only a study on several devices the second.
    # JAX 0.10 lacks the third.
    assert forms.PARAMETERS.keys() - covered <= {"empty2", "reshard", "one_minus_square"}
    assert len(programs) > 1.5 * len(EXAMPLES)


@FORMS
@pytest.mark.parametrize("dtype", TYPES, ids=str)
def test_each_operation_at_the_edges_of_each_type(dtype, cpu, kernels):
    names = usable(dtype)

    def step(_, row):
        return None, {name: EXAMPLES[name](row) for name in names}

    assert_same(*both_ways(step, None, edges(dtype), cpu))
    assert len(kernels) == 1


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_functions_of_vectors_are_those_of_numpy(dtype, kernels):
    rng, reach = np.random.default_rng(0), np.log(np.finfo(dtype).max) - 2
    spread = rng.uniform(-1, 1, (8, 4000)) * np.geomspace(1e-6, reach, 8)[:, None]
    rows = spread.astype(dtype), np.exp(spread).astype(dtype)

    def step(_, row):
        return None, [jnp.exp(row[0]), jnp.tanh(row[0]), jnp.log(row[1])]

    found = jax.jit(jax.vmap(partial(scan, step, None)))(rows)[1]
    for ours, right in zip(
        found, [np.exp(rows[0]), np.tanh(rows[0]), np.log(rows[1])], strict=True
    ):
        np.testing.assert_array_max_ulp(np.asarray(ours), right, 4)
    assert kernels


ROWS = np.random.default_rng(0).uniform(1, 2, (3, 20, 2))
KEY = jax.random.key(0)
UNKNOWN = {
    "apply": lambda x: x.at[0].apply(jnp.sin),
    "a key": lambda x: x + jax.random.normal(KEY),
    "a sum of nothing": lambda x: x + x[:0].sum(),
    "an empty product": lambda x: x + x[:0] @ x[:0],
    "an index out of range": lambda x: x.at[np.array([0, 5])].get(mode="fill", fill_value=3),
    "an index that varies": lambda x: x[jnp.argsort(x)],
    "indices that repeat": lambda x: x.at[np.array([1, 1])].set(x[0]),
    "half precision": lambda x: x.astype(jnp.bfloat16).astype(x.dtype),
    "another rounding": lambda x: lax.round(x, lax.RoundingMethod.AWAY_FROM_ZERO),
    "a product of mixed types": lambda x: x + x.astype("f4") @ x.astype("i1"),
    "complex numbers": lambda x: (1j * x).imag,
}


@pytest.mark.parametrize("function", UNKNOWN.values(), ids=UNKNOWN)
def test_any_other_step_is_left_to_the_scan(function, kernels):
    assert_same(*both_ways(lambda total, x: (total + function(x), total), jnp.zeros(2), ROWS))
    assert not kernels


def test_a_step_may_keep_a_key_and_speak_to_other_runs(kernels):
    def step(key, x):
        return jax.random.fold_in(key, 1), lax.pmean(x, "runs") + jax.random.normal(key)

    def results(run):
        return jax.jit(jax.vmap(lambda rows: run(step, KEY, rows)[1], axis_name="runs"))(ROWS)

    assert_same(results(scan), results(lax.scan))
    assert not kernels


def test_a_small_index_into_a_long_table(kernels):
    table = jnp.arange(300.0)
    rows = np.array([[0, 5, 127]], np.int8)
    assert_array_equal(both_ways(lambda _, i: (None, table[i]), None, rows)[0][1], rows)
    assert kernels


def test_an_error_in_a_step_is_raised_and_only_then(kernels):
    def run(rows):
        def step(total, x):
            return total + eqx.error_if(x, x[0] > 5, "too large"), None

        return jax.jit(jax.vmap(partial(scan, step, jnp.zeros(2))))(rows)[0].block_until_ready()

    assert_same(run(ROWS), ROWS.sum(axis=1))
    with pytest.raises(Exception, match="too large"):
        run(ROWS * [9, 1])


@pytest.mark.parametrize("axes", [(0, 0), (None, 0), (0, None)])
def test_a_false_mask_times_infinity_is_zero_in_any_batch(axes, kernels):
    def step(_, row):
        mask, x = row
        number = mask.astype(float)
        masked = [mask * x, x * number, mask[0] * x, mask * x[0], (mask[:, None] * x)[0]]
        return None, ([*masked, jnp.stack([mask @ x] * 2)], [mask @ jnp.diag(x), (2 * number) * x])

    rows = np.zeros((3, 4, 2), bool), np.full((3, 4, 2), np.inf)
    rows = tuple(x if axis == 0 else x[0] for x, axis in zip(rows, axes, strict=True))
    for _, (zeros, others) in with_and_without(jax.vmap(partial(scan, step, None), (axes,)), rows):
        assert_array_equal(zeros, 0)
        assert all(np.isnan(x).all() for x in others)
    assert len(kernels) == 1


def test_a_guess_of_the_usual_epoch_changes_no_result(kernels, monkeypatch):
    """The rehearsal sees only the first epochs, where nothing is negative, infinite or NaN."""

    def step(state, row):
        seen, total = state
        part = jnp.where(row < 0, -2 * row, row) + seen * row**2
        return (seen * 0.5 * (seen > 0.1) + (row < 0), total + 0 * row), (part, total)

    guesses, rehearse = [], launch.rehearse
    monkeypatch.setattr(launch, "rehearse", lambda *x: guesses.append(rehearse(*x)) or guesses[0])
    monkeypatch.setattr(launch, "_EPOCHS_FOR_QUIET", 1)
    rows = np.random.default_rng(0).uniform(1, 2, (41, 400))
    rows[1, 200::7], rows[4, 300], rows[6, 350] = -1, np.inf, np.nan
    assert_same(*both_ways(step, (0.0, 1.0), rows))
    assert guesses[0]


@pytest.mark.parametrize("taking", [0, 1, 7, 32])
def test_only_the_runs_that_take_an_unknown_branch_take_the_scan(taking, kernels):
    seen = []

    def sort(x):
        def note(x):
            seen.append(float(x[1]))
            return np.sort(x)

        return jax.pure_callback(note, x, x, vmap_method="sequential")

    def step(total, row):
        total += lax.cond(row[0] > 5, sort, lambda x: x, row)
        return total, total

    rows = np.random.default_rng(0).uniform(size=(32, 20, 2))
    rows[..., 1], chosen = np.arange(32)[:, None] / 32, np.arange(taking) * 7 % 32
    rows[chosen, 11, 0] += 9
    found = jax.jit(jax.vmap(partial(scan, step, jnp.zeros(2))))(rows)[1]
    assert_same(found, np.where(rows[..., :1] > 5, np.sort(rows), rows).cumsum(axis=1))
    assert len(kernels) == 1 and set(seen) == set(chosen / 32)
