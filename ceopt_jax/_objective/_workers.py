"""Who evaluates one function: this process, processes of our own, or the user's executor."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from . import _executor
from ._deadline import Patience
from ._pool import Pool
from ._transport import Unanswered

_CHUNKS_PER_WORKER = 4


def count_of(workers: int | Executor) -> int:
    return _executor.count_of(workers) if isinstance(workers, Executor) else workers


class Workers:
    """With one worker and no timeout, the calls stay in this process."""

    def __init__(
        self,
        fun: Callable[..., Any],
        workers: int | Executor,
        timeout: float | None,
        args: tuple[Any, ...] = (),
        is_noisy: bool = False,
    ) -> None:
        self._fun, self._count, self._args, self._timeout = fun, count_of(workers), args, timeout
        self.patience = Patience(is_noisy)
        self._others: Pool | _executor.Borrowed | None = None
        if isinstance(workers, Executor):
            self._others = _executor.Borrowed(fun, args, workers, timeout)
        elif workers > 1 or timeout is not None:
            self._others = Pool(fun, args, workers, timeout)

    def one(self, call: tuple[Any, ...]) -> Any:
        """A lone call starts no process, unless it may have to be given up."""
        is_unwatched = self._timeout is None and self.patience.deadline == math.inf
        if is_unwatched and isinstance(self._others, Pool):
            return self._fun(*call, *self._args)
        return self.map([call])[0]

    def map(self, calls: list[tuple[Any, ...]]) -> list[Any]:
        answers = [Unanswered] * len(calls)
        self.fill(answers, calls)
        return answers

    def fill(self, answers: list[Any], calls: list[tuple[Any, ...]]) -> None:
        """Write each answer in its place as it comes, so that an exception loses none."""
        if self._others is None:
            for position, call in enumerate(calls):
                answers[position] = self._fun(*call, *self._args)
            return
        size = max(1, len(calls) // (_CHUNKS_PER_WORKER * max(self._count, 4)))
        chunks = [range(len(calls))[i : i + size] for i in range(0, len(calls), size)]
        self.patience.restart()
        self._others.fill(answers, calls, chunks, self.patience)

    def close(self) -> None:
        if self._others is not None:
            self._others.close()
