"""A results folder is checked before it goes on."""

import errno
import os
import re
import shutil
import warnings
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tsjax as ts
from tests.common import worst_bend
from tests.runs.laboratory import SOUND, TRUTH, assert_same, days

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("blank_figures"),
]
RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A run with an event, and a backup of it from the day before."""
    folder, readings = tmp_path_factory.mktemp("stored"), SOUND.copy()
    readings[100, 1] += 1e-8
    run = ts.run_scale(days(readings, 0, 40), algorithm="one-state", clocks=TRUTH)
    run.save(folder / "backup")
    run.extend(days(readings, 40, 41)).save(folder / "run")
    return folder


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-5])


def as_a_spreadsheet_saves(path):
    path.write_text(re.sub(r"-?\d\.\d+e-\d+", lambda m: f"{float(m[0]):.5E}", path.read_text()))


def emptied(path):
    path.write_text("")


DAMAGE = [
    *((name, cut_short) for name in ("scale.csv", "offsets.csv", "weights.csv", "state.npz")),
    ("readings.csv", as_a_spreadsheet_saves),
    ("events.csv", emptied),
    ("state.npz", Path.unlink),
]


@pytest.mark.parametrize(
    ("name", "damage"), [*DAMAGE, ("ledger.csv", emptied), ("past.json", cut_short)]
)
def test_damage_is_named(stored, tmp_path, name, damage):
    damage(shutil.copytree(stored / "run", tmp_path / "run") / name)
    with pytest.raises(ts.InputError, match=rf"{name}.* Restore the whole folder"):
        ts.load_run(tmp_path / "run")


@pytest.mark.parametrize(("name", "damage"), DAMAGE)
@pytest.mark.parametrize("release", ["runs-0.2.0/kred", "runs-0.3.0/minimax"])
def test_damage_to_an_older_folder_is_named(tmp_path, release, name, damage):
    damage(shutil.copytree(RELEASED / release, tmp_path / "run") / name)
    with pytest.raises(ts.InputError, match=name):
        ts.load_run(tmp_path / "run")


def test_the_state_of_another_day(stored, tmp_path):
    shutil.copytree(stored / "run", tmp_path / "run")
    shutil.copy(stored / "backup/state.npz", tmp_path / "run")
    with pytest.raises(ts.InputError, match=r"state\.npz"):
        ts.load_run(tmp_path / "run")

    old = shutil.copytree(RELEASED / "runs/kred", tmp_path / "old")
    later = ts.load_run(old).extend(ts.read(RELEASED / "runs/second.csv"))
    ts.save_state(old / "state.npz", later.state)
    with pytest.raises(ts.InputError, match=r"state\.npz is not of the last epoch"):
        ts.load_run(old)


def test_an_edited_model_and_other_files_are_no_damage(stored, tmp_path):
    folder = shutil.copytree(stored / "run", tmp_path / "run")
    worse = TRUTH.replace(wfm=np.asarray(TRUTH.wfm) * [9, *[1] * 7], wpm=1e-23)
    ts.write_clocks(folder / "clocks.toml", worse.select(*TRUTH.names[::-1]))
    (folder / "notes.txt").write_text("mine")
    (folder / "report.html").unlink()
    (folder / "scale.csv").write_bytes((folder / "scale.csv").read_bytes().replace(b"\n", b"\r\n"))
    run = ts.load_run(folder).extend(days(SOUND, 41, 60))
    run.save(folder)
    assert run.weights[163, 0] > 0.19 and run.weights[-1, 0] < 0.05 and worst_bend(run.phase) < 5
    assert (folder / "notes.txt").read_text() == "mine"
    # The edit keeps its date when the run is formed again from before it.
    again = ts.load_run(folder).declare("Cs1", "phase_step", 60040.5, size=0.0)
    assert_array_equal(again.weights[:164], run.weights[:164])
    assert np.abs(again.phase - run.phase).max() < 1e-14


@pytest.mark.parametrize("failing", [1, 6])
def test_a_full_disk_leaves_no_draft(stored, tmp_path, monkeypatch, failing):
    folder = shutil.copytree(stored / "backup", tmp_path / "run")
    before, calls = {path: path.read_bytes() for path in folder.iterdir()}, []

    def fsync(descriptor):
        calls.append(descriptor)
        if len(calls) >= failing:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match="No space left"):
        ts.load_run(stored / "run").save(folder)
    assert {path: path.read_bytes() for path in tmp_path.glob("*/*")} == before
    assert list(tmp_path.iterdir()) == [folder]


def test_a_run_of_the_first_release_resumes_in_silence():
    files = RELEASED / "runs/first.csv", RELEASED / "runs/second.csv"
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert len(ts.load_run(RELEASED / "runs/kred").extend(ts.read(*files)).mjd) == 48


@pytest.mark.parametrize("release", ["runs-0.2.0/refitted", "runs-0.3.0/minimax"])
def test_an_older_run_takes_declarations(release, tmp_path):
    run = ts.load_run(RELEASED / release).extend(ts.read(RELEASED / "runs/second.csv"))
    declared = run.declare(run.names[0], "retired", run.mjd[30])
    assert_array_equal(declared.phase[:30], run.phase[:30])
    assert not declared.weights[30:, 0].any() and worst_bend(declared.phase[4:]) < 4
    declared.save(tmp_path)
    assert_same(ts.load_run(tmp_path), declared)


@pytest.mark.parametrize(
    ("note", "kept"),
    [
        *((note, note) for note in ("a\rb", "a\r\nb\r", '\r"x",\n', "\0", "é" * 200_000)),
        (b"r\xe9gl\xe9".decode(errors="surrogateescape"), "réglé"),
    ],
    ids=range(6),
)
def test_any_note_loads(stored, quick_runs, tmp_path, note, kept):
    ts.load_run(stored / "run").declare("H1", "standby", 60050, note=note).save(tmp_path)
    assert ts.load_run(tmp_path).ledger[-1].note == kept


def test_a_bare_return_that_an_older_release_wrote_loads(tmp_path):
    folder = shutil.copytree(RELEASED / "runs-0.4.0/faults", tmp_path / "run")
    ledger, summary = (folder / name for name in ("ledger.csv", "summary.json"))
    old, new = ledger.read_bytes(), ledger.read_bytes().replace(b"retuned", b"re\rtuned")
    ledger.write_bytes(new)
    summary.write_text(summary.read_text().replace(*(sha256(x).hexdigest() for x in (old, new))))
    assert "re\rtuned" in [entry.note for entry in ts.load_run(folder).ledger]


@pytest.mark.parametrize("release", [None, "runs-0.4.0/kred", "runs-0.2.0/kred"])
def test_a_model_that_is_cut_short_is_no_edit(stored, tmp_path, release):
    folder = shutil.copytree(RELEASED / release if release else stored / "run", tmp_path / "run")
    whole = (folder / "clocks.toml").read_bytes()
    for end in range(len(whole) - 1):
        (folder / "clocks.toml").write_bytes(whole[:end])
        # Such a folder does not say what its model was, so a cut between two lines may be an edit.
        if not (release == "runs-0.2.0/kred" and whole[:end].endswith(b"\n")):
            with pytest.raises(ts.InputError, match=r"clocks\.toml"):
                ts.load_run(folder)


@pytest.mark.parametrize("name", ["summary.json", "past.json", "clocks.toml"])
@pytest.mark.parametrize("depth", [600, 100_000])
def test_deep_nesting_is_named(tsjax, name, depth):
    folder = shutil.copytree(RELEASED / "runs-0.3.0/minimax", Path("run"))
    deep, text = "[" * depth + "]" * depth, (folder / name).read_text()
    key = "options" if name == "summary.json" else "models"
    nested = (
        f"x = {deep}\n" if name == "clocks.toml" else f'{text.rstrip()[:-1]}, "{key}": {deep}}}'
    )
    (folder / name).write_text(nested)
    status, _, errors = tsjax("status", "run")
    assert status == 2 and name in errors
