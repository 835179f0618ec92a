"""Phase from frequencies."""

import dataclasses

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY
from tsjax.io._record import Details, Record, get_phase, with_details

# The rounding of the phase may add this share to its noise over one step.
_ROUNDING = 0.03
UNKNOWN_PHASE = "Phase is unknown"


def sum_frequencies(record: Record) -> Record:
    """`record` holds frequencies, each the mean over the step that follows its stamp."""
    frequency, dt = record.readings, record.dt
    if np.isnan(dt):
        raise InputError("One frequency reading gives no sampling interval. Give it with `dt`.")
    missing = np.isnan(frequency)
    if missing.any():
        warn(f"{UNKNOWN_PHASE} across {missing.sum()} missing frequencies, so no term spans them.")
    mean = np.nansum(frequency, axis=0) / np.maximum((~missing).sum(axis=0), 1)
    # Summing about the mean keeps the digits.
    about = np.where(missing, 0, frequency - mean)
    noise = np.sqrt(np.sum(np.diff(about, axis=0) ** 2, axis=0) / len(about))
    steep = (np.finfo(float).eps * np.abs(mean) * len(about) > _ROUNDING * noise) & (noise > 0)
    removed = {
        name: float(y) for name, y, cut in zip(record.names, mean, steep, strict=True) if cut
    }
    for name, y in removed.items():
        warn(
            f"The phase of {name} leaves out its mean frequency, {y:.12g}, whose ramp would cost "
            "it its digits. The Allan deviations are the same."
        )
    ramp = np.arange(1, len(about) + 1)[:, None] * np.where(steep, 0, mean)
    phase = np.pad(dt * (np.cumsum(about, axis=0) + ramp), ((1, 0), (0, 0)))
    before, after = np.vstack([missing[:1], missing]), np.vstack([missing, missing[-1:]])
    whole = dataclasses.replace(
        record,
        mjd=np.append(record.mjd, record.mjd[0] + len(record.mjd) * dt / DAY),
        readings=np.where(before, np.nan, phase),
        integrated=True,
        rates_removed=removed,
    )
    stretches = np.where(before & after, np.nan, phase) if missing.any() else None
    return with_details(whole, Details(stretches=stretches))


def recover_frequencies(record: Record) -> Float[np.ndarray, "steps clocks"]:
    """Those that were summed, with NaN where one was missing."""
    rates = [record.rates_removed.get(name, 0.0) for name in record.names]
    return np.where(
        record.breaks[1:], np.nan, np.diff(get_phase(record), axis=0) / record.dt + rates
    )
