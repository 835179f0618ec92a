"""`tsjax demo`"""

from pathlib import Path
from typing import Annotated

import tsjax as ts
from tsjax.cli import _options as shared
from tsjax.cli._console import begin, deliver, progress
from tsjax.cli._options import option


def demo(
    out: Annotated[Path, option("The folder for the figures.", metavar="DIR")] = Path("demo"),
    seed: shared.Seed = 0,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Reproduce the paper, compare algorithms, and tune Tv."""
    provenance = begin("demo", (), {"seed": seed}, out, overwrite)
    with progress("Running the demo", 4) as advance:
        found = ts.jobs.run_demo(seed, advance)
    deliver(ts.report.present_demo(found, provenance), provenance, out, overwrite, as_json)
