"""Where each run of a start begins. The number of a run decides its kind."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels import _random
from .._kernels._cpu import stored
from .._kernels._selection import is_least
from .._space._domain import Domain
from .._strategy._protocol import Clock
from ._exploration import Region

_MOST_DOUBLINGS = 10  # of a population


class Kind:
    """The first three are independent of what has been found."""

    POPULATION = 0  # samples the whole box, with a population that doubles: a trend under dips
    UNIFORM = 1  # from the best of random points in a part of the box: basins with no trend
    LOG_UNIFORM = 2  # from the best of points of all sizes: bounds that are far too loose
    NEARBY = 3  # the best point with every variable perturbed: a better basin next door
    FEW = 4  # with a few variables perturbed, or a neighbouring integer: the rest can adjust
    COORDINATE = 5  # from the best point along one variable: loose coupling


class Params(NamedTuple):
    """`python -m bench.ablation` measures what each kind and number is worth."""

    cycle: tuple[int, ...] = (1, 4, 2, 3, 1, 5)
    first_population_run: int = 8  # the next comes after twice as many runs, and so on
    widths: tuple[float, float] = (0.1, 1.0)  # of a uniform run's region, as a share of the box
    steps: tuple[float, float] = (0.01, 0.5)  # of a perturbation, as a share of the lengths
    decades: tuple[float, float] = (2.0, 9.0)  # that a log-uniform run covers
    stiffness: tuple[float, float] = (0.3, 100.0)  # soft penalties cross infeasible ground
    swap_share: float = 0.35  # of the runs that perturb a few variables
    held_share: float = 0.5  # of the uniform runs: random integers, with the reals solved for them


class Launch(NamedTuple):
    """The plan of a run."""

    kind: Array
    region: Region
    std: Array  # with which it samples after exploring
    relative_std: Array  # the same as a share of each variable's own size, if that is less
    batches: Array
    stiffness: Array
    is_prompt: Array  # its discrete variables need no sampling before the local search


def _log_uniform(ends: tuple[float, float], draw: Array) -> Array:
    return ends[0] * jnp.exp(draw * jnp.log(ends[1] / ends[0]))


def box_lengths(domain: Domain, at: Array) -> Array:
    """The widths of the box. On an open side, a range that grows as the search travels."""
    distance = jnp.where(domain.is_open, abs(at - domain.centre), 0)
    # Those without a guess go by the farthest.
    is_blind = domain.is_open & ~domain.placed[: len(at)] & ~domain.layout.is_log
    travel = jnp.where(is_blind, jnp.max(jnp.where(is_blind, distance, 0)), distance)
    return domain.scale + 2 * travel


def own_size(domain: Domain, at: Array) -> Array:
    """Infinite where a variable has no size of its own."""
    return jnp.where(domain.is_real & ~domain.layout.is_log & (at != 0), abs(at), jnp.inf)


def box_around(domain: Domain, at: Array) -> tuple[Array, Array]:
    """The box, closed on its open sides."""
    reach = jnp.where(domain.is_open, box_lengths(domain, at) / 2, jnp.inf)
    return jnp.maximum(domain.lower, at - reach), jnp.minimum(domain.upper, at + reach)


def first(domain: Domain, mean: Array, stiffness: float) -> Launch:
    """Around the user's `x0`, as widely as `sigma0` says."""
    reach, everything = math.sqrt(3) * domain.spread, jnp.ones(len(domain.first), bool)
    lower, upper = jnp.maximum(mean - reach, domain.lower), jnp.minimum(mean + reach, domain.upper)
    is_sized = domain.spread < domain.widest_spread
    return Launch(
        kind=jnp.int32(Kind.UNIFORM),
        region=Region(lower, upper, jnp.zeros(len(mean), bool), domain.first, everything),
        std=domain.widest_spread,
        relative_std=jnp.where(is_sized, 1, jnp.inf).astype(domain.dtype),
        batches=jnp.int32(1),
        stiffness=jnp.asarray(stiffness, domain.dtype),
        is_prompt=jnp.asarray(not domain.layout.num_discrete),
    )


