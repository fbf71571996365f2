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
from .._local._protocol import Optimum, Solver
from .._local._run import Run
from .._space._domain import Domain
from .._tolerances._setting import Setting

_NOT_CONVERGED = -1
_CLOSE = 1 / 8  # of the way to a probe, which far from zero can reach beyond the basin


class Checks(NamedTuple):
    """How far the checks of one run have got."""

    passed: Array  # the neighbours come first; `_NOT_CONVERGED` while the run descends
    first: Array  # the neighbour that they begin with: the last that was better
    optimum: Optimum  # the one that is being checked
    lengths: Array  # (n,): a typical size for each search coordinate


def is_wanted(solver: Solver, is_alone: bool, lists_optima: bool) -> bool:
    """Say whether runs are confirmed: for a list of optima, and for a lone run that needs it.

    A lone fit does not, since its errors are flagged at a saddle.
    """
    is_sure = solver.leaves_saddles or solver.takes_residuals
    return lists_optima or (is_alone and not is_sure)


def init(setting: Setting, lengths: Array) -> Checks:
    none, zero = jnp.zeros((), jnp.int32), jnp.zeros((), lengths.dtype)
    zeros = jnp.zeros(setting.num_constraints, zero.dtype)
    blank = Optimum(none > 0, zero, zero, zeros, setting.domain.first, zeros)
    return Checks(none + _NOT_CONVERGED, none, blank, lengths)


def _num_neighbours(domain: Domain, lists_optima: bool) -> int:
    return 2 * int(domain.layout.is_integer.sum()) if lists_optima else 0


def verdict(domain: Domain, lists_optima: bool, checks: Checks, found: Optimum) -> Optimum:
    """Return the optimum if it has passed its checks, and else what was `found`, unconverged."""
    unconfirmed = found._replace(is_converged=jnp.zeros((), bool))
    return select(
        checks.passed > _num_neighbours(domain, lists_optima), checks.optimum, unconfirmed
    )


def after_step(
    setting: Setting,
    solver: Solver,
    lists_optima: bool,
    old: Run,
    new: Run,
    checks: Checks,
    highest: Array,
) -> tuple[Run, Checks]:
    """Advance a run's checks after its step from `old` to `new`. `highest` is as in `Scales`."""
    count = _num_neighbours(setting.domain, lists_optima)
    threshold = checks.optimum.value - 2 * checks.optimum.precision
    is_lower = (new.best.violation == 0) & (new.best.fun < threshold)
    was_at_neighbour = (checks.passed >= 0) & (checks.passed < count)
    first = checks.first + jnp.where(was_at_neighbour & is_lower, checks.passed, 0)
    passed = jnp.where(is_lower, _NOT_CONVERGED, checks.passed)

    found, is_rejected = _run.optimum(setting, solver, new, highest), was_at_neighbour & ~is_lower
    # So close to an optimum, rounding may keep a solver from converging again. A list gets other
    # runs there, but the one run of `Local` need only have found nothing lower.
    is_excused = (passed == count) & (not lists_optima)
    is_passed = is_rejected | ((found.is_converged | is_excused) & ~new.is_running)
    is_new = is_passed & (passed == _NOT_CONVERGED)
    optimum = select(is_new, found, checks.optimum)
    checks = Checks(passed + is_passed.astype(jnp.int32), first, optimum, checks.lengths)

    run = select(is_rejected, old._replace(evals=new.evals), new)
    start = run.best._replace(x=_next_point(setting, run.best.x, checks, count))
    # A run from close by would leave a narrow basin with its first step, if that went by the box.
    near = jnp.minimum(checks.lengths, abs(_way(setting, run.best.x, checks)) / FIRST_STEP)
    lengths = jnp.where((checks.passed < count) | (near == 0), checks.lengths, near)
    fresh = _run.init(setting, solver, start, lengths, run.scales)
    limits = run.limits and fresh.limits and run.limits._replace(last_step=fresh.limits.last_step)
    again = run._replace(solver=fresh.solver, limits=limits, is_running=fresh.is_running)
    is_confirmed = checks.passed > count
    return select(is_passed & ~is_confirmed, again, run), checks


def _way(setting: Setting, x: Array, checks: Checks) -> Array:
    """Return the way from `x` to a point close by, in search coordinates."""
    least = _probe.NEAR_ZERO * checks.lengths
    return _CLOSE * _probe.offset(setting, setting.domain.coordinates(x), checks.lengths, least)


def _next_point(setting: Setting, x: Array, checks: Checks, count: int) -> Array:
    """Return a neighbour of `x` in one integer or, after the last of them, a point close by."""
    domain, size = setting.domain, setting.domain.layout.size
    nearby = _probe.point_at(setting, domain.coordinates(x) + _way(setting, x, checks), x)
    if not count:
        return nearby
    turn, is_integer = (checks.first + checks.passed) % count, domain.layout.is_integer
    is_moved = is_integer & (np.cumsum(is_integer, dtype=np.int32) - 1 == turn // 2)
    moved = jnp.clip(x[:size] + jnp.where(turn % 2 == 0, 1, -1), domain.low, domain.high)
    neighbour = jnp.concatenate([jnp.where(is_moved, moved, x[:size]), x[size:]])
    return jnp.where(checks.passed < count, neighbour, nearby)
