"""The damped normal equations of a fit, in a basis that keeps them accurate.

Plain normal equations square the condition of the Jacobian, which costs an ill-conditioned fit its
answer in float32. But solving them also yields a basis in which the Jacobian's columns are
orthogonal. The next Jacobian is much like the last, so its equations are formed in that basis and
are well conditioned. This is Cholesky QR, repeated once for each step of the fit.

For n variables, every matrix is (n + 1, n + 1), and its last column belongs to the residuals.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .._kernels._fusion import stored
from .._kernels._platform import MOST_UNROLLED, on_cpu

_RANK_EXPONENT = 0.75  # singular values below eps to this power are rounding: 50 eps in float32
_ROUNDINGS = 2  # of a diagonal entry: a pivot below that is noise, and is raised to it
_CLEAR = 16  # times that noise, above which a pivot has a correct digit


class NormalEquations(NamedTuple):
    """The problem of minimising `|A y + r|`, where `y = basis @ z`."""

    gram: Array  # of `[A r] @ basis`
    basis: Array  # upper triangular, with ones on its diagonal


class Solution(NamedTuple):
    """The minimum of `|A y + r|^2 + damping |y|^2`, and what the undamped problem promises."""

    step: Array  # (n,): that `y`
    decrease: Array  # from `|r|^2`
    curvature: Array  # along the step, with its damping
    gain: Array  # the decrease without damping
    is_resolved: Array  # rounding hides no direction from `gain`
    basis: Array  # for the equations at the next point


def least_damping(eps: float) -> float:
    """Return the damping of even an undamped problem, which then takes no rounding for a slope."""
    return float(eps ** (2 * _RANK_EXPONENT))


def blank(size: int, dtype: DTypeLike) -> NormalEquations:
    """Return the equations of `size` variables that have no effect."""
    return NormalEquations(
        jnp.zeros((size + 1, size + 1), dtype), jnp.asarray(np.eye(size + 1, dtype=dtype))
    )


def _product(subscripts: str, a: Array, b: Array) -> Array:
    return jnp.einsum(subscripts, a, b, precision="highest")


def of(
    columns: Array, inverse_norms: Array, weights: Array, basis: Array, eps: float
) -> NormalEquations:
    """Return the equations for the `columns` of `[J r]`, which lie along the first axis.

    `r` is brought to length 1, and each column of `A` to its weight. A weight of zero holds that
    variable still. `eps` is the relative error of the columns.
    """
    is_diagonal = np.eye(len(basis), dtype=bool)
    is_free = jnp.pad(weights, (0, 1)) > 0
    basis = jnp.where(is_free[:, None] & is_free[None], basis, is_diagonal.astype(basis.dtype))
    weighted = stored(basis * jnp.pad(weights, (0, 1), constant_values=1)[:, None])
    mixed = _product("ij,im->jm", weighted * inverse_norms[:, None], columns)
    rounding = least_damping(eps) * _product("ij,ij->j", weighted, weighted)
    gram = _product("im,jm->ij", mixed, mixed) + jnp.where(is_diagonal, rounding[None], 0)
    return NormalEquations(stored(gram), basis)


def _diagonals(matrices: Array) -> Array:
    count, size, _ = matrices.shape
    return lax.slice_in_dim(matrices.reshape(count, -1), 0, None, size + 1, axis=1)


def _eliminated(matrices: Array, least_pivots: Array) -> Array:
    """Eliminate all columns but the last, symmetrically, in each of a stack of matrices.

    The diagonal ends up with the pivots. Above it is the combination of the earlier columns that
    was added to each.
    """
    index = np.arange(matrices.shape[1], dtype=np.int32)

    def sweep(table: Array, turn: Array) -> tuple[Array, None]:
        def at_turn(array: Array, axis: int) -> Array:
            return lax.dynamic_index_in_dim(array, turn, axis, allow_negative_indices=False)

        row, column = at_turn(table, 1), at_turn(table, 2)
        shares = row / jnp.maximum(at_turn(row, 2), at_turn(least_pivots[:, None], 2))
        swept = jnp.where((index == turn)[None, :, None], -shares, table - column * shares)
        return jnp.where((index > turn)[None, None], swept, table), None

    def sweeps(table: Array, unroll: int = 1) -> Array:
        return lax.scan(sweep, table, jnp.asarray(index[:-1]), unroll=unroll)[0]

    # A loop compiles sooner, but its counter and its copies each cost an accelerator a launch.
    return on_cpu(sweeps, functools.partial(sweeps, unroll=MOST_UNROLLED), matrices)


def solve(equations: NormalEquations, damping: Array) -> Solution:
    """Solve the equations with `damping` and without it, side by side."""
    gram, basis = equations
    info, index = jnp.finfo(gram.dtype), np.arange(len(basis))
    # With zero in the corner, elimination leaves the decrease there, to its own last digits.
    gram = jnp.where(np.minimum(index[:, None], index[None]) == index[-1], 0, gram)
    dampings = damping * np.array([1, 0], gram.dtype)
    metric = _product("ki,kj->ij", basis[:-1], basis[:-1])
    matrices = stored(gram[None] + dampings[:, None, None] * metric[None])
    noise = _ROUNDINGS * float(info.eps) * _diagonals(matrices)
    table = _eliminated(matrices, noise + float(info.tiny))

    pivots, identity = _diagonals(table), np.eye(len(basis), dtype=gram.dtype)
    combinations = jnp.where(index[:, None] < index[None], table[0], identity)
    basis = stored(_product("ik,kj->ij", basis, combinations))
    step = basis[:-1, -1]
    along = _product("ij,i->j", basis[:-1, :-1], step)
    flexibility = jnp.sum(along**2 / jnp.maximum(pivots, noise)[0, :-1])
    return Solution(
        step=step,
        decrease=-pivots[0, -1],
        curvature=jnp.fmax(jnp.sum(step**2) / flexibility, damping),
        gain=-pivots[1, -1],
        is_resolved=jnp.all((pivots >= _CLEAR * noise)[1, :-1]),
        basis=basis,
    )
