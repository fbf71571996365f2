"""The kinds of run, and the region from which a run of each kind draws its start.

Runs take the kinds in turn, by their numbers. Some look anywhere, and the others look around what
has been found.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base._trees import select
from .._kernels._selection import is_least
from .._methods._strategy import Summary
from .._space._domain import Domain
from . import _regions
from ._archive import Entry
from ._regions import Region

# The first two owe nothing to what has been found.
UNIFORM = 0  # anywhere in the box: basins with no trend between them
LOG_UNIFORM = 1  # points of all sizes: bounds that are far too loose
POPULATION = 2  # where the population has got to: a trend under many local minima
NEARBY = 3  # a good optimum with every variable perturbed: a better basin next door
FEW = 4  # a good optimum with a few variables drawn anew: loosely coupled variables

_CYCLE = (UNIFORM, LOG_UNIFORM, FEW, NEARBY, UNIFORM, POPULATION, FEW, NEARBY)
_REACH = (0.015, 0.75)  # of a perturbation, as a share of the lengths
_DECADES = (2.0, 9.0)  # that a log-uniform region covers
_LOCAL_MULTIPLE = 25  # of a variable's size: a run scales by that only where the box is wider
_SWAP_SHARE = 0.35  # of the runs of the kind FEW
_LEAST_SWAP = 0.05  # of their ranges; to exchange closer integers would be a small move like any
_LEAST_LOT = 0.01  # so that no partner in an exchange is chosen by its lot alone
_DISCRETE_ODDS = 4  # of being chosen to change, over a real's: a local search will not move it
_BY_MAGNITUDE = 0.85  # of the variables of a log-uniform run; the bounds may suit the others
# Its depths are a golden sequence from the deepest, since a few random ones may all be shallow. The
# sequence repeats before float32 would lose its digits.
_GOLDEN_STEP, _LAST_DEPTH = 0.382, 1023


class Turn(NamedTuple):
    """What its number decides of a run."""

    number: Array  # the runs of its start that began before it
    kind: Array
    is_relative: Array  # it goes by the sizes of its variables, and not by those of the box

    @property
    def is_independent(self) -> Array:
        """Whether its start owes nothing to what has been found."""
        return self.kind <= LOG_UNIFORM


def turns(numbers: Array, has_optimum: Array | bool, has_population: bool) -> Turn:
    """Give the runs with these `numbers` their kinds, among those that the search can offer."""
    cycle = [LOG_UNIFORM if kind == POPULATION and not has_population else kind for kind in _CYCLE]
    laps, places = lax.div(numbers, np.int32(len(cycle))), lax.rem(numbers, np.int32(len(cycle)))
    kinds = sum(jnp.where(places == place, np.int32(kind), 0) for place, kind in enumerate(cycle))
    # Until there is something to perturb, those runs look around the initial mean.
    kinds = jnp.where(has_optimum | (kinds <= POPULATION), kinds, UNIFORM)
    # One of the last two in each cycle, by turns.
    is_relative = (kinds == LOG_UNIFORM) | (
        (kinds > POPULATION) & (places == len(cycle) - 2 + (laps & 1))
    )
    return Turn(numbers, kinds, is_relative)


def lengths(domain: Domain, x: Array, is_relative: Array) -> Array:
    """Return a typical size for each search coordinate, for a run that begins at the point `x`."""
    return _regions.lengths_at(domain, domain.coordinates(x), is_relative, _LOCAL_MULTIPLE)


def parent_among(entries: Entry, lot: Array) -> Array:
    """Pick a point of the archive by a uniform random number. Its cube favours the best rows."""
    used = jnp.sum(entries.point.violation < jnp.inf).astype(lot.dtype)
    return entries.point.x[jnp.minimum(used * lot**3, len(entries.hits) - 1).astype(jnp.int32)]


def num_lots(domain: Domain) -> int:
    """Count the random numbers that `region` takes: two for each entry of a point, and three."""
    return 2 * domain.layout.point_size + 3


def region(
    domain: Domain,
    turn: Turn,
    parent: Array,
    population: Summary | None,
    lots: Array,
    option_lots: Array,
    *,
    num_runs: int,
    lists_optima: bool,
) -> Region:
    """Choose the region from which one run draws, as vectors.

    `parent` is the optimum that it may perturb, and `num_runs` go side by side. The `lots` are
    uniform random numbers, `num_lots` of them. All draws of a run share its `option_lots`, even
    where each has `lots` of its own.
    """
    (number, kind, is_relative), layout = turn, domain.layout
    size, total = layout.size, layout.point_size
    order, sides, (_, reach, more) = jnp.split(lots, [total, 2 * total])
    here = domain.coordinates(parent)
    low, high = _regions.box_around(domain, here)

    extent = _REACH[0] * (_REACH[1] / _REACH[0]) ** reach
    centre, extent = here, extent * _regions.lengths_at(domain, here, is_relative)
    picks = jnp.where(kind > POPULATION, parent[size:], -1)
    if population is not None:
        centre, extent = select(
            kind == POPULATION, (population.mean, population.std), (centre, extent)
        )
        picks = jnp.where(kind == POPULATION, population.mean_point(domain)[size:], picks)
    # Three in four of the first runs keep to the initial spread, which the user may have set.
    is_first = (number < num_runs) & (kind == UNIFORM)
    first = _regions.around(domain, domain.centre, math.sqrt(3) * domain.spread)
    is_first &= number & 3 != 0
    low, high = select(is_first, (first.lower[:, 0], first.upper[:, 0]), (low, high))

    is_chosen = _chosen(domain, parent, order, more)
    moved = jnp.where(
        is_chosen[:size] & layout.is_integer, _neighbour(domain, parent, sides[:size]), here
    )
    is_redrawn = is_chosen[:size] & ~layout.is_integer
    swapped, is_swap = _swapped(domain, here, low, high, order[:size])
    is_swap &= reach < _SWAP_SHARE
    centre = jnp.where(kind == FEW, jnp.where(is_swap, swapped, moved), centre)
    extent = jnp.where(kind == FEW, 0, extent)
    is_anywhere = (kind <= LOG_UNIFORM) | ((kind == FEW) & is_redrawn & ~is_swap)
    lower, upper = select(is_anywhere, (low, high), (centre - extent, centre + extent))
    # The best of many draws would shun an integer or an option that is only good after a local
    # search, and would never begin in a poor basin. So a uniform run draws those once for all.
    if (is_drawn_once := layout.is_integer | lists_optima).any():
        is_held, drawn = (kind == UNIFORM) & is_drawn_once, low + order[:size] * (high - low)
        lower, upper = jnp.where(is_held, drawn, lower), jnp.where(is_held, drawn, upper)
    if layout.option_counts:
        counts = np.array(layout.option_counts, domain.dtype)
        other = (parent[size:] + jnp.ceil(sides[size:] * (counts - 1))) % counts
        picks = jnp.where((kind == FEW) & is_chosen[size:] & ~is_swap, other, picks)
        picks = jnp.where(kind <= LOG_UNIFORM, jnp.floor(option_lots * counts) % counts, picks)

    by_magnitude = is_anywhere & is_relative & ~layout.is_log & (sides[:size] < _BY_MAGNITUDE)
    depth = _GOLDEN_STEP * (number >> 2 & _LAST_DEPTH).astype(domain.dtype) % 1
    ends = _regions.log_magnitudes(domain, _DECADES[1] - depth * (_DECADES[1] - _DECADES[0]))
    return Region(*select(by_magnitude, ends, (lower, upper)), by_magnitude, picks)


def _chosen(domain: Domain, parent: Array, order: Array, more: Array) -> Array:
    """Return the few entries of a point that change.

    A discrete one is likelier: it moves no other way.
    """
    is_free = jnp.pad(
        domain.low < domain.high, (0, len(order) - len(domain.low)), constant_values=True
    )
    is_free &= domain.is_active(parent[:, None])[:, 0]
    order = jnp.where(
        is_free, jnp.where(domain.layout.is_continuous, order, order / _DISCRETE_ODDS), 2
    )
    return order <= order.min() + 2 * more**2 / len(order)


def _neighbour(domain: Domain, x: Array, sides: Array) -> Array:
    """Return the next integer up or down, whichever the bounds allow, in search coordinates."""
    values = x[: len(sides)]
    is_up = ((sides > 0.5) | (values <= domain.low)) & (values < domain.high)
    return domain.coordinates(jnp.clip(values + jnp.where(is_up, 1, -1), domain.low, domain.high))


def _swapped(
    domain: Domain, here: Array, low: Array, high: Array, order: Array
) -> tuple[Array, Array]:
    """Exchange two integers of `here`, which keeps many sums, and say whether that changed it."""
    if domain.layout.is_integer.sum() < 2:
        return here, jnp.zeros((), bool)
    shares = (here - low) / jnp.where(low < high, high - low, 1)
    is_free = (domain.low < domain.high) & domain.layout.is_integer
    is_first = is_least(jnp.where(is_free, order, 2))
    first = jnp.sum(jnp.where(is_first, shares, 0))
    # The partner is likelier the more it differs.
    is_second = is_least(jnp.where(is_free, -abs(shares - first) / (_LEAST_LOT + order), 1))
    second = jnp.sum(jnp.where(is_second, shares, 0))
    traded = low + jnp.where(is_first, second, first) * (high - low)
    return jnp.where(is_first | is_second, traded, here), abs(second - first) > _LEAST_SWAP
