"""What each command but `scale` does, as a function from typed options to a typed result."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
