"""The figures of merit of a run, for its summary."""

import collections
import warnings
from typing import Any

import numpy as np

from tsjax.clocks import Clocks
from tsjax.io import breaks_of
from tsjax.runs._own import own_stability
from tsjax.runs._tables import Tables
from tsjax.stability import oadev, second_differences, with_interval

_FAULTS = ("outlier", "phase_step", "frequency_step")
# A clock with less than this share of an equal weight counts as having none.
_NEGLIGIBLE = 0.01
_SUSPECT = 0.05


def figures_of(
    tables: Tables, model: Clocks, summary: dict[str, Any], earlier: dict[str, Any] | None
) -> dict[str, Any]:
    counts, tv = (
        collections.Counter(entry.event for entry in tables.events),
        summary["options"].get("tv"),
    )
    if sum(counts[kind] for kind in _FAULTS) > _SUSPECT * np.isfinite(tables.offsets).sum():
        warnings.warn(
            f"Over {_SUSPECT:.0%} of the readings count as faults. Check their unit, and that the "
            "model does not understate their noise.",
            stacklevel=4,
        )
    stability = _stability(tables, tv, summary)
    own = stability and own_stability(tables, model, summary, np.array(stability["tau"]), earlier)
    return {
        "dt": tables.dt,
        "epochs": len(tables.mjd),
        "mjd": tables.mjd[[0, -1]],
        "own_stability": own,
        "stability": stability,
        "clocks": _clocks(tables, model, tv or tables.dt),
        "events": counts,
    }


def breaks_against_reference(
    mjd: np.ndarray, phase: np.ndarray, summary: dict[str, Any]
) -> np.ndarray:
    return breaks_of(
        mjd, phase, summary.get("reference_changes", ()), summary.get("integrated", False)
    )


def reference_in_words(reference: str | None) -> str:
    return "the reference of the readings" + (f" ({reference})" if reference else "")


def _stability(tables: Tables, tv: float | None, summary: dict[str, Any]) -> dict[str, Any] | None:
    """Against the reference, or `None` for a run that is too short."""
    try:
        with warnings.catch_warnings(action="ignore"):
            breaks = breaks_against_reference(tables.mjd, tables.phase, summary)
            taus = _taus(tables, tv, breaks)
            scale, interval = with_interval("oadev", tables.phase, tables.dt, taus, breaks=breaks)
    except ValueError:
        return None
    found = {
        "kind": "oadev",
        "against": reference_in_words(summary["reference"]),
        "tau": scale.tau,
        "value": scale.value,
    }
    return found | {"lower": interval.lower, "upper": interval.upper, "terms": scale.terms}


def _taus(tables: Tables, tv: float | None, breaks: np.ndarray) -> list[float]:
    """The octaves, and Tv among them if the record can show it."""
    taus = oadev(tables.phase, tables.dt, breaks=breaks).tau.tolist()
    m = round((tv or 0) / tables.dt)
    within = taus[0] < m * tables.dt < taus[-1]
    shown = within and np.isfinite(second_differences(tables.phase[:, None], m)).any()
    return sorted({*taus, m * tables.dt}) if shown else taus


def _clocks(tables: Tables, model: Clocks, tau: float) -> list[dict[str, Any]]:
    faults = collections.Counter(entry.clock for entry in tables.events if entry.event in _FAULTS)
    weights = tables.weights[np.isfinite(tables.phase)].mean(axis=0)
    readings = np.isfinite(tables.offsets).sum(axis=0)
    noise = np.sqrt(np.asarray(model.allan_variance(tau)))
    clocks = []
    for name, weight, read, ratio in zip(
        tables.names, weights, readings, noise / noise.min(), strict=True
    ):
        causes = {
            f"{ratio:,.0f} times the noise of the best clock": ratio >= 3,
            f"{faults[name]} faults": faults[name] > read / 50,
            f"only {read} readings": read < len(tables.mjd) / 10,
        }
        why = (
            ", ".join(cause for cause, holds in causes.items() if holds)
            or "the algorithm prefers others"
        )
        clocks.append(
            {"name": name, "mean_weight": weight, "readings": int(read), "faults": faults[name]}
            | {"no_weight": why if abs(weight) < _NEGLIGIBLE / len(weights) else None}
        )
    return clocks
