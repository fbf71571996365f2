"""Matrix products and linear systems."""

import jax.numpy as jnp
from jax import Array, lax

from .._base._trees import vary, varying_axes
from ._platform import on_cpu

_MOST_UNROLLED_ROWS, _LONGEST_UNROLLED_SUM = 4, 16
_LARGEST_SUMMED, _LARGEST_ELIMINATED = 16, 24


def matmul(a: Array, b: Array) -> Array:
    """A matrix product at full precision, which is not the default on GPUs and TPUs."""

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


def solve(matrix: Array, known: Array) -> Array:
    """`x` with `matrix @ x == known`.

    Accelerators eliminate in plain array operations, which need no solver library and batch well.
    So does a CPU for small systems, which spares a first call the import of LAPACK.
    """
    if len(known) <= _LARGEST_ELIMINATED:
        return _eliminate(matrix, known)
    return on_cpu(jnp.linalg.solve, _eliminate, matrix, known)


def invert_positive(matrix: Array) -> Array:
    """The inverse of a positive definite matrix. It holds NaN if rounding made that indefinite."""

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


def _eliminate(matrix: Array, known: Array) -> Array:
    """Gauss and Jordan's method, with the largest pivot of each column."""
    index = lax.iota(jnp.int32, len(known))

    def clear(column: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, solves = carry
        entries = lax.dynamic_index_in_dim(table, column, 1, False, allow_negative_indices=False)
        pivot = lax.argmax(jnp.where(solves < 0, abs(entries), -1), 0, jnp.int32)
        row = table[pivot] / jnp.where(entries[pivot] == 0, 1, entries[pivot])
        is_pivot = index == pivot
        table = jnp.where(is_pivot[:, None], row[None], table - entries[:, None] * row[None])
        return table, jnp.where(is_pivot, column, solves)

    first = jnp.column_stack([matrix, known]), jnp.full_like(index, -1)
    table, solves = lax.fori_loop(
        jnp.int32(0), jnp.int32(len(known)), clear, vary(first, varying_axes(first))
    )
    return jnp.sum(jnp.where(solves[None] == index[:, None], table[None, :, -1], 0), axis=1)
