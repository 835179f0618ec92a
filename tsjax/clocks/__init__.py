"""The noise model of an ensemble: its terms, presets, simulation and faults."""

from tsjax.clocks import presets
from tsjax.clocks._faults import Faults
from tsjax.clocks._model import NOISE, TERMS, Clocks, or_zero, per_step, present_terms
from tsjax.clocks._simulate import (
    check_simulation,
    draw,
    draw_increments,
    from_differences,
    phase_unit,
    simulate,
)

__all__ = [
    "NOISE",
    "TERMS",
    "Clocks",
    "Faults",
    "check_simulation",
    "draw",
    "draw_increments",
    "from_differences",
    "or_zero",
    "per_step",
    "phase_unit",
    "present_terms",
    "presets",
    "simulate",
]
