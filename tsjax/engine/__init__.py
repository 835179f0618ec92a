"""What runs any algorithm: the scan over epochs, gaps, the guard, the saved state, and the
faster routes that it finds for a linear one.
"""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
