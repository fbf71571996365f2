"""The two ways in which an eager call carries its search forward, a slice at a time."""

import numpy as np

from .._search._loop import Search
from .._search._plan import Plan
from ._stepping import Stepper
from ._tasks import CompiledTask, Task

_LONGEST_STRIDE = 16


class Stepped:
    def __init__(self, task: Task, plan: Plan, search: Search, nit: int) -> None:
        self._task, self.nit = task, nit
        self.seconds_per_iteration: dict[int, float] = {}
        with task.computing():
            self._stepper = Stepper(plan, consumes=True)
            self._stepper.keep_on_device()
            self._pending = self._stepper.ask(search)

    def advance(self, until: int) -> int:
        """Returns how many starts are still running. An exception loses only its own iteration."""
        task, stepper = self._task, self._stepper
        # Steps past the end change nothing, so a quick objective need not wait to hear of it.
        stride = 1 if task.has_effects else min(max((until - self.nit) // 16, 1), _LONGEST_STRIDE)
        while (running := self._running()) and self.nit < until:
            for _ in range(min(stride, until - self.nit)):
                table = task.evaluate(self._pending)
                with task.computing():
                    self._pending = stepper.tell(self._pending, table)
                self.nit += 1
        return running

    def _running(self) -> int:
        return int(np.count_nonzero(np.asarray(self._pending.is_running)))

    def search(self) -> Search:
        return self._pending.search()


class Fused:
    def __init__(self, task: CompiledTask, plan: Plan, search: Search, nit: int) -> None:
        self._task, self._plan, self._search, self.nit = task, plan, search, nit
        # A host function's cost may change from one call to the next.
        self.seconds_per_iteration = {} if task.hosts else task.program.seconds_per_iteration

    def advance(self, until: int) -> int:
        """Returns how many starts are still running."""
        task = self._task
        search, is_running = task.program.advance(
            self._plan, task.data, self._search, np.int32(until)
        )
        if not task.hosts:
            self._search = search  # the old one has been donated
        running = int(np.count_nonzero(np.asarray(is_running)))
        # A slice in which a host function failed holds made-up values. The one before is sound.
        task.raise_host_error()
        self._search, self.nit = search, until
        return running

    def search(self) -> Search:
        return self._search


def engine_for(task: Task, plan: Plan, search: Search, nit: int) -> Stepped | Fused:
    if isinstance(task, CompiledTask) and nit >= task.fused_from:
        return Fused(task, plan, search, nit)
    return Stepped(task, plan, search, nit)
