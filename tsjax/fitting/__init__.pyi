from ._fit import Fit as Fit
from ._fit import Service as Service
from ._fit import fit as fit
from ._fit import fit_clocks as fit_clocks
from ._fit import fit_in_service as fit_in_service
from ._likelihood import log_likelihood as log_likelihood
from ._single import fit_series as fit_series
from ._tuning import tune_tv_on_readings as tune_tv_on_readings
