"""A memory from what format 3 of a saved state held in its place. Time is in steps.

That kept each clock's noise level and the drift of its faults, which carry over. A clock on
probation stood in for itself at its old rate while its fault was measured, and that fault goes to
the clock's filter.
"""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import divide, inverse_weights
from tsjax._base.jax.compiling import compiled
from tsjax.clocks import RATE, Clocks, per_step
from tsjax.engine.guard._differences import system_of
from tsjax.engine.guard._memory import Memory, empty_memory
from tsjax.engine.guard._noise import with_level
from tsjax.engine.guard._others import Others


@compiled
def memory_of_format_3(
    driver: Mapping[str, Array], clocks: Clocks, dt: Float[Array, ""], unit: Float[Array, ""]
) -> tuple[Memory, Float[Array, " clocks"], Bool[Array, " clocks"]]:
    """From the `driver`'s arrays, by their names. Also gives the rates of unfinished faults, which
    the driver must take out, and the clocks whose sums cannot go on."""
    model = per_step(clocks, dt, unit)
    level, variance, age = driver["memory.noise.level"], driver["rate_variance"], driver["age"]
    rate, drift = _unfinished_faults(driver)
    suspects = driver["memory.probation.length"] > 0
    others = Others(inverse_weights(level * model.wfm, (age > 0) & ~suspects))

    memory = empty_memory(model)
    track, (of_rate, of_drift) = memory.track, system_of(model, others).steps
    # A fault may be off by as much as its size, so the next readings measure it again.
    unsure = sum(x[:, None] * x for x in (of_rate * rate, of_drift * drift))
    track = track._replace(
        mean=track.mean.at[RATE].set(others.apart(suspects * driver["memory.probation.pull"])),
        covariance=track.covariance.at[RATE, RATE].set(others.variance(variance)) + unsure,
        unknown=track.unknown * (age == 0),
    )
    noise = with_level(memory.noise, level, driver["memory.noise.readings"])
    memory = memory._replace(
        track=track,
        noise=noise._replace(noisy=driver["memory.noise.noisy"]),
        drift=driver["memory.drift"],
        weights=others.weights,
    )
    return memory, rate, suspects & (driver["span"] > 0)


def _unfinished_faults(driver: Mapping[str, Array]) -> tuple[Array, Array]:
    """The rate that each has reached; and about how large a drift would have led to that."""
    names = "length", "passed", "found", "found_over", "recent", "sums"
    length, passed, found, found_over, recent, sums = (
        driver[f"memory.probation.{name}"] for name in names
    )
    of_drift, count, total = found_over == 0, sums[0], sums[3]
    rate = jnp.where(of_drift, recent, divide(total + found * found_over, count + found_over))
    return rate, of_drift * divide(2 * rate, length / 2 + passed)
