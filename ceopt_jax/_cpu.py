"""Measures that speed up XLA's CPU backend. Accelerators get the plain form of each."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._trees import vary, varying_axes, when

T = TypeVar("T")

_LONGEST_UNROLLED_SUM = 4
_LONGEST_COUNTED_RANKING = 256
_COMPARISONS_PER_PASS = 12


def on_cpu(cpu: Callable[..., T], elsewhere: Callable[..., T], *operands: Any) -> T:
    """Choose by the platform that the program is compiled for; the other form leaves no trace."""
    return lax.platform_dependent(*operands, cpu=cpu, default=elsewhere)


def own_pass(always: Array, fun: Callable[..., T], *operands: Any) -> T:
    """`fun(*operands)`, written to memory once.

    Left alone, XLA fuses cheap operations into each consumer, where they run again and stop
    vectorising. It cannot fuse across a branch whose predicate, `always`, it does not know.
    """
    shared = jax.jit(fun)

    def skipped(*operands: Any) -> T:
        shapes = jax.eval_shape(shared, *operands)
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return vary(zeros, varying_axes(operands))

    return on_cpu(lambda *operands: lax.cond(always, shared, skipped, *operands), shared, *operands)


def in_place(always: Array, step: Callable[[T], T], carry: T) -> T:
    """`step(carry)`, as the body of a loop that XLA hoists nothing from.

    Each scrap that it hoists becomes a kernel of its own, and compile time goes by their number.
    """
    shared = jax.jit(step)
    return on_cpu(lambda carry: when(always, shared, carry), shared, carry)


def matmul(a: Array, b: Array) -> Array:
    """A matrix product at full precision, which is not the default on GPUs and TPUs."""

    def product(a: Array, b: Array) -> Array:
        return jnp.matmul(a, b, precision="highest")

    def unrolled(a: Array, b: Array) -> Array:
        first, *rest = (a[:, i, None] * b[None, i] for i in range(len(b)))
        return sum(rest, first)

    # A batch of tiny products is one library call each, where the unrolled sum is one pass.
    return on_cpu(unrolled, product, a, b) if len(b) <= _LONGEST_UNROLLED_SUM else product(a, b)


def counts_ranks(size: int) -> bool:
    """Whether `count_ranks` beats a sort, which calls a comparator for each pair on a CPU."""
    return size <= _LONGEST_COUNTED_RANKING


def count_ranks(values: Array) -> Array:
    """For each value, how many come before it in a stable sort."""
    size = len(values)
    rows = -(-size // _COMPARISONS_PER_PASS)
    width = -(-size // rows)
    rivals = jnp.pad(values, (0, rows * width - size), constant_values=jnp.inf).reshape(width, rows)
    own, own_index = values[None], lax.broadcasted_iota(jnp.int32, (1, size), 1)
    row_index = lax.broadcasted_iota(jnp.int32, (rows, 1), 0)
    count = jnp.zeros((rows, size), jnp.int32)
    for column in range(width):
        rival = rivals[column, :, None]
        before = lax.select(row_index + column * rows < own_index, rival <= own, rival < own)
        count += before.astype(jnp.int32)
    return count.sum(0, dtype=jnp.int32)