def _kind(params: Params, number: Array) -> tuple[Array, Array]:
    """Also returns the batches of a generation. A population run costs what those before it did."""
    if not params.cycle:
        return jnp.int32(Kind.POPULATION), 1 << jnp.minimum(number, _MOST_DOUBLINGS)
    multiple, rest = jnp.divmod(number, params.first_population_run)
    is_due = (rest == 0) & ((multiple & (multiple - 1) == 0) | (multiple % 2**_MOST_DOUBLINGS == 0))
    kind = jnp.asarray(params.cycle).astype(jnp.int32)[number % len(params.cycle)]
    batches = jnp.where(is_due, jnp.clip(multiple, 1, 2**_MOST_DOUBLINGS), 1)
    return jnp.where(is_due, Kind.POPULATION, kind), batches


def _log_magnitudes(domain: Domain, decades: Array) -> tuple[Array, Array]:
    """The least and the largest that are drawn."""
    tiny, depth = jnp.finfo(domain.dtype).tiny, math.log(10) * decades
    edge = jnp.log(jnp.maximum(jnp.maximum(abs(domain.lower), abs(domain.upper)), tiny))
    spread = jnp.log(jnp.maximum(domain.spread, tiny))
    # A tiny guess may stand for zero, so now and then an open side is searched as far as 10.
    far = jnp.maximum(spread + depth / 3, jnp.where(decades > 6, math.log(10), spread))
    top = jnp.where(domain.is_open, jnp.minimum(edge, far), edge)
    bottom = jnp.where(domain.is_open, spread - depth / 3, top - depth)
    nearest = jnp.log(jnp.maximum(jnp.maximum(domain.lower, -domain.upper), tiny))
    return jnp.clip(bottom, nearest, top), top


def _chosen(domain: Domain, kind: Array, lots: Array, draw: Array) -> Array:
    """The entries of a point that change. A discrete one is likelier, for it moves no other way."""
    is_free = jnp.pad(
        domain.low < domain.high, (0, len(lots) - len(domain.low)), constant_values=True
    )
    lots = jnp.where(is_free, jnp.where(domain.layout.is_continuous, lots, lots / 4), 2)
    further = jnp.where(kind == Kind.FEW, 2 * draw**2 / len(lots), 0)
    return (lots <= lots.min() + further) | (kind < Kind.FEW)


