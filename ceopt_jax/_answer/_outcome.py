"""What each start has to show: its point, and the truth about how it got there."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._status import Status
from .._base._trees import select
from .._constraints._feasibility import Point, better
from .._search import _state
from .._search._plan import Plan
from .._search._state import Refinement, State
from .._strategy import _sameness
from .._strategy._convergence import code, is_converged
from .._wrappers._archive import Rows
from . import _evidence
from ._evidence import Evidence

# Without restarts, a run stops well short of the last digit. This is a share of all it gained.
_LONE_PRECISION = 1e-3


class Outcome(NamedTuple):
    point: Point
    score: Array  # what starts are compared by: `point.fun`, unless that must stay unbiased
    precision: Array
    verdict: Array  # how the run behind the point converged, if it did
    ending: Array  # the status to report otherwise; RUNNING if the start is not finished
    nit: Array
    extra_evals: Array  # beyond those of its iterations
    mean: Array  # as points
    sigma: Array
    multipliers: Array
    evidence: Evidence
    optima: Rows | None


def of(plan: Plan, state: State, refinement: Refinement | None) -> Outcome:
    setting, domain, islands = plan.setting, plan.domain, plan.strategy.islands
    summary, evals = plan.strategy.summary(setting, state.inner), state.local_evals
    point, verdict, precision = summary.best, summary.status, summary.precision
    if refinement is not None:  # which may have been cut short
        bests = islands.gather(setting, refinement.islands.best)
        latest = select(refinement.is_open, better(islands.best(bests, bests), point), point)
        verdict = jnp.where(_sameness.leads(latest, point, precision), 0, verdict)
        point, evals = latest, evals + jnp.where(refinement.is_open, refinement.evals, 0)
    limit = code(_state.is_out_of_budget(plan, state), Status.MAX_EVALS, Status.STALLED)
    limit = code(state.nit >= plan.limits.last_iteration, plan.limits.status, limit)

    if summary.archive is None:
        highest = jnp.where(point.violation == 0, summary.scales.highest, 0)
        precision += _LONE_PRECISION * abs(highest - _sameness.feasible_value(point))
    optima = summary.archive.rows if summary.archive and plan.num_optima else None
    if plan.num_optima and optima is None:
        is_optimum = (is_converged(verdict) | (limit == int(Status.EXHAUSTED))) & (
            point.violation == 0
        )
        own = point.x, jnp.where(is_optimum, point.fun, jnp.inf), precision, verdict
        optima = Rows(*(leaf[None] for leaf in own), *jnp.ones((2, 1), jnp.int32))
    is_settled = plan.strategy.has_ended(setting, state.inner)
    return Outcome(
        point=point,
        score=point.fun,
        precision=precision,
        verdict=verdict,
        ending=code(state.phase == _state.ENDED, limit, Status.RUNNING),
        nit=state.nit,
        extra_evals=evals,
        mean=summary.mean_point(domain),
        sigma=summary.sigma_point(domain),
        multipliers=summary.weights.multipliers
        if summary.weights
        else jnp.zeros_like(point.constraints),
        evidence=_evidence.of(summary, is_settled, domain.layout.positions_among_leaves),
        optima=optima,
    )


def judge(plan: Plan, outcome: Outcome) -> tuple[Array, Array]:
    """The status and the success of each start. Works along leading axes."""
    point, brink = outcome.point, jnp.finfo(plan.domain.dtype).max / 1e3
    is_unbounded = (point.fun < -brink) | (abs(point.x) > brink).any(axis=-1)
    meets_target, has_converged = point.fun <= plan.limits.target, is_converged(outcome.verdict)
    is_exhausted = outcome.ending == int(Status.EXHAUSTED)
    status = code(has_converged, outcome.verdict, outcome.ending)
    for holds, stronger in (
        (is_unbounded, Status.UNBOUNDED),
        (meets_target, Status.TARGET_REACHED),
        (point.violation > 0, Status.INFEASIBLE),
        (point.violation == jnp.inf, Status.NO_FINITE_VALUE),
        (outcome.ending == int(Status.RUNNING), Status.RUNNING),
        (~plan.is_valid, Status.INVALID_INPUT),
    ):
        status = code(holds, stronger, status)
    is_sound = plan.is_valid & (point.violation == 0)
    return status, is_sound & (meets_target | ((is_exhausted | has_converged) & ~is_unbounded))
