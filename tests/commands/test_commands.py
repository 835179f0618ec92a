import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests.common import DAY, DT, KEY, PAPER

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize(
    "command",
    ["demo", "scale", "tune", "study", "simulate", "fit", "stability", "predict", "steer"],
)
def test_help(tsjax, command):
    status, output, _ = tsjax(command, "--help")
    assert status == 0 and "--out" in output and "--json" in output


def test_simulate_fit_and_stability(tsjax):
    assert tsjax("simulate", "--epochs", 600, "--out", "r.csv")[0] == 0
    readings = ts.simulate(KEY, PAPER, 600, DT)
    assert np.array_equal(ts.read("r.csv").readings, readings)
    assert tsjax("simulate", "--epochs", 600, "--seed", 1, "--out", "r.csv")[0] == 2

    _, output, errors = tsjax("fit", "r.csv", "--out", "fit")
    assert "Cs" in output, errors
    assert ts.read_clocks("fit/clocks.toml").wfm[2] == pytest.approx(4.8e-23, rel=0.2, abs=0)
    assert Path("fit/fit.png").stat().st_size > 10_000

    found = json.loads(tsjax("stability", "r.csv", "--kind", "mdev", "--tau", "1d", "--json")[1])
    assert_allclose(
        [clock["value"] for clock in found["clocks"]], ts.mdev(readings, DT, DAY).value.T
    )
    assert "N-cornered hat" in tsjax("stability", "r.csv", "--hat", "--out", "hat.png")[1]
    assert Path("hat.png").read_bytes().startswith(b"\x89PNG")


def test_study_and_tune(tsjax):
    chosen = ("--algorithm", "one-state:5d", "--algorithm", "two-stage-idealised")
    _, output, _ = tsjax("study", *chosen, "--ensembles", 8, "--epochs", 200, "--out", "study")
    assert "(real time)" in output and "(cannot be realised)" in output
    expected = ts.monte_carlo(
        KEY, ts.OneState(PAPER, 5 * DAY), PAPER, ensembles=8, epochs=200, dt=DT
    )
    assert_allclose(np.loadtxt("study/study.csv", delimiter=",", skiprows=1)[:, 3], expected.mean)
    tuned = json.loads(tsjax("tune", "--tau", "30d", "--dt", "1d", "--json", "--out", "tune")[1])
    assert tuned["tv"] == pytest.approx(30 * DAY, rel=0.1)
    assert "tsjax tune --tau 2592000.0" in Path("tune/report.html").read_text()


def test_the_demo(tsjax):
    status, output, _ = tsjax("demo")
    assert status == 0 and "cannot be realised" in output
    assert "0.4880 0.0240   0.4892 0.0215   0.4892 0.0215" in output
    assert {file.stem for file in Path("demo").glob("*.png")} == {
        "figure1",
        "figure2",
        "figure4",
        "study",
        "tuning",
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("scael r.csv --out o", "Did you mean 'scale'"),
        ("scale absent.csv --out o", "absent.csv: No such file"),
        ("scale r.csv --select X* --out o", "No clock matches"),
        ("scale r.csv --select A --out o", "two clocks"),
        ("scale r.csv --out o", "at least 10 epochs"),
        ("scale r.csv --tv soon --out o", "30s, 5min"),
        ("scale r.csv --algorithm best --out o", "Choose from"),
        ("scale r.csv --algorithm kred --tv 1d --out o", "not for kred"),
        ("scale r.csv --interval 1d --out o", "--interval is for algos"),
        ("scale r.csv --algorithm two-stage-idealised --out o", "ideal time"),
        ("scale r.csv --clocks r.csv --out o", "Cannot read the clock model"),
        ("stability r.csv --tau 9d", "too long"),
        ("stability r.csv --kind xdev", "Choose from"),
        ("study --ensembles 0", "at least 1"),
        ("study --processes 2", "--coordinator"),
        ("tune --tau 1d --algorithm at1", "no Tv"),
        ("simulate --epochs 1000000000", "limit"),
    ],
)
def test_a_mistake_gives_one_message_and_status_2(tsjax, arguments, message):
    Path("r.csv").write_text("mjd,A,B\n60000,1,2\n60001,2,5\n60002,4,4\n")
    status, output, errors = tsjax(*arguments.split())
    assert (status, output) == (2, "") and message in errors and "Traceback" not in errors
    assert not Path("o").exists()


