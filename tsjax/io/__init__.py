"""Files: opening them, joining them on one grid, and writing them whole.

`formats/` has a file for each format, and `tables/` reads whatever is none of them.
`assembly/` makes a record of their samples, and `store/` keeps tsjax's own files.
"""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
