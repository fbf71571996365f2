"""The Jacobian from differences, for functions that JAX cannot differentiate.

Each real variable has two neighbours, and its derivative is that of the parabola through the three
points. The arrays may be NumPy's or JAX's.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base._checks import namespace
from .._base._types import EitherArray
from .._constraints import _tolerance
from .._space._domain import Domain, Layout

NEAR_ZERO = 1e-3  # the share of its range that stands for the size of a variable near zero
# The shortest and the longest usual step, as powers of eps. The second balances the rounding and
# the truncation of a central difference.
_SHORTEST, _LONGEST = 0.45, 1 / 3
_TURNED_ROUND = 0.9  # of the sum of two secants' sizes; if they differ by more, their signs differ


def _reals(layout: Layout) -> np.ndarray:
    return np.flatnonzero(~layout.is_integer)


def count(layout: Layout) -> int:
    """Count the evaluations that one Jacobian takes."""
    return 1 + 2 * len(_reals(layout))


def usual_steps(domain: Domain, x: Array, last_step: Array, longest: Array | None) -> Array:
    """Choose steps for a function that varies over the size of `x`, or over `longest` if less.

    They close in as the `last_step` of a local search does, to follow ever finer curvature.
    """
    eps = float(jnp.finfo(domain.point_dtype).eps)
    lengths = jnp.minimum(_tolerance.magnitudes(domain, x), domain.high - domain.low)
    lengths = jnp.maximum(lengths, jnp.where(domain.layout.is_log, 0, NEAR_ZERO * domain.scale))
    lengths = lengths if longest is None else jnp.minimum(lengths, longest)
    steps = jnp.clip(abs(last_step), eps**_SHORTEST * lengths, eps**_LONGEST * lengths)
    return jnp.maximum(steps, 2 * eps * abs(x[: domain.layout.size]))


def points(domain: Domain, x: EitherArray, steps: EitherArray) -> Array:
    """List the columns to evaluate: `x`, then neighbours on both sides unless a bound is near."""
    xp, size = namespace((domain, x, steps)), domain.layout.size
    values, low, high = x[:size], domain.low, domain.high
    first = xp.where(values + steps > high, -2 * steps, steps)
    second = xp.where(values - steps < low, 2 * steps, -steps)
    is_moved = np.arange(len(x))[:, None] == _reals(domain.layout)[None]
    columns = [x[:, None]]
    for offset in (first, second):
        moved = xp.clip(domain.representable(values + offset), low, high)
        columns.append(xp.where(is_moved, xp.append(moved, x[size:])[:, None], x[:, None]))
    return xp.concatenate(columns, axis=1)


def _secants(points: EitherArray, table: EitherArray) -> tuple[Array, Array, Array, Array]:
    """Return the offsets of both neighbours of each real variable, and the secants towards them."""
    xp = namespace((points, table))
    offsets = xp.sum(points[:, 1:] - points[:, :1], axis=0)
    secants = (table[:, 1:] - table[:, :1]) / xp.where(offsets == 0, 1, offsets)[None]
    return *xp.split(offsets[None], 2, axis=1), *xp.split(secants, 2, axis=1)


def _with_integers(layout: Layout, columns: Array) -> Array:
    """Return `columns` with a column of zeros added for each integer variable."""
    if not layout.is_integer.any():
        return columns
    positions = np.where(layout.is_integer, 0, np.cumsum(~layout.is_integer))
    return namespace(columns).pad(columns, [(0, 0), (1, 0)])[:, positions]


def jacobian(layout: Layout, points: EitherArray, table: EitherArray) -> Array:
    """Differentiate the rows of `table`, which has a column of values for each of `points`."""
    xp, (a, b, at_a, at_b) = namespace((points, table)), _secants(points, table)
    # As a share, since a product of a tiny step and a tiny secant could vanish.
    share = xp.where(a == b, 0, a / xp.where(a == b, 1, a - b))
    return _with_integers(layout, at_a + share * (at_b - at_a))


def resolution(domain: Domain, points: Array, table: Array, weights: Array) -> tuple[Array, Array]:
    """Return the step that each variable took, and by what share that changed `weights @ table`.

    The share is of all the terms whose rounding could hide the change. Where curvature shows more
    than the slope does, it is the root of what that changed.
    """
    a, b, at_a, at_b = _secants(points, table)
    weights, taken = abs(weights)[:, None], abs(a - b)[0] / 2
    slopes, turns = (
        jnp.sum(jnp.where(weights > 0, weights * abs(part), 0), axis=0) / 2
        for part in (at_a + at_b, at_a - at_b)
    )
    level = abs(table[0, 0]) + jnp.sum(slopes * abs(points[_reals(domain.layout), 0]))
    shares = jnp.maximum(slopes * taken / level, jnp.sqrt(turns * taken / level))
    return tuple(_with_integers(domain.layout, jnp.stack([taken, shares])))


def nonlinearity(domain: Domain, points: EitherArray, table: EitherArray) -> Array:
    """Measure by what share each variable's two secants differ: about its step over its scale.

    That is the test of Curtis and Reid (1974). It is 0 where rounding could explain the
    difference, or where that is negligible beside the values, and 1 beside an infinite value.
    """
    xp, (a, _, at_a, at_b) = namespace((points, table)), _secants(points, table)
    eps, sizes = float(np.finfo(domain.point_dtype).eps), abs(at_a) + abs(at_b)
    gaps, slopes = abs(at_a - at_b).max(axis=0), sizes.max(axis=0)
    terms = xp.sum(sizes * xp.abs(points[_reals(domain.layout), :1]).T, axis=1).max()
    # The rounding of a smooth function does not turn a secant round, even at the shortest step.
    rounding = xp.where(gaps > _TURNED_ROUND * slopes, 0, 4 * eps * terms)
    is_clear = gaps * abs(a[0]) > eps**0.5 * xp.abs(table[:, 0]).max() + rounding
    shares = xp.where(is_clear, gaps / xp.where(is_clear, slopes, 1), 0)
    return _with_integers(domain.layout, xp.where(xp.isinf(slopes), 1, shares)[None])[0]
