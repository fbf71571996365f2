"""A pool of processes that evaluate one function."""

import multiprocessing
import pickle
import signal
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

_CHUNKS_PER_WORKER = 4
_fun: Callable[..., Any]  # set in each worker


def _dumps(value: Any) -> bytes:
    try:
        from cloudpickle import dumps
    except ImportError:
        from pickle import dumps
    try:
        return bytes(dumps(value))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            "on_host: with workers > 1, the function and its args must be picklable. Define them "
            "at the top level of a module, or install cloudpickle"
        ) from error


def _begin(pickled_fun: bytes) -> None:
    global _fun
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    _fun = pickle.loads(pickled_fun)


def _work(pickled_calls: bytes) -> list[Any]:
    return [_fun(*arguments) for arguments in pickle.loads(pickled_calls)]


class Workers:
    """Processes start with the first batch. With one worker, the calls stay in this process."""

    def __init__(self, fun: Callable[..., Any], count: int) -> None:
        self._fun, self._count = fun, count
        self._pool: ProcessPoolExecutor | None = None
        self._lock = threading.Lock()  # each device calls back from a thread of its own

    def map(self, calls: list[tuple[Any, ...]]) -> list[Any]:
        if self._count == 1:
            return [self._fun(*arguments) for arguments in calls]
        with self._lock:
            if self._pool is None:
                # Forking a process that runs JAX's threads can deadlock.
                context = multiprocessing.get_context("spawn")
                self._pool = ProcessPoolExecutor(self._count, context, _begin, (_dumps(self._fun),))
        size = max(1, len(calls) // (_CHUNKS_PER_WORKER * self._count))
        chunks = [_dumps(calls[i : i + size]) for i in range(0, len(calls), size)]
        try:
            return [answer for chunk in self._pool.map(_work, chunks) for answer in chunk]
        except BrokenProcessPool as error:
            raise RuntimeError(
                "on_host: a worker process died. A script must call minimize under "
                '`if __name__ == "__main__":`, and a notebook needs cloudpickle installed'
            ) from error

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.shutdown(cancel_futures=True)
