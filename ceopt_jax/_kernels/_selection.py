"""Ranking of samples."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base._types import PyTree
from . import _cpu
from ._platform import on_cpu, on_tpu

_LONGEST_COMPARED = 512  # samples that are ranked by comparing all pairs


def last_if_not_finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, jnp.inf)


def argmin(values: Array) -> Array:
    return lax.argmin(values, 0, jnp.int32)


def is_least(values: Array) -> Array:
    """Mark the first of the lowest values.

    A GPU's compiler takes `values == values.min()` for part of a softmax. It then searches the
    tilings of all the arithmetic around that, which can take minutes.
    """
    return lax.iota(jnp.int32, len(values)) == argmin(values)


def _by_sorting(merit: Array) -> Array:
    index = lax.iota(jnp.int32, len(merit))
    _, order = lax.sort_key_val(merit, index)
    return index.at[order].set(index, unique_indices=True)


def _by_comparing(merit: Array) -> Array:
    """Rank by comparing all pairs: one kernel, where a sort and its scatter take several."""
    index = lax.iota(jnp.int32, len(merit))
    rivals, merits = merit[:, None], merit[None]
    is_before = (rivals < merits) | ((rivals == merits) & (index[:, None] < index[None]))
    return is_before.sum(axis=0, dtype=jnp.int32)


def ranks(merit: Array) -> Array:
    """Rank the samples from 0 for the lowest `merit`, which holds no NaN. Ties go by position."""
    if len(merit) > _LONGEST_COMPARED:
        return _by_sorting(merit)
    return on_cpu(functools.partial(_cpu.separate_kernel, _cpu.count_ranks), _by_comparing, merit)


class Lowest(NamedTuple):
    weights: Array  # equal among the finite ones of the lowest merits, and else zero
    edge: Array  # the highest of those merits
    finite: Array  # how many of them are finite
    mean: Array  # of the standardised rows, over those samples
    variance: Array


def lowest(merit: Array, count: int, rows: Array, centre: Array, unit: Array) -> Lowest:
    """Return the `count` lowest merits, and the moments of `(rows - centre) / unit` among them."""

    def by_gathering(merit: Array, rows: Array, centre: Array, unit: Array) -> Lowest:
        chosen = _positions_of_lowest(merit, count)
        unchecked: dict[str, PyTree] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        merits, kept = merit.at[chosen].get(**unchecked), rows.at[:, chosen].get(**unchecked)
        counts = (merits < jnp.inf).astype(merit.dtype)
        share = counts / jnp.maximum(counts.sum(), 1)
        offsets = (kept - centre[:, None]) / unit[:, None]
        mean = jnp.sum(offsets * share[None], axis=1)
        variance = jnp.sum((offsets - mean[:, None]) ** 2 * share[None], axis=1)
        weights = lax.full_like(merit, 0).at[chosen].set(share, unique_indices=True)
        return Lowest(weights, merits.max(), counts.sum(), mean, variance)

    def kept_by_comparing(merit: Array) -> tuple[Array, Array]:
        is_lowest = _by_comparing(merit) < count
        return is_lowest & (merit < jnp.inf), jnp.max(jnp.where(is_lowest, merit, -jnp.inf))

    def kept_by_sorting(merit: Array) -> tuple[Array, Array]:
        """Mark the lowest merits by a sort, and return the highest of them too.

        A TPU pays for operations and not for launches, and a sort has fewer than all pairs.
        """
        negated, chosen = lax.top_k(-merit, count)
        chosen = jnp.where(negated > -jnp.inf, chosen, -1)
        is_kept = (chosen[:, None] == lax.iota(jnp.int32, len(merit))[None]).any(axis=0)
        return is_kept, -negated.min()

    def by_masking(merit: Array, rows: Array, centre: Array, unit: Array) -> Lowest:
        is_kept, edge = on_tpu(kept_by_sorting, kept_by_comparing, merit)
        offsets = jnp.where(is_kept[None], (rows - centre[:, None]) / unit[:, None], 0)
        finite = jnp.minimum(jnp.sum(merit < jnp.inf, dtype=merit.dtype), count)
        divisor = jnp.maximum(finite, 1)
        mean, square = offsets.sum(axis=1) / divisor, jnp.sum(offsets**2, axis=1) / divisor
        weights = is_kept.astype(merit.dtype) / divisor
        return Lowest(weights, edge, finite, mean, jnp.maximum(square - mean**2, 0))

    if len(merit) > _LONGEST_COMPARED:
        return by_gathering(merit, rows, centre, unit)
    return on_cpu(by_gathering, by_masking, merit, rows, centre, unit)


def _positions_of_lowest(merit: Array, count: int) -> Array:
    """Find the positions of the `count` lowest merits.

    Never slice the result: XLA then turns `top_k` into a full sort, as it does in float64.
    """
    if merit.dtype != jnp.float64 or len(merit) > _LONGEST_COMPARED:
        return lax.top_k(-merit, count)[1]
    holder = _cpu.count_ranks(merit)[None] == lax.iota(jnp.int32, count)[:, None]
    return jnp.max(jnp.where(holder, lax.iota(jnp.int32, len(merit))[None], 0), axis=1)


def log_ranks(ranks: Array, dtype: np.dtype) -> Array:
    """Return the logarithm of ranks that count from 1."""
    return _cpu.log(ranks.astype(dtype) + 1)


def column(rows: Array, index: Array) -> Array:
    """Return `rows[..., index]`."""

    def by_index(rows: Array, index: Array) -> Array:
        return lax.dynamic_index_in_dim(
            rows, index, -1, keepdims=False, allow_negative_indices=False
        )

    def by_masking(rows: Array, index: Array) -> Array:
        is_chosen = lax.broadcasted_iota(jnp.int32, rows.shape, rows.ndim - 1) == index
        return jnp.where(is_chosen, rows, jnp.zeros_like(rows)).sum(axis=-1, dtype=rows.dtype)

    # Under `vmap` an index is a gather, which an accelerator does slowly and by itself.
    return on_cpu(by_index, by_masking, rows, index)
