"""Calls on an executor of the user's."""

import pickle
import queue
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field
from typing import Any

from . import _transport
from ._deadline import POLL_SECONDS, Patience
from ._guarded import Failed
from ._transport import Raised


def count_of(executor: Executor) -> int:
    """Executors have no common way to say how many calls they run at once."""
    if hasattr(client := getattr(executor, "_client", None), "nthreads"):  # Dask's
        return max(sum(client.nthreads().values()), 1)  # type: ignore[union-attr]
    counts = (
        getattr(executor, name, None) for name in ("num_workers", "max_workers", "_max_workers")
    )
    return next((count for count in counts if isinstance(count, int) and count > 0), 1)


def _unpickled(kind: type, fields: bytes) -> Any:
    return kind(*pickle.loads(fields))


@dataclass(eq=False)
class _Reply:
    """An executor's own pickling may take no lambda, and no class from the user's script."""

    answers: list[Any]

    def __reduce__(self) -> Any:
        return _unpickled, (_Reply, _transport.pickled((self.answers,)))


@dataclass(eq=False)
class _Sent:
    """A chunk that has left its process. It is opened when it runs, where errors are reported."""

    chunk: bytes

    def __call__(self) -> _Reply:
        return _unpickled(_Chunk, self.chunk)()


class _Chunk:
    """Some calls. As one object, it is nothing that a scheduler looks into."""

    def __init__(
        self, fun: Callable[..., Any], args: Any, calls: list[Any], timeout: float | None, *_: Any
    ) -> None:
        self._fields = fun, args, calls, timeout
        self._name = uuid.uuid4()  # Dask answers a task that it has seen before from memory

    def __reduce__(self) -> Any:
        return _Sent, (_transport.for_workers((*self._fields, self._name)),)

    def __call__(self) -> _Reply:
        fun, args, calls, timeout = self._fields
        answers: list[Any] = []
        for call in calls:
            answers.append(_within(timeout, fun, (*call, *args)))
            if isinstance(answers[-1], Raised):
                break
        return _Reply(answers)


def _within(timeout: float | None, fun: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """The workers are not ours to end, so a call that hangs is left behind in a thread."""
    answer: list[Any] = [Failed]

    def run() -> None:
        try:
            answer[0] = fun(*arguments)
        except BaseException as error:
            answer[0] = Raised(error)

    if timeout is None:
        run()
    else:
        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        thread.join(timeout)
    return answer[0]


@dataclass(frozen=True)
class Borrowed:
    """An executor, which stays the user's to close."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    executor: Executor = field(repr=False)
    timeout: float | None

    def fill(
        self, answers: list[Any], calls: list[Any], chunks: list[range], patience: Patience
    ) -> None:
        ended: queue.SimpleQueue[Future[_Reply]] = queue.SimpleQueue()
        running: dict[Future[_Reply], range] = {}
        try:
            for chunk in chunks:
                own = [calls[position] for position in chunk]
                future = self.executor.submit(_Chunk(self.fun, self.args, own, self.timeout))
                running[future] = chunk
                future.add_done_callback(ended.put)
            while running:
                try:
                    future = ended.get(timeout=POLL_SECONDS)
                except queue.Empty:
                    patience.check()
                    continue
                reply = future.result()
                for position, answer in zip(running.pop(future), reply.answers, strict=False):
                    answers[position] = _transport.opened(answer)
                patience.note_answer()
        finally:
            for future in running:
                future.cancel()

    def close(self) -> None:
        pass
