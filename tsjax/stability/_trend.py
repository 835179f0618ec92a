"""Phase without its offset and its mean frequency."""

import numpy as np
from jaxtyping import Float


def without_line(phase: Float[np.ndarray, " epochs"]) -> Float[np.ndarray, " epochs"]:
    time, known = np.linspace(-1, 1, len(phase)), np.isfinite(phase)
    return phase - np.polyval(np.polyfit(time[known], phase[known], min(known.sum() - 1, 1)), time)


def second_differences(
    readings: Float[np.ndarray, "epochs series"], m: int
) -> Float[np.ndarray, "terms series"]:
    return readings[2 * m :] - 2 * readings[m:-m] + readings[: -2 * m]
