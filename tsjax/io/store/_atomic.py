"""Writing that leaves the old files or the new ones, whenever it is killed."""

import ctypes
import os
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path

_READY, _STALE = ".tsjax-ready", ".stale"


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


def write_folder(folder: Path, files: Mapping[str, bytes], stale: tuple[str, ...] = ()) -> None:
    """Replace these files of a folder together, remove the `stale` ones, and keep all others.

    The folder is exchanged for a new one in one step. Where that cannot be done, the files are
    written in full first, and `recover` finishes moving them if the process is killed.
    """
    folder = folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / ".tsjax-draft"
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir()
    for name, data in files.items():
        _write(draft / name, data)
    if not _exchange(folder, draft, {*files, *stale}):
        _write(draft / _STALE, "\n".join(set(stale) - set(files)).encode())
        draft.rename(folder / _READY)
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


def _exchange(folder: Path, draft: Path, replaced: set[str]) -> bool:
    """Whether `draft`, with links to the user's other files, has taken the place of `folder`."""
    others = [entry for entry in folder.iterdir() if entry != draft and entry.name not in replaced]
    # A shell inside the folder would be left in a deleted one.
    if (
        sys.platform != "linux"
        or Path.cwd().is_relative_to(folder)
        or any(o.is_dir() for o in others)
    ):
        return False
    twin = folder.with_name(f".{folder.name}.tsjax-draft")
    shutil.rmtree(twin, ignore_errors=True)
    try:
        twin.mkdir()
        # Where the owner cannot be kept, this fails, and the files are moved instead.
        os.chown(twin, folder.stat().st_uid, folder.stat().st_gid)
        shutil.copystat(folder, twin)
        for file in (*others, *draft.iterdir()):
            os.link(file, twin / file.name, follow_symlinks=False)
        here, swap = -100, 2  # AT_FDCWD and RENAME_EXCHANGE
        return ctypes.CDLL(None).renameat2(here, bytes(twin), here, bytes(folder), swap) == 0
    except (OSError, AttributeError):
        return False
    finally:
        shutil.rmtree(twin, ignore_errors=True)
