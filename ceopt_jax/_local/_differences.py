"""The Jacobian from differences, for functions that JAX cannot differentiate."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base._checks import namespace
from .._constraints import _tolerance
from .._space._domain import Domain, Layout


def _reals(layout: Layout) -> np.ndarray:
    return np.flatnonzero(~layout.is_integer)


def count(layout: Layout) -> int:
    return 1 + 2 * len(_reals(layout))


def points(domain: Domain, x: Array, last_step: Array) -> Array:
    """`x`, then two neighbours for each real variable: one on each side, unless a bound is near.

    They close in as the steps of a local search do, since a function may bend on ever finer scales.
    """
    size, eps = domain.layout.size, float(jnp.finfo(domain.point_dtype).eps)
    values, low, high = x[:size], domain.low, domain.high
    lengths = jnp.minimum(_tolerance.magnitudes(domain, x), high - low)
    lengths = jnp.maximum(lengths, jnp.where(domain.layout.is_log, 0, 1e-3 * domain.scale))
    step = jnp.clip(abs(last_step), eps**0.45 * lengths, eps ** (1 / 3) * lengths)
    step = jnp.maximum(step, 2 * eps * abs(values))
    first = jnp.where(values + step > high, -2 * step, step)
    second = jnp.where(values - step < low, 2 * step, -step)
    is_moved = np.arange(len(x))[:, None] == _reals(domain.layout)[None]
    columns = [x[:, None]]
    for offset in (first, second):
        moved = jnp.clip(domain.representable(values + offset), low, high)
        columns.append(jnp.where(is_moved, jnp.append(moved, x[size:])[:, None], x[:, None]))
    return jnp.concatenate(columns, axis=1)


def jacobian(layout: Layout, points: Array, table: Array) -> Array:
    """Of the parabola through each three points. `table` has a column of values for each."""
    xp = namespace((points, table))
    offsets = xp.sum(points[:, 1:] - points[:, :1], axis=0)
    secants = (table[:, 1:] - table[:, :1]) / xp.where(offsets == 0, 1, offsets)[None]
    (a, b), (at_a, at_b) = xp.split(offsets[None], 2, axis=1), xp.split(secants, 2, axis=1)
    tangents = xp.where(a == b, at_a, (b * at_a - a * at_b) / xp.where(a == b, 1, b - a))
    columns = np.where(layout.is_integer, 0, np.cumsum(~layout.is_integer))
    return xp.pad(tangents, [(0, 0), (1, 0)])[:, columns] if layout.is_integer.any() else tangents
