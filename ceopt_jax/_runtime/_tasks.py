"""The user's functions as an eager call needs them: compiled, or called from Python."""

import contextlib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any, Protocol

import jax
import numpy as np

from .._answer import _reevaluation
from .._answer._outcome import Outcome
from .._base._limits import MAX_ITERATIONS
from .._kernels import _platform
from .._objective._direct import DirectProblem, RowEvaluator
from .._objective._host import HostFunction
from .._objective._problem import Data
from .._search._plan import Plan
from .._search._state import State
from ._descending import Descending
from ._devices import Placement
from ._frame import Form
from ._program import Program
from ._stepping import Pending
from ._team import Team

# By then the steps have cost about a third of what compiling the fused loop does.
_STEPPED_ITERATIONS = 4096
_LONG_CALL = 2**21  # random draws


class Task(Protocol):
    placement: Placement
    form: Form
    hosts: tuple[HostFunction, ...]
    has_effects: bool  # so an evaluation can be seen, and none may be made in vain
    fused_from: int  # the iteration at which the fused loop takes over

    def supervised(self) -> AbstractContextManager[Any]:
        """Encloses the whole call."""

    def computing(self) -> AbstractContextManager[Any]:
        """Encloses the search's own programs, and none of the user's code."""

    def evaluate(self, pending: Pending) -> Any:
        """The table of values that `Stepper.tell` takes."""

    def linearise(self, descending: Descending) -> Any:
        """The table that `_descending.tell` takes."""

    def measure(self, points: np.ndarray) -> np.ndarray:
        """The objective and the constraints for each row, outside the search."""

    def settle(self, plan: Plan, states: State, outcomes: Outcome) -> Outcome: ...


def row_evaluator(program: Program, data: Data) -> RowEvaluator:
    def evaluate(points: np.ndarray, keys: np.ndarray) -> np.ndarray:
        # Padding to a power of two bounds the programs that a shrinking batch compiles.
        rows = np.minimum(np.arange(1 << (len(points) - 1).bit_length()), len(points) - 1)
        table = program.evaluate(data, points[rows, :, None], keys[rows])
        return np.asarray(table)[: len(points), :, 0]

    return evaluate


class CompiledTask:
    """Functions that JAX traces. `home` holds the devices on which the user has put the data."""

    def __init__(self, program: Program, data: Data, plan: Plan, home: list[Any]) -> None:
        problem, self.placement = program.problem, program.placement
        self.program, self.hosts, self.has_effects = program, problem.hosts, problem.has_effects
        self.form = Form(problem.ineq, problem.eq, problem.sign)
        self._device = home[0] if len(home) == 1 and self.placement.mesh is None else None
        work = plan.num_starts * plan.draws * int(plan.rules.last_iteration)
        is_heavy = not plan.is_small or (plan.has_given_limit and work >= _LONG_CALL)
        is_spread = self.placement.mesh is not None or len(home) > 1
        # The call alone decides this, so that its result depends on neither clock nor cache.
        self.fused_from = 0 if is_heavy or is_spread or self.hosts else _STEPPED_ITERATIONS
        self.data = data if is_spread else jax.device_put(data)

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
        table = row_evaluator(self.program, self.data)(points, np.zeros((len(points), 2), "uint32"))
        self.raise_host_error()
        return table

    def settle(self, plan: Plan, states: State, outcomes: Outcome) -> Outcome:
        settled = jax.block_until_ready(self.program.settle(plan, self.data, states, outcomes))
        self.raise_host_error()
        return settled


class DirectTask:
    """Host functions. Each process of the team steps the whole search, and evaluates its share."""

    has_effects, fused_from = True, MAX_ITERATIONS

    def __init__(self, problem: DirectProblem, plan: Plan, team: Team) -> None:
        self._problem, self._domain, self._team = problem, plan.domain, team
        self.placement, self.hosts = Placement.of(None, plan), problem.hosts
        self.form = Form(problem.ineq, problem.eq, problem.sign)
        self._device = _platform.device_beside_python()

    def supervised(self) -> AbstractContextManager[Any]:
        return contextlib.closing(self._problem)

    def computing(self) -> AbstractContextManager[Any]:
        return _platform.running_on(self._device, self._domain.dtype == np.float64)

    def _table(self, points: Any, keys: Any, is_wanted: np.ndarray) -> np.ndarray:
        starts, size, samples = points.shape
        rows = np.asarray(points)[is_wanted].swapaxes(1, 2).reshape(-1, size)
        rows = rows.astype(self._domain.point_dtype)
        keys = np.zeros((starts, 2), np.uint32) if keys is None else np.asarray(keys)
        keys = np.repeat(keys[is_wanted], samples, axis=0)
        width = 1 + self.form.ineq.size + self.form.eq.size
        values = self._team.share_out(
            lambda own: self._problem(rows[own], keys[own]), (len(rows), width)
        )
        table = np.zeros((starts, width, samples), self._domain.dtype)
        with np.errstate(over="ignore"):
            table[is_wanted] = values.reshape(-1, samples, width).swapaxes(1, 2)
        return table

    def evaluate(self, pending: Pending) -> np.ndarray:
        is_wanted = np.repeat(np.asarray(pending.is_running), self.placement.num_lanes)
        return self._table(pending.points, pending.keys, is_wanted)

    def linearise(self, descending: Descending) -> np.ndarray:
        return self._table(descending.points, None, np.asarray(descending.is_going))

    def measure(self, points: np.ndarray) -> np.ndarray:
        return self._problem.measure(points.astype(self._domain.point_dtype))

    def settle(self, plan: Plan, states: State, outcomes: Outcome) -> Outcome:
        everyone = np.ones(plan.num_starts, bool)

        def repeat(points: Any, keys: Any) -> Any:
            shared = np.repeat(np.asarray(keys)[:, None], plan.num_starts, axis=1)
            return np.stack([self._table(points, own, everyone) for own in shared])

        return _reevaluation.settle(plan, repeat, states, outcomes, self.computing)
