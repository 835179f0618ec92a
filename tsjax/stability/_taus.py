"""Averaging times, as whole multiples of the sampling interval."""

import numpy as np
from jaxtyping import Float, Int

from tsjax._base.checks import Numbers, is_traced, positive, static_duration
from tsjax._base.errors import InputError, warn
from tsjax._base.units import format_duration


def factors(taus: Numbers, dt: float, longest: int | None = None) -> tuple[int, ...]:
    """`taus` in steps of `dt`, of which the record allows `longest`."""
    if is_traced(taus):
        raise InputError("`taus` decides array shapes, so it cannot be traced. Pass plain floats.")
    positive("tau", taus)
    asked = np.atleast_1d(np.asarray(taus, dtype=float))
    if asked.ndim != 1 or not asked.size:
        raise InputError(f"`taus` must be a list of seconds, but has shape {asked.shape}.")
    steps = np.rint(asked / dt)
    for tau, step in zip(asked, steps, strict=True):
        if tau < dt * (1 - 1e-6):
            raise InputError(
                f"τ = {format_duration(tau)} is shorter than the sampling interval, "
                f"{format_duration(dt)}. Averaging times are in seconds."
            )
        if longest is not None and step > longest:
            raise InputError(
                f"τ = {format_duration(tau)} is too long for the record, which allows "
                f"{format_duration(longest * dt)}. Use a shorter τ or more epochs."
            )
    if (moved := ~np.isclose(steps * dt, asked, rtol=1e-6, atol=0)).any():
        warn(
            f"τ must be a multiple of the sampling interval, {dt:g} s, so "
            f"{asked[moved].tolist()} s became {(steps[moved] * dt).tolist()} s."
        )
    return tuple(int(step) for step in steps)


def calibration_steps(kind: str, calibration: Numbers | None, dt: float) -> int:
    """Of holdover; and zero for any other `kind`."""
    if kind != "holdover":
        if calibration is not None:
            raise InputError(f'`calibration` belongs to `kind="holdover"`, and not to {kind}.')
        return 0
    if calibration is None:
        raise InputError(
            "Holdover needs a `calibration`: the time before it over which the rate is measured."
        )
    seconds = static_duration("calibration", calibration)
    if seconds < dt * (1 - 1e-6):
        raise InputError(
            f"`calibration` is {format_duration(seconds)}, which is shorter than the sampling "
            f"interval, {format_duration(dt)}. It is in seconds."
        )
    if not np.isclose((steps := round(seconds / dt)) * dt, seconds, rtol=1e-6, atol=0):
        warn(f"`calibration` must be a multiple of {dt:g} s, so it became {steps * dt:g} s.")
    return steps


def octaves(longest: int) -> tuple[int, ...]:
    return tuple(2**power for power in range(max(longest, 1).bit_length()))


def paces(readings: Float[np.ndarray, "epochs clocks"]) -> Int[np.ndarray, " clocks"]:
    """The usual number of steps between each clock's readings."""
    spans = (np.diff(np.flatnonzero(read)) for read in np.isfinite(readings).T)
    return np.array([np.median(span) if len(span) else len(readings) for span in spans], int)


def steps_within(readings: Float[np.ndarray, "epochs clocks"], longest: int) -> list[int]:
    """The octaves of each pace, up to `longest`."""
    found = [pace for pace in set(paces(readings).tolist()) if pace < len(readings) / 2]
    return sorted({pace * m for pace in found for m in octaves(longest // pace)})
