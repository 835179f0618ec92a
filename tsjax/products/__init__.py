"""What is made of runs: a comparison of algorithms, a clock's correction, and files for others."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
