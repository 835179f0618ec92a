"""Figures. Each draws on `ax`, or on a new one, and returns the Axes.

`__init__.pyi` lists what this folder offers. Matplotlib is loaded at the first use.
"""

import lazy_loader as _lazy

__getattr__, __dir__, _ = _lazy.attach_stub(__name__, __file__)
__all__ = [
    "descent",
    "fit",
    "flywheel",
    "frequency",
    "phase",
    "prediction",
    "sigma_tau",
    "spectrum",
    "study",
    "terms",
    "tuning",
    "weights",
]
