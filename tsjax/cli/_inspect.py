"""`tsjax inspect`"""

import warnings

import tsjax as ts
from tsjax.cli import _options as shared
from tsjax.cli._console import progress, show
from tsjax.cli._options import Reading


@shared.reads_files
def inspect(files: shared.Files, reading: Reading, as_json: shared.Json = False) -> None:
    """Show how files are read. Run it first on a new one."""
    with progress("Reading"), warnings.catch_warnings(record=True, action="always") as caught:
        record = reading.read(files, guarded=False)
    summary = ts.runs.inspected(record, [str(note.message) for note in caught or ()])
    show(ts.runs.inspection(summary), summary, as_json)
