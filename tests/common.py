import os
import subprocess
import sys
import textwrap
from functools import partial

import jax
import numpy as np

import tsjax as ts
from tests import oracles
from tsjax import algorithms

KEY, DT, DAY = jax.random.key(0), 4 * ts.HOUR, ts.DAY
PAPER = ts.presets.paper()
FIVE = ts.Clocks(wfm=[4e-25, 5e-25, 6e-25, 7e-25, 8e-25], rwfm=[1e-35, 3e-35, 2e-35, 3e-35, 4e-35])
LAB = ts.presets.laboratory()
MIX = PAPER.replace(rwfm=1e-37, ffm=[1e-28, 1e-28, 1e-30])
NINE_TAUS = DAY * np.array([1 / 6, 0.5, 1, 5, 10, 25, 50, 100, 250])
# The noise of one of FIVE over one step, in seconds.
STEP = 1e-10

# Every algorithm of the library's list, some with settings that suit these short records.
_SETTINGS = {
    "one-state": {"tv": 5 * DAY},
    "combined": {"states": 3},
    "algos": {"interval": 5 * DAY},
}
ALGORITHMS = {
    name: partial(algorithms.ALGORITHMS[name], **_SETTINGS.get(name, {}))
    for name in algorithms.REALISABLE
}


def bends(phase):
    """Second differences."""
    return np.diff(np.asarray(phase), 2, axis=0)


def worst_bend(phase):
    """The largest second difference, over the usual one."""
    terms = np.abs(bends(phase))
    return np.nanmax(terms) / (np.nanmedian(terms) / 0.6745)


def python(code, **environment):
    """The output of `code` in a process of its own, without float64."""
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done.stdout


def sampled_envelope(clocks, taus):
    """From the spectra, since sampled flicker lies above its floor at the first steps."""
    q1, q2, floor = oracles.terms(clocks, "wfm", "rwfm", "ffm")
    f = (np.arange(2**16) + 0.5) / 2**17
    s, m = 2 * np.sin(np.pi * f), np.rint(np.asarray(taus) / DT)[:, None]
    flicker = np.mean(s * np.pi / np.log(4) * (2 * np.sin(np.pi * f * m) / s) ** 4, axis=1)
    variance = q1 / (m * DT) + q2 * m * DT / 3 + floor * flicker[:, None] / (2 * m**2)
    return np.sum(1 / variance, axis=1) ** -0.5


def assert_same_on_a_mesh(function, batch):
    """With one item of `batch` on each device, by explicit sharding and by `shard_map`."""
    mesh, split = jax.make_mesh((2,), ("data",)), jax.P("data")
    expected = np.array([function(item) for item in batch])
    close = {"rtol": 1e-6, "atol": 1e-9 * np.nanmax(np.abs(expected))}
    with jax.set_mesh(mesh):
        placed = jax.device_put(batch, split)
        mapped = jax.shard_map(jax.vmap(function), in_specs=split, out_specs=split)
        for route in (jax.vmap(function), mapped):
            np.testing.assert_allclose(jax.jit(route)(placed), expected, **close)
