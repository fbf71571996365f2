"""Refines a start's best point by derivatives, and shares the budget with the search.

Polishing borrows a reserve from the end of the search's budget, and hands back what it does not
use. Its point counts only if it is better.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base._checks import cast, namespace
from .._base._status import Status
from .._base._trees import select, while_loop
from .._constraints import _sqp, _tolerance
from .._constraints._feasibility import beats
from .._search._plan import Plan
from .._search._stopping import code, is_converged
from . import _descent
from ._outcome import Outcome


def _takes_sqp(plan: Plan, optimiser: Any) -> bool:
    size = plan.domain.layout.size + plan.lagrangian.size
    return optimiser is True and plan.is_constrained and size <= _sqp.LARGEST_DENSE


def leaving(plan: Plan, evals: Any) -> Plan:
    """The plan of a search that leaves each start `evals` of its budget for polishing."""
    xp = namespace((plan, evals))
    borrowed = xp.maximum(evals - plan.spare_evals + plan.width - 1, 0) // plan.width
    last = cast(xp.maximum(plan.rules.last_iteration - borrowed, 1), jnp.int32)
    return dataclasses.replace(plan, rules=plan.rules._replace(last_iteration=last))


def after(plan: Plan, nit: int) -> Plan:
    """A search that was saved without polishing may have used the reserve already."""
    left = max(int(plan.rules.last_iteration) - nit, 0) * plan.width + int(plan.spare_evals)
    return dataclasses.replace(
        plan, polish_evals=cast(min(int(plan.polish_evals), left), jnp.int32)
    )


def begin(plan: Plan, optimiser: Any, outcome: Outcome) -> Any:
    is_skipped = ~plan.valid | (outcome.point.excess == jnp.inf) | (outcome.nit == 0)
    if _takes_sqp(plan, optimiser):
        lengths, most = plan.domain.scale, jnp.where(is_skipped, 0, plan.polish_evals)
        sizes = _tolerance.sizes_behind(plan.domain, outcome.summary.tolerances, plan.rules.ctol)
        return _sqp.begin(plan.setting, outcome.point, lengths, 0.05 * lengths, sizes, most)
    # Plain descents restore feasibility more slowly than the search, which so keeps its budget.
    is_skipped |= (outcome.point.excess > 0) & (plan.spare_evals < plan.polish_evals)
    return _descent.begin(plan, optimiser, outcome, is_skipped)


def _by_sqp(
    plan: Plan,
    evaluate: Callable[[Array], tuple[Array, Array]],
    outcome: Outcome,
    first: _sqp.Descent,
    until: Array,
) -> tuple[_sqp.Descent, _descent.Polished]:
    def step(old: _sqp.Descent) -> _sqp.Descent:
        slopes, values = jax.jacrev(lambda x: (jnp.append(*evaluate(x)),) * 2, has_aux=True)(old.x)
        return _sqp.tell(plan.setting, old, values, slopes[:, : plan.domain.layout.size])

    last = while_loop(lambda own: own.is_going & (own.evals < until), step, first)
    assert outcome.summary.weights is not None
    weights = outcome.summary.weights._replace(multipliers=last.multipliers[: plan.lagrangian.size])
    return last, _descent.Polished(
        last.best, last.evals, ~last.is_going, last.is_converged, weights
    )


def advance(
    plan: Plan,
    evaluate: Callable[[Array], tuple[Array, Array]],
    optimiser: Any,
    outcome: Outcome,
    state: Any,
    until: Array,
) -> tuple[Any, Outcome, Array]:
    """The state after `until` evaluations, the outcome with it, and whether it goes on."""
    budget = plan.polish_evals
    if _takes_sqp(plan, optimiser):
        state, found = _by_sqp(plan, evaluate, outcome, state, until)
    else:
        budget -= _descent.allowance(state)
        limit = jnp.minimum(budget, until)
        state, found = _descent.advance(plan, evaluate, optimiser, outcome, state, limit)
    goes_on, summary = ~found.is_done & (found.evals < budget), outcome.summary
    if plan.is_constrained:
        summary = summary._replace(
            weights=select(found.is_stationary, found.weights, summary.weights)
        )
    is_news = found.is_stationary & ~is_converged(outcome.verdict)
    polished = outcome._replace(
        point=found.best,
        score=found.best.fun,
        verdict=code(is_news, Status.FUN_CONVERGED, outcome.verdict),
        ending=code(goes_on, Status.RUNNING, outcome.ending),
        extra_evals=found.evals,
        summary=summary,
    )
    return state, polished, goes_on


def merge(polished: Outcome, searched: Outcome) -> Outcome:
    """The better of a polished outcome and that of the search which went on after it."""
    is_same = ~beats(searched.point, polished.point) | (searched.nit == polished.nit)
    is_settled = is_converged(polished.verdict) | (searched.point.fun != polished.point.fun)
    chosen = select(is_same & is_settled, polished, searched)
    return chosen._replace(
        ending=searched.ending,
        nit=searched.nit,
        descent_evals=searched.descent_evals,
        extra_evals=polished.extra_evals,
    )
