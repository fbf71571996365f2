"""Workarounds that speed up XLA's CPU backend. Accelerators get the plain form of each."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._base._trees import vary, varying_axes
from .._base._types import PyTree
from ._platform import on_cpu

T = TypeVar("T")

_RIVALS_PER_TERM = 8


def _opaque_true() -> Array:
    return lax.optimization_barrier(jnp.ones((), bool))


def separate_kernel(fun: Callable[..., T], *operands: PyTree) -> T:
    """Return `fun(*operands)`, computed once and stored.

    Left alone, XLA fuses cheap operations into each consumer, where they run again and stop
    vectorising. It cannot fuse across a branch whose predicate it does not know.
    """
    shared = jax.jit(fun)
    shapes = jax.eval_shape(shared, *operands)

    def zeros(*operands: PyTree) -> T:
        filled = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return vary(filled, varying_axes(operands))

    def in_branch(*operands: PyTree) -> T:
        return lax.cond(
            _opaque_true(),
            lambda *values: vary(shared(*values), varying_axes(values)),
            zeros,
            *operands,
        )

    return on_cpu(in_branch, shared, *operands)


def polynomial(coefficients: list[float], x: Array) -> Array:
    """Evaluate a polynomial by Estrin's scheme, whose steps do not wait for each other."""
    terms: list[ArrayLike] = [x.dtype.type(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [lax.add(lax.mul(x, high), low) for low, high in pairs] + terms[len(terms) & ~1 :]
        x = lax.mul(x, x)
    return jnp.asarray(terms[0])


def log(x: Array) -> Array:
    """Return the logarithm of positive normal numbers.

    In float64, XLA calls the C library for each.
    """

    def by_series(x: Array) -> Array:
        # x = 2^exponent m with m in [sqrt(1/2), sqrt(2)), and log m = 2 atanh((m - 1) / (m + 1)).
        raw = lax.bitcast_convert_type(x, jnp.int64)
        shifted = raw - np.float64(math.sqrt(0.5)).view(np.int64)
        m = lax.bitcast_convert_type(raw - (shifted & -(2**52)), jnp.float64)
        exponent = ((shifted >> 32).astype(jnp.int32) >> 20).astype(jnp.float64)
        r = (m - 1) / (m + 1)
        return exponent * math.log(2) + r * polynomial([2 / (2 * k + 1) for k in range(10)], r * r)

    return on_cpu(by_series, lax.log, x) if x.dtype == jnp.float64 else lax.log(x)


def count_ranks(values: Array) -> Array:
    """Count for each value those before it in a stable sort, without calling a comparator.

    XLA stores the terms of a sum first, so each term counts several rivals.
    """
    size, whole = len(values), jnp.iinfo(f"int{8 * values.dtype.itemsize}")
    bits = lax.bitcast_convert_type(values, whole.dtype)
    keys = jnp.where(bits < 0, whole.min - bits, bits)  # integers in the order of the values
    padded = jnp.pad(keys, (0, -size % _RIVALS_PER_TERM), constant_values=whole.max)
    rivals = padded.reshape(_RIVALS_PER_TERM, -1, 1)
    terms = rivals.shape[1]
    ahead = lax.iota(jnp.int32, size)[None] - lax.broadcasted_iota(jnp.int32, (terms, size), 0)

    def are_before(part: int) -> Array:
        wins_ties = (ahead > part * terms).astype(keys.dtype)
        return (rivals[part] < keys[None] + wins_ties).astype(jnp.int32)

    return functools.reduce(lax.add, map(are_before, range(_RIVALS_PER_TERM))).sum(0, jnp.int32)
