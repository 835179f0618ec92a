"""The spectrum."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from tsjax.plot import _style as style
from tsjax.stability import Spectrum, in_bands

_BANDS = 200


def spectrum(
    result: Spectrum, *, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """The result of `psd`, averaged in narrow bands so that its high end stays readable."""
    ax, frequency = style.axes(ax), np.asarray(result.frequency)
    values = np.asarray(result.value).reshape(len(frequency), -1)
    frequency, values = in_bands(frequency, values, _BANDS)
    values = np.where(values > 0, values, np.nan)
    style.draw_many(ax, frequency, values, names, values[-1])
    label = "Spectrum of phase (s²/Hz)" if result.of == "phase" else "Spectrum of frequency (1/Hz)"
    ax.set(xscale="log", xlabel="Fourier frequency (Hz)", ylabel=label)
    ax.set_yscale("log" if np.isfinite(values).any() else "linear")
    style.legend(ax)
    return ax
