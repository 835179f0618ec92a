"""How many ensembles a device takes at once, and whether they fit."""

from typing import Any

import jax

from tsjax._base.checks import count
from tsjax._base.cores import count_memory
from tsjax._base.errors import InputError
from tsjax._kernel.launch import LANES
from tsjax.study._ensemble import Trial
from tsjax.study._truth import Source

# Readings in one tile. On a CPU, a scan needs enough to spread the cost of each of its steps, and
# matrix products few enough to stay in the cache. All return soon, for Ctrl-C. A GPU
# needs enough to fill it, and a tile takes at most half its memory.
_READINGS = {"mean": 6_500_000, "blocks": 1_600_000, "kernel": 1_600_000, "scan": 6_500_000}
# A whole scale, with its truth, holds so many times the arrays of a scan.
_WHOLE = 4
_READINGS_ELSEWHERE = 400_000_000
# Arrays of the size of the readings that are alive at once, at most.
_COPIES = 8
# A GPU measures at every τ at once. Unless its compiler fuses the whole deviation, that keeps so
# many arrays of the size of the scale for each.
_COPIES_FOR_A_TAU, _FUSED = 4, ("oadev", "ohdev")


def devices() -> list[Any]:
    """All those of this process that are of the default device's kind."""
    default = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=getattr(default, "platform", default))


def plan(
    setup: Trial, route: str, ensembles: int, origin: Source, shapes: Any, tile: int | None
) -> int:
    """The size of a tile, where each ensemble gives arrays of these `shapes`. Refuses a study that
    cannot fit in memory."""
    algorithm, device = setup.algorithm, devices()[0]
    size, epochs = len(algorithm.clocks), origin.epochs
    values = epochs * size * (_WHOLE if route == "whole" else 1)
    if not algorithm.causal:
        # A smoother keeps a gain matrix for every epoch: its own, if ensembles have own gaps.
        values *= 1 + (size if origin.gaps is not False or algorithm.guard is not None else 0)
    alive = _COPIES * values
    if device.platform != "cpu" and setup.kind not in _FUSED:
        # A total deviation mirrors the record at both ends.
        length = 3 * epochs if setup.kind == "totdev" else epochs
        alive += _COPIES_FOR_A_TAU * len(setup.factors) * length
    share = -(-ensembles // (len(devices()) * jax.process_count()))
    if tile is None:
        tile = _READINGS.get(route, _READINGS["scan"]) // values
        if device.platform != "cpu":
            room = _device_memory(device) // (2 * alive * setup.dtype.itemsize)
            tile = min(room, _READINGS_ELSEWHERE // values)
        tile = -(-share // -(-share // max(tile, 1)))
        if route == "kernel" and device.platform == "cpu":
            tile += -tile % LANES
    tile = min(count("tile", tile, 1), share)

    gains = 4 * epochs * (size + 4) ** 2 * (route == "blocks" or not algorithm.causal)
    working = (tile * alive + gains) * setup.dtype.itemsize
    results = 2 * ensembles * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(shapes))
    host = count_memory()
    if device.platform == "cpu":
        require(results + working * len(devices()), host, "memory")
    else:
        require(results, host, "memory")
        require(working, _device_memory(device), "device memory")
    return tile


def _device_memory(device: Any) -> int:
    return (device.memory_stats() or {}).get("bytes_limit", count_memory())


def require(needed: int, available: int, what: str) -> None:
    if needed > available:
        raise InputError(
            f"This study needs about {needed / 2**30:,.1f} GiB of {what}, and there are "
            f"{available / 2**30:,.1f} GiB. Use fewer ensembles or epochs, a smaller tile, or "
            "measure less of each."
        )
