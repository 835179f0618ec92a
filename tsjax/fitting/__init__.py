"""What readings say of their clocks: a noise model, and the best Tv."""

from tsjax.fitting._fit import Fit, fit, fit_clocks, with_newcomers
from tsjax.fitting._measured import tune_tv_on_readings

__all__ = ["Fit", "fit", "fit_clocks", "tune_tv_on_readings", "with_newcomers"]
