"""Steps that are drawn at random, and their gradients, are the same by a kernel and by the scan.

All numbers are small multiples of an eighth, so no order of a sum rounds otherwise than another.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.kernel.common import assert_same, scan, with_and_without
from tsjax._kernel import launch

pytestmark = pytest.mark.usefixtures("numpy_promotion")
WHOLE = ("int8", "uint8", "int32", "uint32", "int64", "uint64")


def coarse(x):
    x = jnp.where(jnp.isfinite(x), jnp.clip(x, -8, 8), x)
    return x + lax.stop_gradient(jnp.where(jnp.isfinite(x), jnp.round(8 * x) / 8 - x, 0))


def index(x, dtype):
    return jnp.abs(jnp.nan_to_num(x[0], posinf=1, neginf=2)).astype(dtype)


# Each takes three vectors and a type of whole numbers, and gives a vector.
OPERATIONS = [
    lambda a, b, c, t: a + b,
    lambda a, b, c, t: a - b[::-1],
    lambda a, b, c, t: a * b,
    lambda a, b, c, t: a[0] * b + c[2],
    lambda a, b, c, t: a / 4 - abs(b),
    lambda a, b, c, t: a**2,
    lambda a, b, c, t: jnp.maximum(a, b),
    lambda a, b, c, t: jnp.clip(a, b, c.max()),
    lambda a, b, c, t: jnp.where(a > b, c, -a),
    lambda a, b, c, t: (a > 0) * b,
    lambda a, b, c, t: (a < c).any() * b,
    lambda a, b, c, t: ((a > 0) ^ (b <= c)).astype(float) @ c + a,
    lambda a, b, c, t: jnp.nan_to_num(a, posinf=1, neginf=-1),
    lambda a, b, c, t: jnp.outer(a, b) @ c,
    lambda a, b, c, t: jnp.tril(jnp.stack([a, b, c])).min(axis=0),
    lambda a, b, c, t: jnp.diag(a[:, None] - b) + jnp.trace(jnp.diag(c)),
    lambda a, b, c, t: jnp.cumsum(a) + jnp.roll(b, 1),
    lambda a, b, c, t: jnp.pad(a[1:], (1, 0)) + jnp.append(b[:0], c),
    lambda a, b, c, t: a.at[1].set(b[0]).at[np.array([0, 0, 2])].add(c),
    lambda a, b, c, t: a[np.array([2, 2, 0])] * jnp.sign(b),
    lambda a, b, c, t: a + b[jnp.argmin(c)],
    lambda a, b, c, t: a + lax.dynamic_index_in_dim(b, index(c, t), keepdims=False),
    lambda a, b, c, t: lax.dynamic_update_index_in_dim(a, b[1], index(c, "int32"), 0),
    lambda a, b, c, t: ((20 * a).astype(t) // 3 % 5 + (b.astype(t) & 3)).astype(float),
    lambda a, b, c, t: (a.astype(t) * b.astype(t) - 7 > c.astype(t)) + jnp.floor(b),
    lambda a, b, c, t: (a.astype("float32") * 2).astype(float),
    lambda a, b, c, t: lax.cond(a[0] > b[1], lambda: b * c, lambda: a),
    lambda a, b, c, t: lax.switch(index(a, "int32"), [jnp.flip, jnp.negative, jnp.copy], b),
    lambda a, b, c, t: lax.scan(lambda s, x: (s + x, s), a[0], b, reverse=True)[1],
    lambda a, b, c, t: lax.fori_loop(0, 2, lambda i, x: x * b[i], a),
    lambda a, b, c, t: jax.checkpoint(jax.jit(jnp.subtract))(a, b),
    lambda a, b, c, t: jax.nn.relu(a) + lax.stop_gradient(b),
]


def draw(seed, length=40):
    """A function of a setting, a first state and rows."""
    rng = np.random.default_rng(seed)
    plan = [
        (rng.choice(OPERATIONS), rng.integers(5 + k, size=3), rng.choice(WHOLE))
        for k in range(length)
    ]
    kept = rng.integers(5, 5 + length, size=2)

    def run(setting, start, rows):
        def step(state, row):
            pool = [setting, *state, *row]
            for operation, places, dtype in plan:
                pool.append(coarse(operation(*(pool[i] for i in places), dtype)))
            after = jnp.stack([jnp.nan_to_num(pool[i], posinf=1, neginf=-1) for i in kept])
            return after, pool[5:]

        return scan(step, start, rows)

    return run, [rng.integers(-16, 16, shape) / 8 for shape in [3, (5, 2, 3), (5, 19, 2, 3)]]


@pytest.mark.parametrize("seed", range(6))
def test_a_step(seed, kernels, monkeypatch):
    monkeypatch.setattr(launch, "_EPOCHS_FOR_QUIET", seed % 3)
    run, (setting, start, rows) = draw(seed)
    rows.flat[::11] = np.random.default_rng(seed).choice([np.nan, np.inf, -np.inf], rows.size)[::11]
    batched = jax.vmap(run, (None, 0, 0))
    assert_same(*with_and_without(batched, setting, start, rows, cpu=seed % 6 != 3))
    assert len(kernels) == 1


@pytest.mark.parametrize("seed", range(6, 10))
def test_a_gradient(seed, kernels, monkeypatch):
    monkeypatch.setattr(launch, "_EPOCHS_FOR_QUIET", seed % 2)
    monkeypatch.setattr(launch, "_TAPE", 40)
    run, arguments = draw(seed, 25)

    def loss(arguments):
        last, results = jax.vmap(run, (None, 0, 0))(*arguments)
        return jnp.sum(last**2) + sum(jnp.sum(x * arguments[2][:, :, 0]) for x in results[::3])

    assert_same(*with_and_without(jax.grad(loss), arguments, cpu=seed % 4 != 0), digits=6)
    assert any(kernel.program.backward for kernel in kernels)
