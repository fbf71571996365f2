"""An estimate of the Lagrangian's Hessian, where there is no exact one or that misleads."""

import jax.numpy as jnp
from jax import Array

from ..._kernels._linalg import diagonal, dots, matvec

_WEAKEST = 0.2  # share of its curvature that one step may leave a direction: Powell (1978)
_FASTEST_FADING = 0.5  # of the whole matrix in a step, which finds it too stiff


def learnt(old: Array, move: Array, change: Array, blur: Array) -> Array:
    """Update the matrix for a `move`, over which the gradient had a `change` within `blur`.

    Where it was far too soft, it gets the symmetric update of rank one. That never makes it stiffer
    than a convex quadratic is, so it learns one in as many steps as it has variables, in any units.
    Otherwise it gets the update of BFGS, with Powell's damping to keep it positive.
    """
    bent = matvec(old, move)
    expected, seen, doubt = dots((move, bent), (move, change), (abs(move), blur))
    is_news, is_soft = abs(seen - expected) > doubt, seen > 2 * expected
    share = jnp.minimum(
        (1 - _WEAKEST) * expected / jnp.where(seen < expected, expected - seen, 1), 1
    )
    share = jnp.where(is_soft, 1, jnp.where(seen < expected, share, 1))
    change, seen = bent + share * (change - bent), expected + share * (seen - expected)

    def outer(vector: Array, divisor: Array) -> Array:
        return vector[:, None] * (vector / jnp.where(divisor > 0, divisor, jnp.inf))[None]

    fading = jnp.clip(seen / jnp.where(expected > 0, expected, 1), _FASTEST_FADING, 1)
    by_bfgs = fading * (old - outer(bent, expected)) + outer(change, seen)
    new = jnp.where(is_soft, old + outer(change - bent, seen - expected), by_bfgs)
    return jnp.where(is_news & (is_soft | (expected > 0)), new, old)


def is_misleading(matrix: Array, move: Array, change: Array, blur: Array) -> Array:
    """Say whether `matrix` is far from the curvature that a `move` has met, as `learnt` sees it."""
    expected, seen, doubt = dots((move, matvec(matrix, move)), (move, change), (abs(move), blur))
    return abs(seen - expected) > (abs(seen) + abs(expected)) / 2 + doubt


def doubted(matrix: Array, least_curvatures: Array) -> Array:
    """Return the matrix with no variable stiffer than a probe has shown it to be.

    A probe moves all variables, so it shows each to have about its share of its true curvature.
    """
    entries, eps = diagonal(matrix), float(jnp.finfo(matrix.dtype).eps)
    shares = len(matrix) * least_curvatures / jnp.where(entries > 0, entries, 1)
    unit = jnp.sqrt(jnp.clip(shares, eps, 1))
    return unit[:, None] * matrix * unit[None]
