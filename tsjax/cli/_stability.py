"""`tsjax stability`"""

from pathlib import Path
from typing import Annotated

import tsjax as ts
from tsjax.cli import _options as shared
from tsjax.cli._console import begin, deliver, progress
from tsjax.cli._options import Reading, duration, option
from tsjax.stability import ESTIMATORS

_KINDS = ["oadev"]


@shared.reads_files
def stability(
    files: shared.Series,
    reading: Reading,
    kind: Annotated[list[str], option(f"May be repeated: {', '.join(ESTIMATORS)}, psd.")] = _KINDS,
    tau: Annotated[
        list[float] | None, duration("An averaging time; may be repeated. [default: octaves]")
    ] = None,
    calibration: shared.Calibration = None,
    level: Annotated[float, option("The confidence of the bounds.")] = 0.683,
    hat: Annotated[bool, option("Separate the clocks by an N-cornered hat.", "--hat")] = False,
    correct_bias: Annotated[
        bool, option("Correct totdev, theo1, mtotdev and htotdev.", "--correct-bias")
    ] = False,
    out: Annotated[
        Path | None,
        option("A folder, or one file: NAME.html, .png, .pdf, .svg or .csv.", metavar="PATH"),
    ] = None,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Measure the stability of each clock in a record."""
    kinds = list(dict.fromkeys(kind))
    options = ts.jobs.StabilityOptions(kinds, tau, level, hat, correct_bias, calibration)
    flags = {"kind": kinds if kinds[1:] else kinds[0], "tau": tau, "level": level, "hat": hat}
    flags |= ({"correct_bias": True} if correct_bias else {}) | reading.given()
    flags |= {} if calibration is None else {"calibration": calibration}
    with progress("Measuring"):
        if ts.jobs.is_results(files):
            record, inputs = reading.from_results(files[0], ts.jobs.sound_against_scale)
        else:
            record = reading.read(files, guarded=False)
            inputs = ts.io.origin_of(record).inputs
        provenance = begin("stability", inputs, flags, out, overwrite)
        found = ts.jobs.measure_stability(record, options)
    output = ts.report.present_stability(record, found, options, provenance)
    deliver(output, provenance, out, overwrite, as_json)