def following(
    params: Params, domain: Domain, best: Array, number: Array, clock: Clock, island: Array
) -> Launch:
    """The plan of run `number`, given the best point so far."""
    layout, size, total = domain.layout, domain.layout.size, domain.layout.point_size
    stream = _random.RESTART_STREAMS + clock.nit.astype(jnp.uint32)
    draws = _random.uniform(_random.words(clock.key, stream, 2 * total + 4, domain.dtype, island))
    (draws,) = stored(draws)
    places, lots, (width, count, style, stiffness) = jnp.split(draws, [total, 2 * total])
    (kind, batches), here, place = _kind(params, number), domain.coordinates(best), places[:size]
    is_chosen = _chosen(domain, kind, lots, count)
    (low, high), box = box_around(domain, here), box_lengths(domain, here)
    anywhere = low + place * (high - low)

    # Half of the perturbations go by each variable's own size, in case the box is loose.
    is_relative = (style < 0.5) & (kind > Kind.LOG_UNIFORM) | (kind == Kind.LOG_UNIFORM)
    lengths = jnp.where(is_relative, jnp.minimum(box, 4 * own_size(domain, here)), box)
    step = _log_uniform(params.steps, width)
    nearby = here + step * lengths * (2 * place - 1)
    few = jnp.where(layout.is_integer, _neighbour(domain, best, place), anywhere)
    few = jnp.where(is_chosen[:size], few, here)
    few = _swapped(domain, here, few, (low, high), lots[:size], width < params.swap_share)
    kinds = [kind == own for own in (Kind.POPULATION, Kind.UNIFORM, Kind.NEARBY, Kind.FEW)]
    centre = jnp.select(kinds, [anywhere, anywhere, nearby, few], here)
    centre = jnp.clip(centre, domain.lower, domain.upper)
    reach = jnp.select(kinds, [0, _log_uniform(params.widths, width), step / 4, 0.01], 1)
    is_held = (kind == Kind.UNIFORM) & (style < params.held_share) & domain.is_real.any()
    extent = jnp.where(is_held & layout.is_integer, 0, reach * box)
    lower, upper = jnp.maximum(centre - extent, low), jnp.minimum(centre + extent, high)
    is_close = (kind == Kind.NEARBY) | (kind == Kind.FEW)
    extent = reach * lengths * domain.is_real.astype(domain.dtype)
    lower, upper = (
        jnp.where(is_close, centre - extent, lower),
        jnp.where(is_close, centre + extent, upper),
    )

    by_magnitude = is_relative & ~is_close & ~layout.is_log
    by_magnitude &= (kind == Kind.COORDINATE) | (lots[:size] < 0.85)
    # A golden sequence from the deepest, since a few random depths may all be shallow.
    turn = (number // max(len(params.cycle), 1) % 1024).astype(domain.dtype)
    decades = params.decades[1] - (0.382 * turn % 1) * (params.decades[1] - params.decades[0])
    least, largest = _log_magnitudes(domain, decades)
    lower, upper = jnp.where(by_magnitude, least, lower), jnp.where(by_magnitude, largest, upper)

    origin, is_drawn = best, is_chosen
    if layout.option_counts:  # a perturbed choice takes one other option for the whole run
        counts = np.array(layout.option_counts, domain.dtype)
        other = (best[size:] + jnp.ceil(places[size:] * (counts - 1))) % counts
        is_changed = is_chosen[size:] & (kind == Kind.FEW)
        origin = best.at[size:].set(jnp.where(is_changed, other, best[size:]))
        is_drawn = is_drawn.at[size:].set(is_chosen[size:] & ~is_close)
    is_drawn = is_drawn.at[:size].set(is_drawn[:size] | is_close)
    radius = jnp.select(kinds, [0.25, 0.15 * reach, step / 2, 0.02], 0.03)
    return Launch(
        kind=kind,
        region=Region(lower, upper, by_magnitude, origin, is_drawn),
        std=radius * box,
        relative_std=jnp.where(is_relative, jnp.maximum(4 * radius, 0.1), jnp.inf + box),
        batches=batches,
        stiffness=_log_uniform(params.stiffness, stiffness),
        is_prompt=is_held | (kind >= Kind.NEARBY) | (not layout.num_discrete),
    )


def _neighbour(domain: Domain, x: Array, draws: Array) -> Array:
    """In search coordinates: the next integer up or down, whichever the bounds allow."""
    values = x[: len(draws)]
    is_up = ((draws > 0.5) | (values <= domain.low)) & (values < domain.high)
    moved = jnp.clip(values + jnp.where(is_up, 1, -1), domain.low, domain.high)
    return domain.coordinates(moved)


def _swapped(
    domain: Domain,
    here: Array,
    otherwise: Array,
    box: tuple[Array, Array],
    lots: Array,
    is_wanted: Array,
) -> Array:
    """With two variables that have traded their places in the box, which keeps many sums."""
    lower, upper = box
    shares = (here - lower) / jnp.where(lower < upper, upper - lower, 1)
    lots = jnp.where(
        domain.low < domain.high, jnp.where(domain.layout.is_integer, lots / 4, lots), 2
    )
    is_first = is_least(lots)
    first = jnp.sum(jnp.where(is_first, shares, 0))
    # The partner is likelier the more it differs.
    odds = jnp.where(lots < 2, abs(shares - first) / (0.01 + lots), 0)
    is_second = is_least(-odds)
    second = jnp.sum(jnp.where(is_second, jnp.where(lots < 2, shares, first), 0))
    traded = lower + jnp.where(is_first, second, first) * (upper - lower)
    is_swap = is_wanted & (abs(second - first) > 0.05)
    return jnp.where(is_swap, jnp.where(is_first | is_second, traded, here), otherwise)
