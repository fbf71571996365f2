"""`Local` in rounds of a few steps, as pure functions of one problem, for a batch in slots."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._trees import select
from .._constraints._feasibility import Point, unevaluated
from .._kernels._loops import repeat
from .._local import _run
from .._local._run import Reply, Request, Run
from . import _regions, _state
from ._plan import Plan

_STEPS = 4  # in a round; more would leave ended runs idle for longer


class Ended(NamedTuple):
    """What is kept of a run."""

    point: Point
    is_converged: Array
    obstacle: Array  # if it has not
    precision: Array  # of the value
    multipliers: Array  # (m,)
    allowed: Array  # (m,): the violations that count as feasible
    steps: Array


def begin(plan: Plan) -> Run:
    """The run before its first step."""
    assert plan.solver is not None
    domain, count = plan.domain, plan.setting.num_constraints
    lengths = _regions.box_lengths(domain, domain.coordinates(domain.first))
    start, scales = unevaluated(domain.first, count), jnp.zeros(count, domain.dtype)
    run = _run.init(plan.setting, plan.solver, start, lengths, scales)
    return run._replace(is_running=plan.is_searchable)


def descent_round(reply: Callable[[Request], Reply], plan: Plan, run: Run) -> tuple[Run, Array]:
    """The run after a round, and whether it has ended. `reply` evaluates the user's functions."""
    setting, solver = plan.setting, plan.solver
    assert solver is not None

    def step(old: Run) -> Run:
        request = _run.ask(setting, solver, old)
        new = _run.tell(setting, solver, old, request, reply(request))
        is_over = (new.evals >= plan.limits.last_iteration) | _state.meets_target(plan, new.best)
        return select(old.is_running, new._replace(is_running=new.is_running & ~is_over), old)

    run = repeat(step, _STEPS, run)
    return run, ~run.is_running


def ended(plan: Plan, run: Run) -> Ended:
    """The answer of a run that has ended."""
    assert plan.solver is not None
    found = _run.optimum(plan.setting, plan.solver, run, jnp.full_like(run.best.fun, -jnp.inf))
    # Where no variable ever had a slope, they may all be rounded inside the function.
    is_converged = found.is_converged & (run.has_slope.any() | ~plan.domain.is_real.any())
    obstacle = plan.solver.obstacle(run.solver)
    return Ended(
        run.best, is_converged, obstacle, found.precision, found.multipliers, run.allowed, run.evals
    )
