"""`tsjax scale` keeps its traced programs for the next day."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DT, FIVE, STEP
from tsjax._base.jax import programs

TRACES = []


def scaled(clocks, x, power):
    TRACES.append(None)
    return {"names": clocks.names, "clocks": clocks, "y": x**power}


@pytest.fixture
def call(tmp_path):
    def as_a_new_process(*arguments):
        programs._loaded.clear()
        return programs.call_kept(tmp_path, scaled, {}, arguments, {})

    TRACES.clear()
    return as_a_new_process


def test_a_program_serves_other_numbers_but_nothing_else(call):
    call(FIVE, jnp.arange(3.0), 2)
    found = call(FIVE.replace(wfm=7.0), jnp.arange(3.0) + 1, 2)
    assert len(TRACES) == 1 and found["names"] == FIVE.names
    assert_allclose(found["y"], [1, 4, 9])
    assert_allclose(found["clocks"].wfm, 7)

    assert call(FIVE, jnp.arange(3.0), 3)["y"].tolist() == [0, 1, 8]
    assert call(FIVE, jnp.arange(2.0), 2)["y"].shape == (2,)
    assert call(FIVE, jnp.arange(3), 2)["y"].dtype == int
    assert call(FIVE.replace(names=list("abcde")), jnp.arange(3.0), 2)["names"] == tuple("abcde")
    assert len(TRACES) == 5


def test_a_damaged_file_or_other_code_is_traced_again(call, tmp_path, monkeypatch):
    call(FIVE, jnp.arange(3.0), 2)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    assert call(FIVE, jnp.arange(3.0), 2)["y"].tolist() == [0, 1, 4]
    monkeypatch.setattr(programs, "_release", lambda: "another")
    call(FIVE, jnp.arange(3.0), 2)
    assert len(TRACES) == 3


def test_a_later_day_traces_nothing_and_gives_the_librarys_scale(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "cache")
    table = np.c_[60000 + np.arange(112) / 6, oracles.simulate(0, FIVE, 112, DT)]
    kept, options = [], ["--no-memory"]
    for day, rows in enumerate(np.split(table, [100, 106])):
        np.savetxt(f"{day}.csv", rows, delimiter=",", header=",".join(["mjd", *FIVE.names]))
        command = [sys.executable, "-m", "tsjax", "scale", f"{day}.csv", "--out", "run", *options]
        subprocess.run(command, check=True, capture_output=True)
        kept.append({path.name for path in tmp_path.glob("cache/traced-*")})
        options = ["--resume"]
    assert kept[1] == kept[2] >= kept[0] != set()
    run = ts.run_scale(ts.read("0.csv"), memory=False).extend(ts.read("1.csv", "2.csv"))
    assert_allclose(ts.load_run("run").phase, run.phase, rtol=0, atol=1e-6 * STEP)
