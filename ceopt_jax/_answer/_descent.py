"""Polishing by L-BFGS or an optax optimiser, on the same augmented Lagrangian as the search.

Steps are taken before the fold, in units of the box's width, so every point is within bounds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base._trees import select, while_loop
from .._constraints import _feasibility
from .._constraints._feasibility import Point
from .._constraints._lagrangian import Weights
from .._search._plan import Plan
from .._space._fold import fold, margin_for, unfold
from ._outcome import Outcome

_SUFFICIENT_DECREASE = 1e-4
_FIRST_STEP = 1e-3
_MOST_SHORTENINGS = 12
_MOST_UPDATES = 30
_LINE_SEARCH_ALLOWANCE = 50  # kept free for a line search inside the user's own optimiser


class Polished(NamedTuple):
    best: Point
    evals: Array
    is_done: Array
    is_stationary: Array
    weights: Weights


class _Trial(NamedTuple):
    position: Array
    merit: Array
    gradient: Array
    constraints: Array


class _Descent(NamedTuple):
    here: _Trial
    direction: Array
    shortenings: Array  # of the current step; -1 when `here` must be evaluated anew
    optimiser: Any
    weights: Weights
    error: Array  # of the constraints at the last multiplier update
    updates: Array
    first_slope: Array
    is_done: Array
    best: Point
    evals: Array


def _line_search_evals(state: Any) -> Array:
    import optax

    counts = optax.tree_utils.tree_get_all_with_path(state, "num_linesearch_steps")
    return sum((jnp.asarray(count, jnp.int32) for _, count in counts), jnp.int32(0))


def allowance(descent: _Descent) -> int:
    """The evaluations to keep free."""
    import optax

    counts = optax.tree_utils.tree_get_all_with_path(descent.optimiser, "num_linesearch_steps")
    return _LINE_SEARCH_ALLOWANCE if counts else 0


def _transformation(optimiser: Any) -> Any:
    """`optimiser` is an optax one, whose steps are taken as they come, or `True` for L-BFGS."""
    import optax  # slow to import, and only polishing needs it

    if optimiser is True:
        # optax's line searches keep their trial points to themselves, and the best may be one.
        optimiser = optax.lbfgs(memory_size=20, linesearch=None)
    return optax.with_extra_args_support(optimiser)


def begin(plan: Plan, optimiser: Any, outcome: Outcome, is_skipped: Array) -> _Descent:
    domain, start, lagrangian = plan.domain, outcome.point, plan.lagrangian
    zeros, far = jnp.zeros_like(domain.centre), jnp.full((), jnp.inf, domain.dtype)
    none = jnp.zeros(lagrangian.size, domain.dtype)
    weights = outcome.summary.weights or Weights(none, none)
    return _Descent(
        here=_Trial(zeros, start.fun, zeros, none),
        direction=zeros,
        shortenings=jnp.int32(-1),
        optimiser=_transformation(optimiser).init(zeros),
        weights=weights,
        error=none + far,
        updates=jnp.int32(0),
        first_slope=jnp.zeros_like(far),
        is_done=is_skipped,
        best=start,
        evals=jnp.int32(0),
    )


def advance(
    plan: Plan,
    evaluate: Callable[[Array], tuple[Array, Array]],
    optimiser: Any,
    outcome: Outcome,
    first: _Descent,
    limit: Array,
) -> tuple[_Descent, Polished]:
    domain, start, size = plan.domain, outcome.point, plan.domain.layout.size
    eps, lagrangian = float(jnp.finfo(domain.dtype).eps), plan.lagrangian
    tolerances = outcome.summary.tolerances
    backtracks, optimiser = optimiser is True, _transformation(optimiser)
    margin = margin_for(domain, domain.spread)
    origin = unfold(domain, margin, domain.coordinates(start.x))

    def measure(position: Array, weights: Weights) -> tuple[Array, tuple[Point, Array]]:
        free = origin + position * domain.scale
        values = domain.values(fold(domain, margin, free[:, None]))[:, 0]
        x = jnp.concatenate([jnp.where(domain.is_real, values, start.x[:size]), start.x[size:]])
        fun, constraints = evaluate(x)
        terms = lagrangian.terms(weights, constraints[:, None])[0].sum()
        point = _feasibility.judge(x, fun, constraints, lagrangian.num_ineq, tolerances)
        return fun + terms, (point, constraints)

    def step(descent: _Descent) -> _Descent:
        here, is_anew = descent.here, descent.shortenings < 0
        move = jnp.where(is_anew, 0, descent.direction)
        (merit, (point, constraints)), gradient = jax.value_and_grad(measure, has_aux=True)(
            here.position + move, descent.weights
        )
        gradient = jnp.where(domain.is_real, gradient, 0)
        trial = _Trial(here.position + move, merit, gradient, constraints)
        is_finite = jnp.isfinite(merit) & jnp.isfinite(gradient).all()
        slope, end_slope = jnp.sum(here.gradient * move), jnp.sum(gradient * move)
        # Where values differ only by rounding, the slopes still tell whether the step helped.
        is_level = (merit <= here.merit + 8 * eps * abs(here.merit)) & (
            abs(end_slope) < -0.9 * slope
        )
        has_fallen = merit < here.merit + _SUFFICIENT_DECREASE * slope
        is_taken = is_finite & (is_anew | has_fallen | is_level | (not backtracks))

        state = select(is_anew & backtracks, optimiser.init(move), descent.optimiser)
        safe = jnp.where(is_finite, gradient, 0)
        # optax mixes dtypes, which is no business of a user who has made promotion strict.
        with jax.numpy_dtype_promotion("standard"):
            direction, state = optimiser.update(
                safe,
                state,
                trial.position,
                value=merit,
                grad=safe,
                value_fn=lambda position: measure(position, descent.weights)[0],
            )
        direction = direction.astype(safe.dtype)
        steepness = jnp.sqrt(jnp.sum(safe**2))
        if backtracks:
            downhill = -_FIRST_STEP * safe / jnp.maximum(steepness, jnp.finfo(safe.dtype).tiny)
            is_lost = ~(jnp.sum(direction * safe) < 0)
            direction = jnp.where(is_anew | is_lost, downhill, direction)
        taken = descent._replace(
            here=trial,
            direction=direction,
            shortenings=jnp.zeros_like(descent.shortenings),
            optimiser=state,
            first_slope=jnp.maximum(descent.first_slope, steepness),
        )
        shortened = descent._replace(direction=0.25 * move, shortenings=descent.shortenings + 1)
        descent = select(is_taken, taken, shortened)._replace(
            best=_feasibility.better(point, descent.best),
            evals=descent.evals + 1 + _line_search_evals(state),
            is_done=is_anew & ~is_finite,
        )
        resolution = eps * jnp.maximum(abs(origin), eps * domain.scale)
        is_still = (abs(descent.direction * domain.scale) <= resolution).all()
        is_settled = is_still | (descent.shortenings > _MOST_SHORTENINGS)
        if plan.is_constrained:
            is_settled |= descent.evals >= (descent.updates + 1) * (50 + 20 * size)
        return select(is_settled, _update_weights(plan, descent, tolerances), descent)

    last = while_loop(lambda descent: ~descent.is_done & (descent.evals < limit), step, first)

    steepness = jnp.sqrt(jnp.sum(last.here.gradient**2))
    is_stationary = last.is_done & (steepness < eps**0.4 * last.first_slope)
    is_stationary &= jnp.all(
        _feasibility.violations(last.here.constraints, lagrangian.num_ineq) <= tolerances
    )
    return last, Polished(last.best, last.evals, last.is_done, is_stationary, last.weights)


def _update_weights(plan: Plan, descent: _Descent, tolerances: Array) -> _Descent:
    """The outer step, once the descent has settled for the current multipliers."""
    if not plan.is_constrained:
        return descent._replace(is_done=jnp.ones((), bool))
    (multipliers, penalties), dtype = descent.weights, plan.domain.dtype
    updated = plan.lagrangian.terms(descent.weights, descent.here.constraints[:, None])[1][:, 0]
    change = abs(updated - multipliers)
    error = change / jnp.maximum(penalties, jnp.finfo(dtype).tiny)
    is_close = (error <= 1e-3 * tolerances) | (change <= 1e3 * jnp.finfo(dtype).eps * abs(updated))
    raised = jnp.minimum(10 * penalties, plan.lagrangian.maximum)
    return descent._replace(
        shortenings=jnp.full_like(descent.shortenings, -1),
        weights=Weights(
            updated, jnp.where(~is_close & (error > descent.error / 4), raised, penalties)
        ),
        error=error,
        updates=descent.updates + 1,
        is_done=descent.is_done | is_close.all() | (descent.updates >= _MOST_UPDATES),
    )
