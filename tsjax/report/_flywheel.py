"""An evaluation against a standard with dead time, in words and as a figure."""

import functools

import numpy as np

from tsjax import plot
from tsjax._base.units import DAY, format_duration
from tsjax.io import Contents, Provenance, clocks_text, series_bytes
from tsjax.jobs import Evaluated
from tsjax.report._page import Output, Section, Table, page


def present_flywheel(found: Evaluated, provenance: Provenance) -> Output:
    now, steps, model, result = found

    @functools.cache
    def image() -> bytes:
        ax = plot.panel()
        plot.flywheel(result, steps.dt, name=now.clock, start_mjd=steps.mjd or None, ax=ax)
        return plot.png(ax.figure)

    text = [
        f"{now.clock} against the standard, from MJD {now.mjd[0]:.10g} to {now.mjd[1]:.10g}, in "
        f"steps of {format_duration(now.interval)}. Its noise is "
        + ("fitted to these readings." if now.fitted else "as given.")
    ]
    rows = [
        ["uptime", f"{now.uptime:.2%}"],
        ["mean frequency", f"{now.frequency:+.5e}"],
        ["statistical uncertainty", f"{now.statistical_uncertainty:.2e}"],
        ["dead-time uncertainty", f"{now.dead_time_uncertainty:.2e}"],
        ["time gained", f"{now.time_gained * 1e9:+.4g} ± {now.time_error * 1e9:.2g} ns"],
    ]
    figures = {"The time gained, and when the standard ran.": image}
    sections = [Section("Evaluation", text, figures, Table(["quantity", "value"], rows))]
    mjd = steps.mjd + steps.dt / DAY * np.arange(len(result.phase))
    columns = np.column_stack([result.phase, result.error, np.append(steps.uptime, np.nan)])
    files: Contents = {
        "flywheel.csv": series_bytes(mjd, ["phase", "error", "uptime"], columns),
        "flywheel.png": image,
        "clocks.toml": clocks_text(model).encode(),
        "report.html": lambda: page("Flywheel", sections, provenance),
    }
    return Output(sections, files, now._asdict())
