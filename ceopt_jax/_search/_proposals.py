"""Where runs begin.

One batch of points is dealt out among the places that are free. The new run of each draws its share
from a region, and begins at the best of them. The number of a run decides its kind of region.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base._trees import select, take
from .._constraints import _feasibility
from .._kernels import _fusion, _random
from .._kernels._selection import is_least
from .._local._bfgs import LARGEST_DENSE
from .._methods._strategy import Batch, Summary
from .._space._domain import Domain
from . import _log, _opening, _population, _regions, _state
from ._archive import Entry
from ._log import Record
from ._plan import Plan
from ._regions import Region
from ._state import State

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
# Where each evaluation counts, new runs wait until the population has made so many for each that
# earlier runs made in vain. So it takes over where derivatives do not help.
_POPULATION_SHARE = 4
_SWAP_SHARE = 0.35  # of the runs of the kind FEW


def _kinds(plan: Plan, numbers: Array, has_optimum: Array | bool) -> tuple[Array, Array]:
    """The kind of the runs with these `numbers`, and whether each goes by its variables' sizes."""
    cycle = [LOG_UNIFORM if kind == POPULATION and not plan.sampler else kind for kind in _CYCLE]
    laps, turns = lax.div(numbers, np.int32(len(cycle))), lax.rem(numbers, np.int32(len(cycle)))
    kinds = sum(jnp.where(turns == turn, np.int32(kind), 0) for turn, kind in enumerate(cycle))
    # Until there is something to perturb, those runs look around the initial mean.
    kinds = jnp.where(has_optimum | (kinds <= POPULATION), kinds, UNIFORM)
    is_relative = (kinds == LOG_UNIFORM) | ((kinds > POPULATION) & (turns == 6 + (laps & 1)))
    return kinds, is_relative


def of_run(
    plan: Plan, number: Array, best: Array, has_optimum: Array
) -> tuple[Array, Array, Array]:
    """The draws of the run with this `number` in a fit in rounds, as columns.

    Also returns whether the run goes by its variables' own sizes, and whether it owes nothing to
    the `best` point so far.
    """
    domain, size, count = plan.domain, plan.domain.layout.size, plan.width // plan.num_runs
    kind, is_relative = _kinds(plan, number, has_optimum)
    words = _random.words(plan.key, number, (2 + count) * size + 3, domain.dtype)
    lots = _fusion.stored(_random.uniform(words))
    lots, shares = lots[: 2 * size + 3], lots[2 * size + 3 :].reshape(size, count)
    region = _region(plan, best, None, number, kind, is_relative, lots, lots[:0])
    region = jax.tree.map(lambda vector: vector[:, None], _fusion.stored_together(region))
    # A late digit barely moves a uniform number, so it is free to choose a sign.
    drawn = region.at(domain, shares, jnp.round(1024 * shares) < 1024 * shares)
    # A guess gets a run of its own, and without one the centre is the very first point.
    is_given = (number == 0) & (domain.placed[:, None] | (np.arange(count) == 0)[None])
    return (
        _fusion.stored(jnp.where(is_given, domain.first[:, None], drawn)),
        is_relative,
        kind <= LOG_UNIFORM,
    )


def lengths_of_run(plan: Plan, x: Array, is_relative: Array) -> Array:
    """A typical size for each search coordinate, for a run that begins at the point `x`."""
    here = plan.domain.coordinates(x)
    return _regions.lengths_at(plan.domain, here, is_relative, _LOCAL_MULTIPLE)


