"""The user's functions as an eager call needs them: the protocol, and those that compile."""

import contextlib
import dataclasses
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any, Protocol

import jax
import numpy as np

from .._answer import _fit, _trials
from .._answer._assembly import Answer, Signature
from .._answer._result import Result
from .._base._limits import MAX_ITERATIONS
from .._base._trees import take
from .._local._run import Reply, Request
from .._objective._host import HostFunction
from .._objective._memory import Memory
from .._objective._problem import Data
from .._search._options import Options
from .._search._plan import Plan
from . import _finalise
from ._devices import Placement
from ._program import Program
from ._recorder import Recorder
from ._rows import in_chunks

# By then the steps have cost about half of what compiling the fused loop does.
_STEPPED_STEPS = 2**15
_LONG_CALL = 2**19  # random draws


class Task(Protocol):
    placement: Placement
    signature: Signature
    hosts: tuple[HostFunction, ...]
    is_watched: bool  # so an evaluation can be seen, and none may be made in vain
    is_fragile: bool  # its functions may raise, and the search from before must outlast that
    memory: Memory | None
    recorder: Recorder | None
    fused_from: int  # the step at which the fused loop takes over

    def supervised(self) -> AbstractContextManager[Any]:
        """Encloses the whole call."""

    def computing(self) -> AbstractContextManager[Any]:
        """Encloses the search's own programs, and none of the user's code."""

    def evaluate(self, points: Any, keys: Any, is_wanted: np.ndarray) -> Any:
        """The table of values that `Stepper.tell` takes, for the starts that are wanted."""

    def linearise(self, requests: Request) -> Reply:
        """The replies to the local searches of all starts, along the first axis."""

    def measure(self, points: np.ndarray) -> np.ndarray:
        """The objective and the constraints for each row, outside the search."""

    def complete(self, answer: Answer) -> Result:
        """The result with its aux and its trials."""

    def seconds_per_point(self) -> float | None:
        """If the task knows that by now."""


class CompiledTask:
    """Functions that JAX traces. `home` holds the devices on which the user has put the data."""

    def __init__(
        self, program: Program, data: Data, plan: Plan, home: list[Any], options: Options
    ) -> None:
        problem, self.program, self.signature = program.problem, program, program.signature
        self._plan, self.hosts, self.is_fragile = plan, problem.hosts, bool(problem.hosts)
        self.memory: Memory | None = None
        self.recorder = Recorder(plan) if options.trials else None
        self.is_watched = problem.has_effects or self.is_fragile or options.trials
        self._aux: tuple[Any, Any] = None, None  # a point, and its aux
        self._point = plan.domain.first  # of the last result
        mesh = program.placement.mesh
        self._device = home[0] if len(home) == 1 and mesh is None else None
        self._is_spread = mesh is not None or len(home) > 1
        # The call alone decides this, so that its result depends on neither clock nor cache.
        is_stepped = self.is_fragile or options.trials
        is_fused = self._is_spread or _is_worth_fusing(plan, options)
        self.fused_from = MAX_ITERATIONS if is_stepped else 0 if is_fused else _STEPPED_STEPS
        self.placement = Placement.of(None, plan) if is_stepped else program.placement
        with jax.default_device(self._device) if self._device else contextlib.nullcontext():
            self.data = data.uploaded(mesh)
            self._domain = jax.device_put(plan.domain) if options.is_fit else None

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

    def _checked(self, table: Any) -> Any:
        """A batch in which a host function failed holds made-up values."""
        if self.hosts or self._is_spread:
            table = jax.device_get(table)
            self.raise_host_error()
        return table

    def evaluate(self, points: Any, keys: Any, is_wanted: np.ndarray) -> Any:
        if self._is_spread:
            points, keys = jax.device_get((points, keys))
        if not (self.hosts or self.program.problem.has_effects) or is_wanted.all():
            return self._checked(self.program.evaluate(self.data, points, keys))
        table = np.zeros((len(points), self._plan.num_values, points.shape[2]), points.dtype)
        by_start = jax.device_get((points, keys))
        for start in np.flatnonzero(is_wanted):
            columns, key = take(by_start, np.array([start]))
            table[start] = self._checked(self.program.evaluate(self.data, columns, key))[0]
        return table

    def linearise(self, requests: Request) -> Reply:
        requests = jax.device_get(requests) if self._is_spread else requests
        return self._checked(self.program.linearise(self._domain, self.data, requests))

    def measure(self, points: np.ndarray) -> np.ndarray:
        keys = np.zeros((len(points), 2), np.uint32)
        table = in_chunks(self.program, self.data, points, keys, len(points))
        self.raise_host_error()
        return table[:, : 1 + self._plan.setting.num_constraints]

    def complete(self, answer: Answer) -> Result:
        problem, aux, trials = self.program.problem, None, None
        self._point = answer.point
        if problem.aux.size:
            # It costs an evaluation, and the progress bar asks again and again.
            if not np.array_equal(answer.point, self._aux[0]):
                self._aux = (
                    answer.point,
                    self.program.aux_at(self.data, answer.point, self._plan.key),
                )
            aux = self._aux[1]
        if self.recorder is not None:
            trials = _trials.of(self._plan, self.recorder.rows(), problem.sign, problem.aux.read)
        return dataclasses.replace(answer.result, aux=aux, trials=trials)

    def fitted(self, result: Result) -> Result:
        """The last result of a fit, with its residuals and errors."""
        domain, statics = self._plan.domain, (self.program.by_differences,)
        with self.supervised():
            residuals, *own = self.program.factorise(domain, self.data, self._point)
            errors = _finalise.compiled(_fit.errors, *statics)(domain, self._point, *own)
            jax.block_until_ready(errors)
            self.raise_host_error()
        return _fit.fitted(result, residuals, errors)

    def seconds_per_point(self) -> float | None:
        return None


def _is_worth_fusing(plan: Plan, options: Options) -> bool:
    """From the beginning, though an edit of the functions then compiles the whole loop again."""
    if plan.solver is not None and plan.solver.most_extra_evals:
        return True
    if plan.has_restarts or plan.method in ("Surrogate", "Grid", "Local"):  # which take few steps
        return False
    is_limited = options.stop.max_iter or options.stop.max_evals
    work = plan.num_starts * plan.draws * int(plan.limits.last_iteration)
    return not plan.is_small or bool(is_limited and work >= _LONG_CALL)
