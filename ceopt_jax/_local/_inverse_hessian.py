"""Two estimates of the inverse Hessian for BFGS: a dense matrix, and a few recent steps.

Both learn from a step `s` and the change `y` of the gradient over it, with `s @ y > 0`. The
formulas are (6.17) and algorithm 7.4 of Nocedal and Wright's Numerical Optimization.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._kernels._linalg import diagonal, diagonal_matrix, dots, matvec

_MEMORY = 10  # pairs; Nocedal and Wright suggest 3 to 20
_LARGEST_RESCALING = 10  # in one step, since a single pair may mislead
_LEAST_CURVATURE = 1e-3  # the share of a pair's that must remain among the free variables


def scale_from(s: Array, y: Array) -> Array:
    """Return `(s @ y) / (y @ y)`, without the square that would overflow."""
    size = jnp.maximum(abs(y).max(), jnp.finfo(y.dtype).tiny)
    along, square = dots((s, y / size), (y / size, y / size))
    return along / jnp.maximum(square, 1) / size


class Dense(NamedTuple):
    matrix: Array  # (n, n)

    @classmethod
    def identity(cls, scale: Array, size: int) -> "Dense":
        return cls(diagonal_matrix(jnp.broadcast_to(scale, size)))

    @property
    def diagonal(self) -> Array:
        return diagonal(self.matrix)

    def scaled(self, factor: Array) -> "Dense":
        return Dense(factor * self.matrix)

    def updated(self, s: Array, y: Array) -> "Dense":
        """Learn from a step, with Oren and Luenberger's self-scaling, so a small estimate grows."""
        expected = matvec(self.matrix, y)
        seen, predicted = dots((s, y), (expected, y))
        seen, predicted = (jnp.where(product > 0, product, 1) for product in (seen, predicted))
        factor = jnp.clip(seen / predicted, 1, _LARGEST_RESCALING)
        w = (0.5 * (1 + factor * predicted / seen) * s - factor * expected) / seen
        return Dense(factor * self.matrix + s[:, None] * w[None] + w[:, None] * s[None])

    def times(self, gradient: Array, is_free: Array) -> Array:
        """Return the product with `gradient`, within the variables that `is_free` marks."""
        return jnp.where(is_free, matvec(self.matrix, jnp.where(is_free, gradient, 0)), 0)


class Limited(NamedTuple):
    """L-BFGS, whose time and memory grow in proportion to the number of variables."""

    steps: Array  # (pairs, n), the latest first; zero where there is none yet
    changes: Array  # (pairs, n), of the gradient
    diagonal: Array  # (): the multiple of the identity that the pairs correct

    @classmethod
    def identity(cls, scale: Array, size: int) -> "Limited":
        none = jnp.zeros((_MEMORY, size), scale.dtype)
        return cls(none, none, scale)

    def scaled(self, factor: Array) -> "Limited":
        return self._replace(diagonal=factor * self.diagonal)

    def updated(self, s: Array, y: Array) -> "Limited":
        steps = jnp.concatenate([s[None], self.steps[:-1]])
        return Limited(steps, jnp.concatenate([y[None], self.changes[:-1]]), scale_from(s, y))

    def times(self, gradient: Array, is_free: Array) -> Array:
        """Multiply `gradient` by the two-loop recursion, within the variables `is_free` marks."""
        steps, changes = (jnp.where(is_free[None], rows, 0) for rows in self[:2])
        products = jnp.sum(steps * changes, axis=1)
        # A pair can lose its curvature once the variables on their bounds are left out.
        is_convex = products > _LEAST_CURVATURE * jnp.sum(self.steps * self.changes, axis=1)
        products = jnp.where(is_convex & (products > 0), products, jnp.inf)

        def backward(rest: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
            s, y, product = pair
            share = jnp.sum(s * rest) / product
            return rest - share * y, share

        def forward(result: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
            s, y, product, share = pair
            return result + (share - jnp.sum(y * result) / product) * s, None

        pairs = steps, changes, products
        rest, shares = lax.scan(backward, jnp.where(is_free, gradient, 0), pairs)
        return lax.scan(forward, self.diagonal * rest, (*pairs, shares), reverse=True)[0]
