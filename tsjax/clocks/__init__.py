"""The noise model of an ensemble: its terms, presets, simulation and faults."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
