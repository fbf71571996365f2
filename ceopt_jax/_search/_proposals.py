"""Where runs begin.

One batch of points is dealt out among the places that are free. The new run of each draws its share
from a region, and begins at the best of them. The number of a run decides its kind of region.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base._trees import present, take
from .._constraints import _feasibility
from .._kernels import _fusion, _random
from .._local._bfgs import LARGEST_DENSE
from .._methods._strategy import Batch
from . import _log, _opening, _population, _run_kinds, _state
from ._log import Record
from ._plan import Plan
from ._regions import Region
from ._run_kinds import Turn
from ._state import State

# Where each evaluation counts, new runs wait until the population has made so many for each that
# earlier runs made in vain. So it takes over where derivatives do not help.
_POPULATION_SHARE = 4
_LATE_DIGIT = 1024  # it barely moves a uniform number, so it is free to choose a sign


def of_run(plan: Plan, number: Array, best: Array, has_optimum: Array) -> tuple[Array, Turn]:
    """Draw the points of the run with this `number` in a fit in rounds, and return its turn.

    The points are columns. The run may perturb the `best` point so far, if it `has_optimum`.
    """
    domain, size, count = plan.domain, plan.domain.layout.size, plan.width // plan.num_runs
    turn, num_lots = (
        _run_kinds.turns(number, has_optimum, has_population=False),
        _run_kinds.num_lots(domain),
    )
    words = _random.words(plan.key, number, num_lots + count * size, domain.dtype)
    lots = _fusion.stored(_random.uniform(words))
    lots, shares = lots[:num_lots], lots[num_lots:].reshape(size, count)
    region = _run_kinds.region(
        domain, turn, best, None, lots, lots[:0], num_runs=plan.num_runs, lists_optima=False
    )
    region = jax.tree.map(lambda vector: vector[:, None], _fusion.stored_together(region))
    drawn = region.at(domain, shares, jnp.round(_LATE_DIGIT * shares) < _LATE_DIGIT * shares)
    # A guess gets a run of its own, and without one the centre is the very first point.
    is_given = (number == 0) & (domain.placed[:, None] | (np.arange(count) == 0)[None])
    return _fusion.stored(jnp.where(is_given, domain.first[:, None], drawn)), turn


def are_wanted(plan: Plan, state: State) -> Array:
    """Say whether a place is free, and the search may spend a batch on filling it."""
    assert state.places is not None
    has_place = ~state.places.is_taken.all()
    if plan.sampler is not None and not plan.is_dense:
        has_place &= state.nit >= _POPULATION_SHARE * (state.futile_evals // plan.width)
    return has_place & _state.may_sample(plan, state) & ~_opening.is_due(plan, state)


def _owners(is_taken: Array) -> Array:
    """Deal the hands of a batch, one for each place, to the new runs, which count from 0."""
    free = jnp.sum(~is_taken, dtype=jnp.int32)
    return lax.rem(lax.iota(jnp.int32, len(is_taken)), jnp.maximum(free, 1))


def _turns(plan: Plan, state: State, numbers: Array) -> Turn:
    has_optimum = state.archive.best.point.violation < jnp.inf
    return _run_kinds.turns(numbers, has_optimum, has_population=plan.sampler is not None)


def points(plan: Plan, state: State) -> Batch:
    """Draw a batch of proposals. Column i belongs to hand `i % num_runs`."""
    domain, draw, total = plan.domain, _state.draw(plan, state), plan.domain.layout.point_size
    # A local search mends the reals after a discrete move, so all draws of a run share that move.
    count = plan.num_runs if plan.solver else plan.width
    stream = _random.RESTART_STREAMS + state.nit.astype(jnp.uint32)
    words = _random.words(state.key, stream, count * _run_kinds.num_lots(domain), domain.dtype)
    owners = _owners(present(state.places).is_taken)[np.arange(count) % plan.num_runs]
    lots = _fusion.stored(_random.uniform(words).reshape(count, -1))
    option_lots = lots[owners, domain.layout.size : total]
    lots, numbers = lots[owners] if plan.solver else lots, state.proposed + owners
    turns = _turns(plan, state, numbers)
    population = None if plan.sampler is None else _population.summary(plan, state)

    def region_of(turn: Turn, *lots: Array) -> Region:
        parent = _run_kinds.parent_among(state.archive.entries, lots[0][2 * total])
        return _run_kinds.region(
            domain,
            turn,
            parent,
            population,
            *lots,
            num_runs=plan.num_runs,
            lists_optima=plan.lists_optima,
        )

    regions = jax.vmap(region_of, out_axes=1)(turns, lots, option_lots)
    repeats = (1, -(-plan.width // count))
    region = jax.tree.map(lambda rows: jnp.tile(rows, repeats)[:, : plan.width], regions)
    drawn = region.points(domain, draw.bits)

    # A guess gets a run of its own, though other points have lower values.
    is_first_run = (np.arange(plan.width) % plan.num_runs == 0) & (state.proposed == 0)
    drawn = jnp.where(is_first_run[None] & domain.placed[:, None], domain.first[:, None], drawn)
    return Batch(_population.repaired(plan.setting, draw.with_first(domain, Batch(drawn))).points)


def choose(plan: Plan, old: State, batch: Batch, table: Array) -> tuple[State, Record]:
    """Give each free place a start: the best of the draws that its run was dealt."""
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

    def best_hand(owner: Array) -> Array:
        is_dealt = (_owners(places.is_taken) == owner) & (hands.violation < jnp.inf)
        return jnp.where(is_dealt.any(), _feasibility.best_among(hands, is_dealt), owner)

    is_free = ~places.is_taken
    owners = jnp.sum(np.tri(count, k=-1, dtype=bool) & is_free[None], axis=1, dtype=jnp.int32)
    best = take(hands, jax.vmap(best_hand)(owners))
    turns = _turns(plan, old, old.proposed + owners)
    is_relative = turns.is_relative
    if plan.domain.layout.size > LARGEST_DENSE:  # L-BFGS could not learn to undo a wrong scale
        is_relative = jnp.zeros_like(is_relative)
    lengths = jax.vmap(lambda *run: _run_kinds.lengths(plan.domain, *run))(best.x, is_relative)
    new = best, lengths, turns.is_independent, is_free, is_free & (plan.solver is not None)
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
