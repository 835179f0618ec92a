"""Clocks that join a run after its model was made."""

from collections.abc import Sequence

from tsjax._base.checks import Numbers
from tsjax._base.errors import InputError, warn
from tsjax.clocks import Clocks
from tsjax.fitting._fit import fit


def with_newcomers(
    known: Clocks, readings: Numbers, dt: float, names: Sequence[str], given: Clocks | None
) -> Clocks:
    """`known`, and after it the further clocks of `names`: as `given`, or fitted to `readings`."""
    new = names[len(known) :]
    # A drift that is fitted here would have another zero than those of the run.
    drift = None if given is None or known.drift is None else given.drift
    if given is None:
        try:
            given = fit(readings, dt, names=names).clocks.select(*new)
        except InputError:
            warn(f"{', '.join(new)} cannot be fitted yet, and count as the worst.")
            given = Clocks(known.wfm.max(), known.rwfm.max(), names=new)
    if known.wpm is None and given.wpm is not None:
        # The running filter has no state for measurement noise, so it counts as white noise.
        given = given.replace(wfm=given.wfm + 3 * given.wpm / dt, wpm=None)
    # A clock that joins has its rate learnt, whatever its model says.
    return Clocks.concatenate(known, given.replace(frequency=0.0, drift=drift))
