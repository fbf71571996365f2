"""The task of a search whose functions Python calls: host functions, or static variables."""

import contextlib
import dataclasses
import time
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from .._answer import _trials
from .._answer._assembly import Answer, Signature
from .._answer._result import Result
from .._base._limits import MAX_ITERATIONS
from .._kernels import _platform
from .._local._run import Reply, Request
from .._objective._direct import Answers, DirectProblem
from .._objective._memory import Memory
from .._search._plan import Plan
from ._devices import Placement
from ._recorder import Recorder
from ._team import Team


class DirectTask:
    """Each process of the team steps the whole search, and evaluates its share."""

    is_watched, is_fragile, fused_from = True, True, MAX_ITERATIONS

    def __init__(self, problem: DirectProblem, plan: Plan, team: Team, keeps_trials: bool) -> None:
        self._problem, self._plan, self._team = problem, plan, team
        self.placement, self.hosts = Placement.of(None, plan), problem.hosts
        self.signature = Signature(problem.ineq, problem.eq, problem.sign)
        self.recorder = Recorder(plan) if keeps_trials else None
        self.memory: Memory | None = Memory(plan.num_starts, plan.repeats > 0, plan.domain)
        self._device = _platform.device_beside_python()
        self._seconds: list[float] = []  # for a point, in the first batches
        self._unfinished: list[tuple[np.ndarray, ...]] = []  # of a batch that an exception ended
        self._point = np.asarray(plan.domain.first)  # of the last result

    def supervised(self) -> AbstractContextManager[Any]:
        return contextlib.closing(self._problem)

    def computing(self) -> AbstractContextManager[Any]:
        return _platform.running_on(self._device, self._plan.domain.dtype == np.float64)

    def seconds_per_point(self) -> float | None:
        is_known = len(self._seconds) > (0 if self._problem.starts_at_once else 2)
        return min(self._seconds) if is_known else None

    def _with_aux(self, points: np.ndarray, answers: Answers) -> np.ndarray:
        assert self.memory is not None
        return np.column_stack([answers.table, list(map(self.memory.place_of, answers.auxes))])

    def _new_rows(self, points: np.ndarray, keys: np.ndarray, starts: np.ndarray) -> np.ndarray:
        assert self.memory is not None
        began, shape = time.monotonic(), (len(points), 2 + self._plan.setting.num_constraints)
        try:
            table = self._team.share_out(
                lambda own: self._with_aux(points[own], self._problem(points[own], keys[own])),
                shape,
            )
        except BaseException:
            if self._team.is_alone and (salvaged := self._problem.salvage(points, keys)):
                done, table = salvaged[0], self._with_aux(points[salvaged[0]], salvaged[1])
                self.memory.add(points[done], starts[done], table)
                self._unfinished.append((points[done], table, starts[done]))
            raise
        if len(self._seconds) < 8:
            self._seconds.append((time.monotonic() - began) / len(points))
        return table

    def _table(self, points: Any, keys: Any, is_wanted: np.ndarray) -> np.ndarray:
        assert self.memory is not None
        plan, (groups, size, samples) = self._plan, points.shape
        rows = np.asarray(points)[is_wanted].swapaxes(1, 2).reshape(-1, size)
        rows = rows.astype(plan.domain.point_dtype)
        keys = np.zeros((groups, 2), np.uint32) if keys is None else np.asarray(keys)
        keys = np.repeat(keys[is_wanted], samples, axis=0)
        starts = np.repeat(np.flatnonzero(is_wanted) // (groups // plan.num_starts), samples)
        values = self.memory.recall(
            rows, starts, lambda new: self._new_rows(rows[new], keys[new], starts[new])
        )[:, : plan.num_values]
        table = np.zeros((groups, plan.num_values, samples), plan.domain.dtype)
        with np.errstate(over="ignore"):
            table[is_wanted] = values.reshape(-1, samples, plan.num_values).swapaxes(1, 2)
        return table

    def evaluate(self, points: Any, keys: Any, is_wanted: np.ndarray) -> np.ndarray:
        return self._table(points, keys, is_wanted)

    def linearise(self, requests: Request) -> Reply:
        table: Any = self._table(requests.points, None, np.asarray(requests.is_running))
        return Reply(table)

    def measure(self, points: np.ndarray) -> np.ndarray:
        return self._problem.measure(points.astype(self._plan.domain.point_dtype))

    def complete(self, answer: Answer) -> Result:
        """A point that was answered from memory is no evaluation, and no trial."""
        assert self.memory is not None
        result, memory, self._point = answer.result, self.memory, np.asarray(answer.point)
        calls = memory.calls.astype(result.nfev.dtype)
        return dataclasses.replace(
            result,
            nfev=calls.sum(dtype=calls.dtype),
            starts=dataclasses.replace(result.starts, nfev=calls),
            aux=memory.aux_of(self._point),
            trials=None if self.recorder is None else self._trials(answer),
        )

    def _trials(self, answer: Answer) -> _trials.Trials:
        assert self.memory is not None and self.recorder is not None
        memory, nit = self.memory, np.asarray(answer.result.starts.nit, np.int32)
        late = [(*own[:2], own[2].astype(np.int32), nit[own[2]] + 1) for own in self._unfinished]
        rows = [np.concatenate(own) for own in zip(self.recorder.rows(), *late, strict=True)]
        rows = [own[memory.knows(rows[0])] for own in rows]
        if not memory.is_noisy:
            firsts = np.sort(
                np.unique(memory.canonical(rows[0]) + 0.0, axis=0, return_index=True)[1]
            )
            rows = [own[firsts] for own in rows]

        def auxes(places: np.ndarray) -> Any:
            return _trials.stacked([memory.aux_at(place) for place in places[:, 0]])

        return _trials.of(self._plan, tuple(rows), self.signature.sign, auxes)
