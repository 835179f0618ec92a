"""`tsjax inspect`"""

import warnings

import tsjax as ts
from tsjax.cli import _options as shared
from tsjax.cli._console import as_flags, progress, show
from tsjax.cli._options import Reading


@shared.reads_files
def inspect(files: shared.Files, reading: Reading, as_json: shared.Json = False) -> None:
    """Show how files are read. Run it first on a new one."""
    with progress("Reading"), warnings.catch_warnings(record=True, action="always") as caught:
        record = reading.read(files, guarded=False)
    notes = [as_flags(str(note.message), vars(reading)) for note in caught or ()]
    output = ts.report.present_inspection(ts.jobs.inspect_record(record, notes))
    show(output.sections, output.data, as_json)
