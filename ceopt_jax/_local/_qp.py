"""A convex quadratic program with two-sided rows and bounds, from a guess of its multipliers.

It minimises the program's augmented Lagrangian, with very stiff penalties, by Newton's method on
the pieces of that function. So dependent or inconsistent rows need no special care, and a good
guess ends it in one solve. Nothing depends on the units of the variables or of the rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base._trees import select, while_loop
from .._kernels._linalg import diagonal, diagonal_matrix, matmul, matvec, solve_quasidefinite
from .._kernels._loops import sometimes
from .._kernels._platform import on_cpu

_BOLD_STEPS = 6  # taken whole, since they change many rows at once; a line search cannot cycle
_FAR = 1e12


class Quadratic(NamedTuple):
    """Minimise `gradient @ d + d @ hessian @ d / 2` with `lower <= [rows @ d, d] <= upper`."""

    hessian: Array
    gradient: Array
    rows: Array
    lower: Array
    upper: Array


class _Iterate(NamedTuple):
    step: Array
    above: Array  # what the multiplier of each upper limit would be: it binds where positive
    below: Array  # and of each lower limit, which binds where negative
    sides: Array  # 1 and -1 for the limits that the next solve holds
    solves: Array
    is_done: Array


def minimize(
    program: Quadratic, guess: Array, is_wanted: Array | bool = True
) -> tuple[Array, Array]:
    """The step and the multipliers, which are positive at upper limits and negative at lower.

    A batch waits for its slowest member, so one whose answer is not wanted asks for no solves.
    """
    dtype, (count, size) = program.gradient.dtype, program.rows.shape
    tiny = jnp.finfo(dtype).tiny ** 0.5
    softness = float(jnp.finfo(dtype).eps) ** 0.65
    # Units in which the Hessian has a diagonal of ones, and each row a length of one.
    unit = 1 / jnp.sqrt(jnp.maximum(diagonal(program.hessian), tiny))
    hessian, gradient = unit[:, None] * program.hessian * unit[None], unit * program.gradient
    rows = program.rows * unit[None]
    largest = jnp.maximum(abs(rows).max(axis=1, initial=0), tiny)
    lengths = largest * jnp.sqrt(jnp.sum((rows / largest[:, None]) ** 2, axis=1))
    has_slope = jnp.concatenate([lengths > tiny, jnp.ones(size, bool)])
    divisor = jnp.where(has_slope, jnp.concatenate([lengths, unit]), 1)
    rows /= divisor[:count, None]
    lower = jnp.where(has_slope, jnp.clip(program.lower / divisor, -_FAR, _FAR), -_FAR)
    upper = jnp.where(has_slope, jnp.clip(program.upper / divisor, -_FAR, _FAR), _FAR)
    guess = jnp.where(has_slope, guess * divisor, 0)

    def across(step: Array) -> Array:
        return jnp.concatenate([matvec(rows, step), step])

    @jax.jit  # so that it is traced once
    def newton(sides: Array) -> tuple[Array, Array, Array]:
        binds = sides != 0
        target = jnp.where(binds, jnp.where(sides > 0, upper, lower) - softness * guess, 0)
        held = jnp.where(binds[:count, None], rows, 0)
        stiffness = binds[count:].astype(dtype) / softness
        give = jnp.where(binds[:count], softness, 1).astype(dtype)
        # Adding the rows that bind to the Hessian changes nothing, but spares the solve pivoting.
        coupling, kept = (1 - give)[:, None] * held, target[:count]
        firm = (
            hessian + diagonal_matrix(stiffness) + matmul(held.T, held)
            if count
            else hessian + diagonal_matrix(stiffness)
        )
        matrix = jnp.block([[firm, coupling.T], [held, -diagonal_matrix(give)]])
        known = jnp.concatenate(
            [stiffness * target[count:] - gradient + matvec(held.T, kept), kept]
        )
        step, multipliers = jnp.split(solve_quasidefinite(matrix, known), [size])
        # A bound's multiplier is the slope that it holds back, which rounds less than its gap.
        slope = gradient + matvec(hessian, step) + matvec(held.T, multipliers)
        multipliers = jnp.concatenate([multipliers, -slope])
        value, width = across(step), (upper - lower) / softness
        above = jnp.where(sides < 0, multipliers - width, guess + (value - upper) / softness)
        below = jnp.where(sides > 0, multipliers + width, guess + (value - lower) / softness)
        return (
            step,
            jnp.where(sides > 0, multipliers, above),
            jnp.where(sides < 0, multipliers, below),
        )

    def sides_of(above: Array, below: Array) -> Array:
        binding = jnp.where(below < 0, -1, 0)
        return jnp.where((above > 0) | (lower == upper), 1, binding).astype(jnp.int32)

    def line_minimum(old: _Iterate, step: Array, above: Array, below: Array) -> Array:
        """The share of the way to `step` where the slope, which is piecewise linear, vanishes."""
        move, starts = step - old.step, jnp.concatenate([old.above, old.below])
        changes = jnp.concatenate([above, below]) - starts
        kinks = jnp.clip(-starts / jnp.where(changes == 0, 1, changes), 0, 1)
        shares = jnp.concatenate([kinks, jnp.array([0, 1], dtype)])
        pulls = _multipliers(*jnp.split(starts[None] + shares[:, None] * changes[None], 2, axis=1))
        bent = matvec(hessian, move)
        derivatives = jnp.sum(gradient * move + old.step * bent) + shares * jnp.sum(move * bent)
        derivatives += matvec(pulls, across(move))
        left = jnp.argmax(jnp.where(derivatives <= 0, shares, -1))
        right = jnp.argmin(jnp.where((derivatives > 0) & (shares > shares[left]), shares, 2))
        rise = derivatives[right] - derivatives[left]
        between = -derivatives[left] / jnp.where(rise > 0, rise, 1) * (shares[right] - shares[left])
        return jnp.where(derivatives[-1] <= 0, 1, jnp.clip(shares[left] + between, 0, 1))

    def moved(old: _Iterate, step: Array, above: Array, below: Array) -> _Iterate:
        sides = sides_of(above, below)
        is_done = jnp.all(sides == old.sides) | (old.solves >= 20 + size + min(count, size))
        return _Iterate(step, above, below, sides, old.solves + 1, is_done)

    def improve(old: _Iterate) -> _Iterate:
        new = newton(old.sides)
        is_solved = jnp.all(sides_of(*new[1:]) == old.sides)
        is_whole = is_solved | (old.solves < _BOLD_STEPS)
        share = sometimes(~is_whole, lambda _: line_minimum(old, *new), jnp.ones((), dtype))
        reached = (
            jnp.where(is_whole, end, start + share * (end - start))
            for start, end in zip(old[:3], new, strict=True)
        )
        return moved(old, *reached)

    def solved_once(old: _Iterate) -> _Iterate:
        """Most programs need no more, so an accelerator skips the loop and its line search."""
        return select(old.is_done, old, moved(old, *newton(old.sides)))

    above, below = guess - upper / softness, guess - lower / softness
    expected = jnp.where(abs(jnp.where(guess > 0, upper, lower)) < _FAR, jnp.sign(guess), 0)
    sides = jnp.where(
        (expected == 0) | (lower == upper), sides_of(above, below), expected.astype(jnp.int32)
    )
    first = _Iterate(
        jnp.zeros_like(gradient), above, below, sides, jnp.int32(0), jnp.logical_not(is_wanted)
    )
    first = on_cpu(lambda state: state, solved_once, first)
    last = while_loop(lambda current: ~current.is_done, improve, first)
    return unit * last.step, _multipliers(last.above, last.below) / divisor


def _multipliers(above: Array, below: Array) -> Array:
    return jnp.maximum(above, 0) + jnp.minimum(below, 0)
