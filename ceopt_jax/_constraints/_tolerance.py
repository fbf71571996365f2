"""The default tolerance of each constraint, which follows the constraint's size.

A constraint's size is how much it would change if every variable changed by its own magnitude. It
is measured by one sample, a probe, a hair away from a run's best point whenever that has moved.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._space._domain import Domain
from . import _feasibility
from ._feasibility import Point
from ._projection import Projection

_ROUNDINGS = 2  # a tolerance is never under this many rounding errors of its constraint
_LONGEST_HAIR = 2.0**-10
_NEAR_ZERO = (1e-5, 1e-3)  # the least and the most of its range that stands for such a variable
_READINGS = 3  # at one place, since the terms of one reading may cancel


class Gauge(NamedTuple):
    sizes: Array
    anchor: Array  # the point that they belong to
    readings: Array  # taken there so far
    is_probing: Array  # in the current round
    probe: Array
    base: Array  # the constraints at the anchor
    seen: Array  # and at the probe


def start(domain: Domain, count: int) -> Gauge:
    ones, none = jnp.ones(count, domain.dtype), jnp.zeros((), jnp.int32)
    return Gauge(ones, domain.first, none, none > 0, domain.first, ones, ones)


def tolerances(domain: Domain, sizes: Array, ctol: Array, is_absolute: Array) -> Array:
    rounding = _ROUNDINGS * float(jnp.finfo(domain.point_dtype).eps) * sizes
    return jnp.where(is_absolute, ctol, jnp.maximum(ctol * jnp.minimum(sizes, 1), rounding))


def magnitudes(domain: Domain, x: Array) -> Array:
    """A variable near zero counts as a small share of the largest, in the box's proportions."""
    is_linear, own = domain.is_real & ~domain.layout.is_log, abs(x[: domain.layout.size])
    largest = jnp.max(jnp.where(is_linear, own, 0) / jnp.where(is_linear, domain.scale, 1))
    floor = jnp.clip(0.01 * largest, *_NEAR_ZERO) * domain.scale
    return jnp.where(domain.is_real, own + jnp.where(is_linear, floor, 0), 0)


def _hair(domain: Domain, x: Array) -> Array:
    """The relative step of a probe, which must fit in a box that is narrow and far from zero."""
    widths = jnp.where(domain.is_real, domain.high - domain.low, 1)
    fits = 0.1 / jnp.max(magnitudes(domain, x) / widths, initial=0.1 / _LONGEST_HAIR)
    return jnp.maximum(fits, min(256 * float(jnp.finfo(domain.point_dtype).eps), _LONGEST_HAIR))


def irregular(domain: Domain, turn: Array) -> Array:
    """Weights of about 1 for the variables, with which the terms of a difference seldom cancel."""
    places = lax.iota(domain.dtype, domain.layout.size) + 1
    return 1.4 * jnp.cos(places * (1 + (turn % 997).astype(domain.dtype)) * 2.39996)


def sizes_from(terms: Array, otherwise: Array) -> Array:
    """What a probe estimates, from each constraint's slopes times the `magnitudes`."""
    largest = abs(terms).max(axis=1)
    is_usable = (largest > 0) & (largest < jnp.inf)
    shares = terms / jnp.where(is_usable, largest, 1)[:, None]
    return jnp.where(is_usable, largest * jnp.sqrt(jnp.sum(shares**2, axis=1)), otherwise)


def measured(gauge: Gauge, sizes: Array, x: Array) -> Gauge:
    """With `sizes` that are known to hold at `x`."""
    readings, no = jnp.full_like(gauge.readings, _READINGS), jnp.zeros_like(gauge.is_probing)
    return gauge._replace(sizes=sizes, anchor=x, readings=readings, is_probing=no)


def is_near(domain: Domain, gauge: Gauge, x: Array) -> Array:
    """Whether the sizes hold at `x`."""
    distance = abs(x - gauge.anchor)[: domain.layout.size]
    is_close = (distance <= 0.5 * magnitudes(domain, gauge.anchor)) | ~domain.is_real
    return (gauge.readings > 0) & is_close.all()


def read(domain: Domain, gauge: Gauge, projection: Projection | None) -> Gauge:
    """Take in the probe of the round that has ended, if it had one."""
    change = abs(gauge.seen - gauge.base) / _hair(domain, gauge.anchor)
    if projection is not None:  # which leaves a probe nothing to see of these
        rows, terms = np.array(projection.rows), magnitudes(domain, gauge.anchor)[None]
        change = change.at[rows].set(sizes_from(projection.slopes * terms, gauge.sizes[rows]))
    # A constraint that is flat or undefined here keeps the size that it had elsewhere.
    is_usable = gauge.is_probing & (change > 0) & (change < jnp.inf)
    sizes = jnp.where(gauge.readings > 0, jnp.maximum(change, gauge.sizes), change)
    return gauge._replace(
        sizes=jnp.where(is_usable, sizes, gauge.sizes),
        readings=gauge.readings + gauge.is_probing.astype(jnp.int32),
    )


def judged_anew(point: Point, num_ineq: int, tolerances: Array) -> Point:
    """A point from a checkpoint may have come without its constraints, and keeps its verdict."""
    again = _feasibility.judge(point.x, point.fun, point.constraints, num_ineq, tolerances)
    return point._replace(excess=jnp.where(again.maxcv == point.maxcv, again.excess, point.excess))


def aim(domain: Domain, gauge: Gauge, record: Point, nit: Array, is_allowed: Array) -> Gauge:
    """Plan the next round's probe. A point that violates nothing needs no tolerance."""
    size = domain.layout.size
    readings = jnp.where(is_near(domain, gauge, record.x), gauge.readings, 0)
    is_wanted = is_allowed & (readings < _READINGS) & (record.maxcv > 0) & (record.maxcv < jnp.inf)
    step = _hair(domain, record.x) * irregular(domain, nit) * magnitudes(domain, record.x)
    values = record.x[:size]
    is_inside = (domain.low <= values + step) & (values + step <= domain.high)
    probe = domain.representable(values + jnp.where(is_inside, step, -step))
    return gauge._replace(
        anchor=jnp.where(is_wanted, record.x, gauge.anchor),
        readings=jnp.where(is_wanted, readings, gauge.readings),
        is_probing=is_wanted,
        probe=jnp.concatenate([jnp.clip(probe, domain.low, domain.high), record.x[size:]]),
        base=jnp.where(is_wanted, record.constraints, gauge.base),
    )
