"""The named steps of an iteration in one lane, which `_iteration` puts in order."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base._trees import select
from .._constraints import _feasibility
from .._constraints._feasibility import Point
from .._constraints._lagrangian import Lagrangian
from .._kernels import _random, _selection
from .._kernels._cpu import own_pass
from .._kernels._loops import sometimes
from .._methods import _categorical
from .._methods._protocol import Elite
from . import _calibration, _enumeration, _findings, _relaunch, _run, _screening, _stopping, _survey
from ._plan import ROUND, Plan
from ._relaunch import Kind
from ._run import Run
from ._state import Batch, Lane, State, Values
from ._survey import Survey


class Ranking(NamedTuple):
    elite: Elite
    leader: Point  # the best point of the batch
    level: Array  # the lowest merit


def sample(plan: Plan, state: State, lane: Lane, number: Array) -> Batch:
    domain, layout, run = plan.domain, plan.domain.layout, lane.run
    shape = (layout.point_size, plan.method.num_samples)
    bits = _random.table(state.key, state.nit, shape, domain.dtype, number)
    # The very first point is the initial mean, so the result is never worse than x0.
    is_first = (lax.iota(jnp.int32, shape[1]) == 0) & (state.nit + number == 0)
    # The way through search coordinates rounds, and x0 must be evaluated exactly.
    is_exact = domain.placed | (state.number == 0)
    has_lookouts = plan.is_constrained or plan.calibrates or lane.course is not None

    def draw(
        plan: Plan, dist: object, probs: Array | None, bits: Array, is_first: Array, is_exact: Array
    ) -> Batch:
        domain = plan.domain
        coordinates, latents = plan.method.sample(dist, domain, bits[: layout.size], is_first)
        chex.assert_shape(coordinates, (layout.size, shape[1]))
        points = domain.values(coordinates)
        if probs is not None:
            points = jnp.concatenate(
                [points, _categorical.sample(layout, probs, bits[layout.size :])]
            )
        if points is latents and not has_lookouts:
            return Batch(points, None)
        return Batch(
            jnp.where(is_first[None] & is_exact[:, None], domain.first[:, None], points), latents
        )

    points, latents = own_pass(draw, plan, run.dist, run.probs, bits, is_first, is_exact)
    latents = points if latents is None else latents
    if state.archive is not None:
        points = state.archive.picks
    elif plan.guide == "grid":
        points = _enumeration.points(plan, state.nit)
    points, is_given = _with_given(
        plan, state, number, _with_lookouts(plan, state, lane, bits, points)
    )
    if plan.projection is None:
        return Batch(points, latents)
    is_given |= is_first & domain.placed.any()
    return _on_linear_equalities(plan, run, Batch(points, latents), is_given)


def _with_given(plan: Plan, state: State, lane: Array, points: Array) -> tuple[Array, Any]:
    """The user's initial points follow the first point of the first start."""
    if plan.domain.given is None:
        return points, False
    (given, masks), samples = plan.domain.given, plan.method.num_samples
    earlier = jnp.minimum(state.nit, len(given) + 1) * plan.width + lane * samples
    turns = earlier + lax.iota(jnp.int32, samples) - 1
    is_given = (turns >= 0) & (turns < len(given)) & (state.number == 0)
    rows = jnp.clip(turns, 0, len(given) - 1)
    return jnp.where(masks[rows].T & is_given[None], given[rows].T, points), is_given


def _on_linear_equalities(plan: Plan, run: Run, batch: Batch, is_given: Array) -> Batch:
    assert plan.projection is not None
    domain, values = plan.domain, batch.points[: plan.domain.layout.size]
    moved = jnp.where(is_given[None], values, plan.projection.apply(domain, values))
    before, after = (jax.vmap(domain.coordinates, 1, 1)(own) for own in (values, moved))
    latents = plan.method.repaired(run.dist, batch.latents, after - before)
    return Batch(jnp.concatenate([moved, batch.points[len(values) :]]), latents)


def _unmet(plan: Plan, values: Values) -> Values:
    """Of the constraints that every sample meets, the outer loop would see only the rounding."""
    if plan.projection is None:
        return values
    is_held = plan.projection.holds(plan.lagrangian.size)
    return values._replace(constraints=jnp.where(is_held[:, None], 0, values.constraints))


