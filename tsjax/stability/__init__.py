"""Statistics of a series: deviations, confidence intervals, the cornered hat, and the limits
that no scale of given clocks can pass.
"""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
