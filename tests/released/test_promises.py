"""What was written against a release, or stored by it, still works."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests.common import STEP
from tests.released import interface

HERE = Path(__file__).parent
# runs/ is of 0.1.0. Beside a folder stands the scale that its release made of the next readings.
RUNS = sorted(str(path.relative_to(HERE).with_suffix("")) for path in HERE.glob("runs*/*.csv"))
RUNS = [name for name in RUNS if (HERE / name).is_dir()]


def accepts(now, then):
    """Whether every call that fitted the parameters `then` fits those of `now`."""

    def positional(parameters):
        return [p for p in parameters if p[1] != "KEYWORD_ONLY"]

    added = [p for p in now if p not in then]
    optional = all(default != "required" or kind.startswith("VAR") for _, kind, default in added)
    in_place = positional(now)[: len(positional(then))] == positional(then)
    return optional and in_place and all(p in now for p in then)


def test_the_check_notices_a_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", "required"], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert accepts([a, b], [a])
    assert not accepts([b, a], [a]) and not accepts([a], [a, b]) and not accepts([b, a], [b])


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_interface_holds(release):
    released = json.loads((HERE / f"interface-{release}.json").read_text())
    library, commands = interface.library(), interface.commands()
    now = json.loads(json.dumps(library | commands))
    assert [name for name in released if name not in now] == []
    for name, then in released.items():
        if name in library and isinstance(then, list):
            assert accepts(now[name], then), name
        elif (name, release) == ("stability --kind", "0.1.0"):
            # It may be repeated now.
            assert now[name] == [f"[{then[0]}]", then[1], True]
        elif name == "scale files":
            # --back-to needs none.
            assert now[name] == [then[0], False, then[2]]
        elif then is not None:
            assert now[name] == then, name


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_goes_on_as_it_would_have(tsjax, name):
    shutil.copytree(HERE / name, "stored")
    assert len(ts.load_run("stored").mjd) == 24
    status, _, errors = tsjax("scale", HERE / "runs/second.csv", "--resume", "--out", "stored")
    assert status == 0, errors
    expected = np.genfromtxt(HERE / f"{name}.csv", delimiter=",", skip_header=1)
    assert_allclose(ts.load_run("stored").phase, expected[:, 1], rtol=0, atol=1e-6 * STEP)
