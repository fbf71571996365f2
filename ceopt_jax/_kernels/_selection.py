"""Ranking of samples, and the order among evaluated points."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base._trees import select
from . import _cpu


def last_if_not_finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, jnp.inf)


def argmin(values: Array) -> Array:
    return lax.argmin(values, 0, jnp.int32)


def ranks(merit: Array) -> Array:
    """0 for the lowest merit, 1 for the next; ties go by position. `merit` holds no NaN."""

    def by_sorting(merit: Array) -> Array:
        index = lax.iota(jnp.int32, len(merit))
        _, order = lax.sort_key_val(merit, index)
        return index.at[order].set(index, unique_indices=True)

    if _cpu.counts_ranks(len(merit)):
        return _cpu.on_cpu(_cpu.count_ranks, by_sorting, merit)
    return by_sorting(merit)


def lowest(merit: Array, count: int) -> Array:
    """The positions of the `count` lowest merits.

    Never slice the result: XLA then turns `top_k` into a full sort, as it does in float64.
    """

    def by_top_k(merit: Array) -> Array:
        return lax.top_k(-merit, count)[1]

    def by_counting(merit: Array) -> Array:
        holder = _cpu.count_ranks(merit)[None] == lax.iota(jnp.int32, count)[:, None]
        return jnp.max(jnp.where(holder, lax.iota(jnp.int32, len(merit))[None], 0), axis=1)

    if merit.dtype == jnp.float64 and _cpu.counts_ranks(len(merit)):
        return _cpu.on_cpu(by_counting, by_top_k, merit)
    return by_top_k(merit)


class Elite(NamedTuple):
    """What a method tells the rest of the iteration about the samples that it kept."""

    weights: Array  # one per sample; they sum to 1, or to 0 if no sample is finite
    edge: Array  # the merit that closes the leading group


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