def test_running_out_of_memory_gives_one_message(tsjax, monkeypatch):
    monkeypatch.setattr(ts, "simulate", lambda *_, **__: jnp.zeros(2**50).block_until_ready())
    status, _, errors = tsjax("simulate")
    assert status == 2 and "not enough memory" in errors


def test_several_statistics_and_their_report(tsjax):
    phase = 1e-12 * np.random.default_rng(0).normal(size=1000).cumsum()
    np.savetxt("r.csv", np.c_[np.arange(1000), phase], delimiter=",", header="t [s],<b>H")
    kinds = ("--kind", "mdev", "--kind", "mtie", "--kind", "psd")
    status, output, errors = tsjax("stability", "r.csv", *kinds, "--json", "--out", "r.html")
    assert status == 0, errors
    values = {kind: x["clocks"][0]["value"] for kind, x in json.loads(output)["kinds"].items()}
    assert_allclose(values["mdev"], ts.mdev(phase, 1).value, rtol=1e-9)
    assert_allclose(values["mtie"][0], np.abs(np.diff(phase)).max(), rtol=1e-9)
    assert_allclose(np.mean(values["psd"]), 2e-24, rtol=0.15)
    page = Path("r.html").read_text()
    # Phase, frequency and the three statistics.
    assert page.count("<img") == 5
    assert "&lt;b&gt;H" in page and "<b>H" not in page


def test_a_fault_of_ours_is_not_blamed_on_the_user(tsjax, monkeypatch):
    monkeypatch.setattr(ts, "simulate", lambda *_, **__: int("x"))
    with pytest.raises(ValueError, match="invalid literal"):
        tsjax("simulate")


def test_the_library_names_arguments_and_the_command_flags(tsjax):
    np.savetxt("bare.txt", 1e-9 * np.random.default_rng(0).normal(size=50))
    with pytest.raises(ts.InputError, match="with `dt`"):
        ts.read("bare.txt")
    assert "with --dt" in tsjax("stability", "bare.txt")[2]
    with pytest.warns(ts.TsjaxWarning, match="Only some") as caught:
        Path("c.toml").write_text(
            '[[clock]]\nname = "A"\nwfm = 1\nfrequency = 0\n[[clock]]\nname = "B"\nwfm = 1\n'
        )
        ts.read_clocks("c.toml")
    assert issubclass(caught[0].category, UserWarning)


def test_simulate_writes_slow_faults_and_their_list(tsjax):
    words = "simulate --epochs 300 --drift-steps 0.01 --noise-changes 0.01 --noise-factor 3"
    assert tsjax(*words.split(), "--out", "r.csv", "--events", "e.csv")[0] == 0
    faults = ts.Faults(drift_steps=0.01, noise_changes=0.01, noise_factor=3)
    truth = ts.simulate_truth(KEY, PAPER, 300, DT, faults=faults)
    assert np.array_equal(ts.read("r.csv").readings, truth.readings)
    rows = Path("e.csv").read_text().splitlines()[1:]
    assert [row.split(",")[2] for row in rows] == [
        e.kind.name.lower() for e in truth.events.tolist()
    ]
    assert (
        "--drift-size needs a chance for --drift-steps" in tsjax("simulate", "--drift-size", 1)[2]
    )


@pytest.mark.parametrize(("command", "own"), [("steer", "--utc-k"), ("export", "--code")])
def test_the_help_puts_the_readers_options_apart(tsjax, command, own):
    first, _, readers = tsjax(command, "--help")[1].partition("\nReading files:")
    assert own in first and "--select" in first and "--encoding" in readers
    assert "--encoding" not in first and own not in readers
