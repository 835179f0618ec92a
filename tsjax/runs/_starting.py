"""A new run, from a record and its options."""

import itertools
from collections.abc import Sequence
from typing import Any, Literal

from tsjax._base.checks import Numbers, instance
from tsjax._base.errors import InputError
from tsjax._base.words import matching
from tsjax.algorithms import ALGORITHMS, Network
from tsjax.clocks import is_standard, steadiest
from tsjax.engine import AbstractAlgorithm
from tsjax.io import Record, check_clock_like, check_plausible, origin_of, with_origin, within
from tsjax.runs._alignment import aligned
from tsjax.runs._inputs import Dated
from tsjax.runs._ledger import with_jumps_of
from tsjax.runs._misdated import believable_epochs, hold_back
from tsjax.runs._module import Own, for_module
from tsjax.runs._operation import start
from tsjax.runs._options import FitOptions, ScaleOptions, as_globs, as_list, suitable_memory
from tsjax.runs._provenance import (
    Model,
    first_provenance,
    model_of,
)
from tsjax.runs._run import Run, assessed, need_float64
from tsjax.runs._scale import Scale, form
from tsjax.runs._standards import bridge_restarts, match_standards
from tsjax.runs._steered import put_on_standby
from tsjax.runs._summary import Measurement, Setup


def run_scale(
    record: Record,
    *,
    algorithm: str | Own | None = None,
    clocks: Model | None = None,
    tv: float | None = None,
    tau: Numbers | None = None,
    reference: str | None = None,
    states: int | None = None,
    interval: float | None = None,
    guard: bool = True,
    threshold: float = 5.0,
    max_weight: float | None = None,
    flicker: bool = True,
    period: Numbers | None = None,
    drift_free: Sequence[str] | None = None,
    memory: float | Literal[False] | None = None,
    align: str | None = "reference",
    inputs: Any = None,
    standby: Sequence[str] | Literal[False] | None = None,
    standard: Sequence[str] | None = None,
    network: Network | None = None,
) -> Run:
    """Fit the clocks of a record, form their scale, and measure it, as `tsjax scale` does.

    Args:
        record: the readings, from `read`.
        algorithm: its name on the command line, such as `"kred"`. By default it is `"learned"`, or
            `"one-state"` if you give `tv` or `tau`. Or your own, which brings its guard: a
            function of `Clocks`, which the run calls with each model that it fits; or an algorithm,
            whose clocks stay as they are.
        clocks: a model, or its file. By default it is fitted to the readings.
        tv: the averaging time at which one-state is steadiest, in seconds.
        tau: the averaging times that matter to minimax, in seconds.
        reference: the reference clock of two-stage. By default the steadiest.
        states: 3 lets a Jones-Tryon filter estimate drift.
        interval: how long algos keeps its weights, in seconds.
        guard: keep outliers and steps out.
        threshold: the guard's limit, in standard deviations.
        max_weight: the most weight for one clock.
        flicker, period, drift_free: as in `fit`.
        memory: of the guard, in seconds, or `False` for none. By default 30 days, or else the
            nearest time that is from 64 to 1024 steps.
        align: `"reference"`, or a glob of clocks. The straight line through the scale minus that
            target, over this record, is taken out for good. `None` leaves the scale at the mean of
            its clocks.
        inputs: for an algorithm of your own, with a row for each epoch of the record: an array, or
            dicts and tuples of them. The run keeps them.
        standby: names or globs of the clocks that start on standby, or `False` for none. By
            default those that are named like UTC(XY), since they are steered.
        standard: names or globs of frequency standards, which may run for part of the time. The
            scale is held to their rate, so `align` then sets only its time.
        network: for learned, in place of the one that comes with tsjax. The run keeps it.

    Returns:
        The run, which `Run.save` writes and `Run.extend` carries on.

    Raises:
        InputError: the options do not go together, the record is too short to fit, or no clock
            could give its readings.
    """
    if standby is not None:
        standby = [standby] if isinstance(standby, str) else standby or False
    name, own = (algorithm, None) if isinstance(algorithm, str) else (None, algorithm)
    flags: Any = {"algorithm": name, "tv": tv, "tau": as_list("tau", tau), "reference": reference}
    flags |= {"states": states, "interval": interval, "guard": guard, "threshold": threshold}
    flags |= {"max_weight": max_weight, "memory": memory, "align": align, "standby": standby}
    flags |= {"standard": as_globs(standard)}
    fitting = FitOptions.of(None if flicker else False, period, drift_free)
    options = ScaleOptions.from_flags(flags | fitting.flags()).with_parts(own, network, clocks)
    if own is None and inputs is not None:
        raise InputError(
            f"`inputs` are for an algorithm of your own, and {options.algorithm} takes none."
        )
    instance("record", record, Record)
    return start_run(record, clocks, options, None if own is None else Dated.of(record, inputs))


def start_run(
    record: Record, clocks: Model | None, options: ScaleOptions, dated: Dated | None = None
) -> Run:
    instance("record", record, Record)
    if isinstance(options.module, AbstractAlgorithm):
        record, clocks = for_module(record, options.module)
    standard = match_standards(record.names, options.standard)
    if clocks is not None:
        standard |= is_standard(model_of(clocks, record.names))
    check_plausible(bridge_restarts(record, standard), 0, record)
    epochs = believable_epochs(record, 0)
    if held := hold_back(record, epochs):
        record = with_origin(within(record, None, record.mjd[epochs - 1]), origin_of(record))
    scale = first_scale(record, clocks, options, dated)
    return assessed(scale._replace(setup=scale.setup._replace(held_back=held)), None)


def first_scale(
    record: Record, clocks: Model | None, options: ScaleOptions, dated: Dated | None = None
) -> Scale:
    more = dated.flags() if dated else None
    provenance = first_provenance(record, clocks, options, more)
    need_float64()
    matching(record.names, [*(options.standby or ()), *(options.standard or ())])
    idle = put_on_standby((), record.names, options, float(record.mjd[0]))
    free = [name for name in record.names if name not in {entry.clock for entry in idle}]
    if not free:
        raise InputError("`standby` leaves no clock to form the scale.")
    given = None if clocks is None else model_of(clocks, record.names)
    standard = match_standards(free, options.standard)
    standard |= given is not None and is_standard(given.select(*free))
    if not (free := list(itertools.compress(free, ~standard))):
        raise InputError("Standards keep no time by themselves, and no other clock is left.")
    if clocks is None:
        check_clock_like(record, free)
    inputs = None if dated is None else dated.after(None, record.mjd, record.dt)
    kept: Any = {"module": options.module, "network": options.network, "inputs": inputs}
    setup = Setup(provenance, Measurement.of(record), **kept)
    scale = start(record, given, setup, with_jumps_of(idle, record))
    if options.module is not None:
        provenance = first_provenance(record, clocks, options.identify_module(scale.model), more)
    # The summary keeps these choices, so that a resumed run stays with them.
    chosen = dict(provenance.options)
    if options.algorithm == "two-stage" and options.reference is None:
        chosen["reference"] = steadiest(scale.model.select(*free), record.dt)
    causal = options.module is None and ALGORITHMS[options.algorithm].kind.causal
    if causal and options.guard and options.memory is None:
        chosen["memory"] = suitable_memory(record.dt)
    setup = scale.setup._replace(provenance=provenance._replace(options=chosen))
    return aligned(form(scale._replace(setup=setup), record))
