"""Evaluates a fit from Python. It keeps no residuals beyond one step of a local search."""

import dataclasses
import itertools
import math
from collections.abc import Callable

import jax
import numpy as np

from .._base import _border
from .._base._status import Status
from .._base._types import EitherArray, PyTree
from .._fits import _factors, _ladder, _losses, _statistics, _summary, _survey
from .._fits._residuals import flatten
from .._local._run import Reply, Request
from .._objective import _differences
from .._objective._host._host_problem import Answers, HostProblem
from .._planning._call import Call
from .._results import _fit
from .._results._result import Result
from .._search._plan import Plan
from . import _finalise
from ._host_evaluator import HostEvaluator
from ._processes import Processes

_FAR = 16.0


class ChangingMask(ValueError):
    """Residuals that had been masked at every point have turned out to be observations."""


def _mask_of(residuals: PyTree) -> np.ndarray:
    return np.asarray(flatten(jax.tree.map(np.ma.getmaskarray, residuals), np))


class HostFitEvaluator(HostEvaluator):
    """The functions give their residuals as aux, and this makes the objective of them."""

    def __init__(self, problem: HostProblem, plan: Plan, processes: Processes, call: Call) -> None:
        super().__init__(problem, plan, processes, call)
        self._call, self._f_scale = call, float(np.asarray(call.f_scale))
        self._is_observed: np.ndarray | np.bool_ = (
            np.False_
        )  # for each residual: it has been finite and not zero
        self._mask: np.ndarray | None = None  # the residuals that were masked at every point
        self._has_data, self._signal = True, 0.0
        if not (first := problem.first_aux):
            return
        flat = np.asarray(flatten(first.residuals, np))
        self._signal = np.max(abs(flat), where=np.isfinite(flat), initial=0)
        if _survey.has_empty_series(getattr(call.fun, "fun", None), call.args):
            self._has_data = bool(self._signal)
            self.plan = dataclasses.replace(plan, is_searchable=plan.is_searchable & self._has_data)

    def _rows(self, answers: Answers) -> np.ndarray:
        auxes = [outputs and outputs.aux for outputs in answers.auxes]
        return super()._rows(answers._replace(table=self._with_objective(answers), auxes=auxes))

    @np.errstate(all="ignore")
    def _with_objective(self, answers: Answers) -> np.ndarray:
        """Return the table of the answers, with the loss of each point's residuals."""
        table = answers.table.copy()
        self._learn_mask([_mask_of(outputs.residuals) for outputs in answers.auxes if outputs])
        for row, outputs in zip(table, answers.auxes, strict=True):
            if outputs is not None:
                flat = self._flat(outputs.residuals)
                row[0] = np.sum(_losses.softened(self._call.loss, flat, self._f_scale) ** 2)
                if np.shape(self._is_observed) in ((), flat.shape):
                    self._is_observed = self._is_observed | (np.isfinite(flat) & (flat != 0))
        return table

    def _learn_mask(self, masks: list[np.ndarray]) -> None:
        """Take in the masks of a batch. NumPy masks invalid results too, so the least counts."""
        masks = [mask for mask in masks if not mask.all()]
        if not masks or any(mask.shape != masks[0].shape for mask in masks):
            return
        least = np.all(masks, axis=0)
        if self._mask is None:
            self._mask = least
        elif least.shape == self._mask.shape and (self._mask & ~least).any():
            raise ChangingMask(
                "residuals returned a masked array whose mask depends on the parameters, as when "
                "NumPy masks an invalid result, so earlier points were judged on too few data. "
                "Give an x0 at which the model is valid, or drop the masked observations"
            )

    def _flat(self, residuals: PyTree) -> np.ndarray:
        """Flatten the residuals, with NaN for any that are masked at this point alone."""
        flat, mask = np.asarray(flatten(residuals, np), float), _mask_of(residuals)
        if self._mask is not None and self._mask.shape == mask.shape:
            mask = mask & ~self._mask
        return np.where(mask, np.nan, flat)

    def measure(self, points: np.ndarray) -> np.ndarray:
        rows = points.astype(self.plan.domain.point_dtype)
        return self._with_objective(self._problem(rows, np.zeros((len(rows), 2), np.uint32)))

    def _table(self, points: EitherArray, start: int) -> tuple[PyTree, np.ndarray] | None:
        """Evaluate the residuals at the first column of `points`, and with equalities at each.

        It is `None` if that first point fails. The memory holds only sums of squares, so a known
        point is evaluated again.
        """
        assert self.memory is not None
        if self.memory.is_closed:
            return None
        rows = points.T.astype(self.plan.domain.point_dtype)
        distinct, positions = np.unique(rows, axis=0, return_inverse=True)
        answers = self._problem(distinct, np.zeros((len(distinct), 2), np.uint32))
        self.memory.add(distinct, np.full(len(distinct), start), self._rows(answers))
        found = [answers.auxes[position] for position in positions.ravel()]
        if found[0] is None:
            return None
        failed = np.full(flatten(found[0].residuals, np).shape, np.nan)
        columns = [failed if one is None else self._flat(one.residuals) for one in found]
        if len(lengths := sorted(set(map(len, columns)))) > 1:
            raise ValueError(f"residuals must return the same shapes at every point, got {lengths}")
        equalities = answers.table[positions.ravel(), 1 + self.plan.setting.num_ineq :]
        return found[0].residuals, np.vstack([np.column_stack(columns), equalities.T])

    def linearise(self, requests: Request) -> Reply:
        plan, (points, *_, is_running) = self.plan, jax.device_get(requests)
        if plan.solver is None or not plan.solver.takes_residuals:
            return super().linearise(requests)
        size, dtype = plan.domain.layout.size, plan.domain.dtype
        factors = np.full((len(points), size + 1, size + 1), np.nan, dtype)
        nonlinearity = np.zeros((len(points), size), dtype)
        for run in np.flatnonzero(is_running):
            if found := self._table(points[run], int(run) // plan.num_runs):
                with np.errstate(all="ignore"):
                    table = _losses.softened(self._call.loss, found[1], self._f_scale)
                    factored = _factors.by_differences(plan.domain, points[run], table)
                factors[run], nonlinearity[run] = factored.factor, factored.nonlinearity
        return super().linearise(requests)._replace(derivative=factors, nonlinearity=nonlinearity)  # type: ignore[arg-type]

    def _climb(
        self, evals_left: float, must_stop: Callable[[], bool]
    ) -> tuple[PyTree, _ladder.Ladder] | None:
        """Climb the ladder of differences as far as is paid for, and return the residuals too."""
        domain, x, ladder = self.plan.domain, self._point, None
        paid = evals_left / _differences.count(domain.layout)
        rounds = int(min(paid, _ladder.MOST_ROUNDS)) if self._has_data else 0
        steps = _ladder.first(domain, x, 0, rounds).steps * self._has_data
        while ladder is None or (ladder.is_going and ladder.rounds < rounds):
            points = _differences.points(domain, x, steps)
            if must_stop() or (found := self._table(points, 0)) is None:
                return None
            residuals, table = found
            ladder = ladder or _ladder.first(domain, x, len(table), rounds)
            with np.errstate(all="ignore"):
                count = len(table) - self.plan.setting.num_eq
                ladder = _ladder.climbed(domain, ladder, points, table, count)
            steps = ladder.steps
        return residuals, ladder

    def _look_for_observations(self, evals_left: float, must_stop: Callable[[], bool]) -> None:
        """Move each variable far from the answer, where a residual that vanishes there may not."""
        domain, size = self.plan.domain, self.plan.domain.layout.size
        for index, factor in itertools.product(np.flatnonzero(domain.is_real), (_FAR, 1 / _FAR)):
            if np.all(self._is_observed) or (evals_left := evals_left - 1) < 0 or must_stop():
                return
            point = self._point.copy()
            point[index] *= factor
            point[:size] = np.clip(point[:size], domain.low, domain.high)
            try:
                with np.errstate(all="ignore"):
                    self._table(point[:, None], 0)
            except ChangingMask:
                raise
            except Exception:  # the fit is done, and such a point is no part of it
                continue

    def fitted(self, result: Result, must_stop: Callable[[], bool]) -> Result:
        """Add the residuals and the errors of the fit to its last result.

        A search that was stopped calls no function again, and so has nothing to add.
        """
        assert self.memory is not None
        call, domain, before = self._call, self.plan.domain, int(self.memory.calls.sum())
        if int(result.status) in (Status.INTERRUPTED, Status.OUT_OF_TIME):
            return result
        budget = (call.stop.max_evals or 0) + call.evals_for_errors
        budget = max(budget, before + call.evals_for_errors) if call.evals_for_errors else math.inf
        if (found := self._climb(budget - before, must_stop)) is None:
            return result
        residuals, ladder = found
        if self._has_data:
            self._look_for_observations(budget - int(self.memory.calls.sum()), must_stop)
        flat = self._flat(residuals).astype(domain.dtype)
        fit = call.fit_data(domain.dtype, len(flat))._replace(signal=self._signal)
        if np.shape(self._is_observed) == flat.shape and not domain.layout.is_conditional:
            fit = fit._replace(is_observed=np.asarray(self._is_observed))
        with np.errstate(all="ignore"):
            jacobian = ladder.best.astype(domain.dtype)
            summary = _summary.summarise(
                domain, call.loss, fit, flat, jacobian, ladder.accuracy, bool(call.absolute_sigma)
            )
        with self.computing():
            statics = (bool(call.absolute_sigma),)
            errors = _finalise.on_host(
                _statistics.statistics, statics, domain, self._point, summary
            )
        x = domain.layout.unflatten(self._point, jax.device_get(domain.options))
        positions = self._problem.spec.chosen(domain.layout.positions, x)
        with self.placing():
            residuals = jax.tree.map(_border.outgoing, residuals)
            nfev = jax.device_put(np.asarray(result.nfev) + (int(self.memory.calls.sum()) - before))
            result = dataclasses.replace(result, nfev=nfev)
            return _fit.fitted(result, domain, residuals, errors, self._has_data, positions)
