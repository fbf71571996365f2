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
from .._local._run import Run
from ._plan import Plan

_NOT_CONVERGED = -1


class Checks(NamedTuple):
    """How far the checks of one run have got."""

    passed: Array  # the neighbours come first; `_NOT_CONVERGED` while the run descends
    first: Array  # the neighbour that they begin with: the last that was better
    threshold: Array  # a value below this is clearly lower than the one being checked
    lengths: Array  # (n,): a typical size for each search coordinate


def is_wanted(plan: Plan) -> bool:
    """Whether runs are confirmed: for a list of optima, and for `Local`.

    A fit is not, since its errors are flagged at a saddle.
    """
    assert plan.solver is not None
    return plan.num_optima > 0 or (plan.is_local and plan.solver.derivative != "factor")


def init(lengths: Array) -> Checks:
    none = jnp.zeros((), jnp.int32)
    return Checks(none + _NOT_CONVERGED, none, jnp.zeros((), lengths.dtype), lengths)


def _num_neighbours(plan: Plan) -> int:
    return 2 * int(plan.domain.layout.is_integer.sum()) if plan.num_optima else 0


def is_confirmed(plan: Plan, checks: Checks) -> Array:
    return checks.passed > _num_neighbours(plan)


def after_step(
    plan: Plan, old: Run, new: Run, checks: Checks, highest: Array
) -> tuple[Run, Checks]:
    """The run and its checks, after the step from `old` to `new`. `highest` is as in `Scales`."""
    setting, solver, count = plan.setting, plan.solver, _num_neighbours(plan)
    assert solver is not None
    is_lower = (new.best.violation == 0) & (new.best.fun < checks.threshold)
    was_at_neighbour = (checks.passed >= 0) & (checks.passed < count)
    first = checks.first + jnp.where(was_at_neighbour & is_lower, checks.passed, 0)
    passed = jnp.where(is_lower, _NOT_CONVERGED, checks.passed)

    found, is_rejected = _run.optimum(setting, solver, new, highest), was_at_neighbour & ~is_lower
    is_passed = is_rejected | (found.is_converged & ~new.is_running)
    is_new = is_passed & (passed == _NOT_CONVERGED)
    threshold = jnp.where(is_new, found.value - 2 * found.precision, checks.threshold)
    checks = Checks(passed + is_passed.astype(jnp.int32), first, threshold, checks.lengths)

    run = select(is_rejected, old._replace(evals=new.evals), new)
    start = run.best._replace(x=_next_point(plan, run.best.x, checks))
    fresh = _run.init(setting, solver, start, checks.lengths, run.scales)
    again = run._replace(
        solver=fresh.solver, last_step=fresh.last_step, is_running=fresh.is_running
    )
    return select(is_passed & ~is_confirmed(plan, checks), again, run), checks


def _next_point(plan: Plan, x: Array, checks: Checks) -> Array:
    """A neighbour of `x` in one integer or, after the last of them, a point close by."""
    setting, domain, count = plan.setting, plan.domain, _num_neighbours(plan)
    position, size = domain.coordinates(x), domain.layout.size
    nearby = _probe.point_at(
        setting, position + _probe.offset(setting, position, checks.lengths), x
    )
    if not count:
        return nearby
    turn, is_integer = (checks.first + checks.passed) % count, domain.layout.is_integer
    is_moved = is_integer & (np.cumsum(is_integer, dtype=np.int32) - 1 == turn // 2)
    moved = jnp.clip(x[:size] + jnp.where(turn % 2 == 0, 1, -1), domain.low, domain.high)
    neighbour = jnp.concatenate([jnp.where(is_moved, moved, x[:size]), x[size:]])
    return jnp.where(checks.passed < count, neighbour, nearby)
