"""The local searches of a generation, side by side and in lock step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base._status import Status, code, is_converged
from .._base._trees import each, select, take
from .._constraints import _feasibility, _tolerance
from .._constraints._feasibility import Point
from .._local import _run
from .._local._run import Reply, Request, Run
from .._tolerances import _sameness
from .._tolerances._setting import Setting
from . import _assurance, _confirmation, _log, _regions, _state
from ._archive import Entry
from ._confirmation import Checks
from ._log import Log
from ._plan import DESCENDING, Plan
from ._state import State

_STRAGGLERS = 0.25  # the share of the runs that the others do not wait for
_LEADERS_PATIENCE = 4  # times the steps that any other run gets


class Descent(NamedTuple):
    """The local searches of one generation."""

    runs: Run  # along the first axis
    is_independent: Array  # (runs,): the run began from nothing that was found before
    steps: Array  # that they have taken together
    is_open: Array  # the runs have begun, and are not in the archive yet
    is_going: Array  # they are to take another step
    checks: Checks | None = None  # of each run, if its optimum is to be confirmed

    @property
    def evals(self) -> Array:
        return self.runs.evals.sum(dtype=jnp.int32)


def _starts(plan: Plan, state: State) -> tuple[Point, Array, Array]:
    """The point, the lengths and the independence of each run.

    A best point of the population that no run has begun from takes the place of the last proposal.
    """
    domain, starts = plan.domain, state.starts
    if plan.sampler is None and starts is not None:
        return starts[:3]
    point = state.archive.best.point if plan.is_local else state.population.best
    lengths = _regions.box_lengths(domain, domain.coordinates(point.x))
    lone = jax.tree.map(lambda leaf: leaf[None], (point, lengths, jnp.asarray(plan.is_local)))
    if starts is None:
        return lone
    takes_last = _state.is_unrefined(state) & _feasibility.beats(point, take(starts.point, -1))
    is_last = jnp.arange(plan.num_runs) == plan.num_runs - 1
    return select(is_last & takes_last, lone, starts[:3])


def begin(plan: Plan, state: State, unfinished: Descent | None = None) -> Descent:
    """The runs of a start that is at the stage `DESCENDING`, or those that it left `unfinished`."""
    setting, solver, scales = plan.setting, plan.solver, state.scales.constraints
    assert solver is not None
    points, lengths, is_independent = _starts(plan, state)
    runs = each(lambda at, sizes: _run.init(setting, solver, at, sizes, scales), points, lengths)
    if not plan.is_local:  # whose start has not been evaluated yet
        runs = runs._replace(is_running=points.violation < jnp.inf)
    is_open = state.stage == DESCENDING
    checks = None
    if _confirmation.is_wanted(plan):
        checks = each(lambda sizes: _confirmation.init(plan, sizes), lengths)
    descent = Descent(runs, is_independent, jnp.zeros((), jnp.int32), is_open, is_open, checks)
    if unfinished is not None:
        descent = select(unfinished.is_open & is_open, unfinished, descent)
    return descent._replace(is_going=_is_going(plan, state, descent))


def _is_going(plan: Plan, state: State, descent: Descent) -> Array:
    """Whether many runs are still going, or one that may improve the answer."""
    solver, runs, record = plan.solver, descent.runs, state.archive.best
    assert solver is not None
    running = runs.is_running.sum(dtype=jnp.int32)
    if plan.is_local:
        is_paid = state.nit + descent.steps < plan.limits.last_iteration
        is_reached = _state.meets_target(plan, runs.best)[0]
        return descent.is_open & is_paid & (running > 0) & ~is_reached
    cost = running * (solver.evals_per_step + solver.most_extra_evals)
    is_paid = descent.evals + cost <= _state.evals_left(plan, state)
    patience = solver.most_steps(plan.domain.layout.size)
    are_many = (running > int(_STRAGGLERS * plan.num_runs)) & (descent.steps < patience)
    leader = _feasibility.best_index(runs.best.fun, runs.best.violation)
    best, is_leader_running = take((runs.best, runs.is_running), leader)
    is_promising = _sameness.leads(best, record.point, record.precision) | (
        ~is_converged(record.status) & ~_sameness.leads(record.point, best, record.precision)
    )
    may_improve = is_leader_running & is_promising & (descent.steps < _LEADERS_PATIENCE * patience)
    return descent.is_open & is_paid & (are_many | may_improve)


def ask(plan: Plan, descent: Descent) -> Request:
    """What each run wants evaluated, along the first axis."""
    solver = plan.solver
    assert solver is not None
    requests = each(lambda run: _run.ask(plan.setting, solver, run), descent.runs)
    return requests._replace(is_running=requests.is_running & descent.is_going)


def tell(
    plan: Plan,
    state: State,
    old: Descent,
    log: Log,
    requests: Request,
    replies: Reply,
    evaluate: Callable[[Array], Array] | None = None,
) -> tuple[Descent, Log]:
    """One step of every run that asked for one."""
    solver = plan.solver
    assert solver is not None

    def step(run: Run, checks: Any, request: Request, reply: Reply) -> tuple[Run, Any]:
        asking = run._replace(is_running=request.is_running)
        new = _run.tell(plan.setting, solver, asking, request, reply, evaluate, plan.is_local)
        if checks is None:
            return new, None
        return _confirmation.after_step(plan, run, new, checks, state.scales.highest)

    before = old.runs, old.checks
    runs, checks = select(requests.is_running, each(step, *before, requests, replies), before)
    new = old._replace(runs=runs, checks=checks, steps=old.steps + old.is_going.astype(jnp.int32))
    log = _log.with_local_step(plan, log, state, new, requests, replies.table)
    return new._replace(is_going=_is_going(plan, state, new)), log


def converged_status(setting: Setting) -> Array:
    """The status of a local search that has converged. A user may have turned either test off."""
    by_sigma = code(setting.tolerances.tests_sigma, Status.SIGMA_CONVERGED, Status.STALLED)
    return code(setting.tolerances.ftol > 0, Status.FUN_CONVERGED, by_sigma)


def last_spread(setting: Setting, x: Array) -> Array:
    """What a later call can take as `sigma0`: the precision of a real, and an integer's step."""
    domain = setting.domain
    spread = setting.eps**0.5 * _tolerance.magnitudes(domain, x)
    spread = jnp.where(domain.layout.is_integer & (domain.low < domain.high), 0.5, spread)
    return jnp.pad(spread, (0, len(x) - len(spread)))


