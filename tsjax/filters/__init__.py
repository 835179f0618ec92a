"""The Kalman filter of one series, with its screening and its hypotheses of slow faults. The guard,
prediction, steering and the comparison with a standard share it.

Time is in steps. Several series run side by side, on the last axis of every array.
"""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
