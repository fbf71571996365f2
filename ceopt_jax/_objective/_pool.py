"""Worker processes of our own. Unlike an executor's, one that hangs can be replaced."""

import contextlib
import math
import multiprocessing
import multiprocessing.util
import os
import pickle
import signal
import threading
import time
from collections import deque
from collections.abc import Callable
from multiprocessing.connection import wait
from typing import Any

from . import _transport
from ._deadline import POLL_SECONDS, Patience
from ._guarded import Failed

_EXIT_SECONDS = 2.0  # for an idle worker to flush its output and end


def _kill_group(pid: int) -> None:
    """If the worker leads one, this also ends the programs that its function has started."""
    with contextlib.suppress(AttributeError, OSError):
        os.killpg(pid, signal.SIGKILL)


def _end_with_parent() -> None:
    """A parent that is killed cannot close its pool."""
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        _kill_group(os.getpid())
        os._exit(1)


def _serve(pipe: Any, job: bytes, leads_group: bool) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    if leads_group and hasattr(os, "setsid"):
        os.setsid()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    fun, args = pickle.loads(job)
    with contextlib.suppress(EOFError, ConnectionError):
        pipe.send_bytes(b"")
        while calls := pickle.loads(pipe.recv_bytes()):
            for call in calls:
                try:
                    answer = _transport.pickled(fun(*call, *args))
                except BaseException as error:
                    answer = _transport.pickled(_transport.Raised(error))
                pipe.send_bytes(answer)


class _Worker:
    def __init__(self, job: bytes, leads_group: bool) -> None:
        # Forking a process that runs JAX's threads can deadlock.
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, job, leads_group))
        self.process.start()
        theirs.close()
        self.is_ready, self.began = False, math.inf
        self.owed: deque[int] = deque()  # the positions of its calls that have yet to end

    def end(self, grace: float = 0) -> None:
        self.pipe.close()
        self.process.join(grace)
        if self.process.is_alive():
            _kill_group(self.process.pid)  # type: ignore[arg-type]
            self.process.kill()
            self.process.join()


def _end_all(workers: list[_Worker]) -> None:
    for worker in workers:
        with contextlib.suppress(OSError):
            worker.pipe.send_bytes(pickle.dumps([]))
    while workers:
        worker = workers.pop()
        worker.end(_EXIT_SECONDS if worker.is_ready and not worker.owed else 0)


class Pool:
    """Processes start with the first batch that needs them."""

    def __init__(
        self, fun: Callable[..., Any], args: tuple[Any, ...], count: int, timeout: float | None
    ) -> None:
        self._job, self._count, self._timeout = (fun, args), count, timeout or math.inf
        self._workers: list[_Worker] = []
        self._lock = threading.Lock()  # each device calls back from a thread of its own
        # At exit, this runs before multiprocessing waits for its children.
        multiprocessing.util.Finalize(self, _end_all, (self._workers,), exitpriority=0)

    def fill(
        self, answers: list[Any], calls: list[Any], chunks: list[range], patience: Patience
    ) -> None:
        waiting = deque(map(list, chunks))
        with self._lock:
            try:
                while waiting or any(worker.owed for worker in self._workers):
                    self._hand_out(waiting, calls)
                    self._collect(answers, patience)
                    self._replace_overdue(answers, waiting)
                    if waiting and not all(worker.is_ready for worker in self._workers):
                        patience.restart()  # a process that is still starting has not hung
                    patience.check()
            except BaseException:
                _end_all(self._workers)  # nobody waits for the calls that are still running
                raise

    def _hand_out(self, waiting: deque[list[int]], calls: list[Any]) -> None:
        busy = sum(bool(worker.owed) for worker in self._workers)
        if (missing := min(self._count, busy + len(waiting)) - len(self._workers)) > 0:
            job = _transport.for_workers(self._job)
            for _ in range(missing):
                self._workers.append(_Worker(job, leads_group=self._timeout < math.inf))
        for worker in self._workers:
            if waiting and worker.is_ready and not worker.owed:
                worker.owed.extend(waiting.popleft())
                message = _transport.for_workers([calls[position] for position in worker.owed])
                with contextlib.suppress(ConnectionError):  # which `_collect` will report
                    worker.pipe.send_bytes(message)
                worker.began = time.monotonic()

    def _collect(self, answers: list[Any], patience: Patience) -> None:
        ready = wait([worker.pipe for worker in self._workers], POLL_SECONDS)
        for worker in self._workers:
            if worker.pipe not in ready and worker.process.is_alive():
                continue
            try:
                message = worker.pipe.recv_bytes() if worker.pipe.poll() else None
            except (EOFError, OSError):
                message = None
            if message is None:
                raise RuntimeError(
                    "on_host: a worker process died. A script must call minimize under "
                    '`if __name__ == "__main__":`, and a notebook needs cloudpickle installed'
                )
            if worker.is_ready:
                answers[worker.owed[0]] = _transport.opened(pickle.loads(message))
                worker.owed.popleft()
                patience.note_answer()
            else:
                patience.restart()
            worker.is_ready, worker.began = True, time.monotonic()

    def _replace_overdue(self, answers: list[Any], waiting: deque[list[int]]) -> None:
        for worker in list(self._workers):
            is_overdue = worker.owed and time.monotonic() > worker.began + self._timeout
            if is_overdue and not worker.pipe.poll():
                answers[worker.owed.popleft()] = Failed
                waiting.extendleft([list(worker.owed)] if worker.owed else [])
                self._workers.remove(worker)
                worker.end()

    def close(self) -> None:
        with self._lock:
            _end_all(self._workers)
