"""The stability of the scale itself, which that against the reference hides."""

import warnings
from typing import Any

import numpy as np

from tsjax._units import format_duration
from tsjax.algorithms import Minimax
from tsjax.clocks import Clocks
from tsjax.engine import AbstractAlgorithm
from tsjax.runs._options import algorithm_of
from tsjax.runs._tables import Tables
from tsjax.stability import envelope, second_differences
from tsjax.study import difference, halves, modelled, share_of_whole

_FEWEST_CLOCKS = 4
# Minimax is worth a word if it gains this much at some τ, and more than it loses at any.
_CLEARLY = 1.3


def own_stability(
    tables: Tables, model: Clocks, options: dict[str, Any], taus: np.ndarray
) -> dict[str, Any]:
    expected = modelled(algorithm_of(options | {"guard": False}, model), tables.dt, taus)
    single = np.sqrt(np.asarray(model.allan_variance(taus)))
    return {
        "tau": taus,
        "expected": expected,
        "measured": _measured(tables, model, options, taus, expected),
        "best_clock": single.min(axis=1),
        "envelope": np.sum(single**-2, axis=1) ** -0.5,
    }


def minimax_advice(own: dict[str, Any] | None, model: Clocks, dt: float) -> list[str]:
    if own is None or own["expected"] is None:
        return []
    taus, expected = np.array(own["tau"]), np.array(own["expected"], float)
    # Minimax takes the drift out, and is then about as good as the envelope at best.
    best = np.asarray(envelope(model.replace(drift=None), taus))
    if (
        not np.any(expected > _CLEARLY * best)
        or (other := modelled(Minimax(model), dt, taus)) is None
    ):
        return []
    gain = expected / other
    if not gain.max() > max(_CLEARLY, 1 / gain.min()):
        return []
    return [
        f"By the model, --algorithm minimax would be {gain.max():.1f} times as steady at "
        f"{format_duration(taus[gain.argmax()])}."
    ]


def _measured(
    tables: Tables,
    model: Clocks,
    options: dict[str, Any],
    taus: np.ndarray,
    expected: np.ndarray | None,
) -> np.ndarray | None:
    readings = (
        tables.offsets + tables.phase[:, None] if tables.readings is None else tables.readings
    )
    if np.isfinite(readings).any(axis=0).sum() < _FEWEST_CLOCKS:
        return None
    members = halves(model, readings, tables.dt)

    def scales(**changes: Any) -> list[AbstractAlgorithm]:
        return [algorithm_of(_of_half(options, model, half) | changes, model) for half in members]

    with warnings.catch_warnings(action="ignore"):
        apart = difference(scales(), members, readings, tables.dt)
        share = share_of_whole(expected, scales(guard=False), members, tables.dt, taus)
        terms = [
            second_differences(apart[:, None], m)
            for m in np.rint(taus / tables.dt).astype(int).tolist()
        ]
        return share * np.sqrt([np.nanmean(term**2) / 2 for term in terms]) / taus


def _of_half(options: dict[str, Any], model: Clocks, half: np.ndarray) -> dict[str, Any]:
    """A half has twice the cap, and the ensemble as its reference if it lacks that clock."""
    changes: dict[str, Any] = {}
    if "max_weight" in options:
        changes["max_weight"] = min(2 * options["max_weight"], 1)
    if options.get("reference") in np.array(model.names, object)[~half]:
        changes["reference"] = "ensemble"
    return options | changes
