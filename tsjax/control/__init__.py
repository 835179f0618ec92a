"""From a scale to a real clock: where a clock will be, and how to steer it."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
