"""The optimality (KKT) conditions at the search's answer: which limits bind, and whether they hold.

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

from .._base._trees import select, while_loop
from .._kernels._linalg import matmul, matvec
from .._local import _qp
from .._space._domain import Domain

_QP_PASSES, _NEWTON_PASSES, _EQUILIBRATIONS = 3, 6, 8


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
    is_pinned: Array  # held by its bound with no finite slope: an integer, or sqrt(x) at 0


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
    """The objective, then every limit."""
    gaps = jnp.where(solution.at_high, x - conditions.high, conditions.low - x)
    gaps = jnp.where(conditions.domain.layout.is_integer, 0, gaps)
    held = jnp.where(solution.is_pinned, lax.stop_gradient(x), x)
    return jnp.concatenate([conditions.evaluate(held), gaps])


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


def jacobian(conditions: KktSystem, solution: Solution) -> Array:
    size, is_integer = len(solution.x), conditions.domain.layout.is_integer

    def of_unknowns(unknowns: Array) -> Array:
        moved = solution._replace(x=unknowns[:size], multipliers=unknowns[size:])
        return residual(conditions, moved)

    # An infinite curvature at a bound is harmless, since the bound holds that variable.
    matrix = _finite(jax.jacfwd(of_unknowns)(jnp.concatenate([solution.x, solution.multipliers])))
    return matrix + np.diag(np.pad(is_integer, (0, len(matrix) - size))).astype(matrix.dtype)


def invert(matrix: Array, lengths: Array) -> Inverse:
    """Copes with repeated limits, and by Ruiz's scaling from `lengths` with units of any size."""
    magnitude, size = abs(lax.stop_gradient(matrix)), len(lengths)
    curvature = jnp.max(lengths[:, None] * magnitude[:size, :size] * lengths[None])
    first = lengths / jnp.sqrt(jnp.where(curvature > 0, curvature, 1))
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
    """A size for each variable: the box's proportions, shrunk to where the point lies."""
    width = jnp.where(domain.layout.is_log, x, jnp.where(domain.scale > 0, domain.scale, 1))
    share = jnp.max(jnp.where(domain.is_real, abs(x) / width, 0))
    return lax.stop_gradient(width * jnp.clip(share, 1e-3, 1))


def newton_step(conditions: KktSystem, solution: Solution, error: Array) -> tuple[Array, Array]:
    """The change in `x` and in the multipliers that cancels `error` in the residual."""
    matrix, size = jacobian(conditions, solution), len(solution.x)
    inverse = invert(matrix, lengths_at(conditions.domain, solution.x))
    step = -inverse.times(error)
    # Refining gains accuracy, and gives the step the derivatives that the inverse lacks.
    for _ in range(2):
        step -= inverse.times(error + matvec(matrix, step))
    return step[:size], step[size:]


def is_equality(conditions: KktSystem, count: int) -> Array:
    """Among `count` limits, those whose multipliers may have either sign."""
    constraints = np.arange(count - len(conditions.low)) >= conditions.num_ineq
    return jnp.concatenate([constraints, conditions.low == conditions.high])


def _convex(hessian: Array, gradient: Array, lengths: Array) -> Array:
    """Any positive definite stand-in leaves the limits that bind as they are."""
    size = jnp.maximum(jnp.max(abs(gradient) * lengths), jnp.finfo(lengths.dtype).tiny ** 0.25)
    unit = 1 / jnp.sqrt(jnp.maximum(abs(jnp.diagonal(hessian)), size / lengths**2))
    with jax.default_matmul_precision("highest"):
        values, vectors = jnp.linalg.eigh(unit[:, None] * hessian * unit[None])
    least = 1e-2 if lengths.dtype == jnp.float32 else 1e-4
    bent = matmul(vectors * jnp.maximum(abs(values), least)[None], vectors.T)
    return bent / unit[:, None] / unit[None]


