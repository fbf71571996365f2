"""What each start has to show: its point, and the truth about how it got there."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._status import Status, code, is_converged
from .._base._trees import select
from .._constraints import _feasibility
from .._constraints._feasibility import Point, better
from .._search import _archive, _descent, _fit_rounds, _population, _state
from .._search._archive import Entry
from .._search._fit_rounds import Found
from .._search._plan import Plan
from .._search._state import State
from .._tolerances import _sameness
from . import _evidence
from ._evidence import Evidence

# Without restarts, a run stops well short of the last digit. This is a share of all it gained.
_LONE_PRECISION = 1e-3
_BRINK = 1e3  # a point or a value within this factor of the largest float has run away


class Outcome(NamedTuple):
    """The end of one start, from which `_assembly` makes a `Result`."""

    point: Point  # its best
    score: Array  # what starts are compared by: `point.fun`, unless that must stay unbiased
    precision: Array  # by which the value may miss the optimum that it stands for
    verdict: Array  # how the run behind the point converged, if it did
    ending: Array  # the status to report otherwise; RUNNING if the start is not finished
    nit: Array
    extra_evals: Array  # beyond those of its iterations
    mean: Array  # as points
    sigma: Array
    multipliers: Array
    allowed: Array  # (m,): the violation of each constraint that counts as feasible
    evidence: Evidence
    optima: Entry | None  # a row each


def of(plan: Plan, state: State, is_running: Array | bool) -> Outcome:
    """Return the outcome of a start, which may have been stopped while it `is_running`."""
    nit, evals = state.nit, state.local_evals
    entry, mean = _best_entry(plan, state)
    point = entry.point
    if state.places is not None:
        point = better(_state.best_under_way(state.places), point)
    is_overtaken = _sameness.leads(point, entry.point, 2 * entry.precision)
    verdict, precision = jnp.where(is_overtaken, 0, entry.status), entry.precision
    if state.is_unsearched is not None:  # an option that no run has had may well be the best
        verdict = jnp.where(state.is_unsearched.any() & ~state.is_known, 0, verdict)
    is_spent = _state.is_out_of_budget(plan, state) | (entry.status == int(Status.MAX_EVALS))
    limit = code(is_spent, Status.MAX_EVALS, Status.STALLED)
    limit = code(nit >= plan.limits.last_iteration, plan.limits.status, limit)

    optima = state.archive.entries
    if not plan.has_restarts:
        highest = jnp.where(point.violation == 0, state.scales.highest, 0)
        gained = abs(highest - _sameness.feasible_value(point))
        precision += 0 if plan.is_local else _LONE_PRECISION * gained
        # The best point of an exhausted grid is as sure as any that a run has converged to.
        status = code(limit == int(Status.EXHAUSTED), Status.FUN_CONVERGED, verdict)
        lone = entry._replace(point=point, status=status, precision=precision, hits=0 * status + 1)
        optima = _archive.repeated(lone, 1)
    return Outcome(
        point=point,
        score=point.fun,
        precision=precision,
        verdict=verdict,
        ending=code(jnp.asarray(is_running), Status.RUNNING, limit),
        nit=nit,
        extra_evals=evals,
        mean=mean,
        sigma=entry.sigma,
        multipliers=entry.multipliers,
        allowed=_population.allowed_violations(plan.setting, state.scales.constraints, point.x),
        evidence=_evidence.of(plan, state, point),
        optima=optima if plan.num_optima else None,
    )


def of_fit(plan: Plan, found: Found) -> Outcome:
    """Return the outcome of a fit in rounds, which has ended."""
    setting, limits, none = plan.setting, plan.limits, found.x[:0]
    nit, extra_evals = found.evals, jnp.zeros_like(found.evals)  # the steps of `Local`
    is_spent = jnp.zeros((), bool)
    if not plan.is_local:
        nit, extra_evals = _fit_rounds.iterations(plan, found.starts), found.evals
        is_spent = limits.has_budget & (plan.evals_left(nit + 1, found.evals) < 0)
    limit = code(is_spent, Status.MAX_EVALS, Status.STALLED)
    has_converged = found.precision < jnp.inf
    return Outcome(
        point=_feasibility.judge(found.x, found.fun, none, 0, none),
        score=found.fun,
        precision=jnp.where(has_converged, found.precision, 0),
        verdict=code(has_converged, _descent.converged_status(setting), 0),
        ending=code(nit >= limits.last_iteration, limits.status, limit),
        nit=nit,
        extra_evals=extra_evals,
        mean=found.x,
        sigma=_descent.last_spread(setting, found.x),
        multipliers=none,
        allowed=none,
        evidence=Evidence(
            jnp.maximum(found.tally.independent, 1), found.tally.hits, found.is_known
        ),
        optima=None,
    )


def _best_entry(plan: Plan, state: State) -> tuple[Entry, Array]:
    """Return the best point with the verdict of the run that stands for it, and that run's mean."""
    archived = state.archive.best
    if plan.sampler is None:
        return archived, archived.point.x
    current = _population.entry(plan, state)
    mean = _population.summary(plan, state).mean_point(plan.domain)
    if plan.repeats:  # fresh evaluations will choose between the two
        return current, mean
    precision = archived.precision + current.precision
    # A population that has converged to the same value says more than a run that failed there.
    is_current = _sameness.leads(current.point, archived.point, precision) | (
        ~is_converged(archived.status)
        & (is_converged(current.status) | (not plan.has_restarts))
        & ~_sameness.leads(archived.point, current.point, precision)
    )
    is_current |= archived.point.violation == jnp.inf
    entry, mean = select(is_current, (current, mean), (archived, archived.point.x))
    undercuts = _sameness.undercuts(plan.setting, current.point, archived.point)
    undercuts &= is_converged(archived.status)
    point = select(undercuts & ~is_current, archived.point, better(current.point, archived.point))
    return entry._replace(point=point), mean


def judge(plan: Plan, outcome: Outcome) -> tuple[Array, Array]:
    """Return the status and the success of each start. Works along leading axes."""
    point, brink = outcome.point, jnp.finfo(plan.domain.dtype).max / _BRINK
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
