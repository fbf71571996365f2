"""The two ways in which an eager call carries its search forward, a slice at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._search._plan import DESCENDING, ENDED
from .._search._state import Search
from . import _finalise
from ._evaluator import Evaluator
from ._stepping import WAITING, PendingRuns, Stepper
from ._traced_evaluator import TracedEvaluator

_LONGEST_STRIDE = 16


class Slice(NamedTuple):
    steps: int  # iterations, and steps of local searches
    running: int  # starts
    hands_over: bool = False  # to the fused loop


class Stepped:
    """Python alternates between the compiled steps of the search and the user's functions."""

    def __init__(self, evaluator: Evaluator, search: Search) -> None:
        self._evaluator, self._plan = evaluator, evaluator.plan
        self.seconds_per_step: dict[int, float] = {}
        self._runs: PendingRuns | None = None
        with evaluator.computing():
            self._stepper = Stepper(self._plan, consumes=True, last_step=evaluator.fused_from)
            self._stepper.keep_on_device()
            self._pending = self._stepper.ask(search)
        self._unfinished = search.descent  # which a checkpoint was saved in the middle of

    @property
    def nit(self) -> int:
        """The most iterations that a start has made."""
        return int(np.asarray(self._pending.counters)[1].max())

    def advance(self, steps: int, must_return: Callable[[], bool]) -> Slice:
        """Take one step or more, up to `steps`. An exception loses only the step that it ends."""
        taken = 0
        while True:
            stages, nit, batches_left = np.asarray(self._pending.counters)
            is_descending = stages == DESCENDING
            has_batch = (stages != ENDED) & (stages != WAITING) & ~is_descending
            running = int(np.count_nonzero(stages != ENDED))
            if not (is_descending.any() or has_batch.any()):
                return Slice(taken, running, hands_over=running > 0)
            if taken >= steps or (taken and must_return()):
                return Slice(taken, running)
            # Starts wait for each other, so that their local searches share the steps.
            if has_batch.any():
                stride = 1 if self._evaluator.is_watched else max((steps - taken) // 16, 1)
                stride = min(stride, _LONGEST_STRIDE, int(batches_left[has_batch].max()))
                taken += self._sample(has_batch, nit, stride)
            else:
                taken += self._descend(nit)

    def _sample(self, has_batch: np.ndarray, nit: np.ndarray, stride: int) -> int:
        """Evaluate `stride` batches. Those past the end change nothing, so none is waited for."""
        evaluator = self._evaluator
        for _ in range(stride):
            table = evaluator.evaluate(self._pending.points, self._pending.keys, has_batch)
            if evaluator.recorder is not None:
                evaluator.recorder.add(self._pending.points, table, has_batch, nit + 1)
            with evaluator.computing():
                self._pending = self._stepper.tell(self._pending, table)
        return stride

    def _descend(self, nit: np.ndarray) -> int:
        """One step of the local searches, or the end of their generation."""
        evaluator = self._evaluator
        if self._runs is None:
            with evaluator.computing():
                self._runs = self._stepper.begin_runs(self._pending, self._unfinished)
            self._unfinished = None
        requests = self._runs.requests
        if not (is_running := np.asarray(requests.is_running)).any():
            with evaluator.computing():
                self._pending, self._runs = self._stepper.finish(self._pending, self._runs), None
            return 0
        replies = evaluator.linearise(requests)
        if evaluator.recorder is not None:
            if self._plan.is_local:  # whose steps are its iterations
                nit = nit + self._runs.descent().steps + 1
            evaluator.recorder.add(requests.points, replies.table, is_running, nit)
        with evaluator.computing():
            self._pending, self._runs = self._stepper.tell_runs(self._pending, self._runs, replies)
        return 1

    def search(self) -> Search:
        descent = self._unfinished if self._runs is None else self._runs.descent()
        with self._evaluator.computing():
            return _finalise.with_descent(
                self._plan, self._pending.search()._replace(descent=descent)
            )


class Fused:
    """The search and the user's functions run together, in one compiled loop."""

    def __init__(self, evaluator: Evaluator, search: Search) -> None:
        assert isinstance(evaluator, TracedEvaluator)
        self._evaluator, self._plan = evaluator, evaluator.plan
        self._search = evaluator.placement.distribute(search)
        self.seconds_per_step = evaluator.program.seconds_per_step

    def advance(self, steps: int, must_return: Callable[[], bool]) -> Slice:
        self._search, is_running = self._evaluator.program.advance(
            self._plan, self._evaluator.data, self._search, np.int32(steps)
        )
        return Slice(steps, int(np.count_nonzero(np.asarray(is_running))))

    def search(self) -> Search:
        return self._search


Engine = Stepped | Fused
