"""The algorithm for one start, as pure functions of its state.

An iteration is `ask`, the evaluation of its points, and `tell`. After every round of iterations
comes `review`, the outer step. The loops put the evaluation in between.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._constraints._feasibility import beats
from .._kernels._cpu import own_pass
from . import _descents, _findings, _lanes, _noise, _relaunch, _restarts, _run, _state, _steps
from ._plan import ROUND, Plan
from ._state import Batch, Lane, State, Values
from ._steps import Ranking


def ask(plan: Plan, state: State) -> Batch:
    return _lanes.each(plan, partial(_steps.sample, plan, state), state.lanes, _lanes.numbers(plan))


def _learn(
    plan: Plan, state: State, lane: Lane, batch: Batch, values: Values
) -> tuple[Lane, Ranking]:
    """The paper's iteration, from the values on: rank, refit, check."""
    merit = _steps.penalise(plan, state, lane.run, values)
    ranking = _steps.rank(plan, lane.run, batch, values, merit)
    run = _steps.refit(plan, state, lane, batch, ranking.elite)
    run = _steps.check(plan, state, lane, run, ranking)

    run = _steps.calibrate(plan, state, run, values)
    run = _steps.remember_constraints(plan, state, run, batch, values, ranking.elite)
    return _steps.note_inert_variable(plan, state, lane, ranking)._replace(run=run), ranking


def tell(plan: Plan, state: State, batch: Batch, values: Values) -> tuple[State, Array]:
    """The state after one evaluated batch, and the weight that each sample had in it."""
    lanes, ranking = _lanes.each(plan, partial(_learn, plan, state), state.lanes, batch, values)
    weights, leader = ranking.elite.weights, ranking.leader
    shortlist = state.shortlist and _noise.observe(
        plan, state.shortlist, lanes.run, leader, values.fun, weights
    )
    stall = state.stall
    if not plan.is_wide:  # whose lanes compare their points at the review
        stall = jnp.where(beats(leader, _state.best(state)), 0, stall + 1)
    told = state._replace(nit=state.nit + 1, stall=stall, lanes=lanes, shortlist=shortlist)
    return _steps.screen(plan, told, batch, values), weights


def review(plan: Plan, state: State) -> State:
    run = _lanes.each(
        plan, lambda run: _run.update_constraints(plan, run, state.nit), state.lanes.run
    )
    state = _restart(plan, state._replace(lanes=state.lanes._replace(run=run)))
    return _descents.with_wishes(plan, state)


def _restart(plan: Plan, state: State) -> State:
    if (before := state.findings) is None or plan.guide:
        return state
    run, nit = state.lanes.run, state.nit

    def report(lane: Lane) -> tuple[_restarts.Course, _findings.Report]:
        assert lane.course is not None
        return _restarts.report(plan, before, lane.course, lane.run, ROUND)

    course, reports = own_pass(lambda lanes: _lanes.each(plan, report, lanes), state.lanes)
    after = own_pass(_findings.enter, plan, before, _lanes.gather(plan, reports), nit)

    def go_on(lane: Lane, own: _findings.Report, number: Array) -> Lane:
        assert lane.course is not None
        draws = own_pass(_relaunch.draw, plan, state.key, nit, number)
        course, run = _restarts.go_on(
            plan,
            (before, after),
            lane.course,
            lane.run,
            own,
            draws,
            _state.clock(plan, state),
            ROUND,
        )
        return Lane(run, course)

    lanes = _lanes.each(plan, go_on, Lane(run, course), reports, _lanes.numbers(plan))
    verdict = jnp.where(reports.is_over, reports.verdict, 0)
    shortlist = state.shortlist and _noise.end_run(plan, state.shortlist, run, verdict)
    reviewed = state._replace(lanes=lanes, findings=after, shortlist=shortlist)
    if not plan.is_wide:
        return reviewed
    has_improved = beats(_state.best(reviewed), _state.best(state))
    return reviewed._replace(stall=jnp.where(has_improved, 0, state.stall + ROUND))


def has_reviews(plan: Plan) -> bool:
    return plan.is_constrained or plan.method.wants_restarts


def next_review(nit: Any) -> Any:
    """Reviews follow iterations 1, 1 + ROUND, ...: the first one scales the penalties."""
    return (nit + ROUND - 1) // ROUND * ROUND + 1
