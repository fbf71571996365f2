"""Ranking of samples."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import _cpu
from ._platform import on_cpu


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
        return on_cpu(functools.partial(_cpu.own_pass, _cpu.count_ranks), by_sorting, merit)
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
        return on_cpu(by_counting, by_top_k, merit)
    return by_top_k(merit)


def log_ranks(ranks: Array, dtype: np.dtype) -> Array:
    """The logarithm of ranks that count from 1."""
    return _cpu.log(ranks.astype(dtype) + 1)


def column(rows: Array, index: Array) -> Array:
    """`rows[..., index]`."""
    return lax.dynamic_index_in_dim(rows, index, -1, keepdims=False, allow_negative_indices=False)
