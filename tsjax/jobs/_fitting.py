"""What a record says of its clocks: their model, and the best Tv."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from tsjax._base.errors import InputError, warn
from tsjax.algorithms import build, check_settings, takes
from tsjax.clocks import Clocks
from tsjax.engine import Guard
from tsjax.fitting import Fit, fit, tune_tv_on_readings
from tsjax.io import Record, check_plausible
from tsjax.runs import FitOptions
from tsjax.tuning import Tuning, tune_tv


class TuningOptions(NamedTuple):
    tau: Sequence[float]
    algorithm: str = "one-state"
    tv: float | None = None
    weight: Sequence[float] | None = None
    hadamard: bool = False
    guard: bool = True
    seed: int = 0
    exact: bool = False
    kind: str = "oadev"
    calibration: float | None = None

    @property
    def start(self) -> float:
        return self.tv or self.tau[0]

    def check(self) -> None:
        check_settings(self.algorithm)
        if not takes(self.algorithm, "tv"):
            raise InputError(f"{self.algorithm} has no Tv to tune. Use one-state.")
        if self.hadamard and self.kind not in ("oadev", "ohdev"):
            raise InputError(f"`hadamard=True` cannot go with `kind={self.kind!r}`.")


def fit_record(record: Record, options: FitOptions) -> Fit:
    if len(record.mjd) < 2:
        raise InputError("The files hold a single epoch, and a fit needs at least ten.")
    check_plausible(record)
    keywords: Any = options.flags()
    result = fit(record.readings, record.dt, names=record.names, breaks=record.breaks, **keywords)
    for note in result.notes:
        warn(note)
    return result


def find_tv(model: Clocks, dt: float, record: Record | None, options: TuningOptions) -> Tuning:
    """On the record if there is one that serves, and else on the model."""
    if record is not None:
        check_plausible(record)
    guard = Guard() if options.guard and record is not None else None
    start = build(options.algorithm, model, guard, tv=options.start)
    key, tau = jax.random.key(options.seed), options.tau
    loss: Any = {
        "dt": dt,
        "weights": options.weight,
        "kind": "ohdev" if options.hadamard else options.kind,
        "calibration": options.calibration,
    }
    if record is not None and not options.exact and record.breaks.any():
        warn("The record has breaks, so Tv is tuned on simulations.")
        record = None
    if record is None or options.exact:
        result = tune_tv(key, start, model, tau, exact=options.exact, **loss)
    else:
        result = tune_tv_on_readings(key, start, record.readings, tau, clocks=model, **loss)
    if not result.converged:
        warn("The descent ran out of steps. This is the best Tv that it saw.")
    return result
