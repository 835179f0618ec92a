"""A new run: its options, what tells it from others, and its first stretch."""

import hashlib
import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from tsjax._base.checks import instance
from tsjax._base.errors import InputError
from tsjax._base.options import show_keywords
from tsjax._base.words import matching
from tsjax.algorithms import Network
from tsjax.clocks import Clocks, is_standard, steadiest
from tsjax.engine import AbstractAlgorithm
from tsjax.io import (
    Flags,
    InputFile,
    Origin,
    Provenance,
    Record,
    check_clock_like,
    check_plausible,
    describe_files,
    format_clocks,
    get_origin,
    with_origin,
    within,
)
from tsjax.runs._assessment import assess
from tsjax.runs._declarations import (
    put_on_standby,
)
from tsjax.runs._forming import align, form, open_run
from tsjax.runs._ledger import add_file_jumps
from tsjax.runs._misdated import count_believable_epochs, hold_back
from tsjax.runs._models import (
    bridge_restarts,
    match_standards,
    read_model,
)
from tsjax.runs._options import ScaleOptions, choose_memory
from tsjax.runs._own import (
    OWN,
    DatedInputs,
    Own,
    hash_module,
    make_own,
    match_module,
    name_own,
)
from tsjax.runs._parts import Measurement, News
from tsjax.runs._run import Model, Run, need_float64


def run_scale(
    record: Record,
    *,
    algorithm: str | Own | None = None,
    clocks: Model | None = None,
    inputs: Any = None,
    network: Network | None = None,
    **options: Any,
) -> Run:
    """Fit the clocks of a record, form their scale, and measure it, as `tsjax scale` does.

    Durations are in seconds. An option that may be repeated on the command line is a list here.

    Args:
        record: the readings, from `read`.
        algorithm: its name on the command line, such as `"kred"`. By default it is `"learned"`, or
            `"one-state"` if you give `tv` or `tau`. Or your own, which brings its guard: a
            function of `Clocks`, which the run calls with each model that it fits; or an algorithm,
            whose clocks stay as they are.
        clocks: a model, or its file. By default it is fitted to the readings.
        inputs: for an algorithm of your own, with a row for each epoch of the record: an array, or
            dicts and tuples of them. The run keeps them.
        network: for learned, in place of the one that comes with tsjax. The run keeps it.
        {options}

    Returns:
        The run, which `Run.save` writes and `Run.extend` carries on.

    Raises:
        InputError: the options do not go together, the record is too short to fit, or no clock
            could give its readings.
    """
    chosen = ScaleOptions.from_keywords(algorithm, network, **options)
    if chosen.module is None and inputs is not None:
        raise InputError(
            f"`inputs` are for an algorithm of your own, and {chosen.algorithm} takes none."
        )
    instance("record", record, Record)
    return start_run(record, clocks, chosen, DatedInputs.check(record, inputs))


show_keywords(run_scale, ScaleOptions)


def start_run(
    record: Record, clocks: Model | None, options: ScaleOptions, inputs: DatedInputs | None = None
) -> Run:
    if isinstance(options.module, AbstractAlgorithm):
        if clocks is not None:
            raise InputError("`clocks` cannot go with your own algorithm: set it in that.")
        record, clocks = match_module(record, options.module)
    standard = match_standards(record.names, options.standard)
    if clocks is not None:
        standard |= is_standard(read_model(clocks, record.names))
    check_plausible(bridge_restarts(record, standard), 0, record)
    epochs = count_believable_epochs(record, 0)
    if held := hold_back(record, epochs):
        record = with_origin(within(record, None, record.mjd[epochs - 1]), get_origin(record))
    run = form_first(record, clocks, options, inputs)
    return assess(replace(run, news=News(held_back=held)), None)


def identify_run(
    record: Record, clocks: Model | None, options: ScaleOptions, inputs: DatedInputs | None = None
) -> Provenance:
    """What tells a run from others before it is formed. Refuses what cannot be one."""
    if clocks is not None and (idle := options.fit.flags()):
        raise InputError(f"`{min(idle)}` is about the fit, and `clocks` skips that.")
    if len(record.names) < 2:
        raise InputError(f"A time scale needs two clocks or more, not only {record.names[0]}.")
    if np.isnan(record.dt):
        raise InputError("The files hold a single epoch. Give the sampling interval with `dt`.")
    command = describe_command(
        record, clocks, {**options.flags(), **(inputs.flags() if inputs else {})}
    )
    return Provenance(
        command="scale", inputs=command.inputs, options=command.options, history=(command,)
    )


def describe_command(record: Record, clocks: Model | None, options: Flags) -> Origin:
    files, reading = get_origin(record)
    if clocks is None:
        return Origin(files, {**options, **reading})
    if isinstance(clocks, Clocks):
        model = InputFile("", hashlib.sha256(format_clocks(clocks).encode()).hexdigest())
    else:
        (model,) = describe_files(clocks)
    return Origin((*files, model), {**options, **reading, "clocks": model.path or "FILE"})


def form_first(
    record: Record, clocks: Model | None, options: ScaleOptions, inputs: DatedInputs | None = None
) -> Run:
    provenance = identify_run(record, clocks, options, inputs)
    need_float64()
    matching(record.names, [*(options.standby or ()), *(options.standard or ())])
    idle = put_on_standby((), record.names, options, float(record.mjd[0]))
    free = [name for name in record.names if name not in {entry.clock for entry in idle}]
    if not free:
        raise InputError("`standby` leaves no clock to form the scale.")
    given = None if clocks is None else read_model(clocks, record.names)
    standard = match_standards(free, options.standard)
    standard |= given is not None and is_standard(given.select(*free))
    if not (free := list(itertools.compress(free, ~standard))):
        raise InputError("Standards keep no time by themselves, and no other clock is left.")
    if clocks is None:
        check_clock_like(record, free)
    run = open_run(
        record,
        given,
        add_file_jumps(idle, record),
        options=options,
        provenance=provenance,
        measurement=Measurement.from_record(record),
    )
    if options.module is not None:
        provenance = identify_run(record, clocks, _identify_module(options, run.clocks), inputs)
    # The summary keeps these choices, so that a resumed run stays with them.
    chosen = dict(provenance.options)
    if options.algorithm == "two-stage" and options.reference is None:
        chosen["reference"] = steadiest(run.clocks.select(*free), record.dt)
    if (
        options.module is None
        and not options.looks_ahead
        and options.guard
        and options.memory is None
    ):
        chosen["memory"] = choose_memory(record.dt)
    run = replace(
        run,
        options=options.update(chosen),
        provenance=provenance._replace(options=chosen),
        inputs=None if inputs is None else inputs.append_to(None, record.mjd, record.dt),
    )
    return align(form(run, record))


def _identify_module(options: ScaleOptions, model: Clocks) -> ScaleOptions:
    """With what is known of a user's algorithm once there is a first `model`."""
    assert options.module is not None
    made = make_own(options.module, model)
    guard = options.guard and made.guard is not None
    return replace(
        options, algorithm=OWN + name_own(made), fingerprint=hash_module(made), guard=guard
    )
