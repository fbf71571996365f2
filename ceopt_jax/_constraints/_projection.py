"""Moves points onto the linear equalities, within the bounds.

The nearest such point is `clip(x - basis.T @ shift)` for some shift, which conjugate gradients
find. What they leave undone is made exact by a straight move towards a point well inside.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base._checks import namespace
from .._base._trees import STATIC, vary, varying_axes
from .._kernels._gram_schmidt import orthonormal_rows
from .._kernels._linalg import matmul, matvec
from .._space._domain import Domain

_STEPS, _ANCHOR_STEPS, _ANCHOR_POINTS = 10, 300, 32
# Powers of eps. A gap to a bound under the first is rounding, and so is the part of an equality
# that the others do not explain, under the second.
_NO_ROOM, _REDUNDANT = 0.75, 0.6
_FAR = 0.4  # a power of the largest float; a bound is brought so near that its square is finite
_SCATTER = 1e-4, 0.3  # of the points behind the anchor, in units; the room may be of any size
_SCATTER_PER_SIZE = 10  # since the bounds may be far wider than the equalities allow
_ROUNDINGS = 64  # of an equality's terms, within which the anchor meets it


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Projection:
    """The linear equalities of a problem, in the form for moving points onto them."""

    rows: tuple[int, ...] = field(metadata=STATIC)  # of the constraints that it holds
    jacobian: Array  # theirs
    basis: Array  # orthonormal rows that span them, in `unit`; zero for a redundant one
    unit: Array
    base: Array  # the point nearest to the `origin` that meets them, were there no bounds
    anchor: Array  # a point that meets them, away from the bounds
    is_usable: Array  # there is such a point

    def holds(self, count: int) -> Array:
        """Say for each of all `count` constraints whether this projection holds it."""
        return self.is_usable & np.isin(np.arange(count), self.rows)

    def whole_jacobian(self, count: int) -> Array:
        """Pad the Jacobian to all `count` constraints, with zeros for those that are not held."""
        zeros = jnp.zeros((count, self.jacobian.shape[1]), self.jacobian.dtype)
        return zeros.at[np.array(self.rows)].set(self.jacobian)

    def apply(self, domain: Domain, values: Array) -> Array:
        """Move points onto the equalities, within the bounds.

        `values` has a column for each point, and no rows for the choices.
        """
        base, anchor, unit = self.base[:, None], self.anchor[:, None], self.unit[:, None]
        is_involved = (self.basis != 0).any(axis=0) & self.is_usable
        # The anchor may lie far out in a loose box, and digits would be lost on the way from it.
        limits = _limits(domain, self.base, self.unit)
        exact = _nearest(self.basis, (values - base) / unit, 0, *limits, _STEPS)
        exact = base + unit * (exact - matmul(self.basis.T, matmul(self.basis, exact)))
        near, (low, high) = (exact - anchor) / unit, _limits(domain, self.anchor, self.unit)
        # A variable that the equalities hold at a bound cannot move, and is only clipped.
        slack = jnp.where(near > 0, high, -low)
        widest = jnp.minimum(
            jnp.max(jnp.where(is_involved[:, None], jnp.minimum(high, -low), 0)), 1
        )
        is_beyond = (abs(near) > slack) & (
            slack > float(jnp.finfo(near.dtype).eps) ** _NO_ROOM * widest
        )
        share = jnp.min(jnp.where(is_beyond, slack / jnp.where(is_beyond, abs(near), 1), 1), axis=0)
        moved = domain.representable(exact - unit * near * (1 - share)[None])
        moved = jnp.clip(moved, domain.low[:, None], domain.high[:, None])
        return jnp.where(is_involved[:, None], moved, values)


def _limits(domain: Domain, origin: Array, unit: Array) -> tuple[Array, Array]:
    far = float(jnp.finfo(origin.dtype).max) ** _FAR
    low, high = (jnp.clip((side - origin) / unit, -far, far) for side in (domain.low, domain.high))
    return low[:, None], high[:, None]


def _nearest(
    basis: Array, points: Array, wanted: Array | int, low: Array, high: Array, steps: int
) -> Array:
    """Move each column to the nearest point within the limits at which `basis` gives `wanted`."""
    tiny = jnp.finfo(points.dtype).tiny

    def step(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        free, direction, earlier = carry
        error = matmul(basis, jnp.clip(free, low, high)) - wanted
        turn = jnp.sum(error * (error - earlier), axis=0) / (jnp.sum(earlier**2, axis=0) + tiny)
        direction = error + jnp.clip(turn, 0, min(len(basis) - 1, 1))[None] * direction
        move = matmul(basis.T, direction)
        curvature = jnp.sum(jnp.where((low < free) & (free < high), move**2, 0), axis=0)
        curvature = jnp.maximum(curvature, jnp.sum(direction**2, axis=0) / (2 * len(free)) + tiny)
        return (
            free - (jnp.sum(error * direction, axis=0) / curvature)[None] * move,
            direction,
            error,
        )

    zeros = jnp.zeros((len(basis), points.shape[1]), points.dtype)
    first = vary((points, zeros, zeros), varying_axes((basis, points, wanted, low)))
    return jnp.clip(lax.fori_loop(0, steps, step, first)[0], low, high)


def origin(domain: Domain) -> Array:
    """Choose where the equalities are measured: nearest to zero, so no term hides their offsets."""
    xp, size = namespace(domain), domain.layout.size
    nearest = xp.where(domain.is_real, xp.clip(0, domain.low, domain.high), domain.first[:size])
    return xp.concatenate([nearest, domain.first[size:]]).astype(domain.point_dtype)


def build(rows: tuple[int, ...], domain: Domain, table: Array) -> Projection:
    """Return the projection onto the linear equalities that `rows` picks among the constraints.

    `table` has the value of each of those constraints at the `origin`, then its jacobian.
    """
    values, jacobian = table[:, 0].astype(domain.dtype), table[:, 1:].astype(domain.dtype)
    first, guess = (
        point[: domain.layout.size].astype(domain.dtype) for point in (origin(domain), domain.first)
    )
    unit = jnp.where(domain.is_real, jnp.where(domain.layout.is_log, guess, domain.scale), 1)
    jacobian = jnp.where(domain.is_real[None], jacobian, 0)
    shortest = float(jnp.finfo(domain.dtype).eps) ** _REDUNDANT
    basis, wanted = orthonormal_rows(jacobian * unit[None], -values, shortest)
    low, high = _limits(domain, first, unit)
    # The mean of several points that meet the equalities lies on no bound that they need not.
    scatter = np.random.default_rng(0).normal(size=(len(first), _ANCHOR_POINTS))
    scatter = (scatter * np.geomspace(*_SCATTER, _ANCHOR_POINTS)).astype(first.dtype)

    def improve(turn: Array, middle: Array) -> Array:
        reach = jnp.where(turn == 0, 1, jnp.minimum(_SCATTER_PER_SIZE * abs(middle).max(), 1))
        points = _nearest(
            basis, middle[:, None] + reach * scatter, wanted[:, None], low, high, _ANCHOR_STEPS
        )
        middle = points.mean(axis=1)
        return middle - matvec(basis.T, matvec(basis, middle) - wanted)

    middle = lax.fori_loop(0, 3, improve, vary(jnp.zeros_like(first), varying_axes(basis)))
    anchor = jnp.clip(first + unit * middle, domain.low, domain.high)
    terms = matvec(abs(jacobian), abs(anchor) + abs(first)) + abs(values)
    error = abs(values + matvec(jacobian, anchor - first))
    is_usable = jnp.all(error <= _ROUNDINGS * float(jnp.finfo(domain.point_dtype).eps) * terms)
    base, anchor = first + unit * matvec(basis.T, wanted), jnp.where(is_usable, anchor, first)
    return Projection(rows, jacobian, basis, unit, base, anchor, is_usable)
