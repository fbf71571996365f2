"""Confirms that a run has converged to a local optimum, where the result is to call it one.

A solver also comes to rest at a saddle point, and it moves no integer. So a run that has converged
converges once more from a point close by. For a list of optima it first tries the next value of
each integer, up and down. If any of that finds a lower value, the run descends from there and the
checks begin again.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base._trees import select
from .._local import _probe, _run
from .._local._bfgs import FIRST_STEP
from .._local._protocol import Optimum
from .._local._run import Run
from ._plan import Plan

_NOT_CONVERGED = -1
_CLOSE = 1 / 8  # of the way to a probe, which far from zero can reach beyond the basin


class Checks(NamedTuple):
    """How far the checks of one run have got."""

    passed: Array  # the neighbours come first; `_NOT_CONVERGED` while the run descends
    first: Array  # the neighbour that they begin with: the last that was better
    optimum: Optimum  # the one that is being checked
    lengths: Array  # (n,): a typical size for each search coordinate


def is_wanted(plan: Plan) -> bool:
    """Whether runs are confirmed: for a list of optima, and for `Local` if its solver needs it.

    A fit by `Local` is not, since its errors are flagged at a saddle.
    """
    assert plan.solver is not None
    is_sure = plan.solver.leaves_saddles or plan.solver.takes_residuals
    return plan.num_optima > 0 or (plan.is_local and not is_sure)


def init(plan: Plan, lengths: Array) -> Checks:
    none, zero = jnp.zeros((), jnp.int32), jnp.zeros((), lengths.dtype)
    zeros = jnp.zeros(plan.setting.num_constraints, zero.dtype)
    blank = Optimum(none > 0, zero, zero, zeros, plan.domain.first, zeros)
    return Checks(none + _NOT_CONVERGED, none, blank, lengths)


def _num_neighbours(plan: Plan) -> int:
    return 2 * int(plan.domain.layout.is_integer.sum()) if plan.num_optima else 0


def _is_confirmed(plan: Plan, checks: Checks) -> Array:
    return checks.passed > _num_neighbours(plan)


def verdict(plan: Plan, checks: Checks, found: Optimum) -> Optimum:
    """The optimum that has passed its checks, or else what the solver `found`, as not converged."""
    unconfirmed = found._replace(is_converged=jnp.zeros((), bool))
    return select(_is_confirmed(plan, checks), checks.optimum, unconfirmed)


def after_step(
    plan: Plan, old: Run, new: Run, checks: Checks, highest: Array
) -> tuple[Run, Checks]:
    """The run and its checks, after the step from `old` to `new`. `highest` is as in `Scales`."""
    setting, solver, count = plan.setting, plan.solver, _num_neighbours(plan)
    assert solver is not None
    threshold = checks.optimum.value - 2 * checks.optimum.precision
    is_lower = (new.best.violation == 0) & (new.best.fun < threshold)
    was_at_neighbour = (checks.passed >= 0) & (checks.passed < count)
    first = checks.first + jnp.where(was_at_neighbour & is_lower, checks.passed, 0)
    passed = jnp.where(is_lower, _NOT_CONVERGED, checks.passed)

    found, is_rejected = _run.optimum(setting, solver, new, highest), was_at_neighbour & ~is_lower
    # So close to an optimum, rounding may keep a solver from converging again. A list gets other
    # runs there, but the one run of `Local` need only have found nothing lower.
    is_excused = (passed == count) & (plan.num_optima == 0)
    is_passed = is_rejected | ((found.is_converged | is_excused) & ~new.is_running)
    is_new = is_passed & (passed == _NOT_CONVERGED)
    optimum = select(is_new, found, checks.optimum)
    checks = Checks(passed + is_passed.astype(jnp.int32), first, optimum, checks.lengths)

    run = select(is_rejected, old._replace(evals=new.evals), new)
    start = run.best._replace(x=_next_point(plan, run.best.x, checks))
    # A run from close by would leave a narrow basin with its first step, if that went by the box.
    near = jnp.minimum(checks.lengths, abs(_way(plan, run.best.x, checks)) / FIRST_STEP)
    lengths = jnp.where((checks.passed < count) | (near == 0), checks.lengths, near)
    fresh = _run.init(setting, solver, start, lengths, run.scales)
    limits = run.limits and fresh.limits and run.limits._replace(last_step=fresh.limits.last_step)
    again = run._replace(solver=fresh.solver, limits=limits, is_running=fresh.is_running)
    return select(is_passed & ~_is_confirmed(plan, checks), again, run), checks


def _way(plan: Plan, x: Array, checks: Checks) -> Array:
    """From `x` to a point close by, in search coordinates."""
    least = _probe.NEAR_ZERO * checks.lengths
    return _CLOSE * _probe.offset(plan.setting, plan.domain.coordinates(x), checks.lengths, least)


def _next_point(plan: Plan, x: Array, checks: Checks) -> Array:
    """A neighbour of `x` in one integer or, after the last of them, a point close by."""
    setting, domain, count = plan.setting, plan.domain, _num_neighbours(plan)
    size = domain.layout.size
    nearby = _probe.point_at(setting, domain.coordinates(x) + _way(plan, x, checks), x)
    if not count:
        return nearby
    turn, is_integer = (checks.first + checks.passed) % count, domain.layout.is_integer
    is_moved = is_integer & (np.cumsum(is_integer, dtype=np.int32) - 1 == turn // 2)
    moved = jnp.clip(x[:size] + jnp.where(turn % 2 == 0, 1, -1), domain.low, domain.high)
    neighbour = jnp.concatenate([jnp.where(is_moved, moved, x[:size]), x[size:]])
    return jnp.where(checks.passed < count, neighbour, nearby)
