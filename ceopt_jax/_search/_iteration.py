"""The algorithm for one start, as pure functions of its state.

An iteration is `ask`, the evaluation of its points, and `tell`. After every round of iterations
comes `review`, the outer step. The loops put the evaluation in between.
"""

import jax.numpy as jnp
from jax import Array

from . import _noise, _restarts, _run, _steps
from ._plan import Plan
from ._state import Batch, State, Values

ROUND = 4


def ask(plan: Plan, state: State) -> Batch:
    return _steps.sample(plan, state)


def tell(plan: Plan, state: State, batch: Batch, values: Values) -> tuple[State, Array]:
    """The state after one evaluated batch, and the weight that each sample had in it."""
    merit = _steps.penalise(plan, state.run, values)
    ranking = _steps.rank(plan, state.run, batch, values, merit)
    run = _steps.refit(plan, state, batch, ranking.elite)
    state = _steps.check(plan, state, run, ranking)
    state = _steps.remember_constraints(plan, state, batch, values, ranking.elite)
    state = _steps.average_noise(plan, state, values, ranking)
    return state, ranking.elite.weights


def review(plan: Plan, state: State) -> State:
    return _restart_if_over(plan, _update_multipliers(plan, state))


def has_reviews(plan: Plan) -> bool:
    return plan.is_constrained or plan.method.wants_restarts


def next_review(nit: Array) -> Array:
    """Reviews follow iterations 1, 1 + ROUND, ...: the first one scales the penalties."""
    return (nit + ROUND - 1) // ROUND * ROUND + 1


def _update_multipliers(plan: Plan, state: State) -> State:
    run = state.run
    if run.lagrangian is None:
        return state
    period = jnp.asarray(plan.method.settling_time * _run.batches(plan, run))
    lagrangian, factor = plan.lagrangian.update(run.lagrangian, ROUND, period)
    dist = plan.method.widen(run.dist, plan.domain, factor)
    return state._replace(run=run._replace(lagrangian=lagrangian, dist=dist))


def _restart_if_over(plan: Plan, state: State) -> State:
    if state.restarts is None:
        return state
    restarts, run, verdict = _restarts.review(
        plan, state.restarts, state.run, state.key, state.nit, ROUND
    )
    shortlist = state.shortlist and _noise.end_run(plan, state.shortlist, state.run, verdict)
    return state._replace(run=run, restarts=restarts, shortlist=shortlist)
