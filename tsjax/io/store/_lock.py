"""The lock of a results folder. It is the system's, on an open file, and dies with its holder."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from tsjax._base.errors import InputError

FILE = ".tsjax-lock"


@contextlib.contextmanager
def holding(folder: Path, needed: bool) -> Iterator[bool]:
    """Wait for the lock. If it cannot be had, that is an error only where it is `needed`."""
    import filelock

    # Whoever makes the file must not shut out the other users of the folder.
    lock = filelock.FileLock(folder / FILE, mode=0o666, fallback_to_soft=False)
    try:
        lock.acquire()
    except (OSError, NotImplementedError) as error:
        if needed:
            raise InputError(
                f"{folder} cannot be locked ({getattr(error, 'strerror', None) or error}), so "
                "nothing was changed. It must be writable, and on a disk that has file locks."
            ) from None
    try:
        yield lock.is_locked
    finally:
        lock.release()