def entries(plan: Plan, state: State, descent: Descent) -> tuple[Entry, Array]:
    """Each run as an entry of the archive, and whether it ended by itself."""
    setting, domain, solver = plan.setting, plan.domain, plan.solver
    assert solver is not None

    def entry(run: Run, is_independent: Array, checks: Checks | None) -> tuple[Entry, Array]:
        found, x = _run.optimum(setting, solver, run, state.scales.highest), run.best.x
        if checks is not None:
            found = _confirmation.verdict(plan, checks, found)
        is_free = domain.is_real & domain.is_active(x[:, None])[: len(run.has_slope), 0]
        is_flat, is_sound = (is_free & ~run.has_slope).any(), found.is_converged
        # A variable that never had a slope may be rounded inside the function. A population can
        # tell, and without one it is enough that some variable had. A fit's solver checks itself.
        if solver.derivative != "factor":
            is_flat &= ~run.has_slope.any() | (plan.sampler is not None)
            is_sound &= ~is_flat
        # A straggler that was given up has ended too, but `Local` may go on under wider limits.
        is_over = ~run.is_running | (not plan.is_local)
        obstacle = solver.obstacle(run.solver) if plan.is_local else 0
        return Entry(
            point=run.best,
            status=code(is_sound, converged_status(setting), -obstacle),
            precision=found.precision,
            hits=is_independent.astype(jnp.int32),
            multipliers=found.multipliers,
            sigma=last_spread(setting, x),
            is_flat=is_flat,
            looks=_assurance.looks(
                run.looks, found.value, found.precision, found.is_converged & (plan.sampler is None)
            ),
        ), is_over

    return each(entry, descent.runs, descent.is_independent, descent.checks)
