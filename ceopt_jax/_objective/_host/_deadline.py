"""When a search that is out of time stops waiting for its workers."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

POLL_SECONDS = 0.05
_GRACE_SECONDS = 1.0

_deadline: contextvars.ContextVar[float] = contextvars.ContextVar("deadline", default=math.inf)


class OutOfTime(TimeoutError):
    pass


@contextlib.contextmanager
def until(deadline: float) -> Iterator[None]:
    """Set the `deadline`, by `time.monotonic`, of every `Patience` that is made inside."""
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


class Patience:
    """Past the deadline, a batch may finish as long as its answers keep coming.

    A noisy search must still re-evaluate its best points, so it waits as long as calls have taken.
    """

    def __init__(self, is_noisy: bool = False) -> None:
        self.deadline, self._is_noisy = _deadline.get(), is_noisy
        self._last, self._longest = time.monotonic(), 0.0

    def restart(self) -> None:
        self._last = time.monotonic()

    def note_answer(self) -> None:
        if self._is_noisy:
            self._longest = max(self._longest, time.monotonic() - self._last)
        self.restart()

    def check(self) -> None:
        if time.monotonic() > max(self.deadline, self._last + _GRACE_SECONDS + 2 * self._longest):
            raise OutOfTime("max_time passed while a worker was still in an on_host function")
