"""Evaluates the functions of an eager call from Python, and remembers their answers."""

import contextlib
import dataclasses
import time
from contextlib import AbstractContextManager

import numpy as np

from .._base import _precision
from .._base._trees import present
from .._base._types import EitherArray, PyTree
from .._local._run import Reply, Request
from .._objective._host._guarded import Failed, TimedOut
from .._objective._host._host_problem import Answers, HostProblem
from .._objective._host._memory import RAISED, TIMED_OUT, Memory
from .._planning._call import Call
from .._results import _assembly, _trials
from .._results._assembly import Answer, Signature
from .._results._result import Result
from .._search._plan import Plan
from ._devices import Placement
from ._evaluator import Evaluator
from ._processes import Processes
from ._recorder import Recorder

_TIMED_BATCHES = 8
_CODES: dict[type, int] = {TimedOut: TIMED_OUT, Failed: RAISED}


class HostEvaluator(Evaluator):
    """Evaluates host functions and static variables. Each process takes its share of a batch."""

    def __init__(self, problem: HostProblem, plan: Plan, processes: Processes, call: Call) -> None:
        self._problem, self.plan, self._processes = problem, plan, processes
        self.placement, self.hosts = Placement(None, plan.num_starts), problem.hosts
        self.signature = Signature(problem.ineq, problem.eq, problem.sign)
        self.recorder = (
            Recorder(plan.domain, plan.num_starts, plan.num_values) if call.trials else None
        )
        if not problem.is_vectorized:
            self.memory = Memory(plan.num_starts, plan.repeats > 0, plan.domain)
        # JAX reserves most of an accelerator's memory for the first array that is put there.
        self.device = None if problem.has_traced_part else _precision.device_beside_python()
        self._seconds: list[float] = []  # for a point, in the first batches
        self._unfinished: list[tuple[np.ndarray, ...]] = []  # of a batch that an exception ended
        self._point = np.asarray(plan.domain.first)  # of the last result

    def supervised(self) -> AbstractContextManager[object]:
        return contextlib.closing(self._problem)

    def computing(self) -> AbstractContextManager[object]:
        return _precision.beside_python(in_float64=self.plan.domain.dtype == np.float64)

    def seconds_per_point(self) -> float | None:
        is_known = len(self._seconds) > (0 if self._problem.starts_at_once else 2)
        return min(self._seconds) if is_known else None

    def evaluate(
        self, points: EitherArray, keys: EitherArray | None, is_wanted: np.ndarray
    ) -> np.ndarray:
        plan, (groups, size, samples) = self.plan, points.shape
        rows = np.asarray(points)[is_wanted].swapaxes(1, 2).reshape(-1, size)
        rows = rows.astype(plan.domain.point_dtype)
        keys = np.zeros((groups, 2), np.uint32) if keys is None else np.asarray(keys)
        keys = np.repeat(keys[is_wanted], samples, axis=0)
        starts = np.repeat(np.flatnonzero(is_wanted) // (groups // plan.num_starts), samples)
        if self.memory is None:
            values = self._problem(rows, keys).table
        else:
            values = self.memory.recall(
                rows, starts, lambda new: self._new_rows(rows[new], keys[new], starts[new])
            )
        table = np.zeros((groups, plan.num_values, samples), plan.domain.dtype)
        by_group = values[:, : plan.num_values].reshape(-1, samples, plan.num_values)
        with np.errstate(over="ignore"):
            table[is_wanted] = by_group.swapaxes(1, 2)
        return table

    def _new_rows(self, points: np.ndarray, keys: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Return the rows of the memory for points that it lacks. An exception loses no answer."""
        assert self.memory is not None
        began, shape = time.monotonic(), (len(points), 2 + self.plan.setting.num_constraints)
        try:
            table = self._processes.share_out(
                lambda share: self._rows(self._problem(points[share], keys[share])), shape
            )
        except BaseException:
            if self._processes.is_alone and (salvaged := self._problem.salvage(points, keys)):
                done, table = salvaged[0], self._rows(salvaged[1])
                self.memory.add(points[done], starts[done], table)
                self._unfinished.append((points[done], table, starts[done].astype(np.int32)))
            raise
        if len(self._seconds) < _TIMED_BATCHES:
            self._seconds.append((time.monotonic() - began) / len(points))
        return table

    def _rows(self, answers: Answers) -> np.ndarray:
        """Return the answers as the memory keeps them: the values, and the position of the aux."""
        assert self.memory is not None
        pairs = zip(answers.failures, answers.auxes, strict=True)
        places = [
            _CODES[failure] if failure else self.memory.place_of(aux) for failure, aux in pairs
        ]
        return np.column_stack([answers.table, places])

    def linearise(self, requests: Request) -> Reply:
        table = self.evaluate(requests.points, None, np.asarray(requests.is_running))
        return Reply(table)  # type: ignore[arg-type]

    def measure(self, points: np.ndarray) -> np.ndarray:
        return self._problem.measure(points.astype(self.plan.domain.point_dtype))

    def complete(self, answer: Answer) -> Result:
        result, self._point = answer.result, np.asarray(answer.best.x)
        if (memory := self.memory) is not None:
            # A point that was answered from memory is no evaluation, and no trial.
            calls = memory.calls.astype(result.nfev.dtype)
            fun: EitherArray = result.fun
            if np.asarray(result.nit) == 0 and np.isinf(fun):  # so nothing stands for the answer
                fun = np.full_like(fun, np.nan)
            timed_out, raised = np.int32(len(memory.timed_out)), np.int32(len(memory.raised))
            result = dataclasses.replace(
                result,
                _evidence=present(result._evidence)._replace(timed_out=timed_out, raised=raised),  # type: ignore[arg-type]
                fun=fun,  # type: ignore[arg-type]
                nfev=calls.sum(dtype=calls.dtype),
                starts=dataclasses.replace(result.starts, nfev=calls),  # type: ignore[arg-type]
                aux=memory.aux_of(self._point),
                trials=None if self.recorder is None else self._trials(answer),
            )
        return _assembly.for_default_precision(result)

    def _trials(self, answer: Answer) -> _trials.Trials:
        """Make the trials, with one row for each call that was made."""
        assert self.memory is not None and self.recorder is not None
        memory, nit = self.memory, np.asarray(answer.result.starts.nit, np.int32)
        late = [(*chunk, nit[chunk[2]] + 1) for chunk in self._unfinished]
        fields = [np.concatenate(parts) for parts in zip(self.recorder.rows(), *late, strict=True)]
        kept = np.flatnonzero(memory.knows(fields[0]))
        if not memory.is_noisy:
            points = memory.canonical(fields[0][kept]) + 0.0
            kept = kept[np.sort(np.unique(points, axis=0, return_index=True)[1])]

        def auxes(places: EitherArray) -> PyTree:
            return _trials.stacked([memory.aux_at(place) for place in places[:, 0]])

        rows = tuple(field[kept] for field in fields)
        if not memory.is_noisy:  # a resumed search may have tried such a point again
            for row in np.flatnonzero(rows[1][:, -1] == TIMED_OUT):
                rows[1][row] = memory.row_of(rows[0][row])
        return _trials.of(
            self.plan.setting,
            rows,
            answer.best,
            answer.allowed,
            self.signature.sign,
            auxes,
            memory.is_noisy,
        )
