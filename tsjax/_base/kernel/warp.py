"""NVIDIA's Warp, which compiles C for a CPU and for a GPU, and needs no compiler on the machine."""

import contextlib
import functools
import os
import runpy
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from tsjax._base.errors import warn
from tsjax._base.kernel.graph import Loop
from tsjax._base.kernel.quiet import quiet_step, usual_values
from tsjax._base.kernel.source import Buffer, buffers, print_loop

# Warp reads a kernel's arguments from the text of a file.
_MODULE = """
import warp as wp

@wp.func_native({source!r})
def body(thread: int, runs: int, epochs: int, {arguments}): ...

@wp.kernel(module="unique", enable_backward=False, module_options={options!r})
def tsjax_loop(runs: int, epochs: int, {arguments}):
    body(wp.tid(), runs, epochs, {names})
"""
# With no fused products, the quiet step rounds as the whole one does. So a run's result does not
# depend on its neighbours.
_OPTIONS = {
    "fuse_fp": False,
    "enable_backward": False,
    "cpu_compiler_flags": "-march=native -mprefer-vector-width=512 -ffp-contract=off",
}
# A run has one thread, so only small blocks of them spread a tile over a whole card.
_THREADS = 32
_using = threading.Lock()
# Warp parses its headers once for each thread, which takes longer than compiling a kernel.
_compiler = ThreadPoolExecutor(1)


@functools.cache
def is_available() -> bool:
    try:
        with _silent() as wp, _without_native_remarks():
            wp.init()
    except ImportError:
        return False
    except (OSError, RuntimeError, AttributeError) as error:
        warn(f"Warp does not start, so studies take the slower scan: {error}")
        return False
    return True


@contextlib.contextmanager
def _silent() -> Iterator[Any]:
    import warp as wp

    with _using, wp.ScopedLogLevel(wp.LOG_ERROR):
        yield wp


@contextlib.contextmanager
def _without_native_remarks() -> Iterator[None]:
    """Warp's C library writes to standard error that it finds no GPU. Others' lines pass on."""
    real = os.dup(2)
    with tempfile.TemporaryFile() as held:
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(real, 2)
            os.close(real)
            held.seek(0)
            os.write(2, b"".join(line for line in held if not line.startswith(b"Warp CUDA")))


def define(loop: Loop, source: str) -> Any:
    """The kernel, not yet compiled."""
    read, written = buffers(loop)
    arguments = ", ".join(f"{b.name}: wp.array(dtype=wp.{b.dtype.name})" for b in read + written)
    names = ", ".join(buffer.name for buffer in read + written)
    with tempfile.TemporaryDirectory() as folder, _silent():
        with open(path := os.path.join(folder, "loop.py"), "w", encoding="utf-8") as file:
            file.write(
                _MODULE.format(source=source, arguments=arguments, names=names, options=_OPTIONS)
            )
        return runpy.run_path(path, run_name="tsjax_loop")["tsjax_loop"]


class InVectors:
    """Runs the loop on a CPU. The first call compiles it, with a quiet step to suit that call."""

    def __init__(self, loop: Loop, epochs: int) -> None:
        self._loop, self._epochs, self._kernel = loop, epochs, None
        self._first_call = threading.Lock()

    def __call__(self, _: Any, outputs: Sequence[Any], *inputs: Any) -> None:
        import warp as wp

        read, written = list(map(np.asarray, inputs)), list(map(np.asarray, outputs))
        with self._first_call:
            self._kernel = self._kernel or _compiler.submit(self._compile, read).result()
        runs = len(written[0])
        arrays = [
            wp.array(ptr=x.ctypes.data, dtype=wp.dtype_from_numpy(x.dtype), shape=1, device="cpu")
            for x in (*read, *written)
        ]
        wp.launch(self._kernel, runs, [runs, self._epochs, *arrays], device="cpu", block_dim=1)

    def _compile(self, read: Sequence[np.ndarray]) -> Any:
        loop, given = self._loop, dict[int, np.ndarray]()
        for buffer, array in zip(buffers(loop)[0], read, strict=True):
            series = array if buffer.by_epoch else array[..., 0]
            given |= dict(zip(buffer.nodes, series.swapaxes(0, 1), strict=True))
        with np.errstate(all="ignore"):
            quiet = quiet_step(loop, usual_values(loop, given))
        kernel = define(loop, print_loop(loop, quiet, vectors=True))
        with _silent() as wp:
            wp.load_module(kernel.module, "cpu", block_dim=1)
        return kernel


def in_threads(loop: Loop, runs: int, epochs: int) -> Callable[..., Any]:
    """The loop as a function of JAX's flat arrays, with a thread for each run."""
    kernel, written = define(loop, print_loop(loop, None, vectors=False)), buffers(loop)[1]

    def size(buffer: Buffer) -> int:
        return runs * len(buffer.nodes) * (epochs if buffer.by_epoch else 1)

    def call(*read: Any) -> Any:
        with _silent() as wp:
            launch = wp.jax_kernel(
                kernel,
                len(written),
                block_dim=_THREADS,
                module_preload_mode=wp.JaxModulePreloadMode.ALL_DEVICES,
            )
            sizes = {buffer.name: size(buffer) for buffer in written}
            return launch(runs, epochs, *read, launch_dims=runs, output_dims=sizes)

    return call
