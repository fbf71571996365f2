"""Parts of a space to draw points from, and the lengths that go with a place in it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels._random import uniform
from .._space._domain import Domain

# A tiny guess may stand for zero, so the deepest regions search an open side at least this far.
_DEEP, _FAR = 6, 10  # decades, and a magnitude


class Region(NamedTuple):
    """A box in which points are uniform. Each field has a column for every point, or just one."""

    lower: Array  # (n, points): in search coordinates, or the logarithm of their magnitude
    upper: Array
    by_magnitude: Array  # (n, points): which of the two
    picks: Array  # (choices, points): the option of each choice; negative where it is drawn

    def points(self, domain: Domain, bits: Array) -> Array:
        """Return a point for each column of random words."""
        # The lowest bit barely moves a uniform number, so it is free to choose a sign.
        return self.at(domain, uniform(bits), bits[: domain.layout.size] & 1 == 1)

    def at(self, domain: Domain, shares: Array, is_flipped: Array) -> Array:
        """Return a point for each column of uniform `shares`.

        `is_flipped` is the sign of a magnitude.
        """
        layout, size = domain.layout, domain.layout.size
        evenly = self.lower + shares[:size] * (self.upper - self.lower)
        is_negative = is_flipped & (domain.lower < 0)[:, None]
        sizes = jnp.exp(jnp.where(self.by_magnitude, evenly, 0))
        signed = jnp.where(is_negative | (domain.upper <= 0)[:, None], -sizes, sizes)
        coordinates = jnp.where(self.by_magnitude, signed, evenly)
        points = domain.values(jnp.clip(coordinates, domain.lower[:, None], domain.upper[:, None]))
        if not layout.option_counts:
            return points
        counts = np.array(layout.option_counts, domain.dtype)[:, None]
        drawn = jnp.minimum(jnp.floor(shares[size:] * counts), counts - 1)
        return jnp.concatenate([points, jnp.where(self.picks < 0, drawn, self.picks)])


def around(domain: Domain, centre: Array, reach: Array) -> Region:
    """Return all within `reach` of the search coordinates `centre`, with any options."""
    lower, upper = (
        jnp.clip(side, domain.lower, domain.upper)[:, None]
        for side in (centre - reach, centre + reach)
    )
    picks = jnp.full((len(domain.layout.option_counts), 1), -1, domain.dtype)
    return Region(lower, upper, jnp.zeros(lower.shape, bool), picks)


def box_lengths(domain: Domain, at: Array) -> Array:
    """Return the widths of the box. On an open side, a range that grows as the search travels."""
    distance = jnp.where(domain.is_open, abs(at - domain.centre), 0)
    # Those without a guess go by the farthest.
    is_blind = domain.is_open & ~domain.placed[: len(at)] & ~domain.layout.is_log
    travel = jnp.where(is_blind, jnp.max(jnp.where(is_blind, distance, 0)), distance)
    return domain.scale + 2 * travel


def lengths_at(domain: Domain, at: Array, is_relative: Array | bool, multiple: float = 4) -> Array:
    """Return the box's widths or, if `is_relative`, a `multiple` of each variable's size if less.

    The second suits bounds that are far too loose.
    """
    has_size = domain.is_real & ~domain.layout.is_log & (at != 0) & is_relative
    return jnp.minimum(box_lengths(domain, at), jnp.where(has_size, multiple * abs(at), jnp.inf))


def box_around(domain: Domain, at: Array) -> tuple[Array, Array]:
    """Return the box, closed on its open sides."""
    reach = jnp.where(domain.is_open, box_lengths(domain, at) / 2, jnp.inf)
    return jnp.maximum(domain.lower, at - reach), jnp.minimum(domain.upper, at + reach)


def log_magnitudes(domain: Domain, decades: Array) -> tuple[Array, Array]:
    """Return the logarithms of the least and the largest magnitudes of a log-uniform draw."""
    tiny, depth = jnp.finfo(domain.dtype).tiny, math.log(10) * decades
    edge = jnp.log(jnp.maximum(jnp.maximum(abs(domain.lower), abs(domain.upper)), tiny))
    spread = jnp.log(jnp.maximum(domain.spread, tiny))
    far = jnp.maximum(spread + depth / 3, jnp.where(decades > _DEEP, math.log(_FAR), spread))
    top = jnp.where(domain.is_open, jnp.minimum(edge, far), edge)
    bottom = jnp.where(domain.is_open, spread - depth / 3, top - depth)
    nearest = jnp.log(jnp.maximum(jnp.maximum(domain.lower, -domain.upper), tiny))
    return jnp.clip(bottom, nearest, top), top
