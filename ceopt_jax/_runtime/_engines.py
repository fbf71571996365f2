"""The two ways in which an eager call carries its search forward, a slice at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._search._plan import DESCENDING, ENDED, Plan
from .._search._state import Search
from . import _finalise
from ._stepping import WAITING, PendingRuns, Stepper
from ._tasks import CompiledTask, Task

_LONGEST_STRIDE = 16


class Slice(NamedTuple):
    steps: int  # iterations, and steps of local searches
    running: int  # starts
    hands_over: bool = False  # to the fused loop


class Stepped:
    def __init__(self, task: Task, plan: Plan, search: Search) -> None:
        self._task, self._plan = task, plan
        self.seconds_per_step: dict[int, float] = {}
        self._runs: PendingRuns | None = None
        with task.computing():
            self._stepper = Stepper(plan, consumes=True, last_step=task.fused_from)
            self._stepper.keep_on_device()
            self._pending = self._stepper.ask(search)
        self._unfinished = search.descent  # which a checkpoint was saved in the middle of

    def advance(self, steps: int, must_return: Callable[[], bool]) -> Slice:
        """At least one step. An exception loses only its own."""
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
                stride = 1 if self._task.is_watched else max((steps - taken) // 16, 1)
                stride = min(stride, _LONGEST_STRIDE, int(batches_left[has_batch].max()))
                taken += self._sample(has_batch, nit, stride)
            else:
                taken += self._descend(nit)

    def _sample(self, has_batch: np.ndarray, nit: np.ndarray, stride: int) -> int:
        """Steps past the end change nothing, so a quick objective need not wait to hear of it."""
        task = self._task
        for _ in range(stride):
            table = task.evaluate(self._pending.points, self._pending.keys, has_batch)
            if task.recorder is not None:
                task.recorder.add(self._pending.points, table, has_batch, nit + 1)
            with task.computing():
                self._pending = self._stepper.tell(self._pending, table)
        return stride

    def _descend(self, nit: np.ndarray) -> int:
        """One step of the local searches, or the end of their generation."""
        task = self._task
        if self._runs is None:
            with task.computing():
                self._runs = self._stepper.begin_runs(self._pending, self._unfinished)
            self._unfinished = None
        requests = self._runs.requests
        if not (is_running := np.asarray(requests.is_running)).any():
            with task.computing():
                self._pending, self._runs = self._stepper.finish(self._pending, self._runs), None
            return 0
        replies = task.linearise(requests)
        if task.recorder is not None:
            if self._plan.is_local:  # whose steps are its iterations
                nit = nit + self._runs.descent().steps + 1
            task.recorder.add(requests.points, replies.table, is_running, nit)
        with task.computing():
            self._pending, self._runs = self._stepper.tell_runs(self._pending, self._runs, replies)
        return 1

    def search(self) -> Search:
        descent = self._unfinished if self._runs is None else self._runs.descent()
        with self._task.computing():
            return _finalise.with_descent(
                self._plan, self._pending.search()._replace(descent=descent)
            )


class Fused:
    def __init__(self, task: CompiledTask, plan: Plan, search: Search) -> None:
        self._task, self._plan, self._search = task, plan, task.placement.distribute(search)
        self.seconds_per_step = task.program.seconds_per_step

    def advance(self, steps: int, must_return: Callable[[], bool]) -> Slice:
        self._search, is_running = self._task.program.advance(
            self._plan, self._task.data, self._search, np.int32(steps)
        )
        return Slice(steps, int(np.count_nonzero(np.asarray(is_running))))

    def search(self) -> Search:
        return self._search
