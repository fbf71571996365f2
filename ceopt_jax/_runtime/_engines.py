"""The two ways in which an eager call carries its search forward, a slice at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base._types import EitherArray
from .._local._run import Request
from .._search import _steps, loop
from .._search._log import Search
from ._evaluator import Evaluator
from ._stepping import Answer, Walker
from ._traced_evaluator import TracedEvaluator


class Slice(NamedTuple):
    steps: int  # iterations, and steps of local searches
    running: int  # starts
    hands_over: bool = False  # to the fused loop


class Stepped:
    """Python walks the rounds, and calls the user's functions between the compiled steps.

    A search that `is_followed` by a callback shows it no step that was masked.
    """

    def __init__(self, evaluator: Evaluator, search: Search, is_followed: bool) -> None:
        self._evaluator, plan = evaluator, evaluator.plan
        self.seconds_per_step: dict[int, float] = {}
        self._skips = evaluator.is_watched or is_followed or not plan.is_dense
        with evaluator.computing():
            self._walker = Walker(plan, self._skips, consumes=True, last_place=evaluator.fused_from)
            self._walker.keep_on_device()
            self._pending = self._walker.begin(search)

    @property
    def _seen(self) -> np.ndarray:
        assert self._pending.seen is not None
        return self._pending.seen

    @property
    def nit(self) -> int:
        """The most iterations that a start has made."""
        return int(self._seen[:, -1].max())

    def advance(self, steps: int, must_return: Callable[[], bool]) -> Slice:
        """Take one step or more, up to `steps`. An exception loses only the step that it ends."""
        taken = 0
        while self._pending.question is not None and taken < steps:
            if taken and must_return():
                break
            self._step()
            taken += 1
        running = int(np.count_nonzero(self._seen[:, :-1].any(axis=1)))
        return Slice(taken, running, hands_over=running > 0 and self._pending.question is None)

    def _step(self) -> None:
        """Answer the pending question, and walk on to the next."""
        evaluator, walker, pending = self._evaluator, self._walker, self._pending
        question, nit = pending.question, self._seen[:, -1]
        assert question is not None
        answer: Answer
        table: EitherArray
        is_new: EitherArray
        if isinstance(question, Request):
            answer = evaluator.linearise(question)
            table, is_new, nit = answer.table, question.is_running, nit + walker.plan.is_local
        else:
            kind = walker.kinds.index(walker.step_at(pending.place))
            is_wanted, nit = (self._seen[:, kind] > 0) | (not self._skips), nit + 1
            answer = table = evaluator.evaluate(question.points, pending.keys, is_wanted)
            is_new = is_wanted
        if evaluator.recorder is not None:
            evaluator.recorder.add(question.points, table, np.asarray(is_new), nit)
        with evaluator.computing():
            self._pending = walker.tell(pending, answer)

    def search(self) -> Search:
        with self._evaluator.computing():
            return self._pending.search()


class Fused:
    """The search and the user's functions run together in one compiled loop, in whole rounds."""

    def __init__(self, evaluator: Evaluator, search: Search) -> None:
        assert isinstance(evaluator, TracedEvaluator)
        self._evaluator, self._plan = evaluator, evaluator.plan
        self._search = evaluator.placement.distribute(search)
        self._length = len(list(_steps.written_out(loop.search_round(self._plan))))
        self.seconds_per_step = evaluator.program.seconds_per_step

    def advance(self, steps: int, must_return: Callable[[], bool]) -> Slice:
        rounds = max(steps // self._length, 1)
        self._search, is_running = self._evaluator.program.advance(
            self._plan, self._evaluator.data, self._search, np.int32(rounds)
        )
        return Slice(rounds * self._length, int(np.count_nonzero(np.asarray(is_running))))

    def search(self) -> Search:
        return self._search


Engine = Stepped | Fused
