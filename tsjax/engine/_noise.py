"""How noisy each clock is now, beside its model. A guard with a memory rescales it by that."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import divide

# The quick mean of the squared errors spans this many readings, and none counts for over 3σ.
_QUICK, CLIP = 48, 9.0
# Ratios of variance: a quick mean outside the first pair is a change of noise, and a level inside
# the second is the model's. The third bounds a level. A clock that only moves with the others
# looks quiet too, so less noise needs more evidence than more does.
_CHANGED, _AS_MODELLED, _POSSIBLE = (0.4, 2.0), (0.25, 1.4), (1 / 16, 1e12)
# From this level on, a clock counts as noisy.
_NOISY = 2.5


class Noise(NamedTuple):
    """Each clock's variance over its model's: as applied, as last seen, and since it changed."""

    level: Float[Array, " clocks"]
    quick: Float[Array, " clocks"]
    slow: Float[Array, " clocks"]
    readings: Float[Array, " clocks"]
    noisy: Bool[Array, " clocks"]
    # Its last prediction error against the others.
    last: Float[Array, " clocks"]


def modelled_noise(zero: Float[Array, " clocks"]) -> Noise:
    return Noise(zero + 1, zero + 1, zero + 1, zero + _QUICK, zero > 0, zero)


def follow_noise(
    noise: Noise,
    errors: Float[Array, " clocks"],
    variance: Float[Array, " clocks"],
    trust: Float[Array, " clocks"],
    length: Float[Array, ""],
    calm: Bool[Array, " clocks"],
) -> Noise:
    """The level moves only on clear evidence, so that weights and designs stand still between."""
    # From one error to the next, since a wrong rate or drift is no noise.
    seen = noise.level * jnp.minimum(divide((errors - noise.last) ** 2, 2 * variance), CLIP)
    count = jnp.minimum(noise.readings + trust, jnp.maximum(length, _QUICK))
    quick = noise.quick + trust * (seen - noise.quick) / _QUICK
    slow = noise.slow + trust * (seen - noise.slow) / count

    fallen = quick < jnp.where(noise.level > 1, _CHANGED[0], _CHANGED[0] / 2) * noise.level
    risen = quick > _CHANGED[1] * noise.level
    changed = fallen | risen
    # The quick mean shows a rise long before its size, so the next readings soon outweigh it.
    count = jnp.select([risen, fallen], [_QUICK / 8, _QUICK / 2], count)
    slow = jnp.where(changed, quick, slow)
    tolerance = 1.15 + 4 * jnp.sqrt(2 / count)
    moved = changed | (slow > tolerance * noise.level) | (tolerance * slow < noise.level)
    # A noisy clock is worth an alarm, even within that tolerance.
    moved |= (slow >= _NOISY) & (noise.level < _NOISY) & (count >= _QUICK / 2)
    as_modelled = (slow > _AS_MODELLED[0]) & (slow < _AS_MODELLED[1])
    level = jnp.where(moved, jnp.where(as_modelled, 1, jnp.clip(slow, *_POSSIBLE)), noise.level)
    quick = jnp.where(moved, slow, quick)
    # An epoch has room for one event of a clock, so this one waits for a calm epoch.
    noisy = jnp.where(noise.noisy, level > _CHANGED[1], calm & (level >= _NOISY))
    return Noise(level, quick, slow, count, noisy, jnp.where(trust > 0, errors, noise.last))
