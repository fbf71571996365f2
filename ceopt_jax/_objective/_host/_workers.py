"""Who makes the calls of one host function: this process, our pool, or the user's executor."""

import math
import queue
import threading
from concurrent.futures import Executor, Future
from typing import TYPE_CHECKING

from ..._base._types import Arguments, PyTree, UserFunction
from . import _chunks, _transport
from ._chunks import BoundFunction, Chunk, ChunkAnswers
from ._deadline import POLL_SECONDS, Patience
from ._guarded import TimedOut
from ._transport import Unanswered

_CHUNKS_PER_WORKER = 4
if TYPE_CHECKING:
    from ._pool import Pool


def count_of(workers: int | Executor) -> int:
    """Say how many calls run at once. Executors have no common way to say that."""
    if not isinstance(workers, Executor):
        return workers
    if hasattr(client := getattr(workers, "_client", None), "nthreads"):  # Dask's
        return max(sum(client.nthreads().values()), 1)  # type: ignore[union-attr]
    names = ("num_workers", "max_workers", "_max_workers")
    counts = (getattr(workers, name, None) for name in names)
    return next((count for count in counts if isinstance(count, int) and count > 0), 1)


class Workers:
    """Calls `fun(*call, *args)`. With one worker and no timeout, that stays in this process."""

    def __init__(
        self,
        fun: UserFunction,
        workers: int | Executor,
        timeout: float | None,
        args: Arguments = (),
        is_noisy: bool = False,
    ) -> None:
        self._fun, self._args, self._count, self._timeout = fun, args, count_of(workers), timeout
        self.patience = Patience(is_noisy)
        self._borrowed = workers if isinstance(workers, Executor) else None  # the user closes it
        self._pool: Pool | None = None
        self._lock = threading.RLock()  # each device calls back from a different thread
        self._renew_function()

    def _renew_function(self) -> None:
        self._function, self._copies_to_send = BoundFunction(self._fun, self._args), self._count

    def one(self, call: Arguments) -> PyTree:
        """Answer a lone call, without starting a process unless it may have to be given up."""
        is_unwatched = self._timeout is None and self.patience.deadline == math.inf
        if is_unwatched and self._borrowed is None:
            return self._fun(*call, *self._args)
        answers = [Unanswered]
        self.fill(answers, [call])
        return answers[0]

    def map(self, calls: list[Arguments]) -> list[PyTree]:
        """Return the answers for a compiled program, between whose runs the function may change."""
        answers = [Unanswered] * len(calls)
        if self._borrowed is not None:
            self._renew_function()
        self.fill(answers, calls)
        return answers

    def fill(self, answers: list[PyTree], calls: list[Arguments]) -> None:
        """Write each answer in its place as it comes, so that an exception loses none."""
        if self._borrowed is None and self._count == 1 and self._timeout is None:
            for position, call in enumerate(calls):
                answers[position] = self._fun(*call, *self._args)
            return
        with self._lock:
            try:
                self._fill_by(self._borrowed or self._started_pool(), answers, calls)
            except BaseException:
                self.close()  # nobody waits for the calls that are still running
                raise

    def _started_pool(self) -> Executor:
        from ._pool import Pool  # which most programs need not take the time to import

        if self._pool is None:
            _ = self._function.pickled  # so that it fails here if at all, with the remedy
            loading = Chunk(self._function, [], None, _chunks.current_settings(), True)
            self._pool, self._copies_to_send = Pool(self._count, self._timeout, loading), 0
        return self._pool

    def _fill_by(self, executor: Executor, answers: list[PyTree], calls: list[Arguments]) -> None:
        """Submit the calls to an executor in chunks, and write in their answers."""
        ended: queue.SimpleQueue[Future[ChunkAnswers]] = queue.SimpleQueue()
        running: dict[Future[ChunkAnswers], range] = {}
        settings, is_ours = _chunks.current_settings(), executor is self._pool

        def submit(positions: range, carries_function: bool) -> None:
            part, timeout = [calls[i] for i in positions], None if is_ours else self._timeout
            future = executor.submit(
                Chunk(self._function, part, timeout, settings, carries_function)
            )
            running[future] = positions
            future.add_done_callback(ended.put)

        size = max(1, len(calls) // (_CHUNKS_PER_WORKER * max(self._count, 4)))
        size = 1 if is_ours and self._timeout else size  # since the pool times whole chunks
        self.patience.restart()
        try:
            for first in range(0, len(calls), size):
                submit(range(len(calls))[first : first + size], self._copies_to_send > 0)
                self._copies_to_send -= 1
            while running:
                future = self._next_of(ended)
                positions, found = running.pop(future), future.result()
                if (given := [TimedOut] if found is None else found.answers) is None:
                    submit(positions, carries_function=True)
                    continue
                for position, answer in zip(positions, given, strict=False):
                    answers[position] = _transport.opened(answer)
                self.patience.note_answer()
        finally:
            for future in running:
                future.cancel()

    def _next_of(self, ended: queue.SimpleQueue[Future[ChunkAnswers]]) -> Future[ChunkAnswers]:
        """Return the next chunk to end. Raises `OutOfTime` if the search stops waiting first."""
        while True:
            try:
                return ended.get(timeout=POLL_SECONDS)
            except queue.Empty:
                if self._pool is not None and self._pool.is_starting:
                    self.patience.restart()
                self.patience.check()

    def close(self) -> None:
        """End our processes. Later calls start new ones, with the function as it is by then."""
        with self._lock:
            pool, self._pool = self._pool, None
            self._renew_function()
            if pool is not None:
                pool.shutdown()
