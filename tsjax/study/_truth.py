"""What is simulated: the clocks or a user's own readings, and their faults."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from tsjax._base.checks import Numbers, constant, count, duration
from tsjax._base.errors import InputError
from tsjax._base.jax.compiling import compiled
from tsjax._base.jax.snapshots import Snapshot, snapshot
from tsjax.clocks import Clocks, Faults, check_simulation, simulate, true_events, with_faults
from tsjax.engine import Events


class Truth(eqx.Module):
    """One simulated ensemble, as only a simulation knows it.

    Attributes:
        readings: against ideal time, in seconds, with the faults in them.
        inputs: what `simulate=` gave beside them, or `None`.
        events: each fault, at the first reading that shows it. A dropout is a `LEAVE` and a
            `JOIN`. Of two faults in one reading, the one that lasts longer stands.
    """

    readings: Float[Array, "*epochs_and_clocks"]
    inputs: Any
    events: Events


def simulate_truth(
    key: PRNGKeyArray, clocks: Clocks, epochs: int, dt: Numbers, *, faults: Faults | None = None
) -> Truth:
    """`simulate`, with the faults that it drew.

    Returns:
        The readings and the true events.

    Examples:
        >>> faults = Faults().at(3, "H2", "phase_step", 1e-9)
        >>> truth = simulate_truth(jax.random.key(0), presets.paper(), 9, HOUR, faults=faults)
        >>> [(event.epoch, event.clock, event.size) for event in truth.events.tolist()]
        [(3, 1, 1e-09)]
    """
    readings = simulate(key, clocks, epochs, dt, faults=faults)
    return Truth(readings, None, _events(key, clocks, epochs, duration("dt", dt), faults))


class Source(NamedTuple):
    """Where the ensembles of a study or a tuning come from."""

    clocks: Clocks
    epochs: int
    dt: float
    faults: Faults | None
    # The user's `simulate`, in place of the clocks' own noise.
    own: Snapshot | None

    @property
    def gaps(self) -> bool | None:
        """`None` if only the readings can tell."""
        return True if self.faults is not None else False if self.own is None else None

    def draw(self, key: PRNGKeyArray) -> Truth:
        clocks, epochs, seconds, faults, own = self
        if own is None:
            return simulate_truth(key, clocks, epochs, seconds, faults=faults)
        (readings, inputs), dt = _parts(own(key)), constant(np.array(seconds))
        readings = jnp.asarray(readings)
        if faults is not None:
            readings = with_faults(key, readings, clocks, dt, faults)
        return Truth(readings, inputs, _events(key, clocks, epochs, dt, faults))


def own_simulator(
    key: PRNGKeyArray, function: Callable[..., Any], clocks: Clocks
) -> tuple[Snapshot, int]:
    """The user's `simulate`, checked; and the length of its records."""
    check_simulation(key, clocks, None, 1)
    own, shapes = snapshot("simulate", function, key)
    readings, inputs = _parts(shapes)
    shape = getattr(readings, "shape", None)
    if shape is None or shape[1:] != (len(clocks),) or readings.dtype.kind != "f":
        raise InputError(
            f"`simulate` must give readings of shape (epochs, {len(clocks)}), in seconds, or the "
            f"pair (readings, inputs). It gives {shapes!r:.120}."
        )
    if wrong := [leaf.shape for leaf in jax.tree.leaves(inputs) if leaf.shape[:1] != shape[:1]]:
        raise InputError(
            f"Each input of `simulate` must start with its {shape[0]} epochs, but one has the "
            f"shape {wrong[0]}."
        )
    return own, shape[0]


def source(
    key: PRNGKeyArray,
    clocks: Clocks,
    epochs: int,
    dt: float,
    faults: Faults | None,
    own: tuple[Snapshot, int] | None,
) -> Source:
    check_simulation(key, clocks, faults, epochs := count("epochs", epochs, 1))
    if own is not None and own[1] != epochs:
        raise InputError(f"`simulate` gives {own[1]} epochs, and `epochs` is {epochs}.")
    return Source(clocks, epochs, dt, faults, None if own is None else own[0])


def _parts(result: Any) -> tuple[Any, Any]:
    return (
        (result[0], result[1]) if isinstance(result, tuple) and len(result) == 2 else (result, None)
    )


@compiled
def _events(
    key: PRNGKeyArray, clocks: Clocks, epochs: int, dt: Float[Array, ""], faults: Faults | None
) -> Events:
    shape = epochs, len(clocks)
    kind, size = jnp.zeros(shape, jnp.int8), jnp.zeros(shape)
    if faults is not None:
        kind, size = true_events(key, clocks, epochs, dt, faults)
    return Events(kind, size, jnp.zeros(shape, jnp.int32), jnp.zeros_like(size))
