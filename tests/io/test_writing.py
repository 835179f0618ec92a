import errno
import itertools
import os
import sys

import pytest

import tsjax as ts
from tsjax.io.store import _atomic

OLD, NEW = {"a": b"old", "b": b"old", "stale": b"old"}, {"a": b"new", "b": b"new", "c": b"new"}


def files_in(folder):
    files = (file for file in folder.iterdir() if file.is_file() and file.name != _atomic.LOCK)
    return {file.name: file.read_bytes() for file in files}


def killed_at(line, folder):
    """Whether a process that writes NEW dies, with no clean-up, at its `line`-th line."""
    if (child := os.fork()) == 0:
        lines = itertools.count()

        def trace(frame, event, _):
            if frame.f_code.co_filename != _atomic.__file__:
                return None
            return os._exit(9) if next(lines) == line else trace

        sys.settrace(trace)
        try:
            _atomic.write_folder(folder, NEW, tuple(OLD))
        finally:
            os._exit(0)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 9


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.slow
def test_a_kill_at_any_line_leaves_the_old_files_or_the_new(tmp_path):
    for line in itertools.count():
        folder = tmp_path / str(line)
        _atomic.write_folder(folder, OLD)
        (folder / "notes").write_bytes(b"mine")
        killed = killed_at(line, folder)
        with _atomic.lock_folder(folder):
            found = files_in(folder)
        assert found.pop("notes") == b"mine"
        assert found == NEW or (killed and found == OLD)
        if not killed:
            break
    assert line > 20


@pytest.mark.skipif(
    sys.platform != "linux" or os.geteuid(), reason="only root may give a folder away"
)
def test_a_folder_keeps_its_owner_group_and_mode(tmp_path):
    _atomic.write_folder(folder := tmp_path / "results", OLD)
    os.chown(folder, 1234, 5678)
    folder.chmod(0o2770)
    _atomic.write_folder(folder, NEW)
    found = folder.stat()
    assert (found.st_uid, found.st_gid, found.st_mode & 0o7777) == (1234, 5678, 0o2770)


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_first_save_that_is_killed_leaves_nothing_or_all(tmp_path):
    for line in itertools.count():
        (folder := tmp_path / str(line)).joinpath("plots").mkdir(parents=True)
        killed = killed_at(line, folder)
        with _atomic.lock_folder(folder):
            assert files_in(folder) in ({}, NEW)
        _atomic.write_folder(folder, NEW)
        assert sorted(os.listdir(folder)) == [_atomic.LOCK, *NEW, "plots"]
        if not killed:
            break


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_writers_that_collide_mix_and_lose_nothing(tmp_path):
    _atomic.write_folder(folder := tmp_path / "results", dict.fromkeys("abc", b"first"))
    children = []
    for writer in range(3):
        if (child := os.fork()) == 0:
            failed = True
            try:
                for turn in range(30):
                    _atomic.write_folder(folder, dict.fromkeys("abc", bytes([writer, turn])))
                failed = False
            finally:
                os._exit(failed)
        children.append(child)
    for note in range(100):
        with _atomic.lock_folder(folder):
            (folder / f"note {note}").write_bytes(b"mine")
            assert len({(folder / name).read_bytes() for name in "abc"}) == 1
    assert [os.waitpid(child, 0)[1] for child in children] == [0] * 3
    assert list(files_in(folder).values()).count(b"mine") == 100
    assert os.listdir(tmp_path) == ["results"]


@pytest.mark.skipif(sys.platform == "win32", reason="it has no fcntl")
@pytest.mark.parametrize("cause", [errno.ENOLCK, errno.ENOSYS])
def test_a_disk_without_locks_can_be_read_but_not_written(tmp_path, monkeypatch, cause):
    def refuse(*_):
        raise OSError(cause, os.strerror(cause))

    _atomic.write_folder(tmp_path, OLD)
    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.raises(ts.InputError, match="cannot be locked"):
        _atomic.write_folder(tmp_path, NEW)
    with _atomic.lock_folder(tmp_path, to_read=True):
        assert files_in(tmp_path) == OLD


@pytest.mark.skipif(sys.platform == "win32", reason="it has no fcntl")
def test_the_lock_is_on_a_file_that_is_open_for_writing(tmp_path, monkeypatch):
    """As a network disk demands."""
    import fcntl

    modes, flock = set(), fcntl.flock

    def watched(file, how):
        modes.add(fcntl.fcntl(file, fcntl.F_GETFL) & os.O_ACCMODE)
        flock(file, how)

    monkeypatch.setattr(fcntl, "flock", watched)
    with _atomic.lock_folder(tmp_path, to_read=True):
        assert os.listdir(tmp_path) == []
    _atomic.write_folder(tmp_path, OLD)
    assert modes == {os.O_RDWR}
