"""`tsjax fit`"""

import tsjax as ts
from tsjax.cli import _options as shared
from tsjax.cli._console import begin, deliver, progress
from tsjax.cli._options import Reading


@shared.reads_files
def fit(
    files: shared.Files,
    reading: Reading,
    flicker: shared.Flicker = None,
    period: shared.Period = None,
    no_period: shared.NoPeriod = False,
    drift_free: shared.DriftFree = None,
    out: shared.Out = None,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Fit a clock model to measurements, for --clocks."""
    options = shared.fitting(flicker, period, no_period, drift_free)
    flags = {**options.flags(), **reading.given()}
    provenance = begin("fit", ts.io.describe_files(*files), flags, out, overwrite)
    with progress("Fitting"):
        found = ts.jobs.fit_record(reading.read(files), options)
    deliver(ts.report.present_fit(found), provenance, out, overwrite, as_json)
