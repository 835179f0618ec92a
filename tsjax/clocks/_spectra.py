"""Spectra of second differences, and the variances that they give. Time is in steps."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._base.checks import numpy_for
from tsjax.clocks._model import Clocks, noise_levels
from tsjax.clocks._shared import as_independent
from tsjax.clocks._variances import zeros_for

# The points of the grid, and how many lobes of a kernel they resolve.
_POINTS, _LOBES = 640, 8


def spectra(model: Clocks, frequency: Any) -> Float[Array, "*frequencies clocks"]:
    """Of each clock's noise, at `frequency` in cycles a step. Its mean up to ½ is the variance."""
    s = 2 * jnp.sin(jnp.pi * frequency)[..., None]
    return sum((level * term.spectrum(s) for term, level in noise_levels(model)), zeros_for(model))


def kernel(frequency: Any, m: Any, order: int = 2) -> Any:
    """What turns such a spectrum into Allan's variance at `m` steps, or Hadamard's."""
    xp = numpy_for((frequency, m))
    lobes = (2 * xp.sin(np.pi * frequency * m)) ** (2 * order)
    return lobes / (2 * xp.sin(np.pi * frequency)) ** 4 / (math.factorial(order) * m**2)


class Quadrature(NamedTuple):
    """A logarithmic grid of frequencies, for smooth spectra."""

    frequency: Any
    # The share of the band that each point stands for.
    width: Any

    def lobes(self, m: Any, power: int) -> Any:
        """`sin(π f m)^power`, which fades into its mean where the grid cannot follow it."""
        xp = self._numpy(m)
        cycles = self.frequency * m[..., None]
        mean, fade = (
            math.comb(power, power // 2) / 2**power,
            xp.clip(2 * cycles / _LOBES - 1.5, 0, 1),
        )
        return (1 - fade) * xp.sin(np.pi * cycles) ** power + fade * mean

    def allan(self, m: Any) -> Any:
        """The weights, `(*m, points)`, that sum a spectrum to its Allan variance at `m` steps."""
        sine = self._numpy(m).sin(np.pi * self.frequency)
        return self.width / sine**2 * self.lobes(m, 4) / (2 * (m[..., None] * sine) ** 2)

    def _numpy(self, m: Any) -> Any:
        return jnp if isinstance(self.frequency, jax.Array) else numpy_for(m)


def quadrature(longest: Any) -> Quadrature:
    """The grid for averaging times of up to `longest` steps."""
    xp, lowest = numpy_for(longest), 3e-3 / longest
    edges = 0.5 * (2 * lowest) ** xp.linspace(1, 0, _POINTS, dtype=xp.result_type(lowest))
    width = xp.diff(edges, prepend=0)
    return Quadrature(edges - width / 2, 2 * width)


def steadiest(clocks: Clocks, dt: float) -> str:
    """The clock of least Allan variance over one step, at which flicker lies above its floor."""
    clocks = as_independent(clocks)
    grid, variance = quadrature(1.0), np.asarray(clocks.allan_variance(dt))
    s = 2 * np.sin(np.pi * grid.frequency)
    for term, level in noise_levels(clocks):
        if term.markov:
            excess = grid.allan(np.array(1.0)) @ term.spectrum(s) - term.allan
            variance = variance + excess * np.asarray(level) * dt ** (term.power - 2)
    return clocks.names[np.argmin(variance)]
