"""When a run hands its best point to the local solver.

A start that wants descents pauses after a review. Its ripe lanes then descend side by side, and
the search goes on. `_landing` takes in what they found.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._base._trees import select
from .._constraints import _differences, _feasibility, _sqp
from .._constraints._sqp import Descent
from . import _findings, _lanes, _relaunch, _run, _state
from ._plan import ROUND, Plan
from ._relaunch import Kind
from ._state import Lane, State

_RIPE_SHRINKING = 6  # halvings of a run's sigma
_WASTE_SHARE = 0.1  # of all evaluations, for descents that led nowhere
_WIDE_GAP = 4 * ROUND  # iterations between the descents of a wide search
_FEWEST_STEPS = 4


def _most_steps(plan: Plan) -> int:
    return 150 + 10 * plan.domain.layout.size


def last_call(plan: Plan) -> Array:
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
        leads & (landing.time < last_call(plan)) & (_state.time(plan, state) >= last_call(plan))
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
        since = _state.time(plan, state) - last_call(plan)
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
