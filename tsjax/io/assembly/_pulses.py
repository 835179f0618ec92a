"""Phase from the times of pulses. These are decimals, since a float cannot hold their digits."""

import decimal
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from tsjax._base.errors import InputError
from tsjax._base.units import UNIX_EPOCH, format_duration
from tsjax.io._samples import Collector, Samples

# Counts of seconds that an instrument may roll over at.
_ROLLOVERS = sorted(
    {60, 3600, 86400, 604800, *(10**k for k in range(1, 11)), *(2**k for k in range(4, 41))}
)
_MOST_MISSED, _UNIX = 10, 500_000_000


class Pulse(NamedTuple):
    time: Decimal
    row: int


def pulse_samples(
    channels: Mapping[str, Sequence[Pulse]],
    period: float | None,
    refuse: Callable[[int, str], ValueError],
    format: str,
) -> Samples:
    """A pulse that comes early is a clock that is ahead. `refuse` names a row and a cause."""
    step = _period(channels) if period is None else Decimal(repr(float(period)))
    found = Collector()
    with decimal.localcontext(prec=60):
        for name, pulses in channels.items():
            for count, late in _count_periods(pulses, step, refuse):
                time = count * step
                found.add(name, float(time + UNIX_EPOCH * 86400 * (time > _UNIX)), -float(late))
    about: dict[str, Any] = {"dt": float(step), "revises": False, "sign": "the times of pulses"}
    return found.samples(format=format, **about)


def _period(channels: Mapping[str, Sequence[Pulse]]) -> Decimal:
    """The roundest number that is near the usual interval."""
    longest = max(channels.values(), key=len)[:10_000]
    steps = sorted(b.time - a.time for a, b in itertools.pairwise(longest) if b.time > a.time)
    if not steps:
        raise InputError("it has too few pulses to show their period. Give that with `dt`.")
    usual = steps[len(steps) // 4]
    rounded = (Decimal(f"{usual:.{digits}e}") for digits in range(5))
    return next(one for one in rounded if abs(one / usual - 1) < 2e-4)


def _count_periods(
    pulses: Sequence[Pulse], step: Decimal, refuse: Callable[[int, str], ValueError]
) -> Iterator[tuple[int, Decimal]]:
    """The number of each pulse's period, and how late it comes."""
    last, rolled = pulses[0].time, 0
    count = round(last / step)
    for time, row in pulses:
        if time + rolled < last:
            ahead = (m for m in _ROLLOVERS if 0 < time + rolled + m - last < _MOST_MISSED * step)
            if (rollover := next(ahead, None)) is None:
                raise refuse(row, "the time goes back, and not as a count that rolls over does")
            rolled += rollover
        periods = (time + rolled - last) / step
        if abs(periods - round(periods)) > 0.25 or 0 < periods < 0.5:
            apart = f"{periods:.3f} periods of {format_duration(float(step))}"
            raise refuse(
                row, f"the pulse comes {apart} after the last. If that is right, give `dt`"
            )
        last, count = time + rolled, count + round(periods)
        yield count, last - count * step
