"""Timing two functions side by side, and running code in a process of its own."""

import os
import subprocess
import sys
import textwrap
import time

import jax

HEADING = (
    "| work | tsjax (s) | compile (s) | beside | its time (s) | speed |\n|---|---|---|---|---|---|"
)


def _timed(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def compare(work, ours, other, theirs, agree=None, *, turns=3):
    """Print a row. The two take turns, so that a busy machine slows both."""
    (found, first), (expected, slow) = _timed(ours), _timed(theirs)
    if agree is not None:
        agree(found, expected)
    times = [(_timed(ours)[1], _timed(theirs)[1]) for _ in range(turns)]
    mine, peer = map(min, zip((first, slow), *times, strict=True))
    row(work, mine, max(first - mine, 0), other, peer)


def row(work, mine, compiling, other, peer):
    cells = [
        work,
        f"{mine:.3f}",
        f"{compiling:.1f}",
        other,
        f"{peer:.3f}",
        f"{peer / mine:#.3g}".rstrip("."),
    ]
    print(f"| {' | '.join(cells)} |", flush=True)


def numbers_from(code):
    """What `code` prints, run alone with float64 and a device for each core."""
    start = f"""
        import jax, tsjax as ts
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_num_cpu_devices", {os.cpu_count()})
    """
    program = textwrap.dedent(start) + textwrap.dedent(code)
    return list(map(float, subprocess.check_output([sys.executable, "-c", program]).split()))


def peak_memory(code):
    """In GiB. Linux only."""
    report = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    return numbers_from(f"{textwrap.dedent(code)}\n{report}")[-1] / 2**20
