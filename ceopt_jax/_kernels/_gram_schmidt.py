"""Modified Gram-Schmidt, in plain array operations that batch well on any device.

Its triangular factor, and its solution of a least-squares problem whose right side is the last
column, are as accurate as Householder's (Bjorck and Paige, 1992).
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base._types import EitherArray
from ._platform import MOST_UNROLLED, on_cpu


def orthogonalise(
    matrix: Array, count: int, riders: int = 0, shortest: float = 0
) -> tuple[Array, Array]:
    """Take each of the first `count` columns out of all later ones.

    Returns the matrix, whose columns are not normalised, and `count` rows of the triangular
    factor. Entries must be small enough to square. The last `riders` rows are combined like the
    others, but count in no inner product. A column shorter than `shortest` is taken out of none.
    """
    index = lax.iota(jnp.int32, matrix.shape[1])
    least = max(shortest**2, float(jnp.finfo(matrix.dtype).tiny))

    def sweep(matrix: EitherArray, turn: EitherArray) -> tuple[Array, Array]:
        pivot = lax.dynamic_index_in_dim(matrix, turn, 1, allow_negative_indices=False)
        products = jnp.sum((matrix * pivot)[: len(matrix) - riders], axis=0)
        square = lax.dynamic_index_in_dim(products, turn, allow_negative_indices=False)
        square = jnp.where(square < least, jnp.inf, square)
        shares = jnp.where(index > turn, products / square, 0)
        row = jnp.where(index >= turn, products / jnp.sqrt(square), 0)
        return matrix - pivot * shares[None], row

    def sweeps(matrix: Array, unroll: int = 1) -> tuple[Array, Array]:
        return lax.scan(sweep, matrix, np.arange(count, dtype=np.int32), unroll=unroll)

    # A loop compiles sooner, but its counter and its slices each cost an accelerator a launch.
    return on_cpu(sweeps, functools.partial(sweeps, unroll=MOST_UNROLLED), matrix)


def orthonormal_rows(rows: Array, sides: Array, shortest: float) -> tuple[Array, Array]:
    """Make the rows of the equations `rows @ x == sides` orthonormal, and a redundant one zero.

    A row is redundant if less than `shortest` of it is new, or if it is not finite.
    """
    table = jnp.column_stack([rows, sides]).T
    table = jnp.where(jnp.isfinite(table).all(axis=0, keepdims=True), table, 0)
    table /= jnp.maximum(abs(table[:-1]).max(axis=0, keepdims=True), jnp.finfo(rows.dtype).tiny)

    def sweep(table: Array, _: None) -> tuple[Array, None]:
        table, factor = orthogonalise(table, len(rows), riders=1, shortest=shortest)
        lengths = jnp.diagonal(factor)[None]
        return jnp.where(lengths > 0, table / jnp.where(lengths > 0, lengths, 1), 0), None

    table = lax.scan(sweep, table, length=2)[0]  # the second restores what rounding has lost
    return table[:-1].T, table[-1]


def solve_damped(matrix: Array, residuals: Array, ridge: Array) -> tuple[Array, Array, Array]:
    """Minimise `|A p + r|^2 + ridge^2 |p|^2`, for a positive `ridge`.

    Returns `p`, the decrease from `|r|^2`, and `W` with `W.T @ W = inv(A.T @ A + ridge^2 I)`.
    """
    rows, size = matrix.shape
    damping = ridge * jnp.eye(size, size + 1, dtype=matrix.dtype)
    table = jnp.concatenate([jnp.column_stack([matrix, residuals]), damping])
    table, factor = orthogonalise(table, size)
    # The damping's rows record how the columns were combined, which spares a back substitution.
    combinations = table[rows:] / ridge
    root = combinations[:, :-1].T / jnp.diagonal(factor)[:, None]
    return combinations[:, -1], jnp.sum(factor[:, -1] ** 2), root
