"""The inverse root of a covariance, in a form that suits a compiled loop."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from tsjax._base.jax import meshes
from tsjax._base.jax.compiling import by_platform

# Up to this size, plain arithmetic beats a call to LAPACK, which also splits a compiled loop.
_SMALL = 24
# Up to this one, the loop is written out.
_TINY = 4


@jax.custom_jvp
def whitening(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`L⁻¹`, for the Cholesky factor `L` of a covariance. NaN where there is none."""
    size = len(covariance)
    eye = jnp.eye(size, dtype=covariance.dtype)
    if size > _SMALL:
        # A batch of matrices in one call can hang a CPU: see `unbatch_lapack`.
        return by_platform(sequential_vmap(_by_lapack), _by_lapack, covariance)

    def eliminate(rows: Array, k: Any) -> tuple[Array, Array]:
        row = rows[k] / jnp.sqrt(rows[k, k])
        return rows - jnp.outer(row[:size], row), row[size:]

    rows = jnp.hstack([covariance, eye])
    if size > _TINY:
        return meshes.scan(eliminate, rows, jnp.arange(size))[1]
    found = []
    for k in range(size):
        rows, row = eliminate(rows, k)
        found.append(row)
    return jnp.stack(found)


def _by_lapack(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    eye = jnp.eye(len(covariance), dtype=covariance.dtype)
    return solve_triangular(jnp.linalg.cholesky(covariance), eye, lower=True)


@whitening.defjvp
def _tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """`W C Wᵀ` stays the identity, and `W` stays triangular."""
    w = whitening(*primals)
    change = w @ tangents[0] @ w.T
    return w, -(jnp.tril(change) + jnp.tril(change, -1)) / 2 @ w
