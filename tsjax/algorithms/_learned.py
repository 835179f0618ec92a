"""The learned scale: weights for several averaging times at once, from each clock's own past."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import cast, divide
from tsjax._base.checks import instance
from tsjax.algorithms._learned_bands import (
    BANDS,
    FASTEST,
    GAINS,
    RESPONSE,
    SPANS,
    Filters,
    Noise,
    find_vagueness,
    model_bands,
    normalise,
    soften,
    trust_drift,
)
from tsjax.algorithms._learned_network import (
    Evidence,
    Network,
    Opinion,
    Surprises,
    load_trained_network,
)
from tsjax.clocks import Clocks, as_independent, zeros_for
from tsjax.engine import AbstractAlgorithm, Epoch, Guard, Step, cap, find_centre

# What a change of weights would do to a band comes in over that band's time. In the last band it
# never does, so the scale keeps its frequency.
_HELD = np.append(1 - 1 / SPANS[:-1, 0], np.float32(1))
# The centre is the mean of the clocks within so many standard deviations of each other.
_AGREEMENT = 4.0


class Knowledge(NamedTuple):
    filters: Filters
    noise: Noise
    surprises: Surprises
    # It is 1 for a usable clock, and fades while the clock is away, sooner in the fast bands.
    presence: Float[Array, "bands clocks"]
    # Of the clock's next increment, since its last reading.
    expected: Float[Array, " clocks"]
    # The scale's own, and the clocks' last weights in them.
    bands: Float[Array, " bands"]
    weights: Float[Array, "bands clocks"]


class _Outlook(NamedTuple):
    """What is expected of an epoch."""

    # As they were, and a step of their trends on.
    earlier: Filters
    predicted: Filters
    expected: Float[Array, " clocks"]
    presence: Float[Array, "bands clocks"]
    # Variances, and the shares in the mean that they are measured against.
    measured: Float[Array, "bands clocks"]
    modelled: Float[Array, "bands clocks"]
    shares: Float[Array, "bands clocks"]

    @property
    def spread(self) -> Float[Array, " clocks"]:
        """The variance of a surprise."""
        return self.measured[0] + self.measured[1]


class _Gates(NamedTuple):
    """The parts of each surprise that are noise, and a new rate."""

    noise: Float[Array, " clocks"]
    new_rate: Float[Array, " clocks"]


class _Update(NamedTuple):
    """Of the filters, by the `frequency` that has passed the gates."""

    frequency: Float[Array, " clocks"]
    # What lies between these two moves the scale.
    before: Filters
    after: Filters
    misses: Float[Array, "filters clocks"]
    gains: Float[Array, "filters clocks"]


class Learned(AbstractAlgorithm):
    """Split each clock's frequency into six bands, and weigh the clocks anew in each.

    A weight comes from the clock's own past in that band, and from the model. A small network says
    which to believe, and whether a surprise is noise, a new rate or neither. It was trained on
    simulated clocks alone. `weights` are each clock's share of a step.

    Args:
        clocks: the noise model, which may be rough. Its drift is taken out as far as it is certain.
            Shared noise counts as each clock's own.
        network: by default the one that comes with tsjax.
        guard: names faults, and caps the weights in every band. The gates keep the faults out.

    Examples:
        >>> readings = simulate(jax.random.key(0), presets.paper(), 500, 4 * HOUR)
        >>> Learned(presets.paper())(readings, 4 * HOUR).weights[-1].round(1)
        Array([0.5, 0.5, 0. ], dtype=float64)
    """

    clocks: Clocks
    network: Network
    guard: Guard | None

    heeds_guard: ClassVar[bool] = False
    suits_a_kernel: ClassVar[bool] = False

    def __init__(
        self, clocks: Clocks, *, network: Network | None = None, guard: Guard | None = None
    ) -> None:
        instance("network", network, Network, optional=True)
        self.clocks = clocks
        self.network = load_trained_network() if network is None else network
        self.guard = guard

    def init(self, clocks: Clocks) -> Knowledge:
        zero = zeros_for(clocks)
        bands = jnp.stack([zero] * BANDS)
        filters, noise = Filters(bands[1:], bands[1:], zero), Noise(bands, zero)
        return Knowledge(filters, noise, Surprises(bands[:5]), bands, zero, bands[:, 0], bands)

    def _believe(self, model: Clocks) -> Clocks:
        return trust_drift(as_independent(model))

    def _share_long_term(self, state: Knowledge) -> Float[Array, " clocks"]:
        return state.weights[-1]

    def step(self, state: Knowledge, epoch: Epoch) -> tuple[Knowledge, Step]:
        outlook = _look_ahead(state, epoch)

        # 1. The centre of the errors, and each clock's surprise against it.
        errors = jnp.where(epoch.read, epoch.increments - outlook.expected, 0)
        centre = _locate_centre(errors, outlook, epoch)
        surprise = jnp.where(epoch.linked, errors - centre, 0) / epoch.span

        # 2. Gates: a surprise is noise, a new rate, or neither.
        evidence = _gather_evidence(surprise, state, outlook, epoch)
        opinion = cast(self.network, errors.dtype)(evidence)
        gates = _set_gates(opinion, epoch)

        # 3. Bands, from each clock's filters.
        update = _filter(surprise, gates, outlook, epoch)
        old, new = (filters.split(update.frequency) for filters in (update.before, update.after))

        # 4. Weights, in each band.
        weights = _weigh(opinion.scores, outlook.presence, gates.noise, epoch)

        # 5. The scale advances by the centre and the sum of the weighted bands.
        held = _HELD * (state.bands - jnp.sum(weights * old, axis=1))
        bands = held + jnp.sum(weights * new, axis=1)
        ahead = jnp.where((epoch.usable & epoch.measured).any(), bands.sum(), 0)

        update = _refer_to_scale(update, epoch.linked * ahead / epoch.span)
        bands = held + jnp.sum(weights * update.after.split(update.frequency), axis=1)
        state = _learn(state, update, gates, evidence.surprise, outlook, epoch)
        at_once = epoch.cap(normalise(epoch.usable * (RESPONSE @ weights)))
        return state._replace(bands=bands, weights=weights), Step(centre + ahead, at_once)


def _look_ahead(state: Knowledge, epoch: Epoch) -> _Outlook:
    """The filters start from the model's rates, if it has any."""
    given = (state.noise.increments == 0) & jnp.isinf(epoch.age)
    earlier = state.filters._replace(levels=jnp.where(given, epoch.rates, state.filters.levels))
    predicted = earlier.shift(earlier.trends)
    presence, modelled = _fade(state.presence, epoch), model_bands(epoch.clocks)
    measured = state.noise.estimate(modelled)
    # At an epoch with no reading, the fastest band still needs a mean to be measured against.
    members = jnp.where(FASTEST & ~epoch.usable.any(), presence[1], presence)
    return _Outlook(
        earlier=earlier,
        predicted=predicted,
        expected=state.expected + predicted.rate,
        presence=presence,
        measured=measured,
        modelled=modelled,
        shares=soften(measured, members),
    )


