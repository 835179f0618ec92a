"""Atomic time scales in JAX.

`__init__.pyi` lists the public names. Each is loaded at its first use, so that a command pays
only for what it needs.
"""

import sys as _sys

import lazy_loader as _lazy

from tsjax._version import VERSION as __version__  # noqa: F401

# Loading it makes JAX 0.12 forget its traces, so that must not wait until a user's first one.
if "jax" in _sys.modules:
    import jax.extend as _  # noqa: F401

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
_FOLDERS = "clocks stability engine algorithms study tuning fitting control io plot runs products"
__all__ = [name for name in __all__ if name not in _FOLDERS.split()]
