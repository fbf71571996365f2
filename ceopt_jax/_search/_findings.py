"""What the runs of a start have shown so far, and whether they agree. All its lanes share this."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._trees import select
from .._constraints._feasibility import Point, beats, better
from . import _lanes, _run, _stopping
from ._plan import Plan
from ._relaunch import Kind, Lead
from ._run import Run, Summary
from ._stopping import code, is_converged

_REPRODUCING_HITS = 2
_FEWEST_HITS = 4
_FAMILIAR_HITS = 24
_AMPLE_HITS = 40
_MISS_WEIGHT = 2
_QUIET_ITERATIONS = 250  # without news, after which a wide search's misses no longer hold it up


class Findings(NamedTuple):
    incumbent: Point  # the best point of the runs that have ended
    status: Array  # how the run that found it ended
    summary: Summary  # and where
    highest: Array  # see `Convergence.highest`
    votes: Array  # independent runs that ended at its value, less those that ended elsewhere
    hits: Array
    misses: Array
    is_loose: Array  # its variables are tiny beside the box
    is_tied: Array  # runs have reached its value in other places too, as on a plateau
    is_swept: Array
    inert: Array  # 1 + the index of a variable that has no effect there, or 0
    front: Lead | None  # in a wide search, the best point with the running lanes included
    news_at: Array | None  # and the iteration at which that last moved clearly


class Clock(NamedTuple):
    nit: Array
    effort: Array  # in iterations of plain sampling that would have seen as many optima


class Report(NamedTuple):
    """What a lane tells the others after a round."""

    record: Point
    summary: Summary
    kind: Array
    verdict: Array
    is_over: Array
    is_sure: Array  # its record was judged by tolerances that hold there
    has_returned: Array
    floor: Array  # the lowest value that it may have been converging to
    is_telling: Array  # if it has missed the best value, that is a sign of other optima
    highest: Array
    inert: Array  # as in `Findings`, or -1 unless it has just swept through the best point


def start(plan: Plan, run: Run) -> Findings:
    zero, summary = jnp.zeros((), jnp.int32), _run.summarise(plan, run)
    no = zero > 0
    front = Lead(run.record, summary.weights, no, no) if plan.is_wide else None
    highest, news_at = run.convergence.highest, zero if plan.is_wide else None
    return Findings(
        run.record, zero, summary, highest, zero, zero, zero, no, no, no, zero, front, news_at
    )


def lead(findings: Findings) -> Lead:
    is_loose = findings.is_loose | (findings.inert > 0)
    if findings.front is not None:
        return findings.front._replace(is_loose=is_loose, is_tied=findings.is_tied)
    is_reproduced = findings.hits >= _REPRODUCING_HITS
    return Lead(
        findings.incumbent, findings.summary.weights, is_loose, findings.is_tied, is_reproduced
    )


def resolution(plan: Plan, findings: Findings, at: Point) -> Array:
    """How far apart two runs can end at the same optimum."""
    fun = jnp.where(at.excess == 0, at.fun, 0)
    flat = 2 * _stopping.flatness(plan.domain, plan.rules, fun, findings.highest)
    blur = _stopping.blur(plan.domain, fun, findings.highest, power=0.7)
    return jnp.maximum(flat, blur) + 2 * findings.summary.slack


def leads(plan: Plan, findings: Findings, new: Point, old: Point | None = None) -> Array:
    """Whether `new` is clearly better than `old`, which by default is the incumbent."""
    old = findings.incumbent if old is None else old
    is_lower = new.fun < old.fun - resolution(plan, findings, old)
    return (is_lower & (new.excess == 0) & (old.excess == 0)) | (new.excess < 0.999 * old.excess)


def is_outvoted(plan: Plan, findings: Findings, clock: Clock) -> Array:
    """Whether enough runs agree. Those that end on a plateau prove little."""
    first, is_plateau = plan.rules.first_agreement, (findings.inert > 0) | findings.is_tied
    is_thorough = clock.effort >= jnp.where(is_plateau, 2 * first, first)
    # Among many variables, each descent is dear and other optima show themselves soon.
    size = plan.domain.layout.size if plan.descends else 1
    is_ample = (findings.votes >= min(_AMPLE_HITS, max(12, 400 // size))) & ~is_plateau
    # However many runs end elsewhere, a better optimum would be far rarer than one seen so often.
    is_agreed = (findings.votes >= _FEWEST_HITS) | (findings.hits >= _FAMILIAR_HITS)
    if findings.news_at is not None:
        is_quiet = clock.nit - findings.news_at >= jnp.maximum(_QUIET_ITERATIONS, findings.news_at)
        is_agreed |= is_quiet & (findings.hits >= _FEWEST_HITS)
    return is_ample | (is_thorough & is_agreed)


def have_agreed(plan: Plan, findings: Findings, best: Point, clock: Clock) -> Array:
    return is_outvoted(plan, findings, clock) & findings.is_swept & ~leads(plan, findings, best)


def matches(plan: Plan, findings: Findings, reports: Report) -> Array:
    """Whether a run converged to the incumbent's value."""
    best = findings.incumbent
    gap = jnp.where(best.excess == 0, reports.floor - jnp.where(best.excess == 0, best.fun, 0), 0)
    is_feasible = reports.record.excess == 0
    return is_converged(reports.verdict) & is_feasible & (gap <= resolution(plan, findings, best))


