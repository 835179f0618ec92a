"""A whole job: fit the clocks, form the scale, describe it, save it, and go on later."""

from tsjax.runs._describe import printed
from tsjax.runs._folder import Contents, claim, content, write_results
from tsjax.runs._options import check_same_options, first_summary, fit_options, steadiest
from tsjax.runs._run import Run, load_run, run_scale
from tsjax.runs._sequel import selected
from tsjax.runs._summary import begin_summary, read_summary, settings

__all__ = [
    "Contents",
    "Run",
    "begin_summary",
    "check_same_options",
    "claim",
    "content",
    "first_summary",
    "fit_options",
    "load_run",
    "printed",
    "read_summary",
    "run_scale",
    "selected",
    "settings",
    "steadiest",
    "write_results",
]
