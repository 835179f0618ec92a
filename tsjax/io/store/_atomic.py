"""Writing that leaves the old files or the new ones, whenever it is killed or meets another."""

import contextlib
import ctypes
import os
import shutil
import sys
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path

from tsjax.io.store import _lock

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
def locked(folder: Path, *, to_read: bool = False) -> Iterator[None]:
    """Wait until no other process or thread works in `folder`, and finish what a killed one left.

    It may be nested. One who only reads leaves no file behind, and needs no right to write.
    """
    folder, held = folder.resolve(), _held.__dict__
    signs = folder / _lock.FILE, folder / _READY, _twin_of(folder)
    if str(folder) in held or not folder.is_dir() or (to_read and not any(map(Path.exists, signs))):
        yield
        return
    with _lock.holding(folder, needed=not to_read) as taken:
        try:
            if taken:
                held[str(folder)] = True
                recover(folder)
            yield
        finally:
            held.pop(str(folder), None)


def write_folder(folder: Path, files: Mapping[str, bytes], stale: tuple[str, ...] = ()) -> None:
    """Replace these files of a folder together, remove the `stale` ones, and keep all others.

    The folder is exchanged for a new one in one step. Where that cannot be done, the files are
    written in full first, and `recover` finishes moving them if the process is killed.
    """
    folder = folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder):
        draft = folder / _DRAFT
        shutil.rmtree(draft, ignore_errors=True)
        try:
            draft.mkdir()
            for name, data in files.items():
                _write(draft / name, data)
            _write(draft / _STALE, "\n".join(set(stale) - set(files)).encode())
            if not _exchange(folder, draft, {*files, *stale}):
                draft.rename(folder / _READY)
        except OSError as error:
            # A draft would keep a full disk full.
            for unfinished in (draft, _twin_of(folder)):
                shutil.rmtree(unfinished, ignore_errors=True)
            raise OSError(error.errno, error.strerror, str(folder)) from None
        recover(folder)


def recover(folder: Path) -> None:
    _clear_twin(folder)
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


def _exchange(folder: Path, draft: Path, replaced: set[str]) -> bool:
    """Whether `draft`, with links to the other files, has taken the place of `folder`. The lock's
    file is one of those, so it holds in the new folder too."""
    others = [entry for entry in folder.iterdir() if entry != draft and entry.name not in replaced]
    # A shell inside the folder would be left in a deleted one.
    if (
        sys.platform != "linux"
        or Path.cwd().is_relative_to(folder)
        or any(o.is_dir() for o in others)
    ):
        return False
    twin = _twin_of(folder)
    try:
        twin.mkdir()
        # Where the owner cannot be kept, this fails, and the files are moved instead.
        os.chown(twin, folder.stat().st_uid, folder.stat().st_gid)
        shutil.copystat(folder, twin)
        for file in (*others, *draft.iterdir()):
            if file != draft / _STALE:
                os.link(file, twin / file.name, follow_symlinks=False)
        here, swap = -100, 2  # AT_FDCWD and RENAME_EXCHANGE
        return ctypes.CDLL(None).renameat2(here, bytes(twin), here, bytes(folder), swap) == 0
    except (OSError, AttributeError):
        return False


def _twin_of(folder: Path) -> Path:
    return folder.parent / f".{folder.name}{_DRAFT}"


def _clear_twin(folder: Path) -> None:
    """After an exchange it is the old folder, where a user may just have put a file."""
    twin = _twin_of(folder)
    if (stale := twin / _DRAFT / _STALE).exists():
        ours = {_DRAFT, *os.listdir(stale.parent), *stale.read_text().splitlines()}
        for entry in twin.iterdir():
            kept = folder / entry.name
            if entry.name not in ours and (
                not os.path.lexists(kept) or entry.lstat().st_mtime_ns > kept.lstat().st_mtime_ns
            ):
                entry.replace(kept)
        stale.unlink()
    shutil.rmtree(twin, ignore_errors=True)
