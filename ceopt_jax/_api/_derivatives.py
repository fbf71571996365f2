"""Decides what a call takes from derivatives: descents, linear equalities, a last polish."""

from dataclasses import replace
from typing import Any, NamedTuple

from .._constraints._sqp import LARGEST_DENSE
from .._kernels._platform import fits
from .._objective import _derivatives
from .._objective._problem import Data, Problem
from .._search._options import Options
from .._search._plan import Plan

_MATRICES = 8  # that a descent holds at once
_FEWEST_STEPS = 40  # which the budget must pay for, or differences are not worth taking


class Use(NamedTuple):
    plan: Plan
    jacobian: _derivatives.Jacobian | None = None
    lines: tuple[int, ...] = ()  # the rows of the linear equalities to hold


def _is_dense_enough(plan: Plan) -> bool:
    size = plan.domain.layout.size + plan.lagrangian.size
    count = plan.num_starts * plan.num_lanes
    return size <= LARGEST_DENSE and fits(_MATRICES * count * size**2 * plan.domain.dtype.itemsize)


def choose(
    options: Options, plan: Plan, traced: tuple[Problem, Data] | None, is_whole: bool
) -> Use:
    """`traced` holds all of the functions if it `is_whole`, and else those not on the host."""
    layout = plan.domain.layout
    has_reals = any(leaf.kind == "real" and leaf.size for leaf in layout.leaves)
    if not (
        options.may_descend and plan.method.wants_restarts and has_reals and _is_dense_enough(plan)
    ):
        return Use(plan)
    lines = () if traced is None else _derivatives.linear_rows(traced[0], plan.domain, traced[1])
    if traced is not None and is_whole:
        count = plan.num_starts * plan.num_lanes
        # A model of a mixed space is worth more than the last digits of its reals.
        if plan.guide and layout.num_discrete:
            return Use(plan, None, lines)
        if jacobian := _derivatives.choose(traced[0], plan.domain, traced[1], count):
            return Use(replace(plan, slopes="exact"), jacobian, lines)
    by_differences = replace(plan, slopes="differences")
    iterations = int(plan.rules.last_iteration)
    pays = iterations * plan.method.num_samples >= _FEWEST_STEPS * by_differences.step_evals
    return Use(by_differences if pays and not plan.guide else plan, None, lines)


def polish_for(options: Options, domain: Any, problem: Problem, data: Data) -> Any:
    """Too many variables for dense descents still leave room for L-BFGS at the end."""
    if options.polish is not None or not options.may_descend or options.trials:
        return options.polish
    if domain.layout.size <= LARGEST_DENSE:
        return None
    jacobian = _derivatives.choose(problem, domain, data, options.num_starts or 1)
    return True if jacobian and not jacobian.is_forward else None
