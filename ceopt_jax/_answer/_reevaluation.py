"""Ends a noisy search: picks among the shortlist with fresh keys, then values the pick afresh."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._constraints._lagrangian import violation
from .._kernels import _random, _selection
from .._kernels._selection import Point
from .._search import _noise
from .._search._iteration import State
from .._search._plan import SHORTLIST_SIZE, Plan
from ._outcome import Outcome

# Takes points (variables x samples) and one key; gives objectives, and a row per constraint.
Evaluate = Callable[[Array, Array], tuple[Array, Array]]

# Like the keys of the iterations, these come from a stream that no sampling uses.
_KEY_STREAM = np.uint32(2**32 - 1)


def noise_key(key: Array, index: Array) -> Array:
    """The key that the samples of iteration `index` share."""
    return jnp.stack(_random.threefry(key, _KEY_STREAM, index.astype(jnp.uint32)))


def average(plan: Plan, evaluate: Evaluate, points: Array, stage: int) -> tuple[Array, Array]:
    """Means over keys that no iteration used. All starts share them, so they compare fairly."""
    indices = 2**31 + stage * plan.repeats + np.arange(plan.repeats)
    fun, constraints = lax.map(
        lambda index: evaluate(points, noise_key(plan.key, index)), indices.astype(np.uint32)
    )
    # Averaging the differences leaves a value that has no noise exactly as it is.
    base = jnp.where(jnp.isfinite(constraints[0]), constraints[0], 0)
    return fun.mean(axis=0), base + (constraints - base[None]).mean(axis=0)


def settle(plan: Plan, evaluate: Evaluate, state: State, outcome: Outcome) -> Outcome:
    assert state.shortlist is not None
    points, verdicts = _noise.candidates(plan, state.shortlist, state.run)

    def measure(points: Array, stage: int) -> tuple[Array, Array, Array]:
        fun, constraints = average(plan, evaluate, points, stage)
        maxcv = violation(constraints, plan.lagrangian.num_ineq)
        return fun, maxcv, _selection.excess(fun, maxcv, plan.rules.ctol)

    scores, _, excesses = measure(points, stage=0)
    pick = _selection.best_index(scores, excesses)
    x = points[:, pick]
    point = Point(x, *(values[0] for values in measure(x[:, None], stage=1)))
    spent = outcome.extra_evals + plan.repeats * (SHORTLIST_SIZE + 1)
    return outcome._replace(
        point=point, score=scores[pick], verdict=verdicts[pick], extra_evals=spent
    )