def _with_lookouts(plan: Plan, state: State, lane: Lane, bits: Array, points: Array) -> Array:
    """Some points are not the method's: those of a survey, of the calibration and of a probe."""
    if lane.course is not None and not plan.guide:
        points = sometimes(
            lane.course.schedule.scouting > 0,
            lambda _: _survey.draw(plan.domain, _survey_of(plan, state, lane), bits),
            points,
        )
    if plan.calibrates:
        is_on = _calibration.is_on(plan, state.nit)
        points = sometimes(is_on, lambda _: _calibration.points(plan, state.nit), points)
    if lane.run.gauge is not None:
        points = jnp.where(
            _is_probe(plan, state, lane.run)[None], lane.run.gauge.probe[:, None], points
        )
    return points


def _survey_of(plan: Plan, state: State, lane: Lane) -> Survey:
    assert lane.course is not None and state.findings is not None
    best = _findings.lead(state.findings).point
    return _relaunch.survey(plan, lane.course.schedule, lane.run.record, best, state.nit)


def _is_probe(plan: Plan, state: State, run: Run) -> Array:
    """Per sample. A probe is the last point of a round's first iteration."""
    assert run.gauge is not None
    is_last = lax.iota(jnp.int32, plan.method.num_samples) == plan.method.num_samples - 1
    return is_last & run.gauge.is_probing & (state.nit % ROUND == 1)


def penalise(plan: Plan, state: State, run: Run, values: Values) -> Array:
    """The merit of each sample: its objective, plus the terms of the augmented Lagrangian."""
    chex.assert_shape(values.fun, (plan.method.num_samples,))
    chex.assert_shape(values.constraints, (plan.lagrangian.size, plan.method.num_samples))
    merit = values.fun
    if run.lagrangian is not None:
        merit = own_pass(
            Lagrangian.merit, plan.lagrangian, run.lagrangian.weights, *_unmet(plan, values)
        )
        merit = jnp.where(_is_probe(plan, state, run), jnp.inf, merit)
    return _selection.last_if_not_finite(merit)


def rank(plan: Plan, run: Run, batch: Batch, values: Values, merit: Array) -> Ranking:
    elite = plan.method.rank(run.dist, plan.domain, batch.latents, merit)
    chex.assert_equal_shape([elite.weights, merit])
    limits, level = (plan.lagrangian.num_ineq, _run.tolerances(plan, run)), merit.min()
    if plan.is_constrained:
        judged = _feasibility.judge(batch.points, *values, *limits)
        index = _feasibility.best_index(judged.fun, judged.excess)
        fun, constraints = (_selection.column(rows, index) for rows in values)
    else:  # with no finite value, the first sample leads
        index, constraints = _selection.argmin(merit), values.constraints[:, 0]
        fun = jnp.where(level < jnp.inf, level, values.fun[0])
    leader = _feasibility.judge(_selection.column(batch.points, index), fun, constraints, *limits)
    return Ranking(elite, leader, level)


