"""The default executor: loky's worker processes, of which one that hangs can be replaced.

Loky needs no `__main__` guard, and takes a notebook's functions. But it can only end all the
workers of an executor together, so each worker here has an executor to itself.
"""

import contextlib
import math
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import jax
import loky
import psutil

from ..._base._types import UserFunction

_PARENT_POLL_SECONDS = 0.2
_SECONDS_TO_EXIT = 5  # for an idle worker, which a thread that the function left behind may hold


def _prepare_worker(parent: int, platforms: str | None) -> None:
    # Ctrl-C is for the parent to handle. Were it ignored, programs started here would inherit that.
    signal.signal(signal.SIGINT, lambda *_: None)
    # Loky takes a model that is loaded after the first task for a leak, and has no option for that.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = math.inf
    jax.config.update("jax_platforms", platforms)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """End this worker and what it has started once `parent` is gone: a killed one cannot."""
    first_parent = os.getppid()
    while os.getppid() == first_parent and psutil.pid_exists(parent):
        time.sleep(_PARENT_POLL_SECONDS)
    _kill(os.getpid())


def _kill(worker: int) -> None:
    """End a worker, and the programs that it has started."""
    with contextlib.suppress(psutil.Error):
        for process in (*psutil.Process(worker).children(recursive=True), psutil.Process(worker)):
            with contextlib.suppress(psutil.Error):
                process.kill()


class Pool(Executor):
    """Up to `count` processes, each started by the first task that needs it.

    A task that outlasts the `timeout` has its process killed, and gives `None`. Each process first
    runs the task `prepare`, which is not timed.
    """

    def __init__(self, count: int, timeout: float | None, prepare: Callable[[], object]) -> None:
        self._threads, self._timeout, self._prepare = ThreadPoolExecutor(count), timeout, prepare
        self._process_ids: dict[int, int] = {}
        self._executors: dict[
            int, loky.ProcessPoolExecutor
        ] = {}  # by the thread that waits for each
        self._busy: set[int] = set()
        self._starting: set[int] = set()
        self._lock, self._is_open = threading.Lock(), True

    @property
    def is_starting(self) -> bool:
        """Whether a process is still importing its modules, and so has not hung."""
        return bool(self._starting)

    def submit(self, task: UserFunction, /) -> Future[object]:  # type: ignore[override]
        return self._threads.submit(self._run, task)

    def _run(self, task: Callable[[], object]) -> object:
        """Run a task in this thread's process, which is started first if there is none."""
        thread = threading.get_ident()
        with self._lock:
            if not self._is_open:
                raise RuntimeError("the pool has been shut down")
            if is_new := thread not in self._executors:
                settings = os.getpid(), jax.config.jax_platforms  # type: ignore[attr-defined]
                # Otherwise each worker that touches JAX would reserve most of a GPU's memory.
                name = "XLA_PYTHON_CLIENT_PREALLOCATE"
                self._executors[thread] = loky.ProcessPoolExecutor(
                    1,
                    initializer=_prepare_worker,
                    initargs=settings,
                    env={name: os.getenv(name, "false")},
                )
            executor = self._executors[thread]
            self._busy.add(thread)
        try:
            if is_new:
                self._starting.add(thread)
                self._process_ids[thread] = executor.submit(os.getpid).result()
                executor.submit(self._prepare).result()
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
        endings = {
            thread: threading.Thread(target=one.shutdown, kwargs={"kill_workers": thread in busy})
            for thread, one in executors.items()
        }
        for ending in endings.values():
            ending.start()
        deadline = time.monotonic() + _SECONDS_TO_EXIT
        for thread, ending in endings.items():
            ending.join(max(deadline - time.monotonic(), 0))
            if ending.is_alive() and thread in self._process_ids:
                _kill(self._process_ids[thread])
            ending.join()
