"""Evaluates the functions of an eager call by one compiled program."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np

from .._base._trees import take
from .._base._types import EitherArray, PyTree
from .._fits import _statistics
from .._local._run import Reply, Request
from .._objective._problem import Data
from .._planning._call import Call
from .._results import _fit, _trials
from .._results._assembly import Answer
from .._results._result import Result
from .._search._plan import Plan
from . import _finalise
from ._devices import Placement
from ._evaluator import Evaluator
from ._fit_program import surveyed
from ._program import Program
from ._recorder import Recorder
from ._rows import in_chunks

# By then the steps have cost about half of what compiling the fused loop does.
_STEPPED_STEPS = 2**15
_LONG_CALL = 2**19  # random draws
_STARTS_FOR_SLOTS = 64  # with fewer, slots would not win back the time to compile them
T = TypeVar("T")


class TracedEvaluator(Evaluator):
    """Evaluates functions that JAX traces. `home` holds the devices that have the user's data.

    A fit that is resumed keeps the `unit` in which its values were saved.
    """

    def __init__(
        self,
        program: Program,
        data: Data,
        plan: Plan,
        home: list[jax.Device],
        call: Call,
        unit: float | None = None,
    ) -> None:
        problem, mesh = program.problem, program.placement.mesh
        self.program, self.plan, self.signature = program, plan, program.signature
        self.hosts, self.may_raise = problem.hosts, bool(problem.hosts)
        self.recorder = (
            Recorder(plan.domain, plan.num_starts, plan.num_values) if call.trials else None
        )
        self.is_watched = problem.has_effects or self.may_raise or call.trials
        self.device = home[0] if len(home) == 1 and mesh is None else None
        self._is_spread = mesh is not None or len(home) > 1
        self._aux: tuple[EitherArray, PyTree] = np.zeros(0), None  # a point, and its aux
        self._point = plan.domain.first  # of the last result
        self.placement = Placement(None, plan.num_starts)
        # The call alone decides this, so that its result depends on neither clock nor cache.
        if not (self.may_raise or call.trials):
            is_fused = self._is_spread or _is_worth_fusing(plan, call)
            self.fused_from = 0 if is_fused else _STEPPED_STEPS
            self.placement = program.placement
        with self.placing():
            self.data = data.uploaded(mesh)
            self._domain = jax.device_put(plan.domain) if call.is_fit else None
        if call.is_fit:
            with self.supervised():
                fit = jax.device_get(self._checked(program.survey(plan.domain, self.data)))
                fit = fit if unit is None else fit._replace(unit=np.array(unit, fit.unit.dtype))
                self.data = self.data._replace(fit=fit).uploaded(mesh)
            self.plan, self.unit = surveyed(plan, fit), float(fit.unit)

    @contextlib.contextmanager
    def supervised(self) -> Iterator[None]:
        with self.placing(), contextlib.ExitStack() as stack:
            for host in self.hosts:
                stack.enter_context(host.supervised())
            yield

    def _checked(self, outputs: T) -> T:
        """Pass on `outputs`, unless a host function has raised and they are made up."""
        if self.hosts or self._is_spread:
            outputs = jax.device_get(outputs)
        for host in self.hosts:
            host.raise_error()
        return outputs

    def evaluate(
        self, points: EitherArray, keys: EitherArray | None, is_wanted: np.ndarray
    ) -> EitherArray:
        if self._is_spread:
            points, keys = jax.device_get((points, keys))
        if not (self.hosts or self.program.problem.has_effects) or is_wanted.all():
            return self._checked(self.program.evaluate(self.data, points, keys))
        table = np.zeros((len(points), self.plan.num_values, points.shape[2]), points.dtype)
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
        table = self._checked(in_chunks(self.program, self.data, points, keys, len(points)))
        return table[:, : 1 + self.plan.setting.num_constraints]

    def complete(self, answer: Answer) -> Result:
        problem, point, trials = self.program.problem, answer.best.x, None
        self._point = point
        # It costs an evaluation, and the progress bar asks again and again.
        if problem.aux.size and not np.array_equal(point, self._aux[0]):
            self._aux = point, self.program.aux_at(self.data, point, self.plan.key)
        if self.recorder is not None:
            trials = _trials.of(
                self.plan.setting,
                self.recorder.rows(),
                answer.best,
                answer.allowed,
                problem.sign,
                problem.aux.read,
                is_noisy=self.plan.repeats > 0,
            )
        result = dataclasses.replace(answer.result, aux=self._aux[1], trials=trials)
        return _fit.in_users_unit(result, self.unit)

    def fitted(self, result: Result, must_stop: Callable[[], bool]) -> Result:
        if self.data.fit is None:
            return result
        domain, has_data = self.plan.domain, np.asarray(self.plan.is_searchable)
        residuals, summary = self.program.summarise(domain, self.data, self._point)
        statics = (self.program.options.absolute_sigma,)
        found = _finalise.on_host(
            _statistics.statistics, statics, domain, self._point, self._checked(summary)
        )
        return _fit.fitted(result, domain, residuals, found, has_data)


def _is_worth_fusing(plan: Plan, call: Call) -> bool:
    """Say whether to begin with the fused loop, which every edit of the functions recompiles."""
    if plan.solver is not None and plan.solver.most_extra_evals:
        return True
    if not plan.has_distribution:  # such a search takes few steps
        return False
    if plan.has_restarts:  # so does this, but many starts would all wait for the slowest
        return plan.num_starts >= _STARTS_FOR_SLOTS
    work = plan.num_starts * plan.draws * int(plan.limits.last_iteration)
    return not plan.is_small or (call.has_limit and work >= _LONG_CALL)
