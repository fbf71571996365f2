"""Iterations that only look: their points come from here, and no distribution is refitted to them.

A survey draws either every variable of a point, or one variable with the rest as at a known point.
It draws evenly over the box, or evenly over the orders of magnitude that the box holds, which finds
an optimum that is tiny beside its bounds.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernels._random import uniform
from .._space._domain import Domain

_LN_10 = float(np.log(10))
_FAR = 10.0  # an open side is searched at least this far now and then, however small the guess


class Survey(NamedTuple):
    origin: Array  # a point
    variable: Array  # the entry to draw, or -1 for all
    by_magnitude: Array
    decades: Array  # how many orders of magnitude to cover


def travel(domain: Domain, to: Array) -> Array:
    """How far the search has come along open sides. Those without a guess go by the farthest."""
    distance = jnp.where(domain.is_open, abs(to - domain.centre), 0)
    is_blind = domain.is_open & ~domain.placed[: len(to)] & ~domain.layout.is_log
    return jnp.where(is_blind, jnp.max(jnp.where(is_blind, distance, 0)), distance)


def region(domain: Domain, around: Array) -> tuple[Array, Array]:
    """The box. On an open side, a range that grows as the search travels."""
    reach = domain.scale / 2 + travel(domain, around)
    lower = jnp.where(domain.is_open, jnp.maximum(domain.lower, around - reach), domain.lower)
    return lower, jnp.where(domain.is_open, jnp.minimum(domain.upper, around + reach), domain.upper)


def _magnitudes(domain: Domain, decades: Array) -> tuple[Array, Array]:
    """The largest magnitude of each variable, and the logarithm of its ratio to the least."""
    tiny = jnp.finfo(domain.dtype).tiny
    edge = jnp.maximum(jnp.maximum(abs(domain.lower), abs(domain.upper)), tiny)
    beyond = jnp.maximum(abs(domain.centre), domain.spread) * jnp.exp(_LN_10 * decades / 3)
    top = jnp.minimum(edge, jnp.maximum(beyond, jnp.where(decades > 6, _FAR, tiny)))
    top = jnp.where(domain.is_open, top, edge)
    bottom = jnp.where(
        domain.is_open,
        domain.spread * jnp.exp(-_LN_10 * decades / 3),
        top * jnp.exp(-_LN_10 * decades),
    )
    nearest = jnp.maximum(jnp.maximum(domain.lower, -domain.upper), tiny)
    return top, jnp.log(top) - jnp.log(jnp.clip(bottom, nearest, top))


def draw(domain: Domain, survey: Survey, bits: Array) -> Array:
    """Points, a column each."""
    layout, size = domain.layout, domain.layout.size
    shares, here = uniform(bits), domain.coordinates(survey.origin)
    # The lowest bits barely move a uniform number, so they are free to make choices.
    style, is_negative = (bits[:size] & 6) >> 1, bits[:size] & 1 == 1
    lower, upper = (side[:, None] for side in region(domain, here))
    evenly = lower + shares[:size] * (upper - lower)

    top, depth = (column[:, None] for column in _magnitudes(domain, survey.decades))
    # Beside a known point, half of the draws stay within a factor of ten of it.
    is_local = (survey.variable >= 0) & (style >= 2)
    exponent = jnp.where(is_local, _LN_10 * (2 * shares[:size] - 1), -depth * shares[:size])
    is_negative = (is_negative & (domain.lower < 0)[:, None]) | (domain.upper <= 0)[:, None]
    start = jnp.where(is_local, here[:, None], jnp.where(is_negative, -top, top))
    is_scaled = survey.by_magnitude & (style > 0) & ~layout.is_log[:, None]
    coordinates = jnp.where(is_scaled, start * jnp.exp(exponent), evenly)
    # Every other sample of a scatter shrinks the whole box alike, as if it had been widened so.
    is_zoomed = (
        survey.by_magnitude & (survey.variable < 0) & (lax.iota(jnp.int32, bits.shape[1]) % 2 == 1)
    )
    zoom = jnp.exp(-_LN_10 * survey.decades * ((bits[0] >> 3) & 255).astype(domain.dtype) / 512)
    anchor = jnp.clip(0, lower, upper)
    is_zoomed = is_zoomed[None] & (~domain.is_open & ~layout.is_log)[:, None]
    coordinates = jnp.where(is_zoomed, anchor + (evenly - anchor) * zoom[None], coordinates)
    points = domain.values(jnp.clip(coordinates, domain.lower[:, None], domain.upper[:, None]))
    if layout.option_counts:
        counts = np.array(layout.option_counts, domain.dtype)[:, None]
        points = jnp.concatenate(
            [points, jnp.minimum(jnp.floor(shares[size:] * counts), counts - 1)]
        )
    is_drawn = (survey.variable < 0) | (lax.iota(jnp.int32, layout.point_size) == survey.variable)
    return jnp.where(is_drawn[:, None], points, survey.origin[:, None])
