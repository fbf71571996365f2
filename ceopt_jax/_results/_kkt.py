"""The optimality (KKT) conditions at the search's answer: which limits bind, and how it moves.

A limit is a constraint, or the nearer bound of a variable. One that does not bind has the condition
`multiplier = 0` in place of a vanishing value, so shapes are static. No step here compares a
distance with the size of the box.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernels._linalg import matvec
from .._objective._derivatives import to_second_order
from .._space._domain import Domain

_EQUILIBRATIONS = 8
_LEAST_SHARE = 1e-3  # of the box, which stands for the size of a point at the origin


class KktSystem(NamedTuple):
    evaluate: Callable[[Array], Array]  # the objective, then the constraints
    low: Array
    high: Array
    domain: Domain
    num_ineq: int


class Solution(NamedTuple):
    x: Array
    multipliers: Array  # of the constraints, then of the bounds
    binds: Array
    at_high: Array  # which bound is each variable's limit


class Inverse(NamedTuple):
    """The inverse Jacobian of the conditions: `scale * vectors / values * vectors' * scale`."""

    scale: Array
    vectors: Array
    values: Array
    is_null: Array

    def times(self, vector: Array) -> Array:
        weights = matvec(self.vectors.T, self.scale * vector) / jnp.where(
            self.is_null, 1, self.values
        )
        return self.scale * matvec(self.vectors, jnp.where(self.is_null, 0, weights))


def _limits(conditions: KktSystem, solution: Solution, x: Array) -> Array:
    """Return the objective, then every limit."""
    gaps = jnp.where(solution.at_high, x - conditions.high, conditions.low - x)
    gaps = jnp.where(conditions.domain.layout.is_integer, 0, gaps)
    return jnp.concatenate([conditions.evaluate(x), gaps])


def lagrangian(conditions: KktSystem, solution: Solution) -> Array:
    values = _limits(conditions, solution, solution.x)
    return values[0] + jnp.sum(solution.multipliers * jnp.where(solution.binds, values[1:], 0))


def residual(conditions: KktSystem, solution: Solution) -> Array:
    slope = jax.grad(lambda x: lagrangian(conditions, solution._replace(x=x)))(solution.x)
    # Through vjp, whose derivative exists in forward mode even if the function has a custom_vjp.
    values = jax.vjp(lambda x: _limits(conditions, solution, x), solution.x)[0][1:]
    slope = jnp.where(conditions.domain.layout.is_integer, 0, slope)
    return jnp.concatenate([slope, jnp.where(solution.binds, values, solution.multipliers)])


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def _jacobian(conditions: KktSystem, solution: Solution) -> Array:
    size, is_integer = len(solution.x), conditions.domain.layout.is_integer

    def of_unknowns(unknowns: Array) -> Array:
        moved = solution._replace(x=unknowns[:size], multipliers=unknowns[size:])
        return residual(conditions, moved)

    # An infinite curvature at a bound is harmless, since the bound holds that variable.
    matrix = _finite(jax.jacfwd(of_unknowns)(jnp.concatenate([solution.x, solution.multipliers])))
    return matrix + np.diag(np.pad(is_integer, (0, len(matrix) - size))).astype(matrix.dtype)


def _inverted(matrix: Array, lengths: Array) -> Inverse:
    """Invert a matrix with repeated limits, in any units, by Ruiz's scaling from `lengths`."""
    magnitude, size = abs(lax.stop_gradient(matrix)), len(lengths)
    curvatures = jnp.max(lengths[:, None] * magnitude[:size, :size] * lengths[None], axis=1)
    least = jnp.where(curvatures > 0, curvatures, jnp.inf).min()
    first = lengths / jnp.sqrt(jnp.maximum(curvatures, jnp.where(least < jnp.inf, least, 1)))
    reach = jnp.max(magnitude[size:, :size] * first[None], axis=1)
    scale = jnp.concatenate([first, 1 / jnp.where(reach > 0, reach, 1)])

    def equilibrated(_: Array, scale: Array) -> Array:
        largest = jnp.max(magnitude * scale[None], axis=1) * scale
        return scale / jnp.sqrt(jnp.where(largest > 0, largest, 1))

    scale = lax.fori_loop(0, _EQUILIBRATIONS, equilibrated, scale)
    with jax.default_matmul_precision("highest"):
        values, vectors = jnp.linalg.eigh(lax.stop_gradient(scale[:, None] * matrix * scale[None]))
    cutoff = 2 * len(matrix) ** 0.5 * jnp.finfo(matrix.dtype).eps * abs(values).max()
    return Inverse(scale, vectors, values, abs(values) <= cutoff)


def lengths_at(domain: Domain, x: Array) -> Array:
    """Return a size for each variable: the box's proportions, shrunk to where the point lies."""
    width = jnp.where(domain.layout.is_log, x, jnp.where(domain.scale > 0, domain.scale, 1))
    share = jnp.max(jnp.where(domain.is_real, abs(x) / width, 0))
    return lax.stop_gradient(width * jnp.clip(share, _LEAST_SHARE, 1))


def newton_step(conditions: KktSystem, solution: Solution, error: Array) -> tuple[Array, Array]:
    """Return the change in `x` and in the multipliers that cancels `error` in the residual."""
    matrix, size = _jacobian(conditions, solution), len(solution.x)
    inverse = _inverted(matrix, lengths_at(conditions.domain, solution.x))
    step = -inverse.times(error)
    # Refining gains accuracy, and gives the step the derivatives that the inverse lacks.
    for _ in range(2):
        step -= inverse.times(error + matvec(matrix, step))
    return step[:size], step[size:]


def solution_at(conditions: KktSystem, x: Array, multipliers: Array) -> Solution:
    """Find the limits that bind at an optimum, from the solver's `multipliers`.

    One that is met with no force behind it counts either way, which gives a one-sided derivative.
    """
    eps, weights = float(jnp.finfo(x.dtype).eps), jnp.pad(multipliers, (1, 0), constant_values=1)
    values, derivatives, hessian = to_second_order(conditions.evaluate, x, weights)
    derivatives, bends = _finite(derivatives), abs(jnp.diagonal(_finite(hessian)))
    slope, forces = matvec(derivatives.T, weights), matvec(abs(derivatives).T, abs(weights))
    at_high = conditions.high - x < x - conditions.low
    gap = jnp.where(at_high, conditions.high - x, x - conditions.low)
    push = jnp.where(at_high, -slope, slope)
    # A solver stays just inside a bound on which some derivative is infinite.
    is_pressed = push > bends * gap + eps**0.5 * forces
    is_pressed &= push * gap <= eps**0.5 * (abs(values[0]) + jnp.sum(forces * (abs(x) + eps)))
    is_held = ((gap <= 0) | is_pressed) & ~conditions.domain.layout.is_integer
    is_equality = np.arange(len(multipliers)) >= conditions.num_ineq
    binds = jnp.concatenate([is_equality | (multipliers > 0), is_held])
    return Solution(x, jnp.where(binds, jnp.concatenate([multipliers, push]), 0), binds, at_high)
