"""A smooth map from all of space onto the box, so that a search needs no boundary rule.

It is the identity inside, a parabola within a margin of each face, and mirrored beyond. An
optimum on a face becomes an ordinary smooth minimum. The idea is from CMA-ES.
"""

import jax.numpy as jnp
from jax import Array

from ._domain import Domain

_MARGIN = 0.05  # of the box, as in CMA-ES
_MARGIN_PER_SPREAD = 0.17  # the same, for a uniform draw from the box


def margin_for(domain: Domain, std: Array) -> Array:
    """Return the width of the fold's rounded corner at each bound.

    On an open side the box gives no scale, and a far wider search would see a sharp corner.
    """
    margin = jnp.maximum(
        _MARGIN * domain.scale, jnp.where(domain.is_open, _MARGIN_PER_SPREAD * std, 0)
    )
    return jnp.maximum(margin, jnp.finfo(domain.dtype).tiny)


def fold(domain: Domain, margin: Array, free: Array) -> Array:
    """Fold free vectors into search coordinates within the bounds, a row for each variable."""
    margin, lower, upper = margin[:, None], domain.lower[:, None], domain.upper[:, None]
    floor, ceiling = lower - margin, upper + margin
    free = jnp.where(free < floor, 2 * floor - free, free)
    free = jnp.where(free > ceiling, 2 * ceiling - free, free)
    rise = jnp.minimum(abs(free - floor), 2 * margin)
    drop = jnp.minimum(ceiling - free, 2 * margin)
    curvature = 0.25 / margin
    folded = jnp.where(free < lower + margin, lower + rise * (rise * curvature), free)
    folded = jnp.where(free > upper - margin, upper - drop * (drop * curvature), folded)
    return jnp.clip(folded, lower, upper)


def unfold(domain: Domain, margin: Array, coordinates: Array) -> Array:
    """Return the free vector nearest the box that folds to `coordinates`."""
    above, below = coordinates - domain.lower, domain.upper - coordinates
    reach = 2 * jnp.sqrt(margin) * jnp.sqrt(jnp.clip(jnp.minimum(above, below), 0, margin))
    free = jnp.where(above < margin, domain.lower - margin + reach, coordinates)
    return jnp.where(below < margin, domain.upper + margin - reach, free)


def unfold_spread(domain: Domain, margin: Array, mean: Array, std: Array) -> Array:
    """Return the free spread that folds to `std`, which near a face is the larger."""
    depth = jnp.clip(jnp.minimum(mean - domain.lower, domain.upper - mean), 0, margin)
    reach = jnp.minimum(std, margin)
    slope = (jnp.sqrt(depth + reach) + jnp.sqrt(depth)) / (2 * jnp.sqrt(margin))
    return jnp.maximum(std, reach / jnp.clip(slope, jnp.finfo(domain.dtype).eps, 1))


def confine(domain: Domain, margin: Array, free: Array) -> Array:
    """Keep a mean between the mirrors, where the landscape is the right way round."""
    return jnp.clip(free, domain.lower - margin, domain.upper + margin)


def overshoot(domain: Domain, margin: Array, free: Array) -> Array:
    """Return the squared distance of each coordinate beyond the mirrors, in margins."""
    margin = margin[:, None]
    outside = jnp.maximum(domain.lower[:, None] - free, free - domain.upper[:, None])
    return (jnp.maximum(outside - margin, 0) / margin) ** 2
