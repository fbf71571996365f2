"""The search: the Cross-Entropy method of the CEopt paper, and the round built around it.

A start repeats one fixed list of steps until it wants none of them. Each step is a pure function of
the start's state, a pytree. A traced call takes the list inside a `lax.while_loop`, and the host's
driver walks it from Python.
"""

from jax import Array

from .._methods._strategy import Batch
from . import _descent, _judging, _log, _opening, _penalties, _population, _proposals, _state
from ._log import Record
from ._plan import Plan
from ._state import State
from ._steps import Evaluation, Repeat, Round, Update


def cross_entropy(plan: Plan) -> Round:
    """List the paper's method: iterations of one population, inside the loop of its penalties."""
    if not plan.has_penalties:
        return (Repeat(plan.iterations, (ITERATE,)),)
    outer_step = Repeat(_penalties.PERIOD, (ITERATE,)), UPDATE_PENALTIES
    count = plan.iterations // _penalties.PERIOD
    return outer_step if count == 1 else (Repeat(count, outer_step),)


def learn(plan: Plan, old: State, batch: Batch, table: Array) -> tuple[State, Record]:
    """Rank an evaluated batch and refit the population to it: the second half of an iteration."""
    state, values = _population.keep_best(plan, old, batch, table)
    values = _population.penalised(plan, state, values)
    state, elite = _population.refit(plan, state, batch, values)
    state = _state.after_batch(old, state, batch)
    return state, _log.of_batch(plan, old, state, batch, table, elite)


def wants_iteration(plan: Plan, state: State) -> Array:
    """Say whether the population is to be sampled. One that has converged waits to be replaced."""
    is_waiting = _state.has_converged(plan, state) | _population.wants_new_penalties(plan, state)
    return _state.may_sample(plan, state) & ~_opening.is_due(plan, state) & ~is_waiting


ITERATE = Evaluation(wants_iteration, _population.sample, learn)
UPDATE_PENALTIES = Update(_population.wants_new_penalties, _population.update_penalties)
OPEN = Evaluation(_opening.is_wanted, _opening.points, _opening.keep_best)
PROPOSE = Evaluation(_proposals.are_wanted, _proposals.points, _proposals.choose)
REFILL = Update(_descent.wants_refill, _descent.refilled)
DESCEND = Evaluation(_descent.wants_step, _descent.ask, _descent.tell)
JUDGE = Update(_judging.is_wanted, _judging.judged)


def search_round(plan: Plan) -> Round:
    """List the steps of a round, without those of the parts that the plan lacks.

    `Classic` has only a population, `Local` only a solver, and a plain fit all but a population.
    """
    steps: Round = ()
    if plan.has_opening:
        steps += (OPEN,)  # the user's own points
    if plan.sampler is not None:
        steps += cross_entropy(plan)
    if plan.has_proposals:
        steps += (PROPOSE,)  # a start for each place whose run has ended
    if plan.solver is not None:
        steps += REFILL, Repeat(plan.local_steps, (DESCEND,))
    if plan.has_runs:
        steps += (JUDGE,)  # the archive, restarts and the stopping rule
    return steps
