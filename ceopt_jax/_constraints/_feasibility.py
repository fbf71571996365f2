"""What counts as feasible, and the order among evaluated points."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._trees import select
from .._kernels._selection import argmin, last_if_not_finite


def violation(constraints: Array, num_ineq: int) -> Array:
    """The largest violation along the first axis; infinite where any constraint is NaN."""
    amounts = jnp.concatenate([constraints[:num_ineq], abs(constraints[num_ineq:])])
    return jnp.max(jnp.where(jnp.isnan(amounts), jnp.inf, amounts), axis=0, initial=0)


class Point(NamedTuple):
    """An evaluated point. Points are ordered by `excess`, then by `fun`."""

    x: Array
    fun: Array
    maxcv: Array
    excess: Array  # 0 if feasible, else the violation; infinite if `fun` is not finite


def unevaluated(x: Array) -> Point:
    worst = jnp.full((), jnp.inf, x.dtype)
    return Point(x, worst, worst, worst)


def excess(fun: Array, maxcv: Array, ctol: Array) -> Array:
    violation = jnp.where(maxcv <= ctol, 0, jnp.minimum(maxcv, jnp.finfo(fun.dtype).max))
    return jnp.where(jnp.isfinite(fun), violation, jnp.inf)


def best_index(fun: Array, excess: Array) -> Array:
    return argmin(jnp.where(excess == excess.min(), last_if_not_finite(fun), jnp.inf))


def beats(a: Point, b: Point) -> Array:
    return (a.excess < b.excess) | ((a.excess == b.excess) & (a.fun < b.fun) & (a.excess < jnp.inf))


def better(new: Point, old: Point) -> Point:
    # Any evaluated point replaces a placeholder, so `fun` is true of `x` even where it is NaN.
    return select(beats(new, old) | ((old.excess == jnp.inf) & (new.maxcv <= old.maxcv)), new, old)