def _is_held(plan: Plan, state: State, lane: Lane) -> Array | bool:
    """Lookouts only look, and a merit whose penalties are not scaled yet is no guide."""
    if plan.guide:
        return True
    is_held: Array | bool = _calibration.is_on(plan, state.nit) if plan.calibrates else False
    if plan.domain.given is not None:
        is_held |= (state.nit <= (plan.domain.num_given - 1) // plan.width) & (state.number == 0)
    if lane.run.lagrangian is not None:
        is_held |= lane.run.lagrangian.weights.penalties[0] == 0
    if lane.course is not None:
        is_held |= lane.course.schedule.scouting > 0
    return is_held


def refit(plan: Plan, state: State, lane: Lane, batch: Batch, elite: Elite) -> Run:
    domain, method, run = plan.domain, plan.method, lane.run
    refitted = run._replace(dist=method.refit(run.dist, domain, batch.latents, elite))
    if run.probs is not None:
        evidence = method.num_effective / jnp.asarray(_run.batches(plan, run), domain.dtype)
        picks = batch.points[domain.layout.size :]
        probs = _categorical.refit(domain.layout, run.probs, picks, elite.weights, evidence)
        refitted = refitted._replace(probs=probs)
    return select(_is_held(plan, state, lane), run, refitted)


def check(plan: Plan, state: State, lane: Lane, run: Run, ranking: Ranking) -> Run:
    """The refitted `run`, with its best point and its tests of convergence brought up to date."""
    domain, rules, (elite, leader, level) = plan.domain, plan.rules, ranking
    atol = _stopping.absolute_tolerance(rules, run.dist.mean, run.dist.std)
    error = _stopping.weighted_rms(
        domain, plan.method.sigma_error(lane.run.dist, run.dist, atol, rules.rtol)
    )
    edge, error = (
        jnp.where(_is_held(plan, state, lane), jnp.inf, own) for own in (elite.edge, error)
    )
    seen = _stopping.Observation(level, edge, error, leader)
    convergence = _stopping.observe(
        domain, rules, run.convergence, seen, _run.flat_window(plan, run)
    )
    return run._replace(convergence=convergence, record=_feasibility.better(leader, run.record))


def calibrate(plan: Plan, state: State, run: Run, values: Values) -> Run:
    if not plan.calibrates:
        return run

    def narrowed(dist: object) -> object:
        std = _calibration.spread(plan, state.nit, values.fun, run.dist.std)
        return plan.method.start(
            plan.domain, plan.method.mean(dist, plan.domain), std, jnp.int32(1)
        )

    return run._replace(dist=sometimes(_calibration.is_on(plan, state.nit), narrowed, run.dist))


def note_inert_variable(plan: Plan, state: State, lane: Lane, ranking: Ranking) -> Lane:
    """A variable has no effect if a sweep across its whole range leaves the best value as it is."""
    if lane.course is None or state.findings is None or plan.guide:
        return lane
    schedule, survey = lane.course.schedule, _survey_of(plan, state, lane)
    best = _findings.lead(state.findings).point
    fun = jnp.where(best.excess == 0, best.fun, 0)
    rounding = 4 * float(jnp.finfo(fun.dtype).eps) * abs(fun)
    is_level = (abs(ranking.leader.fun - fun) <= rounding) & (ranking.elite.edge <= fun + rounding)
    is_real = jnp.pad(plan.domain.is_real, (0, len(plan.domain.layout.option_counts)))
    is_sweep = (schedule.kind == Kind.SWEEP) & (schedule.scouting > 0) & ~survey.by_magnitude
    is_inert = (
        is_sweep
        & is_level
        & (ranking.leader.excess == 0)
        & _selection.column(is_real, jnp.maximum(survey.variable, 0))
    )
    inert = jnp.where(is_inert, survey.variable + 1, lane.course.inert)
    return lane._replace(course=lane.course._replace(inert=inert))


def screen(plan: Plan, state: State, batch: Batch, values: Values) -> State:
    """After `tell`. The run's distribution is the model's elite, as results and restarts see it."""
    if state.archive is None:
        return state
    domain, layout, run = plan.domain, plan.domain.layout, state.lanes.run
    judged = _feasibility.judge(
        batch.points, *values, plan.lagrangian.num_ineq, _run.tolerances(plan, run)
    )
    archive, (elite, std) = _screening.learn(plan, state.archive, judged, state.key, state.nit)
    std = jnp.where(domain.low < domain.high, std, 0)
    run = run._replace(
        dist=plan.method.start(domain, domain.coordinates(elite[0]), std, jnp.int32(1))
    )
    if run.probs is not None:
        picks = elite[0, layout.size :]
        run = run._replace(probs=_categorical.leaning(layout, picks, jnp.full_like(picks, 0.5)))
    shortlist = state.shortlist and state.shortlist._replace(
        points=elite[: len(state.shortlist.points)]
    )
    return state._replace(lanes=state.lanes._replace(run=run), archive=archive, shortlist=shortlist)


def remember_constraints(
    plan: Plan, state: State, run: Run, batch: Batch, values: Values, elite: Elite
) -> Run:
    """Keep what the next review needs of this batch."""
    if run.lagrangian is None or run.gauge is None:
        return run
    seen = jnp.where(_is_probe(plan, state, run)[-1], values.constraints[:, -1], run.gauge.seen)
    alike, weights = _like_the_best(plan, batch.points, _unmet(plan, values), elite.weights)
    kept = run.lagrangian._replace(fun=alike.fun, constraints=alike.constraints, elite=weights)
    return run._replace(lagrangian=kept, gauge=run.gauge._replace(seen=seen))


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