def _fade(presence: Float[Array, "bands clocks"], epoch: Epoch) -> Float[Array, "bands clocks"]:
    """A clock that is read and may have no weight has none at once."""
    faded = jnp.maximum(presence - epoch.read.any() / SPANS, 0) * ~FASTEST
    return jnp.where(epoch.usable, 1, jnp.where(epoch.linked, 0, faded))


def _locate_centre(
    errors: Float[Array, " clocks"], outlook: _Outlook, epoch: Epoch
) -> Float[Array, ""]:
    """Until a rate is known, nothing says which clock is wrong. Two clocks measure alike against
    each other, so between them the model has the casting vote."""
    voting, noisier = epoch.usable & epoch.measured, outlook.modelled[0] ** 0.25
    variances = outlook.spread * epoch.span
    casting = jnp.where(voting.sum() == 2, divide(2 * noisier, voting @ noisier), 1)
    robust = find_centre(errors, casting * variances, voting, _AGREEMENT**2)[0]
    return jnp.where(voting.any(), robust, epoch.weights(variances)) @ errors


def _is_judged(epoch: Epoch) -> Bool[Array, " clocks"]:
    """A reading that the operator trusts is not held against its clock."""
    return epoch.measured if epoch.trusted is None else epoch.measured & ~epoch.trusted


