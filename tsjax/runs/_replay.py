"""The scale that a run would have formed of a finished record, with nothing else of the run."""

import dataclasses

import numpy as np
from jaxtyping import Float

from tsjax.algorithms import ALGORITHMS
from tsjax.engine import AbstractAlgorithm
from tsjax.io import Record
from tsjax.runs._extension import Request, extended
from tsjax.runs._inputs import Dated
from tsjax.runs._newcomers import with_newcomers
from tsjax.runs._options import FitOptions, ScaleOptions
from tsjax.runs._starting import first_scale

# A clock with no more readings than this in the first stretch joins later.
_FEW = 10


def first_stretch(record: Record, epochs: int) -> Record:
    """With the clocks that it can say something of."""
    read = np.isfinite(record.readings[:epochs]).sum(axis=0) > min(_FEW, epochs // 2)
    names = tuple(name for name, enough in zip(record.names, read, strict=True) if enough)
    readings = record.readings[:epochs, read]
    return dataclasses.replace(record, mjd=record.mjd[:epochs], names=names, readings=readings)


def looks_ahead(options: ScaleOptions) -> bool:
    """As far as is known before there is a model: a function does not say."""
    return not getattr(options.module or ALGORITHMS[options.algorithm].kind, "causal", True)


def as_operated(record: Record, first: int, options: ScaleOptions) -> Float[np.ndarray, " epochs"]:
    """Scale − reference, of a run that is started on the `first` epochs and extended over the rest.

    An algorithm that looks ahead cannot be extended, so it takes the whole record with that model.
    """
    # Without its origin, the record is not read again as later files would be.
    record, module = dataclasses.replace(record), options.module
    if isinstance(module, AbstractAlgorithm):
        return first_scale(record, module.clocks, options).tables.phase
    scale = first_scale(first_stretch(record, first), None, options)
    if scale.state is None:
        later = [name for name in record.names if name not in scale.model.names]
        model = with_newcomers(scale.model, later, None, options.standard)
        return first_scale(
            record, model, dataclasses.replace(options, fit=FitOptions())
        ).tables.phase
    # The few first readings of the other clocks would count as late ones.
    unseen = (np.arange(len(record.mjd)) < first)[:, None] & ~np.isin(
        record.names, scale.model.names
    )
    rest = dataclasses.replace(record, readings=np.where(unseen, np.nan, record.readings))
    request = Request(None, False, False, {}, FitOptions(), Dated.of(rest, None), trust_dates=True)
    phase = (extended(scale, rest, request) or scale).tables.phase
    return np.pad(phase, (0, len(record.mjd) - len(phase)), constant_values=np.nan)
