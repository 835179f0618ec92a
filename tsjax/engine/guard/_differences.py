"""The filter of each clock's prediction errors against the mean of the others. Time is in steps.

Whatever it learns of a fault is handed to the driver at once, which takes that out of later
increments. So its mean holds only what is left, and stays small.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import root
from tsjax.clocks import DRIFT, NOISE, PHASE, RATE, Clocks, StateSpace, state_space, zeros_for
from tsjax.engine.guard._others import Others
from tsjax.filters import System, Track, first_track, move_track

# After the clock's own states: the rate and the drift that faults have added, and the size of the
# latest. No reading sees them.
FAULT_RATE, FAULT_DRIFT, SIZE = -3, -2, -1
# These follow flicker over some thousands of steps, beyond the longest default memory.
_MARKOV_STATES = 4


def build_system(clocks: Clocks, others: Others) -> System:
    space = _build_space(clocks, others)
    system, unit = System.of(space), _units(space.noise[0])

    def move(x: Array) -> Array:
        return space.move(x) + unit[FAULT_RATE] * x[..., FAULT_DRIFT, None, :]

    return system._replace(move=move, steps=system.steps + unit[[FAULT_RATE, FAULT_DRIFT]])


def empty_track(clocks: Clocks) -> Track:
    zero = zeros_for(clocks)
    space = _build_space(clocks, Others(zero + 1 / len(zero)))
    track = first_track(zero, space.prior, System.of(space))
    return track if clocks.frequency is None else track._replace(unknown=0 * track.unknown)


def against(
    track: Track,
    system: System,
    others: Others,
    before: Others,
    rate_variance: Float[Array, " clocks"],
) -> Track:
    """Against a mean with new weights, which has another rate and drift. That rate is known only
    as well as each clock's is."""
    own = (1 - before.weights) * track.mean * (1 - _units(track.mean)[SIZE])
    change = others.apart(own) - before.apart(own)
    change -= system.counted * system.reading(change)
    unsure, rate = others.variance_since(before, rate_variance), _units(track.mean)[RATE]
    continues = ~others.alone & ~before.alone
    return track._replace(
        mean=track.mean + jnp.where(others.alone, 0, change),
        covariance=track.covariance + rate * rate[:, None] * (continues * unsure),
    )


def predict(
    track: Track,
    system: System,
    increment: Float[Array, " clocks"],
    steps: Float[Array, " clocks"],
    new_phase: Bool[Array, " clocks"],
    new_rate: Bool[Array, " clocks"],
) -> Track:
    """One step on. A `new_rate` is to come from this `increment`, which spans so many `steps`."""
    track, unit = move_track(track, system, increment).without_phase(new_phase), _units(track.mean)
    of_rate = steps * unit[PHASE] + unit[RATE]
    return track._replace(unknown=jnp.where(new_rate, of_rate, track.unknown))


def with_room_for_step(
    track: Track, size: Float[Array, " clocks"], steps: Float[Array, " clocks"]
) -> Track:
    """The latest fault may have changed its rate by about this `size`, so many `steps` ago."""
    unit = _units(track.mean)
    effect = size * (steps * unit[PHASE] + unit[RATE] + unit[FAULT_RATE] + unit[SIZE])
    return track._replace(covariance=track.covariance + effect * effect[:, None])


def with_rates(track: Track, change: Float[Array, " clocks"], others: Others) -> Track:
    """The errors are against the driver's rates, which have just had this `change`."""
    return track._replace(mean=track.mean.at[RATE].add(-others.apart(change)))


def with_drifts(
    track: Track, change: Float[Array, " clocks"], measured: Bool[Array, " clocks"], others: Others
) -> Track:
    """The driver takes so much more drift out from now on. Of a `measured` clock that is all it
    has, whatever the filter believed: a fit may have overruled a fault."""
    left = track.mean[DRIFT] - others.apart(~measured * change)
    return track._replace(mean=track.mean.at[DRIFT].set(~measured * left))


def rate_of_faults(states: Float[Array, "*any states clocks"]) -> Float[Array, "*any clocks"]:
    """Its mean over the last step."""
    unit = _units(states)
    return jnp.sum((unit[FAULT_RATE] - unit[FAULT_DRIFT] / 2) * states, axis=-2)


def without_faults(mean: Float[Array, "states clocks"]) -> Float[Array, "states clocks"]:
    own = mean.at[RATE : DRIFT + 1].add(-mean[FAULT_RATE:SIZE])
    return own.at[FAULT_RATE:SIZE].set(0)


def without_size(track: Track, clocks: Bool[Array, " clocks"]) -> Track:
    """Ready for the size of a new fault of these `clocks`."""
    kept = 1 - _units(track.mean)[SIZE] * clocks
    return track._replace(
        mean=kept * track.mean, covariance=kept * kept[:, None] * track.covariance
    )


def match_states(track: Track, empty: Track) -> Track:
    """For a model that has gained or lost flicker or periodic terms, whose states start afresh."""
    shared, count = np.array([PHASE, RATE, DRIFT, FAULT_RATE, FAULT_DRIFT, SIZE]), len(track.known)
    pairs = np.ix_(shared, shared)
    return Track(
        empty.mean[..., :count].at[shared].set(track.mean[shared]),
        empty.covariance[..., :count].at[pairs].set(track.covariance[pairs]),
        track.has_phase,
        empty.unknown[..., :count].at[shared].set(track.unknown[shared]),
    )


def _build_space(clocks: Clocks, others: Others) -> StateSpace:
    def of_difference(name: str) -> Array:
        value = getattr(clocks, name).T
        return (others.variance(value) if name in NOISE else root(others.variance(value**2))).T

    terms = (*NOISE, "drift_error", "amplitudes")
    names = [name for name in terms if getattr(clocks, name) is not None]
    differences = eqx.tree_at(
        lambda model: [getattr(model, name) for name in names], clocks, [*map(of_difference, names)]
    )
    return state_space(differences, _MARKOV_STATES, spare=3)


def _units(states: Float[Array, "*any states clocks"]) -> Float[np.ndarray, "states states 1"]:
    return np.eye(states.shape[-2], dtype=states.dtype)[..., None]
