"""Writing that leaves the old files or the new ones, whenever it is killed or meets another."""

import contextlib
import os
import shutil
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path

import filelock

from tsjax._base.errors import InputError

LOCK = ".tsjax-lock"
_DRAFT, _READY, _STALE = ".tsjax-draft", ".tsjax-ready", ".stale"
# Its attributes are the folders that this thread has locked.
_held = threading.local()


def write_whole(path: Path, data: bytes) -> None:
    if path.exists() and not path.is_file():
        # A pipe or a device must not be replaced.
        path.write_bytes(data)
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        _write(draft, data)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def lock_folder(folder: Path, *, to_read: bool = False) -> Iterator[None]:
    """Wait until no other process or thread works in `folder`, and finish what a killed one left.

    It may be nested. One who only reads leaves no file behind, and needs no right to write.
    """
    folder, held = folder.resolve(), _held.__dict__
    is_unused = not (folder / LOCK).exists() and not (folder / _READY).exists()
    if str(folder) in held or not folder.is_dir() or (to_read and is_unused):
        yield
        return
    # The lock is the system's, and dies with its holder. Its file must be open to all users.
    lock = filelock.FileLock(folder / LOCK, mode=0o666, fallback_to_soft=False)
    try:
        lock.acquire()
    except (OSError, NotImplementedError) as error:
        if not to_read:
            raise InputError(
                f"{folder} cannot be locked ({getattr(error, 'strerror', None) or error}), so "
                "nothing was changed. It must be writable, and on a disk that has file locks."
            ) from None
    try:
        if lock.is_locked:
            held[str(folder)] = True
            recover(folder)
        yield
    finally:
        held.pop(str(folder), None)
        lock.release()


def write_folder(folder: Path, files: Mapping[str, bytes], stale: tuple[str, ...] = ()) -> None:
    """Replace these files of a folder together, remove the `stale` ones, and keep all others.

    They are written in full first, and `recover` finishes moving them if the process is killed.
    """
    folder = folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    with lock_folder(folder):
        draft = folder / _DRAFT
        shutil.rmtree(draft, ignore_errors=True)
        try:
            draft.mkdir()
            for name, data in files.items():
                _write(draft / name, data)
            _write(draft / _STALE, "\n".join(set(stale) - set(files)).encode())
            draft.rename(folder / _READY)
        except OSError as error:
            # A draft would keep a full disk full.
            shutil.rmtree(draft, ignore_errors=True)
            raise OSError(error.errno, error.strerror, str(folder)) from None
        recover(folder)


def recover(folder: Path) -> None:
    if not (ready := folder / _READY).is_dir():
        return
    if (stale := ready / _STALE).exists():
        for name in stale.read_text().splitlines():
            (folder / Path(name).name).unlink(missing_ok=True)
        stale.unlink()
    for file in ready.iterdir():
        file.replace(folder / file.name)
    ready.rmdir()


def _write(path: Path, data: bytes) -> None:
    with path.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
