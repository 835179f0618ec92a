"""`tsjax predict`"""

from typing import Annotated

import tsjax as ts
from tsjax.cli import _options as shared
from tsjax.cli._console import begin, deliver, progress
from tsjax.cli._options import Reading, duration


@shared.reads_files
def predict(
    files: shared.Series,
    horizon: Annotated[list[float], duration("How far to look ahead; may be repeated.")],
    reading: Reading,
    tolerance: Annotated[
        float | None, duration("Say how long each clock stays within this.")
    ] = None,
    clocks: shared.SeriesModel = None,
    guard: shared.SeriesGuard = True,
    out: shared.Out = None,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Predict where each clock will be, and how surely."""
    options = ts.jobs.PredictionOptions(horizon, tolerance, guard)
    flags = options._asdict() | {"clocks": clocks and str(clocks)} | reading.given()
    with progress("Predicting"):
        record, inputs = reading.series(files, guard)
        provenance = begin("predict", inputs + ts.io.describe_files(clocks), flags, out, overwrite)
        found = ts.jobs.predict_record(record, ts.jobs.noise_of(record, clocks), options)
    output = ts.report.present_prediction(found, options, provenance)
    deliver(output, provenance, out, overwrite, as_json)
