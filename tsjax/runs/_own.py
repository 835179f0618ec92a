"""The stability of the scale itself, which that against the reference hides."""

import itertools
import warnings
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from tsjax._units import format_duration
from tsjax.algorithms import Minimax
from tsjax.clocks import Clocks
from tsjax.engine import AbstractAlgorithm
from tsjax.runs._options import algorithm_of
from tsjax.runs._summary import gap_breaks
from tsjax.runs._tables import Tables
from tsjax.stability import envelope, second_differences
from tsjax.study import difference, halves, modelled, share_of_whole

_FEWEST_CLOCKS = 4
# Beyond this many clocks, some are left out that change the variance by at most this share in all.
_ALWAYS, _NEGLIGIBLE = 12, 0.02
# Minimax is worth a word if it gains this much at some τ, and more than it loses at any.
_CLEARLY = 1.3
# The model's figures at these τ cost no more than one, and spare a growing run their compilation.
_OCTAVES = 2.0 ** np.arange(11)


def own_stability(
    tables: Tables,
    model: Clocks,
    summary: dict[str, Any],
    taus: np.ndarray,
    earlier: dict[str, Any] | None,
) -> dict[str, Any]:
    """`earlier` is the result for a shorter run with this model. What still holds of it is kept."""
    options, dt = summary["options"], tables.dt
    single = np.sqrt(np.asarray(model.allan_variance(taus)))
    envelope = np.sum(single**-2, axis=1) ** -0.5
    kept = _that_matter(tables, single / envelope[:, None], options)
    model = model.select(*itertools.compress(model.names, kept))
    readings = (
        tables.offsets + tables.phase[:, None] if tables.readings is None else tables.readings
    )
    readings, members = readings[:, kept], None
    if np.isfinite(readings).any(axis=0).sum() >= _FEWEST_CLOCKS:
        members = halves(model, readings, dt)
    found: dict[str, Any] = {"tau": taus.tolist(), "clocks": list(model.names)}
    found["halves"] = None if members is None else members[1].astype(int).tolist()

    def scales(among: np.ndarray, **changes: Any) -> list[AbstractAlgorithm]:
        return [algorithm_of(_of_half(options, model, half) | changes, model) for half in among]

    known = (earlier or {}).get("model")
    same = earlier and all(earlier.get(key) == found[key] for key in ("clocks", "halves"))
    if not (known and same and set(taus) <= set(known["tau"])):
        grid = np.union1d(taus, dt * _OCTAVES)
        whole, share = modelled(algorithm_of(options | {"guard": False}, model), dt, grid), None
        if members is not None:
            share = share_of_whole(whole, scales(members, guard=False), members, dt, grid)
        known = {"tau": grid, "expected": whole, "share": share}
    shown = np.isin(known["tau"], taus)
    expected, share = (
        None if known[key] is None else np.array(known[key], float)[shown]
        for key in ("expected", "share")
    )
    found |= {"expected": expected, "measured": None, "model": known}
    if members is not None:
        with warnings.catch_warnings(action="ignore"):
            apart = difference(
                scales(members),
                members,
                readings,
                tables.weights[:, kept],
                dt,
                gap_breaks(readings, summary),
            )
            steps = np.rint(taus / dt).astype(int).tolist()
            squares = [np.nanmean(second_differences(apart[:, None], m) ** 2) for m in steps]
        found["measured"] = share * np.sqrt(np.divide(squares, 2)) / taus
    return found | {"best_clock": single.min(axis=1), "envelope": envelope}


def _that_matter(
    tables: Tables, noise: Float[np.ndarray, "taus clocks"], options: dict[str, Any]
) -> Bool[np.ndarray, " clocks"]:
    """Of many clocks, those that could help the scale or do harm it. A filter may cost N³."""
    weights = np.abs(tables.weights).mean(axis=0)
    parts = np.maximum(noise**-2, (weights * noise) ** 2).max(axis=0)
    parts[np.array(tables.names, object) == options.get("reference")] = np.inf
    order, kept = np.argsort(parts), np.ones(len(parts), bool)
    spare = order[: max(len(parts) - _ALWAYS, 0)]
    kept[spare[np.cumsum(parts[spare]) < _NEGLIGIBLE]] = False
    return kept | ("max_weight" in options and options["max_weight"] * kept.sum() < 2)


def minimax_advice(own: dict[str, Any] | None, model: Clocks, dt: float) -> list[str]:
    if own is None or own["expected"] is None:
        return []
    model = model.select(*own["clocks"])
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


def _of_half(options: dict[str, Any], model: Clocks, half: np.ndarray) -> dict[str, Any]:
    """A half has twice the cap, and the ensemble as its reference if it lacks that clock."""
    changes: dict[str, Any] = {}
    if "max_weight" in options:
        changes["max_weight"] = min(2 * options["max_weight"], 1)
    if options.get("reference") in np.array(model.names, object)[~half]:
        changes["reference"] = "ensemble"
    return options | changes
