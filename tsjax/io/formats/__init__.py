"""A file for each format, with `recognises(source)` and `parse(source)`."""

from tsjax.io.formats import (
    _bipm_clocks,
    _cggtts,
    _circular_t,
    _kk,
    _optical_link,
    _rinex,
    _rtklib,
    _sp3,
    _tempo2,
    _ticc,
    _timelab,
)

FORMATS = (
    _rinex,
    _sp3,
    _circular_t,
    _cggtts,
    _bipm_clocks,
    _timelab,
    _rtklib,
    _kk,
    _ticc,
    _optical_link,
    _tempo2,
)
