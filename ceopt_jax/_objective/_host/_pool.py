"""The default executor: loky's worker processes, of which one that hangs can be replaced.

Loky needs no `__main__` guard, and takes a notebook's functions. But it can only end all the
workers of an executor together, so each worker here has an executor to itself.
"""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import jax
import loky
import psutil

_PARENT_POLL_SECONDS = 0.2


def _prepare_worker(parent: int, platforms: str | None) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    jax.config.update("jax_platforms", platforms)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """End this worker and what it has started once `parent` is gone: a killed one cannot."""
    first_parent = os.getppid()
    while os.getppid() == first_parent and psutil.pid_exists(parent):
        time.sleep(_PARENT_POLL_SECONDS)
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            child.kill()
    os._exit(1)


class Pool(Executor):
    """Up to `count` processes, each started by the first task that needs it.

    A task that outlasts the `timeout` has its process killed, and gives `None`.
    """

    def __init__(self, count: int, timeout: float | None) -> None:
        self._threads, self._timeout = ThreadPoolExecutor(count), timeout
        self._executors: dict[int, Any] = {}  # by the thread that waits for each
        self._busy: set[int] = set()
        self._starting: set[int] = set()
        self._lock, self._is_open = threading.Lock(), True

    @property
    def is_starting(self) -> bool:
        """Whether a process is still importing its modules, and so has not hung."""
        return bool(self._starting)

    def submit(self, task: Callable[..., Any], /) -> Future[Any]:  # type: ignore[override]
        return self._threads.submit(self._run, task)

    def _run(self, task: Callable[[], Any]) -> Any:
        thread = threading.get_ident()
        with self._lock:
            if not self._is_open:
                raise RuntimeError("the pool has been shut down")
            if is_new := thread not in self._executors:
                settings = os.getpid(), jax.config.jax_platforms  # type: ignore[attr-defined]
                self._executors[thread] = loky.ProcessPoolExecutor(
                    1, initializer=_prepare_worker, initargs=settings
                )
            executor = self._executors[thread]
            self._busy.add(thread)
        try:
            # Starting does not count against the timeout. Loky also restarts a bloated worker.
            if is_new or self._timeout is not None:
                self._starting.add(thread)
                executor.submit(os.getpid).result()
                self._starting.discard(thread)
            return executor.submit(task).result(self._timeout)
        except TimeoutError:
            with self._lock:
                self._executors.pop(thread, None)
            executor.shutdown(kill_workers=True)
            return None
        except loky.process_executor.TerminatedWorkerError as error:
            raise RuntimeError(
                "on_host: a worker process crashed in the function, as by a segmentation fault or "
                "an exit, or was killed for lack of memory"
            ) from error
        finally:
            self._busy.discard(thread)
            self._starting.discard(thread)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the processes. An idle one flushes its output, and a busy one is killed."""
        with self._lock:
            self._is_open, executors, busy = False, dict(self._executors), set(self._busy)
        self._threads.shutdown(wait=False, cancel_futures=True)
        endings = [
            threading.Thread(target=executor.shutdown, kwargs={"kill_workers": thread in busy})
            for thread, executor in executors.items()
        ]
        for ending in endings:
            ending.start()
        for ending in endings:
            ending.join()
