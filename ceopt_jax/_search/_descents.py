"""When a run hands its best point to the local solver, and what it takes back.

A start that wants descents pauses after a review. Its ripe lanes then descend side by side, and
the search goes on. A descent that has converged ends its run, once a round of samples around its
point has found nothing better. After any other, the run goes on as if it had had none.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._base._trees import select
from .._constraints import _differences, _feasibility, _sqp, _tolerance
from .._constraints._feasibility import Point
from .._constraints._sqp import Descent
from . import _findings, _lanes, _relaunch, _run, _stagnation, _state
from ._findings import Findings
from ._plan import ROUND, Plan
from ._relaunch import Kind
from ._run import Landing
from ._state import Lane, State, Tally
from ._stopping import is_converged

_RIPE_SHRINKING = 6  # halvings of a run's sigma
_WASTE_SHARE = 0.1  # of all evaluations, for descents that led nowhere
_WIDE_GAP = 4 * ROUND  # iterations between the descents of a wide search
_CHEAP_STEPS = 8000  # after so many, the schedule charges a step for its dense algebra too
_FEWEST_STEPS = 4


def _most_steps(plan: Plan) -> int:
    return 150 + 10 * plan.domain.layout.size


def _last_call(plan: Plan) -> Array:
    """The time from which a run that leads must descend, or the limits will end it first."""
    rules, wanted = plan.rules, -(-_most_steps(plan) * plan.step_evals // (3 * plan.width))
    reserve = jnp.minimum(
        rules.last_iteration // (6 if plan.guide else 8),
        jnp.maximum(wanted - rules.free_iterations, 0),
    )
    return rules.last_iteration - reserve - ROUND


def _steps_left(plan: Plan, state: State) -> Array:
    """For each lane."""
    rules, dtype = plan.rules, plan.domain.dtype
    unused = (rules.last_iteration - state.nit).astype(dtype) * rules.has_budget.astype(dtype)
    evals = (unused + rules.free_iterations.astype(dtype)) * plan.width
    evals = jnp.minimum(evals * (1 - 1e-6), 2**30) - state.descent_evals.astype(dtype)
    steps = jnp.minimum(evals / (plan.num_lanes * plan.step_evals), _most_steps(plan))
    return jnp.floor(steps).astype(jnp.int32)


def _is_ripe(plan: Plan, state: State, lane: Lane) -> Array:
    run, course, findings, tally = lane.run, lane.course, state.findings, state.tally
    assert course is not None and findings is not None and tally is not None
    assert run.landing is not None
    landing, schedule, progress = run.landing, course.schedule, course.progress
    leads = _findings.leads(plan, findings, run.record)
    if plan.is_wide:
        leads &= ~_findings.leads(plan, findings, _findings.lead(findings).point, run.record)

    is_local = (schedule.kind != Kind.BROAD) | ((state.nit == 1) & (not plan.is_wide))
    is_prompt = is_local & (landing.tries == 0) & (not plan.domain.layout.num_discrete)
    patience = (1 << jnp.minimum(landing.tries, 8)).astype(plan.domain.dtype)
    has_shrunk = _run.size(plan, run.dist) <= landing.size - _RIPE_SHRINKING * patience
    # Under constraints, a run can spend very long on its way to feasible ground.
    generations = (30 + plan.domain.layout.size) * _run.batches(plan, run)
    is_old = (progress.age >= generations << jnp.minimum(landing.tries, 8)) & plan.is_constrained
    is_last = (
        leads & (landing.time < _last_call(plan)) & (_state.time(plan, state) >= _last_call(plan))
    )

    spent = state.nit.astype(patience.dtype) * plan.width + state.descent_evals.astype(
        patience.dtype
    )
    may_waste = tally.wasted.astype(spent.dtype) <= _WASTE_SHARE * spent
    is_wanted = (is_prompt | has_shrunk | is_old) & (
        tally.is_trusted | (tally.failures < 2) | may_waste
    )
    is_wanted |= is_last | (leads & has_shrunk)
    if plan.guide:
        is_wanted = is_last
    can_begin = (schedule.scouting == 0) & (
        (run.record.excess < jnp.inf)
        | (_relaunch.is_hop(schedule.kind) & is_prompt & tally.is_trusted)
    )
    return is_wanted & can_begin & ~_run.has_landed(plan, run)


def with_wishes(plan: Plan, state: State) -> State:
    """After a review. A wide start pauses at fixed times, so its lanes need not confer."""
    if state.tally is None:
        return state
    if plan.is_wide:
        since = _state.time(plan, state) - _last_call(plan)
        is_wanted = (state.nit % _WIDE_GAP == 1 + 2 * ROUND) | ((since >= 0) & (since < ROUND))
    else:
        is_wanted = _is_ripe(plan, state, state.lanes)
    is_wanted &= _steps_left(plan, state) >= _FEWEST_STEPS
    return state._replace(tally=state.tally._replace(is_due=is_wanted))


def is_due(plan: Plan, state: State) -> Array:
    assert state.tally is not None
    return state.tally.is_due & _state.is_running(plan, state)


def begin(plan: Plan, state: State) -> Descent:
    """Those of lanes that are not ripe have no evaluations."""
    assert state.findings is not None
    steps, is_loose = _steps_left(plan, state), _findings.lead(state.findings).is_loose

    def of(lane: Lane, number: Array) -> Descent:
        assert lane.course is not None
        run, is_wanted = lane.run, is_due(plan, state) & (number < plan.num_lanes)
        if plan.is_wide:
            is_wanted &= _is_ripe(plan, state, lane)
        is_relative = is_loose | (lane.course.schedule.kind == Kind.MAGNITUDE)
        lengths = _relaunch.yardstick(plan, plan.domain.coordinates(run.record.x), is_relative)
        sizes = run.record.constraints if run.gauge is None else run.gauge.sizes
        most = jnp.where(is_wanted, steps, 0)
        return _sqp.begin(plan.setting, run.record, lengths, run.dist.std, sizes, most)

    return _lanes.each(plan, of, state.lanes, _lanes.numbers(plan))


def ask(plan: Plan, descents: Descent) -> Array:
    """For each lane, its point as a column. With differences, the neighbours follow."""

    def of(descent: Descent) -> Array:
        if plan.slopes == "exact":
            return descent.x[:, None]
        stretch = jnp.where(plan.domain.layout.is_log, descent.x[: len(descent.direction)], 1)
        step = jnp.where(descent.evals == 0, jnp.inf, descent.direction * stretch)
        return _differences.points(plan.domain, descent.x, step)

    return _lanes.each(plan, of, descents)


def tell(plan: Plan, descents: Descent, points: Array, table: Array) -> Descent:
    """`table` has the values first, and then their exact slopes or those of the neighbours."""

    def of(descent: Descent, points: Array, table: Array) -> Descent:
        table = table[: 1 + plan.lagrangian.size]
        if plan.slopes == "exact":
            return _sqp.tell(plan.setting, descent, table[:, 0], table[:, 1:])
        slopes = _differences.slopes(plan.domain.layout, points, table)
        told = _sqp.tell(plan.setting, descent, table[:, 0], slopes)
        # A neighbour may be the best point of all.
        limits = plan.lagrangian.num_ineq, plan.setting.tolerances(told.sizes)
        seen = _feasibility.judge(points, table[0], table[1:], *limits)
        index = _feasibility.best_index(seen.fun, seen.excess)
        best = _feasibility.better(jax.tree.map(lambda own: own[..., index], seen), told.best)
        return told._replace(best=select(descent.is_going, best, told.best))

    return _lanes.each(plan, of, descents, points, table)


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
            is_due=tally.is_due & ~is_due(plan, state),
            wasted=tally.wasted + wasted,
            successes=tally.successes + successes,
            failures=tally.failures + failures,
        ),
    )
    has_improved = _feasibility.beats(_state.best(finished), _state.best(state))
    return finished._replace(stall=jnp.where(has_improved, 0, state.stall))


def _confirmed(plan: Plan, findings: Findings, start: Point, descent: Descent) -> Descent:
    """At a kink, slopes prove nothing. Coming down to a value known to be an optimum does."""
    end, known = descent.best, findings.incumbent
    is_back = (
        is_converged(findings.status)
        & (end.excess == 0)
        & _findings.leads(plan, findings, end, start)
        & ~_findings.leads(plan, findings, known, end)
        & ~_findings.leads(plan, findings, end)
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
    is_new = _findings.leads(plan, findings, end, lane.run.record) & (
        _findings.leads(plan, findings, end)
        | _findings.leads(plan, findings, findings.incumbent, end)
    )
    has_time = _state.time(plan, state) < _last_call(plan)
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
