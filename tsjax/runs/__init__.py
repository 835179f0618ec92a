"""A scale that is kept over time: its options, forming it, extending it, and its folder."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
