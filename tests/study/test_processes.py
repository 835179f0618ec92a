import json
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

pytestmark = pytest.mark.optimised

STUDY = ["study", "--algorithm", "one-state", "--epochs", "200", "--json"]


def test_two_processes_give_the_study_of_one(tsjax, tmp_path):
    # In network and host-name namespaces of their own, all their traffic is on loopback.
    isolate = ["unshare", "--map-root-user", "--net", "--uts"]
    if (
        not (shutil.which("unshare") and shutil.which("ip"))
        or subprocess.run([*isolate, "true"]).returncode
    ):
        pytest.skip("needs unshare, ip, and the right to make namespaces")
    script = """
        set -e; ip link set lo up; hostname localhost
        join="--ensembles 13 --coordinator 127.0.0.1:12355 --processes 2 --process-id"
        timeout 120 "$@" $join 1 > second.txt & other=$!
        timeout 120 "$@" $join 0
        wait $other
    """
    command = [*isolate, "sh", "-c", script, "sh", sys.executable, "-m", "tsjax", *STUDY]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    alone = json.loads(tsjax(*STUDY, "--ensembles", 13)[1])
    assert_allclose(
        json.loads(done.stdout)["algorithms"][0]["mean"], alone["algorithms"][0]["mean"], rtol=1e-9
    )
    assert not (tmp_path / "second.txt").read_text()


def test_ctrl_c_stops_a_study():
    code = """if True:
        import signal, jax, tsjax as ts
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
        c = ts.presets.paper()
        ts.monte_carlo(jax.random.key(0), ts.OneState(c), c, ensembles=10**7, epochs=8000, dt=1e4,
                       taus=1e4, tile=16, progress=lambda n: print(n, flush=True))
    """
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as study:
        try:
            assert study.stdout.readline() == b"16\n"
            study.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in study.communicate(timeout=60)[1]
        finally:
            study.kill()


@pytest.mark.parametrize(
    ("host", "resolved", "expected"),
    [
        ("first-host", "127.0.1.1", "[::]:1"),
        ("first-host", "192.0.2.7", "first-host:1"),
        ("localhost", "127.0.0.1", "localhost:1"),
        ("127.0.0.1", "127.0.0.1", "127.0.0.1:1"),
    ],
)
def test_where_the_coordinator_listens(monkeypatch, host, resolved, expected):
    from tsjax.commands.study import _choose_address

    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: [(0, 0, 0, "", (resolved, 0))])
    assert _choose_address(f"{host}:1") == expected


def test_an_interrupted_study_goes_on(tsjax, monkeypatch):
    from tsjax.study import _study

    words = [*STUDY, "--algorithm", "at1", "--ensembles", 40, "--tile", 4]
    whole, tiles, real = json.loads(tsjax(*words)[1]), [], _study._on_each_device

    def counted(*arguments):
        tiles.append(None)
        if len(tiles) == 8:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(_study, "_on_each_device", counted)
    assert tsjax(*words, "--out", "o")[0] != 0
    # Another seed is another study.
    assert "Resuming" not in tsjax(*words, "--out", "o/other.csv", "--seed", 1)[2]
    before = len(tiles)
    status, output, errors = tsjax(*words, "--out", "o")
    assert status == 0 and "Resuming after 56" in errors and len(tiles) - before == 3
    assert json.loads(output)["algorithms"] == whole["algorithms"]
    assert not list(Path("o").glob("unfinished*"))
    first, second = whole["algorithms"]
    assert_allclose(second["ratio"], np.divide(second["mean"], first["mean"]))
