"""Newton's step on the optimality conditions of a barrier problem, by one linear solve.

A *limit* is a constraint, a lower bound or an upper bound, in that order, written as `value <= 0`
or `value == 0`. Each has a multiplier, and an inequality has a slack with `value + slack == 0`. The
step aims at `slack * multiplier == barrier`: see chapter 19 of Nocedal and Wright's Numerical
Optimization. Nothing here depends on the units of the variables or of the functions.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._kernels import _elimination
from ..._kernels._fusion import stored
from ..._kernels._linalg import diagonal_matrix, matmul, matvec

# These are powers of eps. A constraint adds at most the first to the scaled Hessian, since more
# would drown the curvature in rounding. The second keeps repeated constraints from fighting.
_MOST_ADDED, _LEAST_SOFTNESS = -0.3, 0.9
_NEAR = 0.01  # of its reach; a variable without an effect is held by no limit farther off


class Model(NamedTuple):
    """A quadratic objective under linear limits, for n variables and m constraints."""

    gradient: Array  # (n,)
    hessian: Array  # (n, n): of the Lagrangian
    damping: Array  # (n,): added to its diagonal
    rows: Array  # (m, n): the gradients of the constraints
    stiffness: Array  # (n,): a typical curvature, above zero; infinite for a variable that is held
    give: Array  # (m,): how far each constraint may stay unmet, for a unit more of its multiplier


class Limits(NamedTuple):
    """Each field has an entry for each of the m + 2 n limits."""

    values: Array  # 0 for one that does not exist
    slacks: Array  # 1 for one that has none
    multipliers: Array
    exists: Array
    has_slack: Array

    @property
    def gaps(self) -> Array:
        """By how much each limit misses its slack."""
        return self.values + jnp.where(self.has_slack, self.slacks, 0)


class Step(NamedTuple):
    move: Array  # (n,)
    slacks: Array  # their changes
    multipliers: Array  # their changes
    gain: Array  # Newton's decrement: about twice what the step would change the objective
    softest: Array  # (n,): a direction along the limits that bind; see `_elimination.Solution`
    unit: Array  # (n,): the change of each variable alone that would cost about 1


def across(rows: Array, move: Array) -> Array:
    """Return the change of each limit over a `move` of the variables."""
    return jnp.concatenate([matvec(rows, move), -move, move])


def split(limits: Array, count: int) -> list[Array]:
    """Split the entries of the `count` constraints, the lower bounds and the upper bounds."""
    return jnp.split(limits, [count, (len(limits) + count) // 2])


def _slope(model: Model, multipliers: Array) -> Array:
    """Return the gradient of the Lagrangian."""
    of_rows, below, above = split(multipliers, len(model.rows))
    return model.gradient + matvec(model.rows.T, of_rows) - below + above


def binding(model: Model, limits: Limits) -> Array:
    """Mark the inequalities that bind: without its multiplier, one would move beyond its slack."""
    stiffness = model.stiffness + model.damping / _NEAR**2
    of_rows = jnp.sum(model.rows * (model.rows / stiffness[None]), axis=1)
    yields = jnp.concatenate([of_rows, 1 / stiffness, 1 / stiffness])
    return limits.has_slack & (limits.multipliers * yields > limits.slacks)


def sharpened(limits: Limits, binds: Array, eps: float) -> Limits:
    """Set the limits for a last step, which meets those that `binds` marks and ignores the rest."""
    is_ignored = limits.has_slack & ~binds
    return limits._replace(
        slacks=jnp.where(binds, eps**0.5 * limits.slacks, limits.slacks),
        multipliers=jnp.where(is_ignored, eps**0.5 * limits.multipliers, limits.multipliers),
    )


def relaxed(limits: Limits, room: Array) -> Limits:
    """Set the limits for a step that leaves each inequality a gap of up to its `room`.

    Limits may leave no point strictly inside, as `x <= 0` does beside a lower bound of 0. If their
    gaps closed faster than the barrier fell, their multipliers would grow without end: see Haeser,
    Hinder and Ye (2021).
    """
    room = jnp.pad(room, (0, len(limits.values) - len(room)))
    left = jnp.where(limits.has_slack, jnp.minimum(limits.gaps, room), 0)
    return limits._replace(values=limits.values - left)


def step(model: Model, limits: Limits, barrier: Array) -> Step:
    """Compute Newton's step for this `barrier`."""
    count, has_slack, multipliers = len(model.rows), limits.has_slack, limits.multipliers
    # A slack makes its limit a spring, which pulls so hard where the variables are now.
    firmness = jnp.where(has_slack, multipliers / limits.slacks, 0)
    pulls = jnp.where(has_slack, firmness * limits.values + barrier / limits.slacks, 0)
    slope = _slope(model, multipliers + jnp.pad(pulls[count:], (count, 0)))
    _, below, above = split(firmness, count)
    unit = 1 / jnp.sqrt(model.stiffness + below + above)
    matrix = model.hessian + diagonal_matrix(model.damping + below + above)
    matrix = unit[:, None] * matrix * unit[None]
    matrix += diagonal_matrix((unit == 0).astype(unit.dtype))

    divisors = jnp.where(has_slack, multipliers, jnp.inf)
    compliance, centred = limits.slacks / divisors, barrier / divisors
    scaled, of_rows = _solved(
        matrix,
        -unit * slope,
        model.rows * unit[None],
        jnp.where(limits.exists, compliance, jnp.inf)[:count] + model.give,
        (limits.values + centred)[:count],
    )
    move = stored(unit * scaled.unknowns)
    changes = across(model.rows, move)
    duals = jnp.where(jnp.isnan(of_rows), (pulls + firmness * changes)[:count], of_rows)
    duals = stored(jnp.concatenate([duals, (pulls + firmness * changes)[count:]]))
    of_slacks = (centred - limits.slacks - compliance * duals)[:count]
    slacks = jnp.where(has_slack, jnp.concatenate([of_slacks, -changes[count:]]), 0)
    after = multipliers + duals
    gain = abs(jnp.sum(move * _slope(model, after)))
    gain += jnp.sum(firmness * slacks * slacks + abs(after * limits.gaps))
    return Step(move, slacks, duals, stored(gain), unit * scaled.softest, unit)


