"""Noise levels from a few Allan deviations."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from tsjax._base.checks import positive
from tsjax._base.errors import InputError, warn
from tsjax.clocks._terms import NOISE


def levels(name: str, sheet: Mapping[Any, Any]) -> dict[str, Any]:
    """The fewest noise terms that meet a data sheet within 10%, or else the closest fit."""
    # Loading it takes longer than some commands.
    from scipy.optimize import nnls

    if not sheet:
        raise InputError(f"The data sheet of {name!r} is empty. Give an Allan deviation.")
    positive(f"tau of {name}", list(sheet))
    positive(f"adev of {name}", list(sheet.values()))
    tau, adev = np.array(list(sheet.items()), dtype=float).T
    curves = {name: term.allan * tau ** (term.power - 2) for name, term in NOISE.items()}
    fits = []
    for size in range(3):
        for extra in itertools.combinations(("ffm", "wpm"), size):
            # One point cannot tell white noise from random walk, and data sheets start white.
            terms = ("wfm", "rwfm", *extra) if len(tau) > 1 else ("wfm",)
            design = np.stack([curves[term] / adev**2 for term in terms], axis=1)
            norms = np.linalg.norm(design, axis=0)
            found = nnls(design / norms, np.ones(len(tau)))[0] / norms
            miss = np.abs(np.sqrt(design @ found) - 1).max()
            fits.append((max(miss, 0.1), dict(zip(terms, found, strict=True))))
    miss, best = min(fits, key=lambda fit: round(fit[0], 3))
    if miss > 0.25:
        warn(f"The model of {name!r} misses its data sheet by {miss:.0%}.")
    return {"wfm": 0.0, "rwfm": 0.0} | {term: level for term, level in best.items() if level > 0}
