"""What readings say of their clocks: a noise model, and the best Tv."""

from tsjax.fitting._fit import Fit, fit, fit_clocks
from tsjax.fitting._measured import tune_tv_on_readings
from tsjax.fitting._newcomers import with_newcomers

__all__ = ["Fit", "fit", "fit_clocks", "tune_tv_on_readings", "with_newcomers"]
