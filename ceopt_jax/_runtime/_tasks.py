"""The user's functions as an eager call needs them: the protocol, and those that compile."""

import contextlib
import dataclasses
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any, Protocol

import jax
import numpy as np

from .._answer import _trials
from .._answer._outcome import Outcome
from .._answer._result import Answer, Result
from .._objective._host import HostFunction
from .._objective._memory import Memory
from .._objective._problem import Data
from .._search._log import Log
from .._search._loop import Search
from .._search._plan import Plan
from ._descending import Descending
from ._devices import Placement
from ._frame import Form
from ._program import Program
from ._rows import in_chunks
from ._stepping import Pending

# By then the steps have cost about a third of what compiling the fused loop does.
_STEPPED_ITERATIONS = 4096
_LONG_CALL = 2**21  # random draws


class Task(Protocol):
    placement: Placement
    form: Form
    hosts: tuple[HostFunction, ...]
    has_effects: bool  # so an evaluation can be seen, and none may be made in vain
    is_fragile: bool  # its functions may raise, and the search from before must outlast that
    memory: Memory | None
    fused_from: int  # the iteration at which the fused loop takes over

    def supervised(self) -> AbstractContextManager[Any]:
        """Encloses the whole call."""

    def computing(self) -> AbstractContextManager[Any]:
        """Encloses the search's own programs, and none of the user's code."""

    def evaluate(self, pending: Pending) -> Any:
        """The table of values that `Stepper.tell` takes."""

    def linearise(self, descending: Descending) -> Any:
        """The table that `Descents.tell` takes."""

    def measure(self, points: np.ndarray) -> np.ndarray:
        """The objective and the constraints for each row, outside the search."""

    def settle(self, plan: Plan, search: Search, outcomes: Outcome) -> tuple[Outcome, Log]: ...

    def complete(self, answer: Answer) -> Result:
        """The result with its aux and its trials."""

    def seconds_per_point(self) -> float | None:
        """If the task knows that by now."""


class CompiledTask:
    """Functions that JAX traces. `home` holds the devices on which the user has put the data."""

    def __init__(self, program: Program, data: Data, plan: Plan, home: list[Any]) -> None:
        problem, self.placement = program.problem, program.placement
        self.program, self.hosts, self.has_effects = program, problem.hosts, problem.has_effects
        self._plan, self.is_fragile = plan, bool(problem.hosts)
        self.memory: Memory | None = None
        self._aux: tuple[Any, Any] = None, None  # a point, and its aux
        self.form = Form(problem.ineq, problem.eq, problem.sign)
        self._device = home[0] if len(home) == 1 and self.placement.mesh is None else None
        work = plan.num_starts * plan.draws * int(plan.rules.last_iteration)
        is_heavy = (not plan.is_small and not plan.guide) or (
            plan.has_given_limit and work >= _LONG_CALL
        )
        is_spread = self.placement.mesh is not None or len(home) > 1
        # The call alone decides this, so that its result depends on neither clock nor cache.
        self.fused_from = 0 if is_heavy or is_spread or self.hosts else _STEPPED_ITERATIONS
        with jax.default_device(self._device) if self._device else contextlib.nullcontext():
            self.data = data.uploaded(self.placement.mesh)

    @contextlib.contextmanager
    def supervised(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if self._device is not None:
                stack.enter_context(jax.default_device(self._device))
            for host in self.hosts:
                stack.enter_context(host.supervised())
            yield

    def computing(self) -> AbstractContextManager[Any]:
        return contextlib.nullcontext()

    def raise_host_error(self) -> None:
        for host in self.hosts:
            host.raise_error()

    def evaluate(self, pending: Pending) -> Any:
        return self.program.evaluate(self.data, pending.points, pending.keys)

    def linearise(self, descending: Descending) -> Any:
        return self.program.linearise(self.data, descending.points, descending.is_going)

    def measure(self, points: np.ndarray) -> np.ndarray:
        keys = np.zeros((len(points), 2), np.uint32)
        table = in_chunks(self.program, self.data, points, keys, len(points))
        self.raise_host_error()
        return table[:, : 1 + self._plan.lagrangian.size]

    def complete(self, answer: Answer) -> Result:
        problem, aux, trials = self.program.problem, None, None
        if problem.aux.size:
            # It costs an evaluation, and the progress bar asks again and again.
            if not np.array_equal(answer.point, self._aux[0]):
                self._aux = (
                    answer.point,
                    self.program.aux_at(self.data, answer.point, self._plan.key),
                )
            aux = self._aux[1]
        if answer.trials is not None:
            rows = _trials.in_order(answer.trials)
            trials = _trials.of(self._plan, rows, problem.sign, problem.aux.read)
        return dataclasses.replace(answer.result, aux=aux, trials=trials)

    def seconds_per_point(self) -> float | None:
        return None

    def settle(self, plan: Plan, search: Search, outcomes: Outcome) -> tuple[Outcome, Log]:
        settled = jax.block_until_ready(self.program.settle(plan, self.data, search, outcomes))
        self.raise_host_error()
        return settled
