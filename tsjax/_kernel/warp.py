"""NVIDIA's Warp, which compiles C for a CPU and for a GPU, and needs no compiler on the machine."""

import contextlib
import errno
import functools
import os
import runpy
import shutil
import tempfile
import threading
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from typing import Any

from tsjax._base.errors import warn
from tsjax._kernel.source import Buffer

# Warp reads a kernel's arguments from the text of a file.
_MODULE = """
import warp as wp

@wp.func_native({source!r})
def body(thread: int, runs: int, epochs: int, stretch: int, {arguments}): ...

@wp.kernel(module="unique", enable_backward=False, module_options={options!r})
def tsjax_loop(runs: int, epochs: int, stretch: int, {arguments}):
    body(wp.tid(), runs, epochs, stretch, {names})
"""
# With no fused products, the quiet step rounds as the whole one does. So a run's result does not
# depend on its neighbours.
_OPTIONS = {
    "fuse_fp": False,
    "enable_backward": False,
    "cpu_compiler_flags": "-march=native -mprefer-vector-width=512 -ffp-contract=off",
}
# The compiler ends the process if the disk fills up under it. Its headers take half of this.
_ROOM = 64 * 2**20
_using = threading.RLock()
# Warp parses its headers once for each thread, which takes longer than compiling a kernel.
_compiler = ThreadPoolExecutor(1)
_said: set[str] = set()


def explain(error: Exception) -> str:
    """In one line, and without the name of a file, since several kernels may fail alike."""
    reason = getattr(error, "strerror", None) or str(error).partition("\n")[0][:200]
    return reason or type(error).__name__


def warn_once(consequence: str, cause: Exception) -> None:
    if (message := f"{consequence}: {explain(cause)}") not in _said:
        _said.add(message)
        warn(message)


@functools.cache
def find_obstacle() -> str | None:
    """Why no kernel can be made in this process. A Warp that is there but broken is warned of."""
    if find_spec("warp") is None:
        return "Warp is not installed"
    try:
        with silent_warp() as wp, _without_native_remarks():
            wp.init()
            if not wp.is_cpu_available():
                raise OSError("its compiler, warp-clang, is missing")
    except Exception as error:
        warn(f"Warp does not start, so loops take the slower scan: {error}")
        return f"Warp does not start: {error}"
    return None


@contextlib.contextmanager
def silent_warp() -> Iterator[Any]:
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


def define(source: str, buffers: Sequence[Buffer], block: int) -> Any:
    """The kernel, not yet compiled, for blocks of so many threads."""
    types = {buffer.name: buffer.dtype.name for buffer in buffers} | {"tape": "int64"}
    text = _MODULE.format(
        source=source,
        arguments=", ".join(f"{name}: wp.array(dtype=wp.{kind})" for name, kind in types.items()),
        names=", ".join(types),
        options=_OPTIONS | {"block_dim": block},
    )
    with tempfile.TemporaryDirectory() as folder, silent_warp():
        with open(path := os.path.join(folder, "loop.py"), "w", encoding="utf-8") as file:
            file.write(text)
        return runpy.run_path(path, run_name="tsjax_loop")["tsjax_loop"]


def load(kernel: Any, devices: Sequence[str]) -> None:
    """Compile the kernel for these devices alone, or take it from the cache.

    Warp would load a damaged file, and that ends the process. So it works in a folder of its own,
    and the cache holds that folder as a ZIP archive, which has checksums.
    """
    with silent_warp() as wp, tempfile.TemporaryDirectory() as folder:
        if shutil.disk_usage(folder).free < _ROOM:
            raise OSError(errno.ENOSPC, f"no space is left in {tempfile.gettempdir()}")
        module, cache = kernel.module, wp.config.kernel_cache_dir
        archive = os.path.join(cache, f"{module.get_module_identifier()}.zip")
        try:
            with zipfile.ZipFile(archive) as kept:
                kept.extractall(folder)
        except FileNotFoundError:
            pass
        except (OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            warn_once(f"A kernel in the cache {cache} is damaged, and is compiled again", error)
            shutil.rmtree(folder)
            os.mkdir(folder)
        before = set(os.listdir(folder))
        _compiler.submit(_compile, module, devices, folder).result()
        wp.load_aot_module(module, list(devices), module_dir=folder)
        if set(os.listdir(folder)) != before:
            _keep(folder, archive)


def _compile(module: Any, devices: Sequence[str], folder: str) -> None:
    import warp as wp

    wp.compile_aot_module(module, list(devices), module_dir=folder)


def _keep(folder: str, archive: str) -> None:
    cache = os.path.dirname(archive)
    try:
        with tempfile.TemporaryDirectory(dir=cache) as beside:
            os.replace(shutil.make_archive(os.path.join(beside, "new"), "zip", folder), archive)
    except OSError as error:
        warn_once(f"The cache {cache} keeps no kernel, so each process compiles its own", error)
