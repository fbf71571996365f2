"""Gives the points that timed out before a checkpoint one more call, in the resumed search.

That comes at its end, so a job that is often interrupted does not wait for them each time.
"""

import jax
import numpy as np
from jax import Array

from .._base._trees import each, select
from .._methods._strategy import Batch
from .._methods._surrogate._halving import Halving
from .._search import _population, _state
from .._search._log import Search
from .._search._plan import Plan
from .._search._state import State
from ._evaluator import Evaluator


def wanted(evaluator: Evaluator) -> list[np.ndarray]:
    """Return the points that have timed out so far, and could be the answer."""
    plan, sampler = evaluator.plan, evaluator.plan.sampler
    if evaluator.memory is None or sampler is None or plan.repeats:
        return []
    points = list(evaluator.memory.timed_out.values())
    if isinstance(sampler, Halving):
        return [point for point in points if point[sampler.entry] == len(sampler.costs) - 1]
    return points


def retried(evaluator: Evaluator, search: Search, points: list[np.ndarray]) -> Search:
    """Return the search after its first start has evaluated the `points` again."""
    plan, memory = evaluator.plan, evaluator.memory
    assert memory is not None
    memory.forget(np.stack(points))
    batch = np.column_stack(points).astype(plan.domain.dtype)
    by_start = np.broadcast_to(batch, (plan.num_starts, *batch.shape))
    table = evaluator.evaluate(by_start, None, np.arange(plan.num_starts) == 0)[0]
    with evaluator.computing():
        return search._replace(state=jax.device_get(_keep_best(plan, search.state, batch, table)))


@jax.jit
def _keep_best(plan: Plan, states: State, points: Array, table: Array) -> State:
    def of(old: State) -> State:
        new = _population.keep_best(plan, old, Batch(points), table)[0]
        return select(old.number == 0, _state.reviewed(plan, _state.counted(old, new, 0)), old)

    return each(of, states)
