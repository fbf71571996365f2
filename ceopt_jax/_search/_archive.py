"""What the runs of a start have shown: the best distinct optima, and how often each was reached.

The proposals, the stopping rule, the message and `Result.optima` all read this.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base._status import is_converged
from .._base._trees import select, take
from .._constraints._feasibility import Point, unevaluated, violations
from .._kernels._linalg import matmul
from .._kernels._selection import argmin
from .._tolerances import _sameness
from .._tolerances._setting import Setting
from ._assurance import Tally

_SAME_PLACE_SLACK = 1e3  # times the precision: a slow run may have stopped a little short


class Entry(NamedTuple):
    """The end of a run. Several lie along the first axis of each field."""

    point: Point
    # How the run converged to the value of `point`. If it did not: 0, STALLED, or for `Local` minus
    # its `Obstacle`.
    status: Array
    precision: Array  # by which that value may miss the optimum that it stands for
    hits: Array  # the independent runs that ended there
    multipliers: Array  # (m,)
    sigma: Array  # (point size,): the run's last spread, in the user's units
    is_flat: Array  # a run there saw no slope along some variable
    looks: Array  # of a plain fit's residuals: see `_assurance.Tally`


class Archive(NamedTuple):
    """The best distinct optima of one start, and the counts behind its stopping rule."""

    entries: Entry  # the best first; a row that is not used has an infinite violation
    runs: Array  # that have ended
    independent: Array  # those of them that did not begin from anything found before
    hits: Array  # the independent runs at the best value, or at the rarest optimum that is listed
    found_at: Array  # `runs` when the best value, or a listed optimum, was first found

    @property
    def best(self) -> Entry:
        return take(self.entries, 0)

    @property
    def tally(self) -> Tally:
        """What the stopping rule reads."""
        best = self.best
        return Tally(
            self.runs, self.independent, self.hits, self.found_at, best.is_flat, best.looks
        )


def blank(x: Array, num_constraints: int) -> Entry:
    """Return an entry that holds no run."""
    point, none = unevaluated(x, num_constraints), jnp.zeros((), jnp.int32)
    zeros = jnp.zeros_like(point.constraints)
    no = jnp.zeros((), bool)
    return Entry(point, none, jnp.zeros((), x.dtype), none, zeros, jnp.zeros_like(x), no, none)


def repeated(entry: Entry, count: int) -> Entry:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), entry)


def empty(x: Array, num_constraints: int, num_rows: int) -> Archive:
    """Make an archive of so many rows, for points like `x`."""
    none = jnp.zeros((), jnp.int32)
    return Archive(repeated(blank(x, num_constraints), num_rows), none, none, none, none)


def joined(*parts: Entry) -> Entry:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


def is_listed(entries: Entry) -> Array:
    """Mark the rows that are optima."""
    return is_converged(entries.status) & (entries.point.violation == 0)


def updated(
    setting: Setting, old: Archive, new: Entry, runs: Array, by_place: bool = False
) -> Archive:
    """Add the `new` entries to the archive. They end so many `runs`.

    Entries of one value are one optimum, unless it tells them apart `by_place`.
    """
    entries, origins = merged(setting, old.entries, new, by_place)
    before, best, total = old.best, take(entries, 0), old.runs + runs
    is_news = _sameness.leads(best.point, before.point, best.precision + before.precision)
    is_news &= origins[0] != 0
    # To converge where an earlier run was cut short is no new find.
    has_moved = _sameness.differences(setting.domain, best.point.x, before.point.x).any()
    is_news &= is_converged(before.status) | has_moved | (before.point.violation == jnp.inf)
    hits = best.hits
    if by_place:
        is_news |= (is_listed(entries) & (origins >= len(origins)))[:-1].any()
        hits = jnp.min(jnp.where(is_listed(entries), entries.hits, hits)[:-1])
    independent = old.independent + new.hits.sum(dtype=jnp.int32)
    return Archive(entries, total, independent, hits, jnp.where(is_news, total, old.found_at))


def merged(setting: Setting, old: Entry, new: Entry, by_place: bool) -> tuple[Entry, Array]:
    """Merge entries into the best distinct ones, and say where each was first seen in both.

    Equal entries become one, with the sum of their hits and the verdict of the best one that
    converged. Its point is the best that does not undercut that one by a larger violation. All
    pairs are compared, so nothing is sequential.
    """
    domain, entries, count = setting.domain, joined(old, new), len(old.hits)
    point, has_converged = entries.point, is_converged(entries.status)
    total, index = len(entries.hits), lax.iota(jnp.int32, len(entries.hits))
    largest = jnp.finfo(point.fun.dtype).max
    # Where no value is finite, any evaluated point comes before a blank row.
    failure = jnp.minimum(point.maxcv, jnp.where(point.fun == jnp.inf, jnp.inf, largest))
    value = jnp.where(point.violation < jnp.inf, point.fun, failure)
    rank = _ranks(point.violation, value)

    feasible = _sameness.feasible_value(point)
    gaps = abs(feasible[:, None] - feasible[None])
    slack = entries.precision[:, None] + entries.precision[None]
    if setting.num_constraints:
        # A run that failed may undercut an optimum by what its tolerated violations are worth.
        # The precision of one that converged covers its own.
        prices = jnp.where(has_converged[:, None], abs(entries.multipliers), 0)
        amounts = violations(point.constraints.T, setting.num_ineq)
        counts = (amounts > 0) & (amounts < jnp.inf) & ~has_converged[None]
        worth = matmul(prices, jnp.where(counts, amounts, 0))
        slack += 2 * (worth + worth.T)
    are_feasible = (point.violation[:, None] == 0) & (point.violation[None] == 0)
    is_itself = index[:, None] == index[None]
    is_level = is_same = are_feasible & (gaps <= slack) | is_itself
    if by_place:
        is_near = ~jax.vmap(lambda x: _sameness.differences(domain, point.x, x).any(1))(point.x)
        are_optima = are_feasible & has_converged[:, None] & has_converged[None]
        is_same = is_near & (is_level | are_optima & (gaps <= _SAME_PLACE_SLACK * slack))
    leader = jnp.min(jnp.where(is_same | is_itself, rank[None], total), axis=1)

    # Optima that are to be listed come before runs that failed, but for the best point of all.
    is_spare = ~has_converged & (rank > 0) & by_place
    kept = _first(jnp.where(leader == rank, is_spare.astype(jnp.int32), 2), rank, count)
    is_member = leader[None] == rank[kept][:, None]
    may_decide = is_member | ((rank[kept] == 0)[:, None] & is_level[kept])
    order = rank[None] + jnp.where(has_converged[None], 0, total)
    deciders = jax.vmap(argmin)(jnp.where(may_decide, order, 2 * total))
    shown = kept
    if setting.num_constraints:
        is_exact = has_converged[deciders] & (leader[deciders] == rank[kept])
        undercuts = jax.vmap(partial(_sameness.undercuts, setting, point))(take(point, deciders))
        may_show = jnp.where(is_exact[:, None], is_same[deciders] & ~undercuts, is_member)
        shown = jax.vmap(argmin)(jnp.where(may_show, rank[None], total))
    rows = take(entries, deciders)._replace(
        point=take(point, shown),
        hits=jnp.sum(jnp.where(is_member, entries.hits[None], 0), axis=1, dtype=jnp.int32),
        is_flat=(is_member & entries.is_flat[None]).any(axis=1),
    )
    unused = repeated(blank(point.x[0], point.constraints.shape[1]), count)
    origins = jnp.min(jnp.where(is_member & has_converged[None], index[None], total), axis=1)
    return select(leader[kept] == rank[kept], rows, unused), origins


def _ranks(first: Array, second: Array) -> Array:
    """Rank pairs of keys, from 0 for the least. Ties go by position."""
    index = lax.iota(jnp.int32, len(first))
    is_before = (second[None] < second[:, None]) | (
        (second[None] == second[:, None]) & (index[None] < index[:, None])
    )
    is_before = (first[None] < first[:, None]) | ((first[None] == first[:, None]) & is_before)
    return is_before.sum(axis=1, dtype=jnp.int32)


def _first(first: Array, second: Array, count: int) -> Array:
    """Return the positions of the `count` least pairs of keys, in order."""
    holds = _ranks(first, second)[None] == lax.iota(jnp.int32, count)[:, None]
    return jnp.sum(jnp.where(holds, lax.iota(jnp.int32, len(first))[None], 0), 1, dtype=jnp.int32)
