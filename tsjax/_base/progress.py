"""How far a long job has come, for whoever listens. The library itself prints nothing."""

from collections.abc import Callable
from contextvars import ContextVar

listener: ContextVar[Callable[[str, float], object] | None] = ContextVar("listener", default=None)


def report(job: str, share: float) -> None:
    if (listen := listener.get()) is not None:
        listen(job, share)
