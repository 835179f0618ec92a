from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tsjax as ts
from tests.common import DAY, DT, KEY, PAPER
from tsjax._base.jax.contexts import kernel_limit, on_cpu
from tsjax._kernel.loops import kernel_scan

FORMS = pytest.mark.parametrize("cpu", [True, False], ids=["vectors", "threads"])
FAULTS = ts.Faults(dropouts=0.01, outliers=0.01, phase_steps=0.002)
GUARDED = ts.OneState(PAPER, 5 * DAY, guard=ts.Guard())
KRED = ts.JonesTryon(PAPER, reduction="greenhall", guard=ts.Guard())
scan = partial(kernel_scan, jax.lax.scan)


def study(algorithm=GUARDED, key=KEY, **options):
    options = {"ensembles": 6, "epochs": 150, "dt": DT, "taus": DAY, "faults": FAULTS} | options
    return ts.monte_carlo(key, algorithm, algorithm.clocks, **options)


def with_and_without(function, *arguments, cpu=True):
    """Under `jit`: as the test's kernels give it, and as the scan does."""
    with on_cpu(cpu):
        found = jax.jit(lambda *given: function(*given))(*arguments)
    with kernel_limit(0):
        return found, jax.jit(lambda *given: function(*given))(*arguments)


def both_ways(step, start, rows, cpu=True):
    """By a kernel, and by `lax.scan` itself."""
    with on_cpu(cpu):
        found = jax.jit(jax.vmap(partial(scan, step, start)))(rows)
    return found, jax.jit(jax.vmap(partial(jax.lax.scan, step, start)))(rows)


def assert_same(found, expected, digits=None):
    """To rounding, or to so many `digits` of the largest number of each array."""
    pairs = zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True)
    for (path, ours), theirs in pairs:
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        if ours.dtype.kind != "f":
            assert_array_equal(ours, theirs, err_msg=str(path))
        elif digits is None:
            assert_allclose(ours, theirs, rtol=16 * np.finfo(ours.dtype).eps, err_msg=str(path))
        else:
            size = np.abs(np.asarray(theirs)).max(initial=0, where=np.isfinite(np.asarray(theirs)))
            assert_allclose(ours, theirs, rtol=0, atol=10.0**-digits * size, err_msg=str(path))
