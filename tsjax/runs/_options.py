"""The options of a run, named as their flags, and the algorithm that they stand for."""

import hashlib
import os
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from tsjax._checks import Numbers, instance, positive
from tsjax.algorithms import IDEALISED, SETTINGS, build, check_settings
from tsjax.clocks import Clocks, or_zero
from tsjax.engine import AbstractAlgorithm, Guard
from tsjax.io import Record, clocks_text, describe_files, origin_of, plain_data, read_clocks
from tsjax.runs._summary import begin_summary

Model: TypeAlias = Clocks | str | os.PathLike
FIT_OPTIONS = ("flicker", "period", "drift_free")
_DEFAULTS = {"algorithm": "one-state", "guard": True, "threshold": 5.0}


def first_summary(record: Any, clocks: Model | None, options: dict[str, Any]) -> dict[str, Any]:
    """What identifies the run before it is formed. Refuses what cannot be one."""
    instance("record", record, Record)
    given = {name: value for name, value in options.items() if value is not None}
    step = history_step(record, clocks, _DEFAULTS | plain_data(given))
    _check(step["options"])
    if len(record.names) < 2:
        raise ValueError(f"A time scale needs two clocks or more, not only {record.names[0]}.")
    if np.isnan(record.dt):
        raise ValueError("The files hold a single epoch. Give the sampling interval with --dt.")
    return begin_summary("scale", step["inputs"], dict(step["options"])) | {"history": [step]}


def history_step(record: Record, clocks: Model | None, options: dict[str, Any]) -> dict[str, Any]:
    """The inputs and options of one command."""
    files, reading = origin_of(record)
    if clocks is None:
        return {"inputs": files, "options": options | reading}
    if isinstance(clocks, Clocks):
        model = {"path": "", "sha256": hashlib.sha256(clocks_text(clocks).encode()).hexdigest()}
    else:
        (model,) = describe_files(clocks)
    return {
        "inputs": [*files, model],
        "options": options | reading | {"clocks": model["path"] or "FILE"},
    }


def as_list(name: str, durations: Numbers | None) -> list[float] | None:
    return None if durations is None else np.ravel(positive(name, durations)).tolist()


def fit_options(
    flicker: bool = True, period: Numbers | None = None, drift_free: Sequence[str] | None = None
) -> dict[str, Any]:
    """Those that are not the default, as summary.json has them."""
    options = {
        "flicker": None if flicker else False,
        "period": period if period is False else as_list("period", period),
        "drift_free": [drift_free] if isinstance(drift_free, str) else drift_free,
    }
    return {name: plain_data(value) for name, value in options.items() if value is not None}


def check_extension(
    record: Record, clocks: Model | None, refit: bool, fitting: dict[str, Any]
) -> dict[str, Any]:
    """The options of a command that extends a run."""
    instance("record", record, Record)
    changes = fit_options(**fitting) | {name: True for name in fitting if fitting[name] is True}
    if refit and clocks is not None:
        raise ValueError("--refit fits every clock, so it cannot go with --clocks.")
    if changes and not refit:
        raise ValueError(f"--{min(changes).replace('_', '-')} changes the fit. Add --refit.")
    return changes | ({"refit": True} if refit else {})


def steadiest(model: Clocks, dt: float) -> str:
    """Over one step, at which sampled flicker lies 44% above its floor."""
    return model.names[np.argmin(model.allan_variance(dt) + 0.44 * or_zero(model.ffm))]


def model_of(clocks: Model, names: Sequence[str]) -> Clocks:
    return (clocks if isinstance(clocks, Clocks) else read_clocks(clocks)).select(*names)


def algorithm_of(options: dict[str, Any], model: Clocks) -> AbstractAlgorithm:
    guard = Guard(options["threshold"], options.get("max_weight")) if options["guard"] else None
    return build(
        options["algorithm"], model, guard, **{name: options.get(name) for name in SETTINGS}
    )


def check_same_options(run_options: dict[str, Any], given: dict[str, Any]) -> None:
    for name, value in given.items():
        if value is not None and value != run_options.get(name):
            raise ValueError(
                f"The run has --{name.replace('_', '-')} {run_options.get(name, 'unset')}, "
                f"not {value}. Leave the option out to resume it."
            )


def _check(options: dict[str, Any]) -> None:
    if options["algorithm"] == IDEALISED:
        raise ValueError("The idealised form needs ideal time, which only `tsjax study` has.")
    check_settings(options["algorithm"], **{name: options.get(name) for name in SETTINGS})
    if not isinstance(options["guard"], bool):
        raise ValueError("`guard` is True or False here. Set it with `threshold` and `max_weight`.")
    if "clocks" in options and (idle := options.keys() & FIT_OPTIONS):
        raise ValueError(
            f"--{min(idle).replace('_', '-')} is about the fit, and --clocks skips that."
        )
    if "max_weight" in options and not options["guard"]:
        raise ValueError("--max-weight is part of the guard, so it cannot go with --no-guard.")
    Guard(options["threshold"], options.get("max_weight"))
