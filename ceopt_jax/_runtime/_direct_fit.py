"""The task of a fit whose functions Python calls. It keeps no residuals beyond one step."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._answer import _fit
from .._answer._result import Result
from .._base import _border
from .._base._status import Status
from .._local._run import Reply, Request
from .._objective._deadline import OutOfTime
from .._objective._direct import Answers
from . import _factors, _finalise
from ._direct_task import DirectTask
from ._factors import Factored


class DirectFit(DirectTask):
    _recent: dict[bytes, Any] | None = None  # the residuals by point, during a linearisation

    def _with_aux(self, points: np.ndarray, answers: Answers) -> np.ndarray:
        if self._recent is not None:
            self._note(points, answers)
        auxes = [outputs and outputs.aux for outputs in answers.auxes]
        return super()._with_aux(points, answers._replace(auxes=auxes))

    def _note(self, points: np.ndarray, answers: Answers) -> None:
        assert self._recent is not None
        for point, outputs in zip(points, answers.auxes, strict=True):
            self._recent[point.tobytes()] = outputs and outputs.residuals

    def _factored(self, points: np.ndarray, start: int) -> Factored | None:
        """`None` if the first point fails. The memory has only sums, so known points run again."""
        assert self.memory is not None and self._recent is not None
        rows = points.T.astype(self._plan.domain.point_dtype)
        if missing := {row.tobytes(): row for row in rows if row.tobytes() not in self._recent}:
            again = np.stack(list(missing.values()))
            self._problem.forget(again)
            self._note(again, self._problem(again, np.zeros((len(again), 2), np.uint32)))
            self.memory.calls[start] += len(again)
        found = [self._recent[row.tobytes()] for row in rows]
        if found[0] is None:
            return None
        failed = jax.tree.map(lambda leaf: np.full_like(leaf, np.nan), found[0])
        found = [failed if own is None else own for own in found]
        try:
            stacked = jax.tree.map(lambda *own: np.stack(own), *found)
        except ValueError as error:
            raise ValueError(
                f"residuals must return the same shapes at every point: {error}"
            ) from None
        with np.errstate(all="ignore"):
            return _factors.by_differences(self._plan.domain.layout, points, stacked)

    def linearise(self, requests: Request) -> Reply:
        plan = self._plan
        if plan.solver is None or plan.solver.derivative != "factor":
            return super().linearise(requests)
        self._recent, size = {}, plan.domain.layout.size + 1
        reply, (points, _, is_running) = super().linearise(requests), jax.device_get(requests)
        factors: Any = np.full((len(points), size, size), np.nan, plan.domain.dtype)
        for run in np.flatnonzero(is_running & np.isfinite(reply.table[:, 0]).all(axis=1)):
            if factored := self._factored(points[run], int(run) // plan.num_runs):
                factors[run] = factored.factor
        self._recent = None
        return reply._replace(derivative=factors)

    def fitted(self, result: Result) -> Result:
        """A search that was stopped calls no function again, and so has nothing to add."""
        assert self.memory is not None
        if int(result.status) in (Status.INTERRUPTED, Status.OUT_OF_TIME):
            return result
        domain, point, before = self._plan.domain, self._point, self.memory.calls.sum()
        with self.computing():
            points = _finalise.on_host(_factors.neighbourhood, (), domain, point)
        self._recent = {}
        try:
            with self.supervised():
                own = self._factored(points, 0)
        except OutOfTime:
            return result
        if own is None:
            return result
        with self.computing():
            factor = own.factor.astype(domain.dtype)
            errors = _finalise.on_host(_fit.errors, (True,), domain, point, factor, own.count)
        result = _fit.fitted(result, *jax.tree.map(_border.outgoing, (own.residuals, errors)))
        return replace(result, nfev=result.nfev + int(self.memory.calls.sum() - before))
