"""Solves the linear system of a Newton step under constraints, whether or not it is convex."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base._trees import vary, varying_axes
from ._linalg import diagonal
from ._platform import MOST_UNROLLED, on_cpu

_GOLDEN_ANGLE = 2.39996
# Two signs in three are positive. Were they balanced, a step along them would hide any error that
# all variables share.
_LEAN = 0.5
_ROUNDINGS = 4  # of a pivot, in eps of the terms that cancel in it


class Solution(NamedTuple):
    unknowns: Array
    # An irregular direction that is long where the matrix is soft, and longer where it is concave.
    # It solves the last rows with zero on their right.
    softest: Array


def irregular(count: int) -> np.ndarray:
    """Return numbers of either sign and of a size from 0.5 to 1, whose sums seldom cancel."""
    waves = np.cos(_GOLDEN_ANGLE * np.arange(1, count + 1))
    return np.where(waves > -_LEAN, 1, -1) * (1 + abs(waves)) / 2


def solve(matrix: Array, known: Array, size: int) -> Solution:
    """Solve a symmetric system by Gauss and Jordan's elimination, with no exchange of rows.

    The first `size` pivots should be positive, and the others negative. One that is not, or that
    is too small for its column, is made to dominate that column, as in Schnabel and Eskow's
    modified Cholesky factorisation (1990). That changes only the diagonal, whose entries should be
    about 1.
    """
    dtype, count = matrix.dtype, len(known)
    eps, index = float(jnp.finfo(dtype).eps), lax.iota(jnp.int32, count)
    signs = np.where(np.arange(count) < size, 1, -1).astype(dtype)
    kicks = np.where(signs > 0, irregular(count), 0).astype(dtype)
    floors = _ROUNDINGS * eps * jnp.maximum(abs(diagonal(matrix)), eps)
    largest = jnp.maximum(abs(matrix[:size, :size]).max(axis=0).max(), 1)

    def clear(
        carry: tuple[Array, Array], turn: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], None]:
        (table, most_ratio), (place, sign, kick, floor) = carry, turn
        row, column = (_at(table, place, axis) for axis in (0, 1))
        found = sign * _at(row, place, 0)
        later = jnp.where(index[:size] > place, abs(column[:size]), 0)
        pivot, coupling = jnp.maximum(abs(found), floor), later.max()
        is_sound = (found > -floor) & (pivot >= coupling * (coupling / largest))
        is_sound &= coupling / pivot <= most_ratio
        pivot = jnp.where(is_sound, pivot, jnp.maximum(pivot, later.sum()))
        kick *= jnp.sqrt(jnp.where(found < -floor, pivot / eps**0.5, pivot))
        row = (row + jnp.where(np.arange(count + 2) > count, kick, 0)) / (sign * pivot)
        cleared = table - column[:, None] * row[None]
        # In a matrix that is not definite, large ratios could multiply from row to row.
        table = jnp.where((index == place)[:, None], row[None], cleared)
        return (table, jnp.where(is_sound, most_ratio, 1)), None

    turns = index, jnp.asarray(signs), jnp.asarray(kicks), floors
    first = jnp.column_stack([matrix, known, jnp.zeros_like(known)]), jnp.full((), jnp.inf, dtype)

    def clear_all(first: tuple[Array, Array], turns: tuple[Array, ...], unroll: int = 1) -> Array:
        return lax.scan(clear, vary(first, varying_axes((first, turns))), turns, unroll=unroll)[0][
            0
        ]

    # A loop compiles sooner, but its counter and its copies each cost an accelerator a launch.
    table = on_cpu(clear_all, functools.partial(clear_all, unroll=MOST_UNROLLED), first, turns)
    return Solution(table[:, -2], table[:, -1])


def _at(array: Array, place: Array, axis: int) -> Array:
    return lax.dynamic_index_in_dim(array, place, axis, False, allow_negative_indices=False)
