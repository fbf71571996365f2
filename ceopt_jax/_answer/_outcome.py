"""What each start has to show: its point, and the truth about how it got there."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._status import Status
from .._base._trees import select
from .._constraints._feasibility import Point, better
from .._search import _findings, _lanes, _run, _state, _stopping
from .._search._plan import Plan
from .._search._run import Run, Summary
from .._search._state import State
from .._search._stopping import code
from ._doubts import Evidence


class Outcome(NamedTuple):
    point: Point
    score: Array  # what starts are compared by: `point.fun`, unless that must stay unbiased
    verdict: Array  # how the run behind the point converged, or RUNNING if it did not
    ending: Array  # the status to report in that case; RUNNING if the start is not finished
    is_sure: Array  # the point was judged by tolerances that hold there
    nit: Array
    descent_evals: Array
    extra_evals: Array  # made after the search
    summary: Summary
    evidence: Evidence


class _Standing(NamedTuple):
    """Of a lane's current run."""

    record: Point
    verdict: Array
    summary: Summary
    is_sure: Array
    highest: Array


def _resolution(point: Point, highest: Array, summary: Summary) -> Array:
    """A lone run stops well short of the last digit, so this is a share of all that it gained."""
    return 1e-3 * abs(highest - jnp.where(point.excess == 0, point.fun, 0)) + 2 * summary.slack


def _has_left_its_record(plan: Plan, run: Run, summary: Summary) -> Array:
    """Whether the run settled somewhere worse, and so has not converged to its best point."""
    convergence, record = run.convergence, run.record
    is_judged = (convergence.verdict != 0) & (record.excess == 0) & (plan.repeats == 0)
    level, band, fun = (
        jnp.where(is_judged, own, 0) for own in (convergence.level, convergence.band, record.fun)
    )
    rounding = _stopping.blur(plan.domain, fun, convergence.highest, power=0.5, roundings=64)
    return level - fun > 10 * band + rounding + _resolution(record, convergence.highest, summary)


def of(plan: Plan, state: State) -> Outcome:
    def standing(run: Run) -> _Standing:
        summary, is_sure = _run.summarise(plan, run), _run.is_sure(plan, run)
        verdict = jnp.where(_has_left_its_record(plan, run, summary), 0, _run.verdict(plan, run))
        return _Standing(run.record, verdict, summary, is_sure, run.convergence.highest)

    runs = _lanes.each(plan, lambda run: _run.vouched(plan, run), state.lanes.run)
    state = state._replace(lanes=state.lanes._replace(run=runs))
    lanes = _lanes.gather(plan, _lanes.each(plan, standing, runs))
    record, verdict, summary, is_sure, highest = _lanes.best(
        plan, lanes, lanes.record, lanes.is_sure
    )
    point, zero = _state.best(state), jnp.zeros_like(state.nit)
    if plan.is_wide:
        point = select(is_sure, better(record, point), point)
        verdict = jnp.where(record.fun == point.fun, verdict, 0)
    evidence = Evidence(zero + 1, zero, zero, zero > 0, _resolution(point, highest, summary))
    if (findings := state.findings) is not None:
        resolution = _findings.resolution(plan, findings, point)
        current = evidence._replace(misses=findings.hits + findings.misses, resolution=resolution)
        earlier = Evidence(
            findings.hits, findings.misses, findings.inert, findings.is_tied, resolution
        )
        is_current = _findings.leads(plan, findings, point) | (findings.incumbent.excess == jnp.inf)
        verdict, summary, evidence = select(
            is_current, (verdict, summary, current), (findings.status, findings.summary, earlier)
        )
    limit = code(state.nit >= plan.rules.last_iteration, plan.rules.limit_status, Status.STALLED)
    limit = code(
        (state.nit < plan.rules.last_iteration)
        & (_state.time(plan, state) >= plan.rules.last_iteration),
        Status.MAX_EVALS,
        limit,
    )
    ending = code(_state.is_running(plan, state), Status.RUNNING, limit)
    is_sure |= plan.is_wide or plan.repeats > 0  # whose points do not come from this run alone
    return Outcome(
        point,
        point.fun,
        verdict,
        ending,
        is_sure,
        state.nit,
        state.descent_evals,
        zero,
        summary,
        evidence,
    )


def judge(plan: Plan, outcome: Outcome) -> tuple[Array, Array]:
    """The status and the success of each start. Works along leading axes."""
    point, domain = outcome.point, plan.domain
    brink = jnp.finfo(domain.dtype).max / 1e3
    is_unbounded = (point.fun < -brink) | (abs(point.x) > brink).any(axis=-1)
    meets_target = (point.fun <= plan.rules.target) & outcome.is_sure
    is_converged = _stopping.is_converged(outcome.verdict)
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
    is_exhausted = status == int(Status.EXHAUSTED)
    return status, is_sound & (meets_target | is_exhausted | (is_converged & ~is_unbounded))
