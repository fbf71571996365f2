"""What counts as feasible, and the order among evaluated points."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._trees import select
from .._kernels._selection import argmin, last_if_not_finite


class Point(NamedTuple):
    """An evaluated point. Points are ordered by `excess`, then by `fun`."""

    x: Array
    fun: Array
    maxcv: Array
    excess: Array  # 0 if feasible, else the violation; infinite if `fun` is not finite
    constraints: Array


def unevaluated(x: Array, num_constraints: int) -> Point:
    worst = jnp.full((), jnp.inf, x.dtype)
    return Point(x, worst, worst, worst, jnp.full(num_constraints, jnp.inf, x.dtype))


def violations(constraints: Array, num_ineq: int) -> Array:
    """Along the first axis; infinite where a constraint is NaN."""
    amounts = jnp.concatenate([constraints[:num_ineq], abs(constraints[num_ineq:])])
    return jnp.where(jnp.isnan(amounts), jnp.inf, amounts)


def judge(x: Array, fun: Array, constraints: Array, num_ineq: int, tolerances: Array) -> Point:
    """One point, or several along every last axis."""
    amounts = violations(constraints, num_ineq)
    maxcv = jnp.max(amounts, axis=0, initial=0)
    limits = tolerances.reshape(-1, *(1,) * fun.ndim) if len(tolerances) else amounts
    is_feasible = jnp.max(amounts - limits, axis=0, initial=0) <= 0
    excess = jnp.where(is_feasible, 0, jnp.minimum(maxcv, jnp.finfo(fun.dtype).max))
    return Point(x, fun, maxcv, jnp.where(jnp.isfinite(fun), excess, jnp.inf), constraints)


def best_index(fun: Array, excess: Array) -> Array:
    return argmin(jnp.where(excess == excess.min(), last_if_not_finite(fun), jnp.inf))


def beats(a: Point, b: Point) -> Array:
    return (a.excess < b.excess) | ((a.excess == b.excess) & (a.fun < b.fun) & (a.excess < jnp.inf))


def better(new: Point, old: Point) -> Point:
    # Any evaluated point replaces a placeholder, so `fun` is true of `x` even where it is NaN.
    return select(beats(new, old) | ((old.excess == jnp.inf) & (new.maxcv <= old.maxcv)), new, old)
