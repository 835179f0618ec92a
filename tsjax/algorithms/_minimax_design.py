"""The filters whose worst Allan variance, over the envelope's, is least. Time is in steps.

A clock's filter is `Σ c_a (1 − ρ_a) / (1 − ρ_a z⁻¹)`. Neighbouring poles are nearly alike, so the
design works on their differences, the bands, where `u_a = c_0 + … + c_a` is the clock's weight.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax._base.jax import meshes
from tsjax.clocks import Clocks, Covariance, line_frequencies, noise_levels, quadrature

POLES = 13
_ROUNDS, _CAPPED_ROUNDS = 100, 300
# Every τ from one step to the slowest pole counts this much in all, beside those asked for. That
# keeps a design from buying a little in its band with large weights of both signs outside it.
_BACKGROUND, _BACKGROUND_TAUS = 2e-3, 12


def pole_gains(taus: Float[Array, " taus"]) -> Float[Array, " poles"]:
    """`1 − ρ`: the direct path, then time constants from one step to four times the longest τ."""
    times = (4 * taus.max()) ** jnp.linspace(0, 1, POLES - 1, dtype=taus.dtype)
    return jnp.append(1, -jnp.expm1(-1 / times))


def design(
    clocks: Clocks, taus: Float[Array, " taus"], members: Bool[Array, " clocks"], most: Array | None
) -> Float[Array, "clocks poles"]:
    """The coefficients `c` of the `members`. `most` bounds each weight and long-term share."""
    gains, asked = pole_gains(taus), len(taus)
    background = (4 * taus.max()) ** jnp.linspace(0, 1, _BACKGROUND_TAUS, dtype=taus.dtype)
    every, size, coupling = jnp.append(taus, jnp.rint(background)), len(members), clocks.coupling
    # After the clocks stand the sources that they share.
    origins = [part for part in (clocks, clocks.shared) if part is not None]
    forms = jnp.concatenate([_variance_forms(part, every, gains) for part in origins], axis=1)
    # The bands sum to one, so the sum of a form is the variance of its origin.
    variances = forms.sum(axis=(2, 3))
    allan = Covariance(
        variances[:, :size], None if coupling is None else variances[:, size:], coupling
    )
    over_envelope = 1 / allan.map(lambda at_one_tau: at_one_tau.least_variance(members))
    fixed = _BACKGROUND / _BACKGROUND_TAUS * jnp.tensordot(over_envelope[asked:], forms[asked:], 1)
    forms, over_envelope = forms[:asked], over_envelope[:asked]
    # What turns `u` into the clock's weight in one step, and into its share in the long term.
    bounded = jnp.stack([gains - jnp.append(gains[1:], 0), jnp.arange(POLES) == POLES - 1])

    def solve(emphasis: Array, penalty: Array) -> Float[Array, "clocks poles"]:
        cost = fixed + jnp.tensordot(emphasis * over_envelope, forms, 1)
        cost, of_sources = cost[:size], cost[size:]
        if most is not None:
            cost += jnp.einsum("ik,ka,kb->iab", penalty, bounded, bounded)
        inverses = members[:, None, None] * _inverse(cost)
        u = inverses @ _inverse(inverses.sum(axis=0)).sum(axis=1)
        if coupling is not None:
            u = _avoid_sources(u, inverses, of_sources, coupling)
        # The filters must sum to one to every digit, or the reference would leak in. The good
        # clocks make up for the ridge, since even 1e-9 of a failed one would be too much.
        precision = members[:, None] / jnp.diagonal(cost, axis1=1, axis2=2)
        return u + precision / precision.sum(axis=0) * (1 - u.sum(axis=0))

    def round_(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        emphasis, penalty = carry
        u = solve(emphasis, penalty)
        passed = u if coupling is None else jnp.vstack([u, coupling.T @ u])
        emphasis *= over_envelope * jnp.tensordot(forms, passed[:, :, None] * passed[:, None], 3)
        if most is not None:
            cap = jnp.maximum(most, 1 / members.sum(dtype=u.dtype))
            penalty = jnp.clip(penalty * (u @ bounded.T / cap) ** 2, 1e-3, 1e4)
        return (emphasis / emphasis.sum(), penalty), u

    start = jnp.full(asked, 1 / asked, taus.dtype), jnp.full((len(members), 2), 1e-3, taus.dtype)
    rounds = _ROUNDS if most is None else _CAPPED_ROUNDS
    return jnp.diff(
        meshes.scan(jax.checkpoint(round_, prevent_cse=False), start, length=rounds)[1][-1],
        axis=1,
        prepend=0,
    )


def _avoid_sources(
    u: Float[Array, "clocks poles"],
    inverses: Float[Array, "clocks poles poles"],
    cost: Float[Array, "sources poles poles"],
    coupling: Float[Array, "clocks sources"],
) -> Float[Array, "clocks poles"]:
    """From the best `u` for independent clocks, as in `Covariance.best_weights`, with matrices for
    numbers. A source reaches the scale through `y = Σ g u`, at the cost `yᵀ B y`."""
    mean = _inverse(inverses.sum(axis=0)) @ jnp.tensordot(coupling.T, inverses, 1)
    apart = coupling[:, :, None, None] * jnp.eye(POLES, dtype=u.dtype) - mean
    # A price λ on each source moves u by `−moves λ`, and y by `−K λ`. At the best, λ = B y.
    moves = jnp.einsum("iab,isbc->iasc", inverses, apart)
    k = jnp.einsum("isba,ibtc->satc", apart, moves)
    # The ridge lets a source have no noise at all.
    floor = _ridge(cost) / jnp.diagonal(inverses.sum(axis=0))
    eye = jnp.eye(len(cost), dtype=u.dtype)
    system = k + eye[:, None, :, None] * _inverse(cost + floor)[:, :, None]
    prices = _inverse(system.reshape(len(cost) * POLES, -1)) @ (coupling.T @ u).ravel()
    return u - moves.reshape(*u.shape, -1) @ prices


def _variance_forms(
    clocks: Clocks, taus: Array, gains: Array
) -> Float[Array, "taus clocks poles poles"]:
    """`uᵀ G u` is what a clock adds to the scale's Allan variance."""
    grid = quadrature(taus.max() / 4)
    # Random run has no Allan variance unless its slowest part is left out.
    s = 2 * jnp.sin(jnp.pi * grid.frequency)
    slowest = jnp.maximum(s, 1 / taus.max())
    terms, levels = zip(*noise_levels(clocks), strict=True)
    shapes = jnp.stack([term.spectrum(slowest if term.power > 3 else s) for term in terms])
    weights = (grid.allan(taus)[:, None] * shapes).reshape(-1, len(s))
    unit_forms = jnp.tensordot(weights, _products(grid.frequency, gains), 1).reshape(
        len(taus), len(terms), POLES, POLES
    )
    # As a matrix product within a loop, XLA cannot compile this for an H100.
    forms = jnp.sum(jnp.stack(levels)[..., None, None] * unit_forms[:, :, None], axis=1)
    if clocks.period is not None and clocks.amplitudes is not None:
        lines, m = line_frequencies(clocks.period, clocks.amplitudes), taus[:, None, None]
        variances = (2 * clocks.amplitudes * jnp.sin(jnp.pi * lines * m) ** 2 / m) ** 2
        forms += jnp.einsum("mih,ihab->miab", variances, _products(lines, gains))
    if clocks.drift_error is not None:
        # It enters by the clock's share in the long term, which is its weight in the last band.
        forms = forms.at[:, :, -1, -1].add((clocks.drift_error * taus[:, None]) ** 2 / 2)
    return forms


