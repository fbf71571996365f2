"""What a run takes back from its descent.

A descent that has converged ends its run, once a round of samples around its point has found
nothing better. After any other, or one that may have found only a ripple, the run goes on.
"""

import jax.numpy as jnp
from jax import Array

from .._base._trees import select
from .._constraints import _feasibility, _tolerance
from .._constraints._feasibility import Point
from .._constraints._sqp import Descent
from . import _descents, _findings, _lanes, _relaunch, _run, _stagnation, _state
from ._findings import Findings
from ._plan import Plan
from ._relaunch import Kind
from ._run import Landing
from ._state import Lane, State, Tally
from ._stopping import is_converged

_CHEAP_STEPS = 8000  # after so many, the schedule charges a step for its dense algebra too


def finish(plan: Plan, state: State, descents: Descent) -> State:
    assert state.tally is not None and state.findings is not None
    tally, findings = state.tally, state.findings

    def of(lane: Lane, descent: Descent) -> tuple[Lane, Array]:
        descent = _confirmed(plan, findings, lane.run.record, descent)
        is_ripple = _may_be_ripple(plan, state, lane, descent)
        descent = descent._replace(is_converged=descent.is_converged & ~is_ripple)
        landed = _landed(plan, state, lane, descent)
        has_run, has_landed = descent.evals > 0, _run.has_landed(plan, landed.run) | is_ripple
        is_news = _findings.leads(plan, findings, descent.best) & (descent.best.excess == 0)
        evals = descent.evals * plan.step_evals
        flags = jnp.stack([has_run & has_landed, has_run & ~has_landed]).astype(jnp.int32)
        counts = jnp.append(jnp.stack([evals, jnp.where(has_landed | is_news, 0, evals)]), flags)
        return select(has_run, landed, lane), counts

    lanes, counts = _lanes.each(plan, of, state.lanes, descents)
    evals, wasted, successes, failures = (
        _lanes.gather(plan, counts).reshape(-1, 4).sum(axis=0, dtype=jnp.int32)
    )
    finished = state._replace(
        lanes=lanes,
        descent_evals=state.descent_evals + evals,
        tally=Tally(
            # A start that has ended keeps its wish, in case it is resumed under wider limits.
            is_due=tally.is_due & ~_descents.is_due(plan, state),
            wasted=tally.wasted + wasted,
            successes=tally.successes + successes,
            failures=tally.failures + failures,
        ),
    )
    has_improved = _feasibility.beats(_state.best(finished), _state.best(state))
    return finished._replace(stall=jnp.where(has_improved, 0, state.stall))


def _differs_from_the_best(plan: Plan, findings: Findings, point: Point) -> Array:
    is_ahead = _findings.leads(plan, findings, point)
    return is_ahead | _findings.leads(plan, findings, findings.incumbent, point)


def _confirmed(plan: Plan, findings: Findings, start: Point, descent: Descent) -> Descent:
    """At a kink, slopes prove nothing. Coming down to a value known to be an optimum does."""
    end, known = descent.best, findings.incumbent
    is_back = (
        is_converged(findings.status)
        & (end.excess == 0)
        & _findings.leads(plan, findings, end, start)
        & ~_differs_from_the_best(plan, findings, end)
    )
    confirmed = descent._replace(
        is_converged=is_back,
        precision=_findings.resolution(plan, findings, known) / 2,
        here=descent.here._replace(values=descent.here.values.at[0].set(end.fun)),
    )
    return select(is_back & ~descent.is_converged, confirmed, descent)


def _may_be_ripple(plan: Plan, state: State, lane: Lane, descent: Descent) -> Array:
    """A large population follows a trend through small dips, so a new one must not end its run."""
    assert state.findings is not None
    findings, end = state.findings, descent.best
    is_new = _findings.leads(plan, findings, end, lane.run.record)
    is_new &= _differs_from_the_best(plan, findings, end)
    has_time = _state.time(plan, state) < _descents.last_call(plan)
    return descent.is_converged & is_new & has_time & (_run.batches(plan, lane.run) > 1)


def _landed(plan: Plan, state: State, lane: Lane, descent: Descent) -> Lane:
    domain, run, course, best = plan.domain, lane.run, lane.course, descent.best
    assert course is not None and run.landing is not None and state.findings is not None
    assert state.tally is not None
    multipliers = descent.multipliers[: plan.lagrangian.size]
    landing = Landing(
        tries=run.landing.tries + 1,
        time=_state.time(plan, state) + descent.evals * plan.step_evals // plan.width,
        size=_run.size(plan, run.dist),
        fun=jnp.where(descent.is_converged, descent.here.values[0], jnp.inf),
        precision=descent.precision,
        multipliers=jnp.where(descent.is_consistent, multipliers, 0),
    )
    has_moved = _feasibility.beats(best, run.record) | descent.is_converged
    gauge = run.gauge and select(
        has_moved, _tolerance.measured(run.gauge, descent.sizes, best.x), run.gauge
    )
    run = run._replace(record=best, gauge=gauge, landing=landing)

    here = domain.coordinates(best.x)
    lengths = jnp.minimum(abs(here) + 0.01 * descent.lengths, descent.lengths)
    std = jnp.where(
        domain.is_real, float(jnp.finfo(domain.point_dtype).eps) ** 0.3 * lengths, run.dist.std
    )
    around = run._replace(dist=plan.method.start(domain, here, std, jnp.ones((), jnp.int32)))
    has_landed = _run.has_landed(plan, run)
    progress = select(has_landed, _stagnation.start(plan), course.progress)

    dense = (domain.layout.size + plan.lagrangian.size) ** 2 / 500
    weight = jnp.minimum(state.descent_evals.astype(domain.dtype) / _CHEAP_STEPS, 1)
    cost = descent.evals.astype(domain.dtype) * (plan.step_evals + weight * dense) / plan.width
    schedule = _relaunch.charge(plan, course.schedule, cost, _findings.lead(state.findings))
    # Where descents work, a fresh start is cheaper than mending one that failed.
    is_spent = ~has_landed & (schedule.kind != Kind.BROAD) & (schedule.kind != Kind.REFINE)
    is_spent &= state.tally.is_trusted
    course = course._replace(schedule=schedule, progress=progress._replace(is_spent=is_spent))
    return Lane(select(has_landed, around, run), course)
