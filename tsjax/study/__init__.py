"""How good an algorithm is: Monte Carlo studies in tiles, over devices and processes."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
