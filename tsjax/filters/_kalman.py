"""The two steps of the filter. An unknown phase or rate is the exact limit of a diffuse prior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import divide, once
from tsjax.clocks import DRIFT, PHASE, RATE, StateSpace


class System(NamedTuple):
    """A linear model of each series."""

    move: Callable[[Array], Array]
    noise: Float[Array, "states states series"]
    # What a reading sees, and the state that is counted from the last reading to stay small.
    observed: Float[np.ndarray, "states 1"]
    counted: Float[np.ndarray, "states 1"]
    # What a step of rate, and a step of drift, add to the states.
    steps: Float[np.ndarray, "2 states 1"]

    @staticmethod
    def of(space: StateSpace) -> "System":
        """For readings of a clock's phase."""
        unit = np.eye(len(space.observed), dtype=space.noise.dtype)[..., None]
        return System(space.move, space.noise, space.observed, unit[PHASE], unit[[RATE, DRIFT]])

    def reading(self, states: Float[Array, "*any states series"]) -> Float[Array, "*any series"]:
        return jnp.sum(self.observed * states, axis=-2)

    def next_reading(
        self, states: Float[Array, "*any states series"]
    ) -> Float[Array, "*any series"]:
        """`reading(move(states))`, for less work."""
        unit = jnp.eye(len(self.observed), dtype=states.dtype)[..., None]
        return once(jnp.sum(once(self.reading(self.move(unit))) * states, axis=-2))


class Track(NamedTuple):
    mean: Float[Array, "*any states series"]
    covariance: Float[Array, "states states series"]
    has_phase: Bool[Array, " series"]
    # The error that a rate of one has left in the mean, while the rate is unknown. Else zero.
    unknown: Float[Array, "states series"]

    @property
    def has_rate(self) -> Bool[Array, " series"]:
        return self.unknown[RATE] == 0

    @property
    def known(self) -> Bool[Array, " series"]:
        """Whether the next reading can be predicted."""
        return self.has_phase & self.has_rate

    def without_phase(self, lost: Bool[Array, " series"]) -> "Track":
        """The next reading sets the phase."""
        return self._replace(has_phase=self.has_phase & ~lost)

    def without_rate(self, lost: Bool[Array, " series"], system: System) -> "Track":
        """The next reading that continues the phase sets the rate."""
        return self._replace(unknown=jnp.where(lost & self.has_rate, system.steps[0], self.unknown))


class Update(NamedTuple):
    innovation: Float[Array, "*any series"]
    # The inverse of its variance; zero unless the reading was both predicted and used.
    precision: Float[Array, "*epochs series"]
    gain: Float[Array, "*epochs states series"]


def first_track(mean: Array, prior: Float[Array, "states states series"], system: System) -> Track:
    """With neither phase nor rate."""
    zero = jnp.zeros_like(prior[0])
    return Track(mean + zero, prior, zero[0] > 0, zero + system.steps[0])


def move_track(track: Track, system: System, change: Any) -> Track:
    """One step on, and counted from a reading that is `change` further."""
    covariance = system.move(system.move(track.covariance).swapaxes(0, 1)) + system.noise
    mean = system.move(track.mean) - system.counted * change
    return Track(mean, covariance, track.has_phase, system.move(track.unknown))


def innovation_variance(track: Track, system: System, noise: Any) -> Float[Array, " series"]:
    """For a reading that has this `noise` of its own."""
    return system.reading(system.reading(track.covariance)) + noise


def update_track(
    track: Track, system: System, used: Bool[Array, " series"], noise: Any
) -> tuple[Track, Update]:
    """With the reading that the track is counted from, where it is `used`."""
    innovation, cross = -system.reading(track.mean), system.reading(track.covariance)
    variance = system.reading(cross) + noise
    precision = divide(used & track.known, variance)
    unknown = system.reading(track.unknown)
    # A first reading sets the phase, and a second the rate.
    diffuse = jnp.where(track.has_phase, divide(track.unknown, unknown), system.counted)
    gain = jnp.where(used & ~track.known, diffuse, cross * precision)

    # Joseph's form, which holds for any gain.
    gain, rest, innovation, precision = once(
        (gain, cross - gain * variance / 2, innovation, precision)
    )
    half = track.covariance / 2 - gain[:, None] * rest
    after = Track(
        mean=track.mean + gain * innovation[..., None, :],
        covariance=half + half.swapaxes(0, 1),
        has_phase=track.has_phase | used,
        unknown=jnp.where(used & track.has_phase, 0, track.unknown - gain * unknown),
    )
    return after, Update(innovation, precision, gain)
