"""The two ways in which an eager call carries its search forward, a slice at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._search._loop import Search
from .._search._plan import Plan
from .._search._state import ENDED, PAUSED, SAMPLING
from .._strategy._protocol import ROUND, next_review
from . import _finalise
from ._stepping import LocalPending, Stepper
from ._tasks import CompiledTask, Task

_LONGEST_STRIDE = 4 * ROUND


class Slice(NamedTuple):
    steps: int  # iterations, and steps of local searches
    running: int  # starts
    hands_over: bool = False  # to the fused loop


class Stepped:
    def __init__(self, task: Task, plan: Plan, search: Search) -> None:
        self._task, self._plan = task, plan
        self.seconds_per_step: dict[int, float] = {}
        self._local: LocalPending | None = None
        with task.computing():
            self._stepper = Stepper(plan, consumes=True, last_step=task.fused_from)
            self._stepper.keep_on_device()
            self._pending = self._stepper.ask(search)
            if (kept := search.refinement) is not None and kept.is_open.any() and self._is_paused():
                self._local = self._stepper.begin_local(self._pending, kept)

    def _is_paused(self) -> bool:
        return bool((np.asarray(self._pending.counters)[0] == PAUSED).any())

    def advance(self, steps: int, must_return: Callable[[], bool]) -> Slice:
        """At least one step. An exception loses only its own."""
        taken = 0
        while True:
            phases, nit = np.asarray(self._pending.counters)
            is_paused, is_sampling = phases == PAUSED, phases == SAMPLING
            running = int(np.count_nonzero(phases != ENDED))
            if not (is_paused.any() or is_sampling.any()):
                return Slice(taken, running, hands_over=running > 0)
            if taken >= steps or (taken and must_return()):
                return Slice(taken, running)
            if is_paused.any():
                taken += self._refine(nit)
            else:
                taken += self._sample(is_sampling, nit, steps - taken)

    def _sample(self, is_sampling: np.ndarray, nit: np.ndarray, left: int) -> int:
        task = self._task
        # Steps past the end change nothing, so a quick objective need not wait to hear of it.
        is_single = task.is_watched or self._plan.strategy.always_pauses
        stride = 1 if is_single else min(max(left // 16, 1), _LONGEST_STRIDE)
        if self._plan.local is not None:
            stride = min(stride, int((next_review(nit) - nit)[is_sampling].min()))
        for _ in range(stride):
            table = task.evaluate(self._pending.points, self._pending.keys, is_sampling)
            if task.recorder is not None:
                task.recorder.add(self._pending.points, table, is_sampling, nit + 1)
            with task.computing():
                self._pending = self._stepper.tell(self._pending, table)
        return stride

    def _refine(self, nit: np.ndarray) -> int:
        task = self._task
        with task.computing():
            local = self._local = self._local or self._stepper.begin_local(self._pending)
        if not (is_running := np.asarray(local.is_running)).any():
            with task.computing():
                self._pending, self._local = self._stepper.resume(self._pending, local), None
            return 0
        table = task.linearise(local)
        if task.recorder is not None:
            task.recorder.add(local.points, table, is_running, nit)
        with task.computing():
            self._local = self._stepper.tell_local(local, table)
        return 1

    def search(self) -> Search:
        search = self._pending.search()
        if self._local is not None:
            return search._replace(refinement=jax.device_get(self._local.carry).unpack()[0])
        with self._task.computing():
            return _finalise.with_refinement(self._plan, search)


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
