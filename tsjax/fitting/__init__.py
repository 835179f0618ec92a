"""What readings say of their clocks: a noise model, and the best Tv."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
