"""The iteration of one start, as pure functions of its state: `ask`, `tell` and `review`.

`ask` and `tell` are the inner step. Every `ROUND` iterations comes `review`, the outer step,
which updates the multipliers and penalties, and restarts.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base._trees import select
from .._constraints._lagrangian import Lagrangian, violation
from .._kernels import _cpu, _random, _selection
from .._kernels._selection import Point
from .._methods import _categorical
from . import _noise, _relaunch, _restarts, _run, _stopping
from ._plan import Plan
from ._run import Run

ROUND = 4


class State(NamedTuple):
    key: Array
    number: Array  # past `num_starts` for the padding that evens out the starts across devices
    nit: Array
    stall: Array  # iterations since the best point improved
    run: Run
    ledger: _restarts.Ledger | None
    shortlist: _noise.Shortlist | None


class Batch(NamedTuple):
    points: Array  # a column per sample
    notes: Any


class Values(NamedTuple):
    fun: Array
    constraints: Array  # a row per constraint, inequalities first


def init(plan: Plan, index: Array) -> State:
    """Start number `index`. All but the first begin at random wherever `x0` leaves it open."""
    domain, layout = plan.domain, plan.domain.layout
    key, mean, odds = _random.fold_in(plan.key, index), domain.centre, None
    if plan.num_starts > 1:
        bits = _random.words(key, _random.PLACEMENT_STREAM, layout.size, domain.dtype)
        anywhere = _relaunch.random_place(plan, mean, _random.uniform(bits))
        mean = jnp.where(domain.placed[: layout.size] | (index == 0), mean, anywhere)
    if layout.option_counts:
        loyalty = 0.5 * domain.placed[layout.size :].astype(domain.dtype)
        odds = _categorical.leaning(layout, domain.first[layout.size :], loyalty)
    zero = jnp.zeros((), jnp.int32)
    run = _run.begin(plan, mean, domain.spread, odds, zero + 1)
    return State(
        key=key,
        number=index,
        nit=zero,
        stall=zero,
        run=run,
        ledger=_restarts.start(plan, run) if plan.method.restarts else None,
        shortlist=_noise.start(plan) if plan.repeats else None,
    )


def best(state: State) -> Point:
    record = state.run.record
    return record if state.ledger is None else _selection.better(record, state.ledger.past)


def meets_target(plan: Plan, state: State) -> Array:
    if state.shortlist is not None:
        trail = state.shortlist.trail
        return trail.has_feasible & (trail.level <= plan.rules.target)
    point = best(state)
    return (point.excess == 0) & (point.fun <= plan.rules.target)


def is_running(plan: Plan, state: State) -> Array:
    """Derived rather than stored, so that a saved search goes on under wider limits."""
    rules = plan.rules
    if state.ledger is None:
        has_ended = state.run.watch.verdict != 0
    else:
        has_ended = _restarts.have_agreed(plan, state.ledger, state.run, state.nit)
    within_limits = (state.nit < rules.last_iteration) & (state.stall < rules.max_stall)
    is_wanted = plan.valid & (state.number < plan.num_starts)
    return is_wanted & within_limits & ~has_ended & ~meets_target(plan, state)


def ask(plan: Plan, state: State) -> Batch:
    domain, layout, run = plan.domain, plan.domain.layout, state.run
    shape = (layout.point_size, plan.method.num_samples)

    def draw(key: Array, nit: Array) -> Array:
        return _random.words(key, nit, plan.draws, domain.dtype)

    bits = _cpu.own_pass(plan.always, draw, state.key, state.nit).reshape(shape)
    # The very first point is the initial mean, so the result is never worse than x0.
    is_first = (lax.iota(jnp.int32, shape[1]) == 0) & (state.nit == 0)
    coordinates, notes = plan.method.sample(
        run.dist, domain, bits[: layout.size], is_first, plan.always
    )
    points = domain.values(coordinates)
    if run.odds is not None:
        points = jnp.concatenate(
            [points, _categorical.sample(layout, run.odds, bits[layout.size :])]
        )
    if points is not coordinates or notes is not coordinates:
        # The way through search coordinates rounds, and x0 must be evaluated exactly.
        is_exact = is_first[None] & (domain.placed | (state.number == 0))[:, None]
        points = jnp.where(is_exact, domain.first[:, None], points)
    return Batch(points, notes)


def _leader(plan: Plan, points: Array, values: Values, merit: Array) -> Point:
    """The best point of a batch."""
    fun = values.fun
    if plan.is_constrained:
        maxcv = violation(values.constraints, plan.lagrangian.num_ineq)
        index = _selection.best_index(fun, _selection.excess(fun, maxcv, plan.rules.ctol))
    else:
        maxcv, index = jnp.zeros_like(fun), _selection.argmin(merit)
    x, fun, maxcv = (
        lax.dynamic_index_in_dim(row, index, -1, keepdims=False, allow_negative_indices=False)
        for row in (points, fun, maxcv)
    )
    return Point(x, fun, maxcv, _selection.excess(fun, maxcv, plan.rules.ctol))


def _like_the_best(
    plan: Plan, points: Array, values: Values, weights: Array
) -> tuple[Values, Array]:
    """The samples with the integers and choices of the best one, once those are common.

    A discrete step moves a constraint so far that the outer loop would see nothing of the reals.
    """
    layout = plan.domain.layout
    if not layout.num_discrete:
        return values, weights
    leading = points[:, _selection.argmin(-weights)]
    is_alike = jnp.all((points == leading[:, None]) | layout.is_continuous[:, None], axis=0)
    is_kept = is_alike | (4 * is_alike.sum() < len(weights))
    # The others repeat the last kept sample, and equal values add nothing to a spread.
    source = lax.cummax(
        jnp.where(is_kept, lax.iota(jnp.int32, len(weights)), _selection.argmin(~is_kept))
    )
    weights = jnp.where(is_kept, weights, 0)
    weights /= jnp.maximum(weights.sum(), jnp.finfo(weights.dtype).tiny)
    return Values(values.fun[source], values.constraints[:, source]), weights


def tell(plan: Plan, state: State, batch: Batch, values: Values) -> tuple[State, Array]:
    """The state after one evaluated batch, and the weight that each sample had in it."""
    domain, method, run, rules = plan.domain, plan.method, state.run, plan.rules
    merit, holds = values.fun, []
    if run.lagrangian is not None:
        values = _cpu.own_pass(plan.always, lambda values: values, values)
        merit = _cpu.own_pass(
            plan.always, Lagrangian.merit, plan.lagrangian, run.lagrangian.weights, *values
        )
        holds.append(run.lagrangian.weights.penalties[0] == 0)
    if state.ledger is not None:
        holds.append(state.ledger.schedule.scouting > 0)
    merit = _selection.last_if_not_finite(merit)
    leader = _leader(plan, batch.points, values, merit)
    level = merit.min() if plan.is_constrained else _selection.last_if_not_finite(leader.fun)

    dist, elite = method.refit(run.dist, domain, batch.notes, merit, plan.always)
    odds = run.odds
    if odds is not None:
        evidence = method.num_effective / jnp.asarray(dist.batches, domain.dtype)
        picks = batch.points[domain.layout.size :]
        odds = _categorical.refit(domain.layout, odds, picks, elite.weights, evidence)
    errors = method.sigma_error(run.dist, dist, rules.atol, rules.rtol)
    error = _stopping.weighted_rms(domain, errors)
    if holds:
        # Scouts only look, and a merit whose penalties are not scaled yet is no guide.
        is_held = holds[0] | holds[-1]
        dist, odds, error = select(
            is_held, (run.dist, run.odds, error + jnp.inf), (dist, odds, error)
        )

    lagrangian = run.lagrangian
    if lagrangian is not None:
        seen, weights = _like_the_best(plan, batch.points, values, elite.weights)
        lagrangian = lagrangian._replace(fun=seen.fun, constraints=seen.constraints, elite=weights)
    window = _run.flat_window(plan, run)
    watch = _stopping.observe(
        run.watch, rules, level, elite.edge, error, leader.excess == 0, window
    )
    run = Run(dist, odds, lagrangian, watch, _selection.better(leader, run.record))

    improved, shortlist = _selection.beats(leader, best(state)), state.shortlist
    if shortlist is not None:
        elite_level = jnp.sum(jnp.where(elite.weights > 0, values.fun, 0) * elite.weights)
        shortlist = _noise.observe(plan, shortlist, run, leader, elite_level)
    stall = jnp.where(improved, 0, state.stall + 1)
    return state._replace(
        nit=state.nit + 1, stall=stall, run=run, shortlist=shortlist
    ), elite.weights


def has_reviews(plan: Plan) -> bool:
    return plan.is_constrained or plan.method.restarts


def next_review(nit: Array) -> Array:
    """Reviews follow iterations 1, 1 + ROUND, ...: the first one scales the penalties."""
    return (nit + ROUND - 1) // ROUND * ROUND + 1


def review(plan: Plan, state: State) -> State:
    run, ledger, shortlist = state.run, state.ledger, state.shortlist
    if run.lagrangian is not None:
        period = jnp.asarray(plan.method.settling_time * run.dist.batches)
        lagrangian, factor = plan.lagrangian.update(run.lagrangian, ROUND, period, plan.always)
        run = run._replace(
            lagrangian=lagrangian, dist=plan.method.widen(run.dist, plan.domain, factor)
        )
    if ledger is not None:
        ledger, following, verdict = _restarts.review(
            plan, ledger, run, state.key, state.nit, ROUND
        )
        if shortlist is not None:
            shortlist = _noise.end_run(plan, shortlist, run, verdict)
        run = following
    return state._replace(run=run, ledger=ledger, shortlist=shortlist)
