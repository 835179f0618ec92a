"""`tsjax compare`"""

from typing import Annotated, Any

import tsjax as ts
from tsjax.algorithms import REALISABLE
from tsjax.cli import _options as shared
from tsjax.cli._console import begin, deliver, progress
from tsjax.cli._options import Reading, duration, option


@shared.reads_files
def compare(
    files: shared.Files,
    reading: Reading,
    algorithm: Annotated[
        list[str] | None,
        option(
            f"May be repeated: {', '.join(REALISABLE)}. one-state:5d sets that one's Tv, and "
            "module:factory is your own. [default: one-state, kred, minimax and learned]",
            metavar="NAME",
        ),
    ] = None,
    first: Annotated[
        float | None, duration("The stretch that a run starts on. [default: a third]")
    ] = None,
    tau: Annotated[
        list[float] | None, duration("An averaging time; may be repeated. [default: octaves]")
    ] = None,
    splits: Annotated[int, option("How many times to part the clocks at random.", min=0)] = 4,
    horizon: Annotated[
        list[float] | None, duration("Of the test of prediction; may be repeated.")
    ] = None,
    detrend: Annotated[
        bool, option("Judge each scale less a parabola, which hides drift.", "--detrend")
    ] = False,
    max_weight: Annotated[float | None, option("The most weight for one clock.")] = None,
    no_memory: Annotated[
        bool, option("Let the guard test one epoch at a time.", "--no-memory")
    ] = False,
    seed: shared.Seed = 0,
    out: shared.Out = None,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Compare algorithms on measured clocks, as they would be operated."""
    specs = algorithm or ["one-state", "kred", "minimax", "learned"]
    chosen = [ts.runs.import_own(spec) or spec for spec in specs]
    options: Any = {"first": first, "splits": splits, "detrend": detrend, "seed": seed}
    options |= {"max_weight": max_weight, "memory": False if no_memory else None}
    flags = {"algorithm": specs, "tau": tau, "horizon": horizon} | options | reading.given()
    provenance = begin("compare", ts.io.describe_files(*files), flags, out, overwrite)
    with progress("Comparing"):
        times: Any = {"taus": tau and sorted(tau), "horizons": horizon and sorted(horizon)}
        found = ts.compare(reading.read(files), chosen, **times, **options)
    output = ts.report.present_comparison(found, detrend, provenance)
    deliver(output, provenance, out, overwrite, as_json)
