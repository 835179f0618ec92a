"""A file for each format, with `recognises(text)` and `parse(text)`."""

from tsjax.io.formats import _circular_t, _rinex, _sp3, _tempo2

FORMATS = (_rinex, _sp3, _circular_t, _tempo2)