def enter(plan: Plan, old: Findings, reports: Report, nit: Array) -> Findings:
    """The findings with the runs that are over. `reports` has all lanes of the start."""
    old = old._replace(highest=jnp.maximum(old.highest, reports.highest.max()))
    is_over = reports.is_over
    best = _lanes.best(plan, reports, reports.record, is_over)
    is_ahead = best.is_over & leads(plan, old, best.record)
    new = old._replace(
        incumbent=select(best.is_over, better(best.record, old.incumbent), old.incumbent)
    )

    is_match = is_over & matches(plan, new, reports)
    # The run that speaks for the incumbent is the first that converged to it, or else its finder.
    speaker = select(is_match.any(), _lanes.best(plan, reports, reports.record, is_match), best)
    is_champion = is_ahead | (is_match.any() & ~is_converged(old.status))
    status, summary = select(
        is_champion, (speaker.verdict, speaker.summary), (old.status, old.summary)
    )

    is_voter = is_over & (reports.kind <= Kind.MAGNITUDE) & (not plan.repeats)
    is_hit = is_match | (reports.has_returned & ~is_ahead)
    is_finder = is_ahead & (reports.record.fun == best.record.fun)
    hits = (is_voter & is_hit).sum(dtype=jnp.int32)
    misses = (is_voter & ~is_hit & ~is_finder & reports.is_telling).sum(dtype=jnp.int32)
    inert = reports.inert.max()
    is_swept = (inert >= 0) & ~is_ahead
    new = new._replace(
        status=status,
        summary=summary,
        # The runs that agreed on a value that is now beaten turn out to have missed.
        votes=code(is_ahead, -abs(old.votes), old.votes) + hits - _MISS_WEIGHT * misses,
        hits=code(is_ahead, 0, old.hits) + hits,
        misses=code(is_ahead, old.hits, 0) + old.misses + misses,
        is_loose=jnp.where(is_champion, _is_loose(plan, summary), old.is_loose),
        is_tied=(old.is_tied & ~is_ahead) | (is_match & _is_elsewhere(plan, new, reports)).any(),
        is_swept=is_swept | (old.is_swept & ~is_ahead),
        inert=code(is_swept, inert, code(is_ahead, 0, old.inert)),
    )
    return new if old.front is None else _advance_front(plan, new, reports, nit)


def _is_elsewhere(plan: Plan, findings: Findings, reports: Report) -> Array:
    domain, size = plan.domain, plan.domain.layout.size
    here, there = reports.record.x[..., :size], findings.incumbent.x[:size]
    reach = 0.1 * abs(there) + jnp.where(domain.layout.is_log, 0, 0.01 * domain.scale)
    there, reach = (jnp.broadcast_to(own, here.shape) for own in (there, reach))
    return (abs(here - there) > reach).any(axis=-1)


def _is_loose(plan: Plan, summary: Summary) -> Array:
    domain, size = plan.domain, abs(summary.mean)
    is_tiny = (30 * summary.std < size) & (size < 0.01 * domain.scale) & ~domain.layout.is_log
    return 4 * (is_tiny & domain.is_real).sum() >= jnp.maximum(domain.is_real.sum(), 1)


def _advance_front(plan: Plan, findings: Findings, reports: Report, nit: Array) -> Findings:
    assert findings.front is not None and findings.news_at is not None
    front, best = findings.front, _lanes.best(plan, reports, reports.record, reports.is_sure)
    is_better = best.is_sure & (beats(best.record, front.point) | (front.point.excess == jnp.inf))
    is_news = is_better & leads(plan, findings, best.record, front.point)
    return findings._replace(
        front=select(
            is_better, front._replace(point=best.record, weights=best.summary.weights), front
        ),
        news_at=jnp.where(is_news, nit, findings.news_at),
    )
