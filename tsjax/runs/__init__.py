"""A scale that is kept over time. `Run` holds all of it, and each other file is one subject.

`_starting.py` begins one. `_operation.py` has what an operator asks for later: to extend, declare
and go back. It matches new readings to the run in `_intake.py`, forms the scale in `_forming.py`,
and ends in `_assessment.py`.
"""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
