from ._fit import Fit as Fit
from ._fit import fit as fit
from ._fit import fit_clocks as fit_clocks
from ._newcomers import with_newcomers as with_newcomers
from ._single import fit_series as fit_series
from ._tuning import tune_tv_on_readings as tune_tv_on_readings
