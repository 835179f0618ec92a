"""Statistics of a series: deviations, confidence intervals, the cornered hat, and the limits
that no scale of given clocks can pass.
"""

from tsjax.stability._confidence import Interval, confidence_interval, noise_type, with_interval
from tsjax.stability._deviations import (
    Deviation,
    adev,
    choose_factors,
    hdev,
    mdev,
    oadev,
    ohdev,
    tdev,
    totdev,
)
from tsjax.stability._estimators import ESTIMATORS, complete_variances, variances
from tsjax.stability._hat import Hat, cornered_hat, separate
from tsjax.stability._limits import envelope, physical_limit
from tsjax.stability._taus import factors, octaves
from tsjax.stability._trend import detrend, second_differences, without_polynomial

__all__ = [
    "ESTIMATORS",
    "Deviation",
    "Hat",
    "Interval",
    "adev",
    "choose_factors",
    "complete_variances",
    "confidence_interval",
    "cornered_hat",
    "detrend",
    "envelope",
    "factors",
    "hdev",
    "mdev",
    "noise_type",
    "oadev",
    "octaves",
    "ohdev",
    "physical_limit",
    "second_differences",
    "separate",
    "tdev",
    "totdev",
    "variances",
    "with_interval",
    "without_polynomial",
]