def _binding(conditions: KktSystem, x: Array) -> Solution:
    """Which constraints bind, by the multipliers of the quadratic program at `x`."""
    domain, low, high, size = conditions.domain, conditions.low, conditions.high, len(x)
    values, derivatives = conditions.evaluate(x)[1:], jax.jacrev(conditions.evaluate)(x)
    is_steep = ~jnp.isfinite(derivatives[0]) & ((x == low) | (x == high))
    is_held, derivatives, count = (
        is_steep | domain.layout.is_integer,
        _finite(derivatives),
        len(values),
    )
    lower = jnp.where(np.arange(count) < conditions.num_ineq, -jnp.inf, -values)
    lower = jnp.concatenate([lower, jnp.where(is_held, 0, low - x)])
    upper = jnp.concatenate([-values, jnp.where(is_held, 0, high - x)])

    def model(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        passes, _, multipliers = carry
        weights = jnp.concatenate([jnp.ones(1, x.dtype), multipliers[:count]])

        def weighted(x: Array) -> Array:
            return jnp.sum(weights * jnp.where(weights != 0, conditions.evaluate(x), 0))

        hessian = _convex(_finite(jax.hessian(weighted)(x)), derivatives[0], lengths_at(domain, x))
        program = _qp.Quadratic(hessian, derivatives[0], derivatives[1:], lower, upper)
        return passes + 1, *_qp.minimize(program, multipliers)

    first = jnp.int32(0), jnp.zeros_like(x), jnp.zeros(count + size, x.dtype)
    _, step, signed = while_loop(lambda carry: carry[0] < _QP_PASSES, model, first)
    pulls = jnp.where(is_held, 0, signed[count:])
    multipliers = jnp.concatenate([signed[:count], abs(pulls)])
    binds = (
        (multipliers > 0) | is_equality(conditions, count + size) | jnp.pad(is_steep, (count, 0))
    )
    at_high = jnp.where(pulls == 0, high - (x + step) < (x + step) - low, pulls > 0)
    return Solution(x, multipliers, binds, at_high, is_steep)


class Verdict(NamedTuple):
    is_optimum: Array
    is_weak: Array  # per limit: it is met with no force behind it


def _examine(conditions: KktSystem, solution: Solution) -> tuple[Solution, Verdict]:
    """The limits that should bind, and whether the conditions hold."""
    x, size = solution.x, len(solution.x)
    rounding = 16 * jnp.finfo(x.dtype).eps
    values = _limits(conditions, solution, x)[1:]
    derivatives = abs(_finite(jax.jacrev(lambda x: _limits(conditions, solution, x))(x)))
    curvature = abs(jacobian(conditions, solution)[:size, :size])
    reach = abs(x) + 1e-2 * lengths_at(conditions.domain, x)
    # The sizes of the terms that cancel in each variable's slope, and in each limit's value.
    forces = (
        derivatives[0]
        + matvec(derivatives[1:].T, abs(solution.multipliers))
        + matvec(curvature, reach)
    )
    slack = rounding * matvec(derivatives[1:], reach)
    pushes = abs(solution.multipliers)[:, None] * derivatives[1:] > rounding * forces[None]
    is_forced, is_fixed = pushes.any(axis=1), is_equality(conditions, len(values))
    is_fixed |= jnp.pad(solution.is_pinned, (len(values) - size, 0))
    pulls_away = is_forced & (solution.multipliers < 0)
    is_met = (values >= -slack) & (derivatives[1:] > 0).any(axis=1)
    binds = is_fixed | jnp.where(solution.binds, ~pulls_away, is_met)
    error = abs(residual(conditions, solution))
    # An ill-conditioned function loses many digits inside, and its derivatives lose more.
    eps = float(jnp.finfo(x.dtype).eps)
    holds = jnp.all(error <= jnp.concatenate([eps**0.35 * forces, eps**0.5 * slack / rounding]))
    revised = solution._replace(binds=binds, multipliers=jnp.where(binds, solution.multipliers, 0))
    return revised, Verdict(holds, binds & ~is_fixed & ~is_forced)


def identify(conditions: KktSystem, x: Array) -> tuple[Solution, Verdict]:
    """The limits that bind and their multipliers, made exact by Newton steps from `x`."""
    lengths = lengths_at(conditions.domain, x)

    def improve(
        carry: tuple[Array, Solution, Verdict, Array],
    ) -> tuple[Array, Solution, Verdict, Array]:
        passes, solution, _, longest = carry
        error = _finite(residual(conditions, solution))
        move, change = newton_step(conditions, solution, error)
        moved = solution._replace(
            x=jnp.clip(solution.x + move, conditions.low, conditions.high),
            multipliers=jnp.where(solution.binds, solution.multipliers + change, 0),
        )
        is_lost = ~jnp.isfinite(conditions.evaluate(moved.x)[0])
        revised, verdict = _examine(conditions, select(is_lost, solution, moved))
        # Where the curvature vanishes, as for x**4, steps shrink and the residual stays in scale.
        stride = jnp.max(abs(move) / lengths)
        is_falling = jnp.all(abs(residual(conditions, revised)) <= 0.7 * abs(error))
        is_closing = is_falling & (stride < 0.3 * longest) & (stride < 1e-2)
        is_kept = jnp.all((revised.binds == solution.binds) | verdict.is_weak)
        is_optimum = is_kept & (verdict.is_optimum | is_closing)
        return (
            passes + 1,
            revised,
            verdict._replace(is_optimum=is_optimum),
            jnp.maximum(longest, stride),
        )

    guess = _binding(conditions, x)
    unknown = Verdict(jnp.zeros((), bool), jnp.zeros_like(guess.binds))
    first = jnp.int32(0), guess, unknown, jnp.zeros((), x.dtype)
    return while_loop(lambda carry: carry[0] < _NEWTON_PASSES, improve, first)[1:3]
