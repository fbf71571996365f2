"""A traced fit in rounds, as one pure function: the survey, the rounds and the answer."""

import dataclasses
import functools
from collections.abc import Callable
from operator import attrgetter

from jax import Array

from .._base._trees import present, vary, varying_axes
from .._fits import _factors, _survey
from .._fits._residuals import FitProblem
from .._objective._problem import Data, FitData
from .._objective._tracing._footprint import bytes_per_point
from .._results import _assembly, _outcome
from .._results._assembly import Answer, Signature
from .._search import _fit_rounds
from .._search._fit_rounds import Fit, Residuals, Run
from .._search._plan import Plan
from . import _slots

# How each begins, a round of it, and its answer.
_DESCENT: tuple[Callable, ...] = (
    _fit_rounds.begin_descent,
    _fit_rounds.descent_round,
    _fit_rounds.found_by,
)
_SEARCH: tuple[Callable, ...] = (
    _fit_rounds.begin_search,
    _fit_rounds.search_round,
    attrgetter("found"),
)


def surveyed(plan: Plan, fit: FitData) -> Plan:
    """Put a fit's target in the unit of the search, and allow no search without data."""
    target = plan.limits.target / fit.unit / fit.unit
    limits, is_searchable = plan.limits._replace(target=target), plan.is_searchable & fit.has_data
    return dataclasses.replace(plan, limits=limits, is_searchable=is_searchable)


def _residuals(problem: FitProblem, is_forward: bool, plan: Plan, data: Data) -> Residuals:
    def squares(point: Array) -> Array:
        return problem.with_residuals(data, point, with_aux=False)[0][0]

    columns = functools.partial(_factors.columns, problem, is_forward, plan.domain, data)
    return Residuals(squares, columns, problem.num_residuals, present(data.fit).order)


def _working_bytes(problem: FitProblem, plan: Plan) -> int:
    """Estimate what a round works on: an evaluation with its derivatives, and small matrices."""
    columns = plan.domain.layout.size + 1
    numbers = problem.num_residuals + 4 * columns
    each = max(bytes_per_point(problem.jaxpr), 2 * numbers * plan.domain.dtype.itemsize)
    return plan.num_runs * columns * each


def _rounds(problem: FitProblem, is_forward: bool, plan: Plan) -> _slots.Rounds:
    """Return the rounds of `Local`, or those of a global fit."""
    begin, one_round, answer = _DESCENT if plan.is_local else _SEARCH

    def advance(fit: tuple[Plan, Data], state: Run | Fit) -> tuple[Run | Fit, Array, None]:
        state, has_ended = one_round(_residuals(problem, is_forward, *fit), fit[0], state)
        return state, has_ended, None

    return _slots.Rounds(
        lambda fit: begin(fit[0]),
        advance,
        lambda _, state: answer(state),
        _working_bytes(problem, plan),
    )


def solve(problem: FitProblem, is_forward: bool, plan: Plan, data: Data) -> Answer:
    """Solve a plain fit, or one by `Local`. Under `vmap`, the fits run in slots."""
    plan = vary(plan, varying_axes((plan, data)))
    fit = _survey.survey(problem, plan.domain, data)
    plan, data = surveyed(plan, fit), data._replace(fit=fit)
    found, _ = _slots.solve(_rounds(problem, is_forward, plan), (plan, data), None)
    signature = Signature(problem.ineq, problem.eq, problem.sign)
    return _assembly.of_one_start(plan, _outcome.of_fit(plan, found), signature)._replace(
        fit=data.fit
    )