def are_wanted(plan: Plan, state: State) -> Array:
    assert state.places is not None
    has_place = ~state.places.is_taken.all()
    if plan.sampler is not None and not plan.is_dense:
        has_place &= state.nit >= _POPULATION_SHARE * (state.futile_evals // plan.width)
    return has_place & _state.may_sample(plan, state) & ~_opening.is_due(plan, state)


def _turns(plan: Plan, state: State) -> Array:
    """For each of the `num_runs` hands of a batch, the new run that gets it, counted from 0."""
    assert state.places is not None
    free = jnp.sum(~state.places.is_taken, dtype=jnp.int32)
    return lax.rem(lax.iota(jnp.int32, plan.num_runs), jnp.maximum(free, 1))


def points(plan: Plan, state: State) -> Batch:
    """The batch of proposals. Column i belongs to hand `i % num_runs`."""
    domain, draw, total = plan.domain, _state.draw(plan, state), plan.domain.layout.point_size
    # A local search mends the reals after a discrete move, so all draws of a run share that move.
    count = plan.num_runs if plan.solver else plan.width
    stream = _random.RESTART_STREAMS + state.nit.astype(jnp.uint32)
    words = _random.words(state.key, stream, count * (2 * total + 3), domain.dtype)
    turns = _turns(plan, state)[np.arange(count) % plan.num_runs]
    lots = _fusion.stored(_random.uniform(words).reshape(count, -1))
    option_lots = lots[turns, domain.layout.size : total]
    lots, numbers = lots[turns] if plan.solver else lots, state.proposed + turns
    kinds = _kinds(plan, numbers, state.archive.best.point.violation < jnp.inf)
    population = None if plan.sampler is None else _population.summary(plan, state.population)

    def region_of(number: Array, kind: Array, is_relative: Array, *lots: Array) -> Region:
        parent = _parent(plan, state.archive.entries, lots[0][2 * total])
        return _region(plan, parent, population, number, kind, is_relative, *lots)

    regions = jax.vmap(region_of, out_axes=1)(numbers, *kinds, lots, option_lots)
    repeats = (1, -(-plan.width // count))
    region = jax.tree.map(lambda rows: jnp.tile(rows, repeats)[:, : plan.width], regions)
    drawn = region.points(domain, draw.bits)

    # A guess gets a run of its own, though other points have lower values.
    is_first_run = (np.arange(plan.width) % plan.num_runs == 0) & (state.proposed == 0)
    drawn = jnp.where(is_first_run[None] & domain.placed[:, None], domain.first[:, None], drawn)
    return Batch(_population.repaired(plan.setting, draw.with_first(domain, Batch(drawn))).points)


def _parent(plan: Plan, entries: Entry, lot: Array) -> Array:
    """A point of the archive, by a uniform random number. Its cube favours the best rows."""
    used = jnp.sum(entries.point.violation < jnp.inf).astype(plan.domain.dtype)
    return entries.point.x[jnp.minimum(used * lot**3, len(entries.hits) - 1).astype(jnp.int32)]


def _region(
    plan: Plan,
    parent: Array,
    population: Summary | None,
    number: Array,
    kind: Array,
    is_relative: Array,
    lots: Array,
    option_lots: Array,
) -> Region:
    """The region of one run, as vectors. The lots are its uniform random numbers.

    `parent` is the optimum that it may perturb. All draws of a run share its `option_lots`, even
    where each has `lots` of its own.
    """
    domain, layout = plan.domain, plan.domain.layout
    size, total = layout.size, layout.point_size
    order, sides, (_, reach, more) = jnp.split(lots, [total, 2 * total])
    here = domain.coordinates(parent)
    low, high = _regions.box_around(domain, here)

    extent = _REACH[0] * (_REACH[1] / _REACH[0]) ** reach
    centre, extent = here, extent * _regions.lengths_at(domain, here, is_relative)
    picks = jnp.where(kind > POPULATION, parent[size:], -1)
    if population is not None:
        centre, extent = select(kind == POPULATION, population[:2], (centre, extent))
        picks = jnp.where(kind == POPULATION, population.mean_point(domain)[size:], picks)
    # The first runs keep to the spread around the initial mean, which the user may have set.
    is_first = (number < plan.num_runs) & (kind == UNIFORM)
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
    if (is_drawn_once := layout.is_integer | (plan.num_optima > 0)).any():
        is_held, drawn = (kind == UNIFORM) & is_drawn_once, low + order[:size] * (high - low)
        lower, upper = jnp.where(is_held, drawn, lower), jnp.where(is_held, drawn, upper)
    if layout.option_counts:
        counts = np.array(layout.option_counts, domain.dtype)
        other = (parent[size:] + jnp.ceil(sides[size:] * (counts - 1))) % counts
        picks = jnp.where((kind == FEW) & is_chosen[size:] & ~is_swap, other, picks)
        picks = jnp.where(kind <= LOG_UNIFORM, jnp.floor(option_lots * counts) % counts, picks)

    # Some variables stay uniform, since the bounds may suit them.
    by_magnitude = is_anywhere & is_relative & ~layout.is_log & (sides[:size] < 0.85)
    # A golden sequence from the deepest, since a few random depths may all be shallow.
    depth = 0.382 * (number >> 2 & 1023).astype(domain.dtype) % 1
    ends = _regions.log_magnitudes(domain, _DECADES[1] - depth * (_DECADES[1] - _DECADES[0]))
    return Region(*select(by_magnitude, ends, (lower, upper)), by_magnitude, picks)


def _chosen(domain: Domain, parent: Array, order: Array, more: Array) -> Array:
    """The few entries of a point that change. A discrete one is likelier: it moves no other way."""
    is_free = jnp.pad(
        domain.low < domain.high, (0, len(order) - len(domain.low)), constant_values=True
    )
    is_free &= domain.is_active(parent[:, None])[:, 0]
    order = jnp.where(is_free, jnp.where(domain.layout.is_continuous, order, order / 4), 2)
    return order <= order.min() + 2 * more**2 / len(order)


def _neighbour(domain: Domain, x: Array, sides: Array) -> Array:
    """The next integer up or down, whichever the bounds allow, in search coordinates."""
    values = x[: len(sides)]
    is_up = ((sides > 0.5) | (values <= domain.low)) & (values < domain.high)
    return domain.coordinates(jnp.clip(values + jnp.where(is_up, 1, -1), domain.low, domain.high))


def _swapped(
    domain: Domain, here: Array, low: Array, high: Array, order: Array
) -> tuple[Array, Array]:
    """`here` with two integers exchanged, which keeps many sums, and whether that changed it."""
    if domain.layout.is_integer.sum() < 2:
        return here, jnp.zeros((), bool)
    shares = (here - low) / jnp.where(low < high, high - low, 1)
    is_free = (domain.low < domain.high) & domain.layout.is_integer
    is_first = is_least(jnp.where(is_free, order, 2))
    first = jnp.sum(jnp.where(is_first, shares, 0))
    # The partner is likelier the more it differs.
    is_second = is_least(jnp.where(is_free, -abs(shares - first) / (0.01 + order), 1))
    second = jnp.sum(jnp.where(is_second, shares, 0))
    traded = low + jnp.where(is_first, second, first) * (high - low)
    return jnp.where(is_first | is_second, traded, here), abs(second - first) > 0.05


def choose(plan: Plan, old: State, batch: Batch, table: Array) -> tuple[State, Record]:
    """The state with a start in each free place: the best of the draws that its run was dealt."""
    setting, count, (highest, scales), places = plan.setting, plan.num_runs, old.scales, old.places
    assert places is not None and old.record is not None
    allowed = _population.allowed_violations(setting, scales, batch.points[:, 0])

    def by_hand(rows: Array) -> Array:
        """Deal the columns out. If they do not divide evenly, some are dealt twice."""
        rest = -plan.width % count
        whole = jnp.concatenate([rows, rows[:, count - rest : count]], axis=1) if rest else rows
        return whole.reshape(len(rows), -1, count)

    def best_of_hand(points: Array, table: Array) -> _feasibility.Point:
        judged = _feasibility.judge(points, table[0], table[1:], setting.num_ineq, allowed)
        return _feasibility.best_of(judged)

    values = table[: 1 + setting.num_constraints]
    hands = jax.vmap(best_of_hand, 2)(by_hand(batch.points), by_hand(values))

    def best_hand(turn: Array) -> Array:
        is_dealt = (_turns(plan, old) == turn) & (hands.violation < jnp.inf)
        return jnp.where(is_dealt.any(), _feasibility.best_among(hands, is_dealt), turn)

    is_free = ~places.is_taken
    turns = jnp.sum(np.tri(count, k=-1, dtype=bool) & is_free[None], axis=1, dtype=jnp.int32)
    best = take(hands, jax.vmap(best_hand)(turns))
    has_optimum = old.archive.best.point.violation < jnp.inf
    kinds, is_relative = _kinds(plan, old.proposed + turns, has_optimum)
    if plan.domain.layout.size > LARGEST_DENSE:  # L-BFGS could not learn to undo a wrong scale
        is_relative = jnp.zeros_like(is_relative)
    lengths = jax.vmap(lambda *run: lengths_of_run(plan, *run))(best.x, is_relative)
    new = best, lengths, kinds <= LOG_UNIFORM, is_free, is_free & (plan.solver is not None)
    leader = _feasibility.best_row(hands)
    if plan.sampler is None:
        highest = jnp.maximum(highest, jnp.where(leader.violation < jnp.inf, leader.fun, -jnp.inf))
    state = old._replace(
        places=places.with_starts(is_free, new),
        proposed=old.proposed + is_free.sum(dtype=jnp.int32),
        scales=old.scales._replace(highest=highest),
        record=_feasibility.better(leader, old.record),
    )
    state = _state.after_batch(old, state, batch)
    return state, _log.of_batch(plan, old, state, batch, table)
