"""The two ways in which an eager call carries its search forward, a slice at a time."""

from typing import Any

import numpy as np

from .._search._iteration import next_review
from .._search._loop import Search
from .._search._plan import Plan
from ._descending import Descents
from ._stepping import Stepper
from ._tasks import CompiledTask, Task

_LONGEST_STRIDE = 16


def _count(flags: Any) -> int:
    return int(np.count_nonzero(np.asarray(flags)))


class Stepped:
    def __init__(self, task: Task, plan: Plan, search: Search, nit: int) -> None:
        self._task, self.nit = task, nit
        self.seconds_per_iteration: dict[int, float] = {}
        self._descents: Descents | None = None
        with task.computing():
            self._stepper = Stepper(plan, consumes=True)
            self._stepper.keep_on_device()
            self._pending = self._stepper.ask(search)

    def advance(self, until: int) -> int:
        """Returns how many starts are still running. An exception loses only its own step.

        A step of descents takes the place of an iteration, so the search may stop short of `until`.
        """
        task, left = self._task, until - self.nit
        # Steps past the end change nothing, so a quick objective need not wait to hear of it.
        stride = 1 if task.has_effects else min(max(left // 16, 1), _LONGEST_STRIDE)
        while (running := _count(self._pending.is_running)) and left > 0:
            waiting = self._pending.is_waiting
            if self._descents is not None or (waiting is not None and _count(waiting)):
                self._descend()
                left -= 1
                continue
            to_review = left if waiting is None else next_review(self.nit) - self.nit
            for _ in range(
                min(stride if waiting is None or stride == 1 else left, left, to_review)
            ):
                table = task.evaluate(self._pending)
                with task.computing():
                    self._pending = self._stepper.tell(self._pending, table)
                self.nit, left = self.nit + 1, left - 1
        return running

    def _descend(self) -> None:
        task = self._task
        if self._descents is None:
            with task.computing():
                self._descents = Descents(self._stepper, self._pending)
        if _count(self._descents.asked.is_going):
            table = task.linearise(self._descents.asked)
            with task.computing():
                self._descents.tell(table)
            return
        with task.computing():
            self._pending, self._descents = self._stepper.ask_again(self._descents.after()), None

    def search(self) -> Search:
        """From before any descents that are under way, so that a resumed search repeats them."""
        return (self._descents.before() if self._descents else self._pending).search()

    def so_far(self) -> Search:
        with self._task.computing():
            return (self._descents.after() if self._descents else self._pending).search()


class Fused:
    def __init__(self, task: CompiledTask, plan: Plan, search: Search, nit: int) -> None:
        self._task, self._plan, self._search, self.nit = task, plan, search, nit
        # A host function's cost may change from one call to the next.
        self.seconds_per_iteration = {} if task.is_fragile else task.program.seconds_per_iteration

    def advance(self, until: int) -> int:
        """Returns how many starts are still running."""
        task = self._task
        search, is_running = task.program.advance(
            self._plan, task.data, self._search, np.int32(until)
        )
        if not task.is_fragile:
            self._search = search  # the old one has been donated
        running = _count(is_running)
        # A slice in which a host function failed holds made-up values. The one before is sound.
        task.raise_host_error()
        self._search, self.nit = search, until
        return running

    def search(self) -> Search:
        return self._search

    so_far = search


def engine_for(task: Task, plan: Plan, search: Search, nit: int) -> Stepped | Fused:
    if isinstance(task, CompiledTask) and nit >= task.fused_from:
        return Fused(task, plan, search, nit)
    return Stepped(task, plan, search, nit)