def _solved(
    matrix: Array, known: Array, rows: Array, compliance: Array, misses: Array
) -> tuple[_elimination.Solution, Array]:
    """Solve `matrix @ d + rows.T @ y == known` and `rows @ d + misses == compliance * y`.

    A share of each row is added to `matrix`, which makes that definite at a minimum and so spares
    pivoting. `y` is NaN for a row that has no say: one of zeros, or of infinite compliance.
    """
    size, info = len(known), jnp.finfo(known.dtype)
    if not len(rows):
        return _elimination.solve(matrix, known, size), misses
    eps, most = float(info.eps), float(info.eps) ** _MOST_ADDED
    norms = stored(jnp.maximum(abs(rows).max(axis=1), float(info.tiny)))
    softness = most * (compliance / norms / norms + eps**_LEAST_SOFTNESS)
    has_say = (norms > float(info.tiny)) & (softness < jnp.inf)
    shares = jnp.where(has_say, 1 / (1 + softness), 0)
    rows, misses = rows / norms[:, None], jnp.where(has_say, most * shares * misses / norms, 0)
    shared, rest = (most * shares)[:, None] * rows, jnp.where(has_say, shares * softness, 1)
    whole = jnp.block(
        [[matrix + matmul(rows.T, shared), shared.T], [shared, -diagonal_matrix(most * rest)]]
    )
    known = jnp.concatenate([known - matvec(rows.T, misses), -misses])
    unknowns, softest = _elimination.solve(whole, known, size)
    duals = misses + matvec(shared, unknowns[:size]) + most * shares * unknowns[size:]
    solution = _elimination.Solution(unknowns[:size], softest[:size])
    return solution, jnp.where(has_say, duals / norms, jnp.nan)
