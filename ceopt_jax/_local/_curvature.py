"""The BFGS estimate of the Lagrangian's Hessian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._kernels._linalg import diagonal, diagonal_matrix, dots, matvec

_FIRST_RESCALING, _LATER_RESCALING = (1e-2, 1e3), (0.85, 1.0)
_SOFTEST = 0.4  # as a power of eps: the share of its first size below which it is not scaled


class Curvature(NamedTuple):
    matrix: Array
    scaling: Array  # the product of its rescalings; zero before the first


def fresh(steepness: Array, reach: Array) -> Curvature:
    """No step moves a variable by more than its `reach`, if `steepness` is the most that gains."""
    matrix = diagonal_matrix(jnp.where(steepness > 0, steepness, 1) / reach / reach)
    return Curvature(matrix, jnp.zeros_like(steepness))


def learn(old: Curvature, move: Array, change: Array) -> Curvature:
    """The BFGS update of the Hessian, for a `move` and the `change` of the gradient over it.

    Powell's damping keeps the matrix positive definite.
    """
    bent = matvec(old.matrix, move)
    expected, seen = dots((move, bent), (move, change))
    is_usable, is_first = expected > 0, old.scaling == 0
    expected = jnp.where(is_usable, expected, 1)
    # An update softens one direction at a time, which is slow where all of them are too stiff.
    ratio = jnp.where(seen > 0, seen / expected, jnp.where(is_first | (seen == 0), 0.2, 1))
    factor = jnp.where(
        is_first, jnp.clip(ratio, *_FIRST_RESCALING), jnp.clip(ratio, *_LATER_RESCALING)
    )
    is_soft = ~is_first & (old.scaling < float(jnp.finfo(move.dtype).eps) ** _SOFTEST)
    factor = jnp.where(is_soft, 1, factor)
    bent, expected = factor * bent, factor * expected

    is_weak = seen < 0.2 * expected
    share = jnp.where(is_weak, 0.8 * expected / jnp.where(is_weak, expected - seen, 1), 1)
    change = share * change + (1 - share) * bent
    seen = share * seen + (1 - share) * expected
    is_usable &= (seen > 0) & (expected > 0)
    gained, lost = (
        vector / jnp.sqrt(jnp.where(is_usable, norm, 1))
        for vector, norm in ((change, seen), (bent, expected))
    )
    matrix = factor * old.matrix + gained[:, None] * gained[None] - lost[:, None] * lost[None]
    is_usable &= (factor * diagonal(old.matrix) + gained**2 - lost**2 > 0).all()
    return Curvature(
        matrix=jnp.where(is_usable, matrix, old.matrix),
        scaling=jnp.where(is_usable, jnp.where(is_first, 1, factor * old.scaling), old.scaling),
    )
