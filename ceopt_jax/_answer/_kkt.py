"""The first-order optimality (KKT) conditions at a point, and Newton's method on them.

A variable held at a bound has the condition `x = bound` in place of a vanishing slope, and an
inactive constraint has `multiplier = 0` in place of a vanishing value, so shapes are static.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base._trees import select, while_loop
from .._kernels._linalg import matmul
from .._space._domain import Domain

_ACTIVE_SET_PASSES = 4
_EQUILIBRATIONS = 6
_LONGEST_CORRECTION = 0.02  # of the box's width


class Conditions(NamedTuple):
    evaluate: Callable[[Array], Array]  # the objective, then the constraints
    low: Array
    high: Array
    domain: Domain
    num_ineq: int


class Solution(NamedTuple):
    x: Array
    multipliers: Array
    is_active: Array
    at_low: Array
    at_high: Array


def _placed(conditions: Conditions, solution: Solution) -> Array:
    """`x`, moving with the bounds that hold it."""
    bound = jnp.where(solution.at_high, conditions.high, conditions.low)
    return jnp.where(solution.at_low | solution.at_high, bound, solution.x)


def _weighted(conditions: Conditions, solution: Solution, x: Array) -> Array:
    values = conditions.evaluate(x)
    return values[0] + jnp.sum(solution.multipliers * jnp.where(solution.is_active, values[1:], 0))


def lagrangian(conditions: Conditions, solution: Solution) -> Array:
    return _weighted(conditions, solution, _placed(conditions, solution))


def _slope(conditions: Conditions, solution: Solution) -> Array:
    return jax.grad(lambda x: _weighted(conditions, solution, x))(solution.x)


def _is_free(conditions: Conditions, solution: Solution) -> Array:
    return ~(solution.at_low | solution.at_high | conditions.domain.layout.is_integer)


def _constraints(conditions: Conditions, x: Array) -> Array:
    # Through vjp, whose derivative exists in forward mode even if the function has a custom_vjp.
    return jax.vjp(conditions.evaluate, x)[0][1:]


def residual(conditions: Conditions, solution: Solution) -> Array:
    held = solution.x - _placed(conditions, solution)
    stationarity = jnp.where(_is_free(conditions, solution), _slope(conditions, solution), held)
    values = _constraints(conditions, solution.x)
    return jnp.concatenate(
        [stationarity, jnp.where(solution.is_active, values, solution.multipliers)]
    )


def newton_step(conditions: Conditions, solution: Solution, error: Array) -> tuple[Array, Array]:
    """The change in `x` and in the multipliers that cancels `error` in the residual."""
    size = len(solution.x)

    def of_unknowns(unknowns: Array) -> Array:
        return residual(
            conditions, solution._replace(x=unknowns[:size], multipliers=unknowns[size:])
        )

    matrix = jax.jacfwd(of_unknowns)(jnp.concatenate([solution.x, solution.multipliers]))
    is_solved = jnp.concatenate([_is_free(conditions, solution), solution.is_active])
    # The other unknowns have rows of the identity, and an infinite curvature there is harmless.
    given = jnp.where(is_solved, 0, -error)
    coupling = jnp.where(is_solved[:, None] & jnp.isfinite(matrix), matrix, 0)
    target = jnp.where(is_solved, -error, 0) - matmul(coupling, given[:, None])[:, 0]
    inverse = _pseudo_inverse(jnp.where(is_solved[:, None] & is_solved[None], matrix, 0))
    step = jnp.where(is_solved, matmul(inverse, target[:, None])[:, 0], given)
    return step[:size], step[size:]


def _pseudo_inverse(matrix: Array) -> Array:
    """Copes with repeated constraints, and by Ruiz's scaling with units of any size."""
    magnitude, scale = abs(lax.stop_gradient(matrix)), jnp.ones(len(matrix), matrix.dtype)
    for _ in range(_EQUILIBRATIONS):
        largest = jnp.max(magnitude * scale[None], axis=1) * scale
        scale /= jnp.sqrt(jnp.where(largest > 0, largest, 1))
    with jax.default_matmul_precision("highest"):
        inverse = jnp.linalg.pinv(scale[:, None] * matrix * scale[None], hermitian=True)
    return scale[:, None] * inverse * scale[None]


def identify(conditions: Conditions, x: Array) -> Solution:
    """The active set and multipliers at the search's `x`, which Newton steps make more exact."""
    domain, low, high = conditions.domain, conditions.low, conditions.high
    width = jnp.where(domain.layout.is_log, domain.scale * x, domain.scale)
    near = float(jnp.finfo(x.dtype).eps) ** 0.35
    is_movable, is_fixed = ~domain.layout.is_integer, low == high
    values, slopes = conditions.evaluate(x)[1:], jax.jacrev(conditions.evaluate)(x)[1:]
    reach = jnp.sum(jnp.where(domain.is_real[None], abs(slopes) * width[None], 0), axis=1)
    is_eq = jnp.arange(len(values)) >= conditions.num_ineq
    guess = Solution(
        x=x,
        multipliers=jnp.zeros_like(values),
        is_active=is_eq | (values >= -near * reach),
        at_low=is_movable & (x - low <= near * width),
        at_high=is_movable & ~is_fixed & (high - x <= near * width),
    )

    def improve(carry: tuple[Array, Solution]) -> tuple[Array, Solution]:
        count, solution = carry
        move, change = newton_step(conditions, solution, residual(conditions, solution))
        moved = jnp.clip(solution.x + move, low, high)
        trial = solution._replace(x=moved, multipliers=solution.multipliers + change)
        # Whatever pulls the wrong way was only close by, not active.
        slope = _slope(conditions, trial)
        revised = trial._replace(
            is_active=trial.is_active & (is_eq | (trial.multipliers >= 0)),
            at_low=trial.at_low & (is_fixed | ~(slope < 0)),
            at_high=trial.at_high & ~(slope > 0),
        )
        is_same = jnp.all(jnp.concatenate(revised[2:]) == jnp.concatenate(trial[2:]))
        is_small = jnp.all(abs(moved - x) <= _LONGEST_CORRECTION * width)
        revised = revised._replace(
            x=jnp.where(is_same & is_small, moved, x),
            multipliers=jnp.where(revised.is_active, revised.multipliers, 0),
        )
        return count + 1, select(jnp.isfinite(change).all(), revised, solution)

    return while_loop(lambda carry: carry[0] < _ACTIVE_SET_PASSES, improve, (jnp.int32(0), guess))[
        1
    ]
