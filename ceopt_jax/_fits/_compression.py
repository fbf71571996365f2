"""Any number of residuals and their Jacobian, as one small triangular factor."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base._trees import vary, varying_axes
from .._base._types import EitherArray
from .._kernels._gram_schmidt import orthogonalise


def compress(residuals: EitherArray, jacobian: EitherArray) -> Array:
    """Factor `[J r] = Q R` and return `R`, so that `|J p + r| = |R [p 1]|` for every `p`.

    The shapes are `(m,)`, `(m, n)` and `(n + 1, n + 1)`, for any `m`. The signs of the rows are
    arbitrary. Input that is not finite gives a factor that is not, so the columns of variables
    without derivatives must be zero. NumPy arrays stay in NumPy.
    """
    if isinstance(residuals, np.ndarray) and isinstance(jacobian, np.ndarray):
        return _by_lapack(np.column_stack([jacobian, residuals]), np)
    matrix = jnp.concatenate([jacobian.T, residuals[None]]).T  # stored as LAPACK wants it
    # Batches in LAPACK wait for the threads that the other devices of a split CPU hold, for ever.
    if jax.local_device_count() > 1:
        return _by_gram_schmidt(matrix)
    axes = varying_axes(matrix)
    # For a thousand small fits on a CPU, LAPACK takes half the time and a seventh of the kernels.
    return lax.platform_dependent(
        matrix,
        cpu=lambda matrix: vary(_by_lapack(matrix, jnp), axes),
        default=lambda matrix: vary(_by_gram_schmidt(matrix), axes),
    )


def _by_lapack(matrix: EitherArray, xp: ModuleType) -> Array:
    factor = xp.linalg.qr(matrix, mode="r")
    return xp.pad(factor, ((0, factor.shape[1] - len(factor)), (0, 0)))


def _by_gram_schmidt(matrix: Array) -> Array:
    sizes = _largest(matrix)[None]
    return orthogonalise(matrix / sizes, matrix.shape[1])[1] * sizes


def column_norms(factor: Array) -> Array:
    """Compute the norms of the columns of `[J r]`, even if their squares would leave the range."""
    sizes = _largest(factor)
    squares = jnp.sum((factor / sizes[None]) ** 2, axis=0)
    return jnp.where(squares == 0, 0, sizes * jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def _largest(matrix: Array) -> Array:
    """Return a scale for each column. It cancels, so it needs no derivative."""
    sizes = lax.stop_gradient(jnp.max(abs(matrix), axis=0))
    return jnp.maximum(sizes, jnp.finfo(matrix.dtype).tiny)
