"""What runs any algorithm: the scan over epochs, and what it does at each about gaps, faults and
rates. `routes/` has the faster ways to the same result.
"""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
