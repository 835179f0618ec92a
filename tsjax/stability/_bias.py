"""The mean of a total or Theo1 variance, over that of the variance which it stands for."""

import functools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tsjax.stability._estimators import host_variance
from tsjax.stability._further import WINDOW_TERMS
from tsjax.stability._kinds import ESTIMATORS

_STANDS_FOR = {"theo1": "oadev", "mtotdev": "mdev", "htotdev": "ohdev"}
BIASED = ("totdev", *_STANDS_FOR)
# A longer τ takes the ratio of this averaging factor, and flicker remembers this many spans.
_LONGEST, _MEMORY = {"theo1": 2048, "mtotdev": 64, "htotdev": 64}, 4
# The total variance lacks this share, times τ over the length of the record (NIST SP 1065).
_TOTAL = {-1: 1 / (3 * math.log(2)), -2: 0.75}


def bias(kind: str, m: int, alpha: int, terms: int) -> float:
    if kind == "totdev":
        return 1 - _TOTAL.get(alpha, 0) * m / (terms + 1)
    return _ratio(kind, min(m, _LONGEST[kind]), alpha) if kind in _STANDS_FOR else 1.0


@functools.cache
def _ratio(kind: str, m: int, alpha: int) -> float:
    """A term is quadratic, so its mean under a noise is its sum along the impulse response."""
    size, plain = ESTIMATORS[kind].span(m) + 1, ESTIMATORS[_STANDS_FOR[kind]]
    k = np.arange(1, _MEMORY * size + 64)
    response = np.r_[np.zeros(2 * size), np.cumprod(np.r_[1, (k - alpha / 2) / k])]
    raw = WINDOW_TERMS[kind](sliding_window_view(response, size)).sum()
    tau = m * ESTIMATORS[kind].stretch
    whole = [math.floor(tau), math.floor(tau) + 1]
    sums = [math.prod(host_variance(plain, response, each, None)) for each in whole]
    return float(raw / np.exp(np.interp(np.log(tau), np.log(whole), np.log(sums))))
