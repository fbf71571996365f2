"""What each start has to show: its point, and the truth about how it got there."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._status import Status
from .._base._trees import select
from .._constraints._feasibility import Point
from .._search import _restarts, _run, _state
from .._search._plan import Plan
from .._search._run import Summary
from .._search._state import State
from .._search._stopping import code


class Outcome(NamedTuple):
    point: Point
    score: Array  # what starts are compared by: `point.fun`, unless that must stay unbiased
    verdict: Array  # how the run behind the point converged, or RUNNING if it did not
    ending: Array  # the status to report in that case; RUNNING if the start is not finished
    nit: Array
    extra_evals: Array  # made after the search
    summary: Summary


def of(plan: Plan, state: State) -> Outcome:
    verdict, summary = state.run.convergence.verdict, _run.summarise(plan, state.run)
    if (restarts := state.restarts) is not None:
        is_current = _restarts.leads(plan, restarts, state.run) | (
            restarts.incumbent.excess == jnp.inf
        )
        verdict, summary = select(
            is_current, (verdict, summary), (restarts.status, restarts.summary)
        )
    limit = code(state.nit >= plan.rules.last_iteration, plan.rules.limit_status, Status.STALLED)
    ending = code(_state.is_running(plan, state), Status.RUNNING, limit)
    point = _state.best(state)
    return Outcome(point, point.fun, verdict, ending, state.nit, jnp.zeros_like(state.nit), summary)


def judge(plan: Plan, outcome: Outcome) -> tuple[Array, Array]:
    """The status and the success of each start. Works along leading axes."""
    point, domain = outcome.point, plan.domain
    brink = jnp.finfo(domain.dtype).max / 1e3
    is_unbounded = (point.fun < -brink) | (abs(point.x) > brink).any(axis=-1)
    meets_target = point.fun <= plan.rules.target
    is_converged = _restarts.is_converged(outcome.verdict)
    status = code(is_converged, outcome.verdict, outcome.ending)
    for holds, stronger in (
        (is_unbounded, Status.UNBOUNDED),
        (meets_target, Status.TARGET_REACHED),
        (point.excess > 0, Status.INFEASIBLE),
        (point.excess == jnp.inf, Status.NO_FINITE_VALUE),
        (outcome.ending == int(Status.RUNNING), Status.RUNNING),
        (~plan.valid, Status.INVALID_INPUT),
    ):
        status = code(holds, stronger, status)
    is_sound = plan.valid & (point.excess == 0)
    return status, is_sound & (meets_target | (is_converged & ~is_unbounded))
