"""The equations of each algorithm, the filters that several share, and the list of names."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
