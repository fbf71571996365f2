"""Matrix products and linear systems."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from ._platform import on_cpu

_MOST_UNROLLED_ROWS, _LONGEST_UNROLLED_SUM = 4, 16
_LARGEST_SUMMED = 16


def matmul(a: Array, b: Array) -> Array:
    """Return a matrix product at full precision, which is not the default on GPUs and TPUs."""

    def product(a: Array, b: Array) -> Array:
        return jnp.matmul(a, b, precision="highest")

    def unrolled(a: Array, b: Array) -> Array:
        first, *rest = (a[:, i, None] * b[None, i] for i in range(len(b)))
        return sum(rest, first)

    def summed(a: Array, b: Array) -> Array:
        return jnp.sum(a[:, :, None] * b[None], axis=1)

    # A batch of tiny products is one library call each, where the unrolled sum is one pass.
    is_tiny = len(a) <= _MOST_UNROLLED_ROWS and len(b) <= _LONGEST_UNROLLED_SUM
    # An accelerator fuses a plain sum with its neighbours, which a library's product stops.
    is_small = min(*a.shape, b.shape[1]) <= _LARGEST_SUMMED
    return on_cpu(unrolled if is_tiny else product, summed if is_small else product, a, b)


def matvec(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None], axis=1)


def column_sums(matrix: Array) -> Array:
    """Return the sum of the rows. A CPU would store a few long ones first, and call a library."""
    if not 0 < len(matrix) <= _LONGEST_UNROLLED_SUM:
        return matrix.sum(axis=0)
    return on_cpu(lambda rows: functools.reduce(lax.add, rows), lambda rows: rows.sum(0), matrix)


def diagonal(matrix: Array) -> Array:
    """Take the diagonal as a masked sum, which fuses with its neighbours as no gather would."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def diagonal_matrix(entries: Array) -> Array:
    return jnp.where(jnp.eye(len(entries), dtype=bool), entries[None], 0)


def dots(*pairs: tuple[Array, Array]) -> Array:
    """Compute several dot products of one length in one kernel, in the dtype of the first."""
    dtype = pairs[0][1].dtype
    return jnp.stack([a.astype(dtype) * b.astype(dtype) for a, b in pairs]).sum(axis=1)


def invert_positive(matrix: Array) -> Array:
    """Return the inverse of a positive definite matrix.

    It holds NaN if rounding made that indefinite.
    """

    def by_cholesky(matrix: Array) -> Array:
        factor, eye = jnp.linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
        root = lax.linalg.triangular_solve(factor, eye, left_side=True, lower=True)
        return matmul(root.T, root)

    def by_sweeps(matrix: Array) -> Array:
        def sweep(index: Array, table: Array) -> Array:
            is_pivot, pivot = lax.iota(jnp.int32, len(table)) == index, table[index, index]
            column = jnp.where(is_pivot, -1, table[index])
            kept = jnp.where(is_pivot[:, None] | is_pivot[None], 0, table)
            return kept - column[:, None] * column[None] / jnp.where(pivot > 0, pivot, jnp.nan)

        return -lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), sweep, matrix)

    return on_cpu(by_cholesky, by_sweeps, matrix)
