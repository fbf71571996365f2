"""The default tolerance of each constraint, which follows the constraint's scale.

A constraint's scale is how much it would change if every variable changed by its own magnitude, or
by its range if that is less. A scale under 1 tightens the tolerance. A large one loosens nothing,
except for the rounding of an equality whose Jacobian is known.
"""

import jax.numpy as jnp
from jax import Array

from .._space._domain import Domain

_ROUNDINGS = 2  # of its terms, which an equality is excused
_NEAR_ZERO = (1e-5, 1e-3)  # the least and the most of its range that stands for such a variable
# A variable near zero counts as such a share of the largest: for its magnitude, and for rounding.
_SIZE_OF_THE_LARGEST, _OF_THE_LARGEST = 0.01, 0.1
_MOST_PAIRS = 16  # of samples behind a scale, which need only be right to an order of magnitude
# A narrower distribution has stretched along its constraints, and no longer shows their scales.
_CLOSEST_PAIR = 0.01


def magnitudes(domain: Domain, x: Array) -> Array:
    """Measure the size of each real variable at `x`.

    A variable near zero counts as a small share of the largest, in the box's proportions.
    """
    is_linear, sizes = domain.is_real & ~domain.layout.is_log, abs(x[: domain.layout.size])
    largest = jnp.max(jnp.where(is_linear, sizes, 0) / jnp.where(is_linear, domain.scale, 1))
    floor = jnp.clip(_SIZE_OF_THE_LARGEST * largest, *_NEAR_ZERO) * domain.scale
    return jnp.where(domain.is_real, sizes + jnp.where(is_linear, floor, 0), 0)


def scales_from_samples(domain: Domain, points: Array, constraints: Array, known: Array) -> Array:
    """Return the scale of each constraint, from the secants between neighbouring columns.

    A scale that is not `known` is zero. Their geometric mean is unmoved by a pole, or by a huge
    value that stands for failure.
    """
    points, constraints = points[:, : _MOST_PAIRS + 1], constraints[:, : _MOST_PAIRS + 1]
    floor = jnp.where(domain.is_real, _NEAR_ZERO[0] * domain.scale, 1)
    floor = jnp.pad(floor, (0, len(points) - len(floor)), constant_values=1)[:, None]
    ranges = jnp.pad(domain.high - domain.low, (0, len(points) - len(domain.low)))[:, None]
    sizes = jnp.minimum(jnp.maximum(abs(points[:, 1:]), abs(points[:, :-1])), ranges) + floor
    distances = jnp.max(abs(jnp.diff(points, axis=1)) / sizes, axis=0)[None]
    changes = abs(jnp.diff(constraints, axis=1))
    secants = changes / jnp.where(distances > 0, distances, 1) + abs(constraints[:, 1:])
    is_apart = (distances > _CLOSEST_PAIR) | (known == 0)[:, None]
    is_usable = is_apart & (changes > 0) & (secants < jnp.inf)
    terms = jnp.stack([jnp.log(jnp.where(is_usable, secants, 1)), is_usable.astype(known.dtype)])
    logs, count = terms.sum(axis=2)
    return jnp.where(count > 0, jnp.exp(logs / jnp.maximum(count, 1)), known)


def scales_from_jacobian(domain: Domain, x: Array, jacobian: Array, known: Array) -> Array:
    """Measure the scale of each constraint by its `jacobian` at `x`.

    A constraint that is flat or undefined here keeps the `known` scale.
    """
    sizes = jnp.minimum(magnitudes(domain, x), domain.high - domain.low)
    scales = jnp.sum(abs(jacobian) * sizes[None], axis=1)
    return jnp.where((scales > 0) & (scales < jnp.inf), scales, known)


def rounding(domain: Domain, x: Array, jacobian: Array, ctol: Array) -> Array:
    """Say how closely floats can meet each equality.

    A variable on its bound is exact, and a steep one excuses nothing that a gentle one could mend.
    """
    values = x[: domain.layout.size]
    terms = jnp.where(domain.is_real[None], abs(jacobian * values[None]), 0)
    is_inside = (domain.low < values) & (values < domain.high)
    eps = float(jnp.finfo(domain.point_dtype).eps)
    total = _ROUNDINGS * eps * jnp.sum(jnp.where(is_inside[None], terms, 0), axis=1)
    # A variable that happens to be near zero is not gentle, so it counts as a share of the
    # largest, in the box's proportions.
    is_linear = domain.is_real & ~domain.layout.is_log
    largest = jnp.max(jnp.where(is_linear, abs(values) / domain.scale, 0))
    sizes = jnp.where(is_linear, _OF_THE_LARGEST * jnp.minimum(largest, 1) * domain.scale, 0)
    terms = jnp.maximum(terms, abs(jacobian) * sizes[None])
    gentlest = jnp.min(jnp.where(terms > 0, terms, jnp.finfo(terms.dtype).max), axis=1)
    return jnp.where(total < jnp.inf, jnp.minimum(total, ctol * gentlest), 0)
