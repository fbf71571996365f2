"""The named steps of an iteration, which `_iteration` puts in order."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax

from .._base._trees import select
from .._constraints import _feasibility
from .._constraints._feasibility import Point, violation
from .._constraints._lagrangian import Lagrangian
from .._kernels import _random, _selection
from .._kernels._cpu import own_pass
from .._methods import _categorical
from .._methods._protocol import Elite
from . import _noise, _run, _state, _stopping
from ._plan import Plan
from ._run import Run
from ._state import Batch, State, Values


class Ranking(NamedTuple):
    elite: Elite
    leader: Point  # the best point of the batch
    level: Array  # the lowest merit


def sample(plan: Plan, state: State) -> Batch:
    domain, layout, run = plan.domain, plan.domain.layout, state.run
    shape = (layout.point_size, plan.method.num_samples)

    def draw(key: Array, nit: Array) -> Array:
        return _random.words(key, nit, plan.draws, domain.dtype)

    bits = own_pass(draw, state.key, state.nit).reshape(shape)
    # The very first point is the initial mean, so the result is never worse than x0.
    is_first = (lax.iota(jnp.int32, shape[1]) == 0) & (state.nit == 0)
    coordinates, latents = plan.method.sample(run.dist, domain, bits[: layout.size], is_first)
    chex.assert_shape(coordinates, (layout.size, shape[1]))
    points = domain.values(coordinates)
    if run.probs is not None:
        picks = _categorical.sample(layout, run.probs, bits[layout.size :])
        points = jnp.concatenate([points, picks])
    if points is latents:
        points = latents = own_pass(lambda points: points, points)
        return Batch(points, latents)
    # The way through search coordinates rounds, and x0 must be evaluated exactly.
    is_exact = is_first[None] & (domain.placed | (state.number == 0))[:, None]
    return own_pass(Batch, jnp.where(is_exact, domain.first[:, None], points), latents)


def penalise(plan: Plan, run: Run, values: Values) -> Array:
    """The merit of each sample: its objective, plus the terms of the augmented Lagrangian."""
    chex.assert_shape(values.fun, (plan.method.num_samples,))
    chex.assert_shape(values.constraints, (plan.lagrangian.size, plan.method.num_samples))
    merit = values.fun
    if run.lagrangian is not None:
        merit = own_pass(Lagrangian.merit, plan.lagrangian, run.lagrangian.weights, *values)
    return _selection.last_if_not_finite(merit)


def rank(plan: Plan, run: Run, batch: Batch, values: Values, merit: Array) -> Ranking:
    elite = plan.method.rank(run.dist, batch.latents, merit)
    chex.assert_equal_shape([elite.weights, merit])
    leader = _leader(plan, batch.points, values, merit)
    level = merit.min() if plan.is_constrained else _selection.last_if_not_finite(leader.fun)
    return Ranking(elite, leader, level)


def _leader(plan: Plan, points: Array, values: Values, merit: Array) -> Point:
    """The best point of a batch."""
    fun = values.fun
    if plan.is_constrained:
        maxcv = violation(values.constraints, plan.lagrangian.num_ineq)
        index = _feasibility.best_index(fun, _feasibility.excess(fun, maxcv, plan.rules.ctol))
    else:
        maxcv, index = jnp.zeros_like(fun), _selection.argmin(merit)
    x, fun, maxcv = (
        lax.dynamic_index_in_dim(row, index, -1, keepdims=False, allow_negative_indices=False)
        for row in (points, fun, maxcv)
    )
    return Point(x, fun, maxcv, _feasibility.excess(fun, maxcv, plan.rules.ctol))


def _is_held(state: State) -> Array | None:
    """Scouts only look, and a merit whose penalties are not scaled yet is no guide."""
    holds = []
    if state.run.lagrangian is not None:
        holds.append(state.run.lagrangian.weights.penalties[0] == 0)
    if state.restarts is not None:
        holds.append(state.restarts.schedule.scouting > 0)
    return holds[0] | holds[-1] if holds else None


def refit(plan: Plan, state: State, batch: Batch, elite: Elite) -> Run:
    domain, method, run = plan.domain, plan.method, state.run
    refitted = run._replace(dist=method.refit(run.dist, domain, batch.latents, elite))
    if run.probs is not None:
        evidence = method.num_effective / jnp.asarray(_run.batches(plan, run), domain.dtype)
        picks = batch.points[domain.layout.size :]
        probs = _categorical.refit(domain.layout, run.probs, picks, elite.weights, evidence)
        refitted = refitted._replace(probs=probs)
    is_held = _is_held(state)
    return refitted if is_held is None else select(is_held, run, refitted)


def check(plan: Plan, state: State, run: Run, ranking: Ranking) -> State:
    """The state with the refitted `run`, its best point and convergence tests, and the counters."""
    rules, (elite, leader, level) = plan.rules, ranking
    errors = plan.method.sigma_error(state.run.dist, run.dist, rules.atol, rules.rtol)
    error = _stopping.weighted_rms(plan.domain, errors)
    if (is_held := _is_held(state)) is not None:
        error = jnp.where(is_held, jnp.inf, error)
    window = _run.flat_window(plan, run)
    convergence = _stopping.observe(
        run.convergence, rules, level, elite.edge, error, leader.excess == 0, window
    )
    return state._replace(
        nit=state.nit + 1,
        stall=jnp.where(_feasibility.beats(leader, _state.best(state)), 0, state.stall + 1),
        run=run._replace(convergence=convergence, record=_feasibility.better(leader, run.record)),
    )


def remember_constraints(
    plan: Plan, state: State, batch: Batch, values: Values, elite: Elite
) -> State:
    """Keep what the next update of the multipliers needs of this batch."""
    if state.run.lagrangian is None:
        return state
    seen, weights = _like_the_best(plan, batch.points, values, elite.weights)
    kept = state.run.lagrangian._replace(fun=seen.fun, constraints=seen.constraints, elite=weights)
    return state._replace(run=state.run._replace(lagrangian=kept))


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


def average_noise(plan: Plan, state: State, values: Values, ranking: Ranking) -> State:
    if state.shortlist is None:
        return state
    weights = ranking.elite.weights
    level = jnp.sum(jnp.where(weights > 0, values.fun, 0) * weights)
    shortlist = _noise.observe(plan, state.shortlist, state.run, ranking.leader, level)
    return state._replace(shortlist=shortlist)
