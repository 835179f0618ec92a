import collections
import functools
import gc
import importlib
import inspect
import os
import warnings
from pathlib import Path

import jax
import jaxtyping
import pytest

os.environ |= {"MPLBACKEND": "agg", "OPENBLAS_NUM_THREADS": "1"}
if "PYTEST_XDIST_WORKER" in os.environ:
    # CI gives the workers a faster allocator. What they start has the usual one, as a user's has.
    for name in ("LD_PRELOAD", "PYTHONMALLOC"):
        os.environ.pop(name, None)
# Python keeps its frames in blocks of 16 kB, and maps a new one each time a call crosses an edge,
# as tracing does millions of times. One large frame gets a block with room for all that follow.
pytest.Function.runtest.__code__ = pytest.Function.runtest.__code__.replace(co_stacksize=2**16)
# Tracing makes many small objects, and the collector would walk them again and again.
gc.set_threshold(100_000, 20, 100)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# Only a profiler reads the lines of source that a compiled program names.
jax.config.update("jax_traceback_in_locations_limit", 0)

# Hold the source to its annotations, shapes included. The readers and the kernels are left out:
# they call their helpers for every cell or number, where a check would cost more than the work.
SOURCE = Path(__file__).parents[1] / "tsjax"
CHECKED = {path.stem for path in SOURCE.iterdir()} - {"io", "_kernel"}
PRINTING = {"arithmetic", "graph", "launch", "program", "quiet", "source", "statements", "warp"}
CHECKED |= {f"_kernel.{p.stem}" for p in (SOURCE / "_kernel").iterdir() if p.stem not in PRINTING}
# Tracing calls some helpers thousands of times with like arguments. So in each test, a function is
# checked on its first calls only.
CHECKED_CALLS, calls, always_checked = 5, collections.Counter(), jaxtyping.jaxtyped


def checked_at_first(function=None, *, typechecker):
    if function is None:
        return functools.partial(checked_at_first, typechecker=typechecker)
    if not inspect.isfunction(function):
        return always_checked(function, typechecker=typechecker)

    # An inner function is defined anew at each call of the outer one, and to decorate it is slow.
    checked = functools.cache(lambda: always_checked(function, typechecker=typechecker))
    most = 1 if "<locals>" in function.__qualname__ else CHECKED_CALLS

    @functools.wraps(function)
    def call(*args, **kwargs):
        calls[function.__code__] += 1
        return (checked() if calls[function.__code__] <= most else function)(*args, **kwargs)

    return call


jaxtyping.jaxtyped = checked_at_first
jaxtyping.install_import_hook(
    [f"tsjax.{name}" for name in CHECKED],
    "beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))",
)
importlib.import_module("tsjax._base.jax.settings").tune_xla()


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="a subset, of under two minutes")
    parser.addoption("--update-docs", action="store_true", help="write outputs into the manual")


# The modules of that subset. Of the contract, it has the paper's first algorithm.
QUICK = (
    "tests/io/",
    "tests/clocks/test_clocks",
    "test_oracles",
    "test_units",
    "[one-state]",
)


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        quick = (item for item in items if any(part in item.nodeid for part in QUICK))
        items[:] = [item for item in quick if item.get_closest_marker("slow") is None]


def _set_optimiser(node):
    """Most tests spend their time compiling, and so skip the optimiser, as JAX's own do."""
    marker = node.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", marker is None or marker.args == (False,))


@pytest.fixture(autouse=True)
def _each_test(request):
    calls.clear()
    _set_optimiser(request.node)


@pytest.fixture(scope="module", autouse=True)
def _compiler(request):
    """Thousands of live kernels would exhaust the memory maps of a process, so a module starts
    afresh. But the tests of runs share most of theirs, unless they need them optimised."""
    _set_optimiser(request.node)
    shares = request.path.parent.name in ("commands", "products", "released", "runs")
    if not shares or request.node.get_closest_marker("optimised"):
        jax.clear_caches()


@pytest.fixture(scope="session", autouse=True)
def _compilation_cache(tmp_path_factory):
    """One cache for the workers and the commands that they start, instead of the user's."""
    scratch = str(tmp_path_factory.getbasetemp().parent / "tsjax-cache")
    cache = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", scratch)
    os.environ.setdefault("WARP_CACHE_PATH", f"{cache}-warp")
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture(scope="session")
def data():
    """The folder of public clock records, beside the checkout."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("../shared/data is absent")
    return folder


@pytest.fixture(scope="session")
def cases(data):
    """The folder of small hard inputs, beside that."""
    return data.parent / "cases"


@pytest.fixture
def tsjax(capsys, tmp_path, monkeypatch):
    """Runs the command in a scratch folder; returns its status, output and messages."""
    from tsjax.commands import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as exit:
            main([str(argument) for argument in arguments])
        return exit.value.code or 0, *capsys.readouterr()

    return run


@pytest.fixture
def with_warp():
    from tsjax._kernel.warp import find_obstacle

    if obstacle := find_obstacle():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(obstacle)


@pytest.fixture
def kernels(with_warp, monkeypatch):
    """The kernels that are made from here on. Even the smallest batch gets one."""
    from tsjax._base.jax.contexts import kernel_limit
    from tsjax._kernel import launch, warp
    from tsjax._kernel.batches import LARGEST_KERNEL

    made, begin = [], launch.Kernel.__init__
    monkeypatch.setattr(launch.Kernel, "__init__", lambda *x: made.append(x[0]) or begin(*x))
    monkeypatch.setattr(warp, "_said", set())
    jax.clear_caches()
    with kernel_limit(LARGEST_KERNEL), warnings.catch_warnings():
        warnings.filterwarnings("error", ".*kernel")
        yield made


@pytest.fixture
def numpy_promotion():
    """For private functions, and for steps as users write them."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def blank_figures(monkeypatch):
    """Figures are made as ever, but matplotlib does not turn them into pixels."""
    monkeypatch.setattr("tsjax.plot._style.FigureCanvasAgg.print_png", lambda *_, **__: None)


@pytest.fixture
def quick_runs(monkeypatch):
    """Without a scale's own stability and its page, which take most of a short run's time."""
    monkeypatch.setattr("tsjax.runs._assessment.measure_own_stability", lambda *_: None)
    monkeypatch.setattr("tsjax.runs.lay_out_page", lambda *_: {})
