"""The settings of JAX that suit a command line."""

import contextlib
import os
from pathlib import Path

from tsjax._base.cores import count_cores

_XLA_FLAGS = {
    # The older code generator compiles in about half the time.
    "xla_cpu_use_fusion_emitters": "false",
    # A scan whose step is this small becomes one kernel, instead of a call for each operation.
    "xla_backend_extra_options": "xla_cpu_small_while_loop_byte_threshold=1000000"
    # These two take most of the time to compile such a kernel, and gain a fifth of its speed.
    ",xla_cpu_disable_loop_unrolling=1,xla_cpu_disable_slp_vectorizer=1",
}
_LEAST = "jax_persistent_cache_min_compile_time_secs"


def set_up_jax() -> None:
    """float64, a CPU device for each core, and a compilation cache. The user's own choices stay."""
    # The matrices are small, and threads that spin for them slow two commands tenfold.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    import jax

    jax.config.update("jax_enable_x64", True)
    tune_xla()
    flags, settings = os.environ.get("XLA_FLAGS", ""), jax.config.values
    if settings["jax_num_cpu_devices"] < 1 and "device_count" not in flags:
        # JAX refuses once it has started, as it may have when a program calls `main`.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", count_cores())
    if settings["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):
            cache = cache_folder()
            cache.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(cache))
    # JAX would keep only what took a second, and a command compiles many small things.
    if settings[_LEAST] == 1 and _LEAST.upper() not in os.environ:
        jax.config.update(_LEAST, 0.0)


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tsjax"


def tune_xla() -> None:
    """A flag that XLA does not know is fatal, so only a release known to have them gets them."""
    import jax

    if jax.__version_info__[:2] == (0, 10):
        given = os.environ.get("XLA_FLAGS", "")
        ours = (f"--{name}={value}" for name, value in _XLA_FLAGS.items() if name not in given)
        os.environ["XLA_FLAGS"] = " ".join([*ours, given]).strip()
