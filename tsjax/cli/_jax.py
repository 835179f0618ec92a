"""The settings of JAX that suit a command line."""

import contextlib
import os
import sys
from pathlib import Path

import jax


def set_up_jax(*, long_runs: bool) -> None:
    """float64, a CPU device for each core, and a compilation cache. The user's own choices stay."""
    jax.config.update("jax_enable_x64", True)
    flags, settings = os.environ.get("XLA_FLAGS", ""), jax.config.values
    if not long_runs:
        compile_quickly()
    if settings["jax_num_cpu_devices"] < 1 and "device_count" not in flags:
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
        # JAX refuses once it has started, as it may have when a program calls `main`.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cores or 1)
    if settings["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tsjax"
            cache.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(cache))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def compile_quickly() -> None:
    """XLA's older CPU code generator takes about half the time, for somewhat slower code.

    A flag that XLA does not know is fatal, so it is set only for the release known to have it.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.__version_info__[:2] == (0, 10) and "fusion_emitters" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false".strip()
