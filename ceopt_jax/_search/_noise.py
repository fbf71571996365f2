"""The candidates of a noisy search. No value seen during it is trusted: the luckiest would win."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base._trees import select
from .._constraints._feasibility import Point
from .._kernels import _random
from . import _run
from ._plan import Plan
from ._run import Run
from ._sizes import SHORTLIST_SIZE

_PAST_RUNS = SHORTLIST_SIZE - 3
_KEY_STREAM = np.uint32(2**32 - 1)  # which no sampling uses


class Trail(NamedTuple):
    """The current run, smoothed over its recent iterations."""

    age: Array
    mean: Array  # in search coordinates
    level: Array  # the elite's objective
    feasible: Array  # the latest feasible point that led its batch, or else the latest leader
    has_feasible: Array


class Shortlist(NamedTuple):
    trail: Trail
    points: Array  # where the most promising past runs ended
    levels: Array
    statuses: Array


def key_for(key: Array, index: Any) -> Array:
    """The key that the samples of iteration `index` share."""
    return jnp.stack(_random.threefry(key, _KEY_STREAM, index.astype(jnp.uint32)))


def _fresh_trail(plan: Plan) -> Trail:
    domain, zero = plan.domain, jnp.zeros((), plan.domain.dtype)
    return Trail(zero, domain.centre, zero, domain.first, jnp.zeros((), bool))


def start(plan: Plan) -> Shortlist:
    first = plan.domain.first
    levels = jnp.full(_PAST_RUNS, jnp.inf, first.dtype)
    points = jnp.broadcast_to(first, (_PAST_RUNS, len(first)))
    return Shortlist(_fresh_trail(plan), points, levels, jnp.zeros(_PAST_RUNS, jnp.int32))


def observe(
    plan: Plan, shortlist: Shortlist, run: Run, leader: Point, fun: Array, weights: Array
) -> Shortlist:
    level = jnp.sum(jnp.where(weights > 0, fun, 0) * weights)
    trail = shortlist.trail
    rate = 4 / (trail.age + 4)  # about the last quarter of the run
    is_feasible = leader.excess == 0
    followed = Trail(
        age=trail.age + 1,
        mean=trail.mean + rate * (plan.method.mean(run.dist, plan.domain) - trail.mean),
        level=(1 - rate) * trail.level + rate * level,
        feasible=jnp.where(is_feasible | ~trail.has_feasible, leader.x, trail.feasible),
        has_feasible=trail.has_feasible | is_feasible,
    )
    return shortlist._replace(trail=select(leader.excess < jnp.inf, followed, trail))


def _averaged(plan: Plan, trail: Trail, run: Run) -> Array:
    mean = jnp.clip(trail.mean, plan.domain.lower, plan.domain.upper)
    return _run.mean_point(plan, _run.summarise(plan, run)._replace(mean=mean))


def end_run(plan: Plan, shortlist: Shortlist, run: Run, verdict: Array) -> Shortlist:
    """File the run that `verdict` has ended, in place of the least promising one."""
    trail, is_over = shortlist.trail, verdict != 0
    has_wandered = (verdict != run.convergence.verdict) & (not plan.is_constrained)
    point = jnp.where(has_wandered, _averaged(plan, trail, run), trail.feasible)
    level = jnp.where(trail.has_feasible, trail.level, jnp.inf)
    is_slot = jnp.arange(_PAST_RUNS) == shortlist.levels.argmax()
    is_slot &= is_over & (level < shortlist.levels)
    return Shortlist(
        trail=select(is_over, _fresh_trail(plan), trail),
        points=jnp.where(is_slot[:, None], point[None], shortlist.points),
        levels=jnp.where(is_slot, level, shortlist.levels),
        statuses=jnp.where(is_slot, verdict, shortlist.statuses),
    )


def candidates(plan: Plan, shortlist: Shortlist, run: Run) -> tuple[Array, Array]:
    """The points to evaluate afresh, a column each, and how the run behind each one ended."""
    trail = shortlist.trail
    current = jnp.stack([trail.feasible, _averaged(plan, trail, run), plan.domain.first])
    verdicts = run.convergence.verdict * jnp.array([1, 1, 0], jnp.int32)
    points = jnp.concatenate([shortlist.points, current])
    return points.T, jnp.concatenate([shortlist.statuses, verdicts])
