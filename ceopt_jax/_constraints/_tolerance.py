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
_READINGS = 5  # at one place, since the terms of one reading may cancel
_STEADY = 0.3  # the share by which slopes may change from one point to the next
_FEWEST_ROUNDINGS_MOVED = 16
_ROUNDINGS_OF_ROOM = 1000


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


def sizes_behind(domain: Domain, limits: Array, ctol: Array) -> Array:
    """Sizes for which `tolerances` gives these."""
    rounding = _ROUNDINGS * float(jnp.finfo(domain.point_dtype).eps)
    return limits / jnp.where(limits > ctol, rounding, jnp.where(ctol > 0, ctol, 1))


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


def _borrowed(sizes: Array) -> Array:
    """A size from elsewhere may tighten a tolerance, but it excuses nothing."""
    return jnp.minimum(sizes, 1)


def sizes_from(terms: Array, elsewhere: Array) -> Array:
    """From each constraint's slopes times the `magnitudes`, unless it is flat or undefined."""
    largest = abs(terms).max(axis=1)
    is_usable = (largest > 0) & (largest < jnp.inf)
    shares = terms / jnp.where(is_usable, largest, 1)[:, None]
    sizes = largest * jnp.sqrt(jnp.sum(shares**2, axis=1))
    return jnp.where(is_usable, sizes, _borrowed(elsewhere))


def sizes_after(
    domain: Domain, x: Array, move: Array, slopes: tuple[Array, Array], known: Array
) -> Array:
    """From the slopes before and after a move to `x`.

    Beside a pole, slopes are so steep that any violation would pass for rounding. So a size above 1
    must come from the variables' own magnitudes, and from slopes that held over a real distance.
    """
    (before, after), own = slopes, abs(x[None, : domain.layout.size])
    change, steepest = ((abs(part) * own).max(axis=1) for part in (after - before, after))
    distance = abs(after * move[None]).max(axis=1)
    blur = _FEWEST_ROUNDINGS_MOVED * float(jnp.finfo(domain.point_dtype).eps) * steepest
    is_steady = (change <= _STEADY * steepest) & (distance > blur)
    most = sizes_from(after * own, known)
    most = jnp.where(is_steady, most, jnp.minimum(most, known))
    sizes = sizes_from(after * magnitudes(domain, x)[None], known)
    return jnp.minimum(sizes, jnp.maximum(most, 1))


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
    # A rise may be a jump to a huge value that stands for failure, so only a fall loosens.
    is_rise = (gauge.seen > gauge.base) & (change < jnp.inf)
    change = jnp.where(is_rise, jnp.minimum(change, jnp.maximum(gauge.sizes, 1)), change)
    if projection is not None:  # which leaves a probe nothing to see of these
        rows, terms = np.array(projection.rows), magnitudes(domain, gauge.anchor)[None]
        change = change.at[rows].set(sizes_from(projection.slopes * terms, gauge.sizes[rows]))
    is_usable = (change > 0) & (change < jnp.inf)
    first = jnp.where(is_usable, change, _borrowed(gauge.sizes))
    later = jnp.where(is_usable, jnp.maximum(change, gauge.sizes), gauge.sizes)
    sizes = jnp.where(gauge.readings > 0, later, first)
    return gauge._replace(
        sizes=jnp.where(gauge.is_probing, sizes, gauge.sizes),
        readings=gauge.readings + gauge.is_probing.astype(jnp.int32),
    )


def tightened(domain: Domain, gauge: Gauge, record: Point, is_ineq: np.ndarray) -> Gauge:
    """An inequality that holds with room to spare must not let a violation displace the record."""
    rounding = float(jnp.finfo(domain.point_dtype).eps) * gauge.sizes
    room = jnp.where(is_near(domain, gauge, record.x), _ROUNDINGS_OF_ROOM * rounding, 0)
    has_room = is_ineq & (record.constraints < -room)
    return gauge._replace(sizes=jnp.where(has_room, _borrowed(gauge.sizes), gauge.sizes))


def judged_anew(point: Point, num_ineq: int, tolerances: Array) -> Point:
    """A point from a checkpoint may have come without its constraints, and keeps its verdict."""
    again = _feasibility.judge(point.x, point.fun, point.constraints, num_ineq, tolerances)
    return point._replace(excess=jnp.where(again.maxcv == point.maxcv, again.excess, point.excess))


def aim(domain: Domain, gauge: Gauge, record: Point, turn: Array, is_allowed: Array) -> Gauge:
    """Plan the next round's probe. A point that violates nothing needs no tolerance."""
    size = domain.layout.size
    readings = jnp.where(is_near(domain, gauge, record.x), gauge.readings, 0)
    is_wanted = is_allowed & (readings < _READINGS) & (record.maxcv > 0) & (record.maxcv < jnp.inf)
    step = _hair(domain, record.x) * irregular(domain, turn // 2) * magnitudes(domain, record.x)
    step = jnp.where(turn % 2 == 0, step, -step)  # so that each constraint falls in one of a pair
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