def _gather_evidence(
    surprise: Float[Array, " clocks"], state: Knowledge, outlook: _Outlook, epoch: Epoch
) -> Evidence:
    filters, over_root = outlook.predicted, jax.lax.rsqrt
    disagreement = filters.disagreement(filters.rate, outlook.shares)
    return Evidence(
        measured=outlook.measured,
        modelled=outlook.modelled,
        shares=outlook.shares,
        vagueness=find_vagueness(epoch.clocks, outlook.modelled),
        surprise=_is_judged(epoch) * surprise * over_root(outlook.spread / epoch.span),
        disagreement=disagreement * over_root(outlook.measured),
        astray=(filters.rate - filters.levels[-1]) * over_root(outlook.spread),
        past=state.surprises,
        increments=state.noise.increments,
        doubt=filters.doubt,
    )


def _set_gates(opinion: Opinion, epoch: Epoch) -> _Gates:
    """A clock's first increment is all rate, and a trusted one all noise."""
    noise = opinion.noise if epoch.trusted is None else jnp.where(epoch.trusted, 1, opinion.noise)
    new_rate = jnp.where(epoch.measured, (1 - noise) * opinion.new_rate, epoch.fresh)
    return _Gates(epoch.measured * noise, new_rate)


def _filter(
    surprise: Float[Array, " clocks"], gates: _Gates, outlook: _Outlook, epoch: Epoch
) -> _Update:
    """A new rate moves the clock's filters and not the scale. So does what they learn of it while
    it is in doubt."""
    predicted, (noise, new_rate) = outlook.predicted, gates
    jump = new_rate * (predicted.rate + surprise - predicted.levels)
    frequency = predicted.rate + (new_rate + noise * (1 - new_rate)) * surprise
    misses = frequency - predicted.levels - jump
    in_doubt, lasting = noise * predicted.extra_gains(), epoch.measured * GAINS
    before = outlook.earlier.shift(jump + in_doubt * misses)
    after = before.shift(before.trends + lasting * misses)
    return _Update(frequency, before, after, misses, gains=new_rate + in_doubt + lasting)


def _weigh(scores: Array, presence: Array, noise: Array, epoch: Epoch) -> Array:
    """A reading that was not taken for noise says nothing in the fastest band."""
    presence *= jnp.where(FASTEST & epoch.measured, noise + 1e-6, 1)
    weights = normalise(presence * jax.nn.softmax(scores, where=presence > 0))
    if epoch.max_weight is None:
        return weights
    return jax.vmap(cap, (0, None, 0))(weights, epoch.max_weight, presence > 0)


def _refer_to_scale(update: _Update, ahead: Float[Array, " clocks"]) -> _Update:
    """The `update` was against the centre, and the scale is `ahead` of that."""
    return update._replace(
        frequency=update.frequency - ahead,
        after=update.after.shift(-update.gains * ahead),
        misses=update.misses - ahead,
    )


def _learn(
    state: Knowledge, update: _Update, gates: _Gates, sigmas: Array, outlook: _Outlook, epoch: Epoch
) -> Knowledge:
    """The clocks' trends and noise, after surprises of so many `sigmas`."""
    # What a gate has kept out counts up to 3σ, so that a clock which turns noisy is followed.
    kept_out = (1 - gates.noise**2) * jnp.minimum(sigmas**2, 9) * outlook.spread
    squares = update.after.disagreement(update.frequency, outlook.shares) ** 2
    squares = jnp.where(FASTEST, epoch.span * squares + kept_out, squares)
    filters = update.after.follow_trends(gates.noise * update.misses)
    # A rate that has moved by more than the noise is the mean of the increments that follow.
    moved = (gates.new_rate * sigmas) ** 2
    doubt = jnp.where(epoch.fresh, 1, (filters.doubt + moved) / (1 + moved))
    return state._replace(
        filters=filters._replace(doubt=jnp.where(epoch.linked, doubt / (1 + doubt), doubt)),
        noise=state.noise.add(squares, outlook.shares, _is_judged(epoch)),
        surprises=state.surprises.add(sigmas, gates.noise, _is_judged(epoch)),
        presence=outlook.presence,
        expected=jnp.where(epoch.read, 0, outlook.expected),
    )
