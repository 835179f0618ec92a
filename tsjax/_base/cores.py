"""The cores and the memory that this process may use."""

import os
import sys


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def count_memory() -> int:
    """In bytes. Windows does not say, and there a job fails only when it runs out."""
    if sys.platform == "win32":
        return sys.maxsize
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
