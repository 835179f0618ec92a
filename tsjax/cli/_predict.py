"""`tsjax predict`"""

from typing import Annotated

import tsjax as ts
from tsjax.cli import _options as shared
from tsjax.cli._console import progress, show
from tsjax.cli._options import Reading, duration
from tsjax.cli._output import deliver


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
    options = {
        "horizon": horizon,
        "tolerance": tolerance,
        "clocks": clocks and str(clocks),
        "guard": guard,
    }
    with progress("Predicting"):
        record, inputs = reading.series(files, guard)
        summary = ts.runs.begin_summary(
            "predict", inputs + ts.io.describe_files(clocks), options | reading.given()
        )
        ts.runs.claim(out, summary, overwrite)
        sections, results = ts.runs.predicted(
            record, ts.runs.noise_of(record, clocks), horizon, tolerance, guard, summary
        )
    deliver(out, results, summary, overwrite)
    show(sections, summary, as_json)
