"""The noise model of an ensemble: its terms, presets, simulation and faults."""

from tsjax.clocks import presets
from tsjax.clocks._faults import Faults
from tsjax.clocks._model import (
    TERMS,
    Clocks,
    noise_levels,
    or_zero,
    per_step,
    periodic_power,
    present_terms,
    variance_by_term,
)
from tsjax.clocks._periodic import line_frequencies
from tsjax.clocks._simulate import (
    check_simulation,
    draw,
    draw_increments,
    from_differences,
    phase_unit,
    simulate,
)
from tsjax.clocks._spectra import kernel, quadrature, spectra
from tsjax.clocks._terms import NOISE

__all__ = [
    "NOISE",
    "TERMS",
    "Clocks",
    "Faults",
    "check_simulation",
    "draw",
    "draw_increments",
    "from_differences",
    "kernel",
    "line_frequencies",
    "noise_levels",
    "or_zero",
    "per_step",
    "periodic_power",
    "phase_unit",
    "present_terms",
    "presets",
    "quadrature",
    "simulate",
    "spectra",
    "variance_by_term",
]
