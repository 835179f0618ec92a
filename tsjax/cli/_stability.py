"""`tsjax stability`"""

from pathlib import Path
from typing import Annotated

import tsjax as ts
from tsjax.cli import _options as shared
from tsjax.cli._console import progress, show
from tsjax.cli._options import Reading, duration, option
from tsjax.cli._output import deliver
from tsjax.stability import ESTIMATORS

_KINDS = ["oadev"]


@shared.reads_files
def stability(
    files: shared.Files,
    reading: Reading,
    kind: Annotated[list[str], option(f"May be repeated: {', '.join(ESTIMATORS)}, psd.")] = _KINDS,
    tau: Annotated[
        list[float] | None, duration("An averaging time; may be repeated. [default: octaves]")
    ] = None,
    level: Annotated[float, option("The confidence of the bounds.")] = 0.683,
    hat: Annotated[bool, option("Separate the clocks by an N-cornered hat.", "--hat")] = False,
    correct_bias: Annotated[
        bool, option("Correct totdev, theo1, mtotdev and htotdev.", "--correct-bias")
    ] = False,
    out: Annotated[
        Path | None,
        option("A folder, or one file: NAME.html, NAME.png or NAME.csv.", metavar="PATH"),
    ] = None,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Measure the stability of each clock in a record."""
    kinds = list(dict.fromkeys(kind))
    options = {"kind": kinds if kinds[1:] else kinds[0], "tau": tau, "level": level, "hat": hat}
    options |= ({"correct_bias": True} if correct_bias else {}) | reading.given()
    with progress("Measuring"):
        record = reading.read(files, guarded=False)
        summary = ts.runs.begin_summary("stability", ts.io.origin_of(record).files, options)
        ts.runs.claim(out, summary, overwrite)
        found = [ts.runs.measured(record, one, tau, level, hat, correct_bias) for one in kinds]
    summary |= ts.runs.stability_data(record, found)
    deliver(out, ts.runs.stability_files(record, found, summary), summary, overwrite)
    show(
        [*ts.runs.stability_sections(record, found), *ts.runs.removed_sections(record)],
        summary,
        as_json,
    )
