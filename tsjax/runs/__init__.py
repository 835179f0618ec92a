"""A whole job: fit the clocks, form the scale, describe it, save it, and go on later."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
