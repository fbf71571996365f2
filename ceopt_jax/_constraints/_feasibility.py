"""What counts as feasible, and the order among evaluated points."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base._trees import select, take
from .._kernels._selection import argmin, column, last_if_not_finite


class Point(NamedTuple):
    """An evaluated point. Points are ordered by `violation`, then by `fun`."""

    x: Array
    fun: Array
    maxcv: Array
    violation: Array  # 0 if feasible, else `maxcv`; infinite if `fun` is not finite
    constraints: Array


def unevaluated(x: Array, num_constraints: int) -> Point:
    worst = jnp.full((), jnp.inf, x.dtype)
    return Point(x, worst, worst, worst, jnp.full(num_constraints, jnp.inf, x.dtype))


def violations(constraints: Array, num_ineq: int) -> Array:
    """Return the violation of each constraint along the first axis, infinite where it is NaN."""
    xp = np if isinstance(constraints, np.ndarray) else jnp
    amounts = xp.concatenate([constraints[:num_ineq], abs(constraints[num_ineq:])])
    return xp.where(xp.isnan(amounts), np.inf, amounts)


def judge(x: Array, fun: Array, constraints: Array, num_ineq: int, tolerances: Array) -> Point:
    """Judge the feasibility of one point, or of several along every last axis."""
    amounts = violations(constraints, num_ineq)
    maxcv = jnp.max(amounts, axis=0, initial=0)
    limits = tolerances.reshape(-1, *(1,) * fun.ndim) if len(tolerances) else amounts
    is_feasible = jnp.max(amounts - limits, axis=0, initial=0) <= 0
    violation = jnp.where(is_feasible, 0, jnp.minimum(maxcv, jnp.finfo(fun.dtype).max))
    return Point(x, fun, maxcv, jnp.where(jnp.isfinite(fun), violation, jnp.inf), constraints)


def judged_anew(point: Point, num_ineq: int, tolerances: Array) -> Point:
    """Judge a point by other `tolerances`.

    A point from a checkpoint may have come without its constraints, and keeps its verdict.
    """
    again = judge(point.x, point.fun, point.constraints, num_ineq, tolerances)
    is_whole = again.maxcv == point.maxcv
    return point._replace(violation=jnp.where(is_whole, again.violation, point.violation))


def best_index(fun: Array, violation: Array) -> Array:
    return argmin(jnp.where(violation == violation.min(), last_if_not_finite(fun), jnp.inf))


def best_among(points: Point, counts: Array) -> Array:
    """Return the position of the best of those `points` that `counts` marks."""
    return best_index(
        *(jnp.where(counts, part, jnp.inf) for part in (points.fun, points.violation))
    )


def best_of(points: Point) -> Point:
    """Pick the best point along the last axis: the least violation, then the least value."""
    if len(points.fun) == 1:
        return Point(*(rows[..., 0] for rows in points))
    if not len(points.constraints):
        index = argmin(last_if_not_finite(points.fun))
        x, fun, none = column(points.x, index), column(points.fun, index), points.constraints[:, 0]
        return judge(x, fun, none, 0, none)
    table = jnp.concatenate([jnp.stack(points[1:4]), points.constraints])
    index = best_index(points.fun, points.violation)
    values = column(table, index)
    return Point(column(points.x, index), values[0], values[1], values[2], values[3:])


def best_row(points: Point) -> Point:
    """Pick the best point along the first axis: the least violation, then the least value."""
    return take(points, best_index(points.fun, points.violation))


def beats(a: Point, b: Point) -> Array:
    is_lower = (a.violation == b.violation) & (a.fun < b.fun) & (a.violation < jnp.inf)
    return (a.violation < b.violation) | is_lower


def replaces(new: Point, old: Point) -> Array:
    # Any evaluated point replaces a placeholder, so `fun` is true of `x` even where it is NaN.
    is_known = (new.maxcv < jnp.inf) | (new.fun != jnp.inf) | (old.fun == jnp.inf)
    return beats(new, old) | ((old.violation == jnp.inf) & (new.maxcv <= old.maxcv) & is_known)


def better(new: Point, old: Point) -> Point:
    return select(replaces(new, old), new, old)
