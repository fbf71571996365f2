"""Polishing under constraints: sequential quadratic programming with BFGS curvature.

Each step solves a quadratic model within the bounds and the linearised constraints, and is
shortened until an exact penalty falls. The method is Han's and Powell's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base._trees import select, while_loop
from .._constraints import _feasibility, _qp, _tolerance
from .._constraints._feasibility import Point
from .._constraints._lagrangian import Weights
from .._kernels._linalg import matvec
from .._kernels._loops import sometimes
from .._search._plan import Plan
from ._descent import Polished
from ._outcome import Outcome

_SUFFICIENT_DECREASE = 1e-4
_FIRST_STEP = 0.05  # of the box
_MOST_SHORTENINGS, _MOST_RESETS = 10, 2


class _Model(NamedTuple):
    """The objective and the constraints at a position, with their slopes in search coordinates."""

    position: Array
    values: Array
    slopes: Array


class _State(NamedTuple):
    here: _Model
    hessian: Array
    multipliers: Array  # of the constraints, then of the bounds
    weights: Array  # of the violations in the exact penalty
    direction: Array
    descent: Array  # how far the model expects the penalty to fall along it
    shortenings: Array  # of the current step; -1 before the first evaluation
    resets: Array
    steepest: Array
    is_done: Array
    best: Point
    evals: Array


def begin(plan: Plan, outcome: Outcome, is_skipped: Array) -> _State:
    domain, count = plan.domain, plan.lagrangian.size
    position, zero = domain.coordinates(outcome.point.x), jnp.zeros((), domain.dtype)
    size, none = len(position), jnp.zeros((), jnp.int32)
    zeros = jnp.zeros((1 + count, size), domain.dtype)
    return _State(
        here=_Model(position, zeros[:, 0], zeros),
        hessian=jnp.eye(size, dtype=domain.dtype),
        multipliers=jnp.zeros(count + size, domain.dtype),
        weights=zeros[1:, 0],
        direction=zeros[0],
        descent=zero,
        shortenings=none - 1,
        resets=none,
        steepest=zero,
        is_done=is_skipped,
        best=outcome.point,
        evals=none,
    )


def _lengths(plan: Plan) -> Array:
    return jnp.where(plan.domain.is_real, plan.domain.scale, 1)


def _fresh_hessian(plan: Plan, gradient: Array) -> Array:
    steepness = jnp.max(abs(gradient) * _lengths(plan))
    return jnp.diag(jnp.where(steepness > 0, steepness, 1) / _FIRST_STEP / _lengths(plan) ** 2)


def _bfgs(hessian: Array, move: Array, change: Array) -> Array:
    """Damped as Powell proposed, so that it stays positive definite."""
    bent = matvec(hessian, move)
    expected, seen = jnp.sum(move * bent), jnp.sum(move * change)
    is_weak = seen < 0.2 * expected
    share = jnp.where(is_weak, 0.8 * expected / jnp.where(is_weak, expected - seen, 1), 1)
    change = share * change + (1 - share) * bent
    seen = jnp.sum(move * change)
    is_usable = (expected > 0) & (seen > 0)
    gained, lost = (
        own / jnp.sqrt(jnp.where(is_usable, norm, 1))
        for own, norm in ((change, seen), (bent, expected))
    )
    updated = hessian + gained[:, None] * gained[None] - lost[:, None] * lost[None]
    return jnp.where(is_usable & (jnp.diagonal(updated) > 0).all(), updated, hessian)


def _violations(plan: Plan, constraints: Array) -> Array:
    return jnp.maximum(_feasibility.violations(constraints, plan.lagrangian.num_ineq), 0)


def _penalty(plan: Plan, weights: Array, values: Array) -> Array:
    return values[0] + jnp.sum(weights * _violations(plan, values[1:]))


def _lagrangian_slope(model: _Model, multipliers: Array) -> Array:
    return model.slopes[0] + matvec(model.slopes[1:].T, multipliers[: len(model.values) - 1])


def _aimed(plan: Plan, state: _State) -> _State:
    """With the next step, from the quadratic program at `state.here`."""
    domain, (position, values, slopes) = plan.domain, state.here
    lower = jnp.where(plan.lagrangian.is_ineq, -jnp.inf, -values[1:])
    lower = jnp.concatenate([lower, jnp.where(domain.is_real, domain.lower - position, 0)])
    upper = jnp.concatenate([-values[1:], jnp.where(domain.is_real, domain.upper - position, 0)])
    program = _qp.Quadratic(state.hessian, slopes[0], slopes[1:], lower, upper)
    direction, multipliers = _qp.minimise(program, state.multipliers)
    count = len(values) - 1
    direction = jnp.clip(direction, lower[count:], upper[count:])
    pulls = 1.5 * abs(multipliers[:count])
    weights = jnp.maximum(pulls, (state.weights + pulls) / 2)
    modelled = values + matvec(slopes, direction)
    gain = _violations(plan, values[1:]) - _violations(plan, modelled[1:])
    descent = jnp.sum(weights * gain) - jnp.sum(slopes[0] * direction)
    is_lost = ~jnp.isfinite(descent)
    eps = float(jnp.finfo(domain.dtype).eps)
    is_still = (abs(direction) <= eps * (abs(position) + eps * _lengths(plan))).all()
    is_level = abs(descent) <= eps * abs(values[0])
    return state._replace(
        multipliers=jnp.where(is_lost, 0, multipliers),
        weights=weights,
        direction=jnp.where(is_lost, 0, direction),
        descent=descent,
        shortenings=jnp.zeros_like(state.shortenings),
        is_done=is_lost | is_still | is_level | (state.resets > _MOST_RESETS),
    )


def advance(
    plan: Plan,
    evaluate: Callable[[Array], tuple[Array, Array]],
    outcome: Outcome,
    first: _State,
    limit: Array,
) -> tuple[_State, Polished]:
    domain, start, size = plan.domain, outcome.point, plan.domain.layout.size
    rules, eps = plan.rules, float(jnp.finfo(domain.dtype).eps)

    def place(position: Array) -> Array:
        values = jnp.where(
            domain.layout.is_log, jnp.exp(jnp.where(domain.layout.is_log, position, 0)), position
        )
        return jnp.where(domain.is_real, values, start.x[:size])

    def tolerances(model: _Model) -> Array:
        magnitudes = _tolerance.magnitudes(
            domain, jnp.where(domain.layout.is_log, 1, model.position)
        )
        sizes = jnp.max(abs(model.slopes[1:]) * magnitudes[None], axis=1)
        exact = _tolerance.tolerances(domain, sizes, rules.ctol, rules.is_ctol_absolute)
        return jnp.where(sizes > 0, exact, outcome.summary.tolerances)

    def linearise(position: Array) -> tuple[_Model, Point]:
        values, stretch = jax.jvp(place, (position,), (jnp.ones_like(position),))
        x = jnp.concatenate([jnp.clip(values, domain.low, domain.high), start.x[size:]])
        slopes, table = jax.jacrev(lambda x: (jnp.append(*evaluate(x)),) * 2, has_aux=True)(x)
        model = _Model(
            position, table, jnp.where(domain.is_real[None], slopes[:, :size] * stretch[None], 0)
        )
        return model, _feasibility.judge(
            x, table[0], table[1:], plan.lagrangian.num_ineq, tolerances(model)
        )

    def step(state: _State) -> _State:
        here, is_first = state.here, state.shortenings < 0
        trial, point = linearise(
            jnp.clip(here.position + state.direction, domain.lower, domain.upper)
        )
        is_finite = jnp.isfinite(trial.values).all() & jnp.isfinite(trial.slopes).all()
        old, new = (_penalty(plan, state.weights, own.values) for own in (here, trial))
        rise = jnp.where(is_finite, new - old, jnp.inf)
        is_taken = is_finite & (
            is_first | (rise <= 4 * eps * abs(old) - _SUFFICIENT_DECREASE * state.descent)
        )
        is_reset = ~is_taken & (state.shortenings >= _MOST_SHORTENINGS)

        # To the least of the parabola through both ends, within reason.
        share = jnp.clip(
            state.descent / jnp.maximum(2 * (rise + state.descent), jnp.finfo(rise.dtype).tiny),
            0.1,
            0.5,
        )
        trial = select(is_taken, trial, here)
        change = _lagrangian_slope(trial, state.multipliers) - _lagrangian_slope(
            here, state.multipliers
        )
        learnt = _bfgs(state.hessian, trial.position - here.position, change)
        state = state._replace(
            here=trial,
            hessian=jnp.where(is_first | is_reset, _fresh_hessian(plan, trial.slopes[0]), learnt),
            direction=share * state.direction,
            descent=share * state.descent,
            shortenings=state.shortenings + 1,
            resets=state.resets + is_reset.astype(jnp.int32),
            steepest=jnp.maximum(state.steepest, jnp.max(abs(trial.slopes[0]) * _lengths(plan))),
            is_done=is_first & ~is_finite,
            best=_feasibility.better(point, state.best),
            evals=state.evals + 1,
        )
        return sometimes(is_taken | is_reset, lambda own: _aimed(plan, own), state)

    last = while_loop(lambda state: ~state.is_done & (state.evals < limit), step, first)
    count, limits = plan.lagrangian.size, tolerances(last.here)
    slope = _lagrangian_slope(last.here, last.multipliers) + last.multipliers[count:]
    is_stationary = last.is_done & (jnp.max(abs(slope) * _lengths(plan)) < eps**0.3 * last.steepest)
    is_stationary &= jnp.all(_violations(plan, last.here.values[1:]) <= limits)
    assert outcome.summary.weights is not None
    weights = Weights(last.multipliers[:count], outcome.summary.weights.penalties)
    return last, Polished(last.best, last.evals, last.is_done, is_stationary, weights)
