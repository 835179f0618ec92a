"""What the library raises and warns with.

A message names an argument between backticks, as `dt` or `overwrite=True`. The command line spells
those as its flags.
"""

import inspect
import warnings

# A warning is about the first caller outside these packages.
_INNER = ("tsjax", "equinox", "jax", "jaxtyping")


class InputError(ValueError):
    """A wrong argument, or a file that cannot be read. The message names the cause."""


class TsjaxWarning(UserWarning):
    """A result that needs a second look, or input that was changed or left out."""


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _INNER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TsjaxWarning, stacklevel=level)