def _products(frequency: Array, gains: Array) -> Float[Array, "*frequencies poles poles"]:
    """`Re(B Bᴴ)`, for the responses B of the bands."""
    angle = jnp.pi * frequency[..., None]
    change = jax.lax.complex(2 * jnp.sin(angle) ** 2, jnp.sin(2 * angle))
    low_pass = gains / (change + gains * (1 - change))
    bands = jnp.append(-jnp.diff(low_pass, axis=-1), low_pass[..., -1:], axis=-1)
    return (bands[..., :, None] * bands[..., None, :].conj()).real


@jax.custom_jvp
def _inverse(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """By the sweep operator, since a call to LAPACK would split the loop that this stands in."""
    scale = jnp.diagonal(matrix, axis1=-2, axis2=-1) ** -0.5
    scale = scale[..., :, None] * scale[..., None, :]
    size, ridge = matrix.shape[-1], _ridge(matrix)

    def sweep(a: Array, pivot: Bool[Array, " n"]) -> tuple[Array, None]:
        row = jnp.sum(jnp.where(pivot, a, 0), axis=-1)
        lead = jnp.sum(jnp.where(pivot, row, 0), axis=-1)[..., None, None]
        row = jnp.where(pivot, -1, row)
        rest = jnp.where(pivot | pivot[:, None], 0, a)
        return rest - row[..., :, None] * row[..., None, :] / lead, None

    return -scale * meshes.scan(sweep, scale * matrix + ridge, jnp.eye(size, dtype=bool))[0]


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """From the inverse itself, and not through its sweeps. The ridge moves with the diagonal."""
    inverse, (change,) = _inverse(*primals), tangents
    return inverse, -inverse @ (change * (1 + _ridge(change))) @ inverse


def _ridge(matrix: Float[Array, "*batch n n"]) -> Float[Array, "n n"]:
    eye = jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
    return max(1e-9, 30 * float(jnp.finfo(matrix.dtype).eps)) * eye
