"""What the runs of a start have shown: the best distinct optima, and how often each was reached.

The stopping rule, the message and `Result.optima` all read this.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base._trees import select, take, vary, varying_axes
from .._constraints._feasibility import replaces
from .._kernels._cpu import stored
from .._kernels._selection import argmin
from .._space._domain import Domain
from .._strategy import _sameness
from .._strategy._convergence import is_converged
from .._strategy._islands import Islands
from .._strategy._protocol import Summary


class Rows(NamedTuple):
    """Distinct optima in no order. A row that is not used has an infinite `fun`."""

    x: Array
    fun: Array
    precision: Array
    status: Array
    hits: Array  # the independent runs that ended there
    last_seen: Array  # the number of runs that had ended by the last of those


class Archive(NamedTuple):
    best: Summary  # of the run that speaks for the best point
    runs: Array  # that have ended
    independent: Array  # those of them that did not begin from the best point
    hits: Array  # those of them that ended at the best value
    last_seen: Array  # `runs` at the last hit, or else when that value was found
    elsewhere: Array  # runs that ended at the best value in another place
    differs: Array  # for each entry of a point: whether it told such a place apart
    rows: Rows | None


class Ending(NamedTuple):
    """What an island reports after a round."""

    summary: Summary
    is_over: Array
    is_independent: Array
    has_returned: Array  # it was cut short on its way into the best point


def essentials(summary: Summary) -> Summary:
    return summary._replace(trend=None, scales=None)


def empty_rows(domain: Domain, count: int) -> Rows:
    far, zeros = jnp.full(count, jnp.inf, domain.dtype), jnp.zeros(count, jnp.int32)
    x = jnp.broadcast_to(domain.first, (count, len(domain.first)))
    return Rows(x, far, jnp.zeros_like(far), zeros, zeros, zeros)


def empty(domain: Domain, blank: Summary, num_rows: int) -> Archive:
    zero, rows = jnp.zeros((), jnp.int32), empty_rows(domain, num_rows) if num_rows else None
    nowhere = jnp.zeros(len(domain.first), bool)
    return Archive(essentials(blank), zero, zero, zero, zero, zero, nowhere, rows)


def _precision(archive: Archive, run: Summary) -> Array:
    """Of a comparison. A run that has not converged may know little of its own."""
    known = archive.best.precision
    return known + jnp.where(
        is_converged(run.status), run.precision, jnp.minimum(run.precision, known)
    )


def is_ahead(archive: Archive, run: Summary) -> Array:
    return _sameness.leads(run.best, archive.best.best, _precision(archive, run))


def is_level(archive: Archive, run: Summary) -> Array:
    return _sameness.same_value(run.best, archive.best.best, _precision(archive, run))


def enter(
    domain: Domain, old: Archive, endings: Ending, islands: Islands, keeps_all: bool = False
) -> Archive:
    """With the runs that are over. The rows take only converged ones, unless it `keeps_all`."""
    runs, is_over = endings.summary, endings.is_over
    first = islands.best(endings, runs.best, is_over)
    is_news = first.is_over & (is_ahead(old, first.summary) | (old.best.best.violation == jnp.inf))
    is_better = first.is_over & replaces(first.summary.best, old.best.best)
    is_news, is_better = stored(is_news, is_better)
    point = select(is_better, first.summary.best, old.best.best)
    speaks = is_news | (is_better & is_converged(first.summary.status))
    new = old._replace(best=select(speaks, first.summary, old.best)._replace(best=point))

    # The run that speaks for a value is one that converged to it, or else its finder.
    is_same = is_over & is_level(new, runs)
    is_proof = is_same & is_converged(runs.status)
    speaker = islands.best(runs, runs.best, is_proof)._replace(best=point)
    best = select(is_proof.any() & ~is_converged(new.best.status), speaker, new.best)

    is_hit = (is_same | (is_over & endings.has_returned & ~is_news)) & is_converged(best.status)
    place = jnp.where(is_news, point.x, old.best.best.x)
    differs = _sameness.differences(domain, runs.best.x, place) & is_same[..., None]
    flags = [is_over, is_over & endings.is_independent, is_hit & endings.is_independent]
    counts = jnp.stack([*flags, differs.any(axis=-1)]).reshape(4, -1)
    ended, independent, hits, elsewhere = counts.sum(axis=1, dtype=jnp.int32)
    total = old.runs + ended
    archive = Archive(
        best=best,
        runs=total,
        independent=old.independent + independent,
        hits=jnp.where(is_news, 0, old.hits) + hits,
        last_seen=jnp.where(is_news | (hits > 0), total, old.last_seen),
        elsewhere=jnp.where(is_news, 0, old.elsewhere) + elsewhere,
        differs=(old.differs & ~is_news) | differs.reshape(-1, len(point.x)).any(axis=0),
        rows=old.rows,
    )
    if old.rows is None:
        return archive
    is_kept = is_over & (runs.best.violation == 0) & (is_converged(runs.status) | keeps_all)
    count = endings.is_independent.astype(jnp.int32)
    fun = jnp.where(is_kept, runs.best.fun, jnp.inf)
    found = Rows(runs.best.x, fun, runs.precision, runs.status, count, total + 0 * count)
    merged = (
        merge(domain, old.rows, found) if islands.are_several else _add(domain, old.rows, found)
    )
    return archive._replace(rows=merged)


def merge(domain: Domain, rows: Rows, more: Rows) -> Rows:
    first = vary(rows, varying_axes((rows, more)))
    return lax.fori_loop(0, len(more.fun), lambda i, own: _add(domain, own, take(more, i)), first)


def _add(domain: Domain, rows: Rows, new: Rows) -> Rows:
    """An optimum that is there already is counted, and another displaces a clearly worse one."""
    is_finite, precision = new.fun < jnp.inf, rows.precision + new.precision
    gaps = rows.fun - jnp.where(is_finite, new.fun, 0)
    is_here = ~_sameness.differences(domain, rows.x, new.x).any(axis=1)
    # Two ends in one place are one optimum, though a slow run may have stopped a little short.
    is_same = is_finite & is_here & (abs(gaps) <= 1e3 * precision)
    index, is_known = lax.iota(jnp.int32, len(gaps)), is_same.any()
    is_worst = (index == argmin(-rows.fun)) & (gaps > precision)
    is_chosen = is_finite & jnp.where(is_known, index == argmin(~is_same), is_worst)
    count = jnp.where(is_known, rows.hits + new.hits, new.hits)
    is_lower = is_chosen & (gaps > 0)
    return Rows(
        x=jnp.where(is_lower[:, None], new.x[None], rows.x),
        fun=jnp.where(is_lower, new.fun, rows.fun),
        precision=jnp.where(is_lower, new.precision, rows.precision),
        status=jnp.where(is_lower, new.status, rows.status),
        hits=jnp.where(is_chosen, count, rows.hits),
        last_seen=jnp.where(
            is_chosen & (count != rows.hits) | is_lower & ~is_known, new.last_seen, rows.last_seen
        ),
    )


def is_plateau(archive: Archive) -> Array:
    """The runs that reach the best value agree in some variables, and all differ in the others."""
    return (
        (10 * archive.elsewhere >= 9 * archive.hits)
        & archive.differs.any()
        & ~archive.differs.all()
    )


def expected_finds(archive: Archive, patience: Array, of_all_rows: bool = False) -> Array:
    """How often the runs so far should have found an optimum as rare as the best one.

    The best value turns up once in `last_seen / hits` runs. Adding `patience` to `last_seen`
    allows for luck. Such an optimum has been missed with a chance of `exp(-expected_finds)`.
    """

    def finds(hits: Array, last_seen: Array) -> Array:
        runs, hits, last_seen = (
            own.astype(patience.dtype) for own in (archive.runs, hits, last_seen)
        )
        return runs * jnp.maximum(hits, 1) / (last_seen + patience)

    own = finds(archive.hits, archive.last_seen)
    if not of_all_rows or (rows := archive.rows) is None:
        return own
    return jnp.min(jnp.where(rows.fun < jnp.inf, finds(rows.hits, rows.last_seen), own))
