"""The local searches of a start, side by side: how they begin, take a step, and end."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base._status import Status, code
from .._base._trees import each, present, select
from .._constraints import _feasibility, _tolerance
from .._constraints._feasibility import Point, unevaluated
from .._kernels._fusion import stored
from .._kernels._selection import argmin
from .._local import _run
from .._local._protocol import Solver, usual_steps
from .._local._run import Reply, Request, Run
from .._tolerances import _sameness
from .._tolerances._setting import Setting
from . import _assurance, _confirmation, _log, _regions, _state
from ._archive import Entry
from ._confirmation import Checks
from ._log import Record
from ._plan import Plan
from ._state import Places, State


def _parts(plan: Plan, state: State) -> tuple[Solver, Places, Run]:
    places = present(state.places)
    return present(plan.solver), places, present(places.runs)


def _begun(plan: Plan, start: Point, lengths: Array, scales: Array) -> tuple[Run, Checks | None]:
    assert plan.solver is not None
    run = _run.init(plan.setting, plan.solver, start, lengths, scales)
    # The start of `Local` has not been evaluated yet.
    run = run._replace(is_running=(start.violation < jnp.inf) | plan.is_local)
    is_checked = _confirmation.is_wanted(plan.solver, plan.is_local, plan.lists_optima)
    return run, _confirmation.init(plan.setting, lengths) if is_checked else None


def free_places(plan: Plan) -> Places:
    """Return the places of a start before any run has had one."""
    start, lengths = unevaluated(plan.domain.first, plan.setting.num_constraints), plan.domain.scale
    no, runs = jnp.zeros((), bool), (None, None)
    if plan.solver is not None:
        shapes = jax.eval_shape(_begun, plan, start, lengths, start.constraints)
        runs = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    place = Places(start, lengths, no, no, no, jnp.zeros((), jnp.int32), *runs)
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, (plan.num_runs,)), place)


def _wants_lone_run(plan: Plan, state: State) -> Array:
    """Say whether a run is to begin at a point that is no proposal, and there is a place for it."""
    places = _parts(plan, state)[1]
    has_place = (places.is_waiting | ~places.is_taken).any()
    if plan.sampler is not None:
        return has_place & _state.wants_refining(plan, state)
    return has_place & ~_state.is_over(plan, state) & (not plan.has_proposals)


def wants_refill(plan: Plan, state: State) -> Array:
    return _parts(plan, state)[1].is_waiting.any() | _wants_lone_run(plan, state)


def refilled(plan: Plan, state: State) -> State:
    """Begin a run in every place that has a new start.

    The best point of the population takes a place from a proposal, if no run has reached its value.
    `Local` begins at its guess, or goes on from its best point if its limits have been widened.
    """
    places, domain, record = _parts(plan, state)[1], plan.domain, state.record
    assert record is not None
    if plan.sampler is not None or plan.is_local:
        point = record if state.population is None else state.population.best
        last = plan.num_runs - 1 - argmin((places.is_taken & ~places.is_waiting)[::-1])
        is_last = lax.iota(jnp.int32, plan.num_runs) == last
        is_lone = stored(is_last & _wants_lone_run(plan, state))
        lengths = _regions.box_lengths(domain, domain.coordinates(point.x))
        yes = jnp.ones((), bool)
        lone = jax.tree.map(
            lambda leaf: leaf[None], (point, lengths, yes & plan.is_local, yes, yes)
        )
        places = places.with_starts(is_lone, lone)
        record = select(is_lone.any(), point, record)
    scales, is_new = state.scales.constraints, places.is_waiting
    begun = each(
        lambda start, sizes: _begun(plan, start, sizes, scales), places.start, places.lengths
    )
    runs, checks = select(is_new, begun, (places.runs, places.checks))
    steps = jnp.where(is_new, 0, places.steps)
    places = places._replace(is_waiting=is_new & False, steps=steps, runs=runs, checks=checks)
    return state._replace(places=places, record=record)


def _are_able(plan: Plan, state: State) -> Array:
    """Mark the places whose run could go on, and that the limits let go on."""
    solver, places, runs = _parts(plan, state)
    is_running = places.is_taken & ~places.is_waiting & runs.is_running
    if plan.is_local:
        is_paid = state.nit < plan.limits.last_iteration
        return is_running & is_paid & ~_state.meets_target(plan, runs.best)
    return is_running & (_state.evals_left(plan, state) >= solver.most_evals_per_step)


def wants_step(plan: Plan, state: State) -> Array:
    return _are_able(plan, state).any()


def ask(plan: Plan, state: State) -> Request:
    """Ask each run for its next points, along the first axis. The best gets a budget's end."""
    (solver, _, runs), are_going = _parts(plan, state), _are_able(plan, state)
    if plan.num_runs > 1:
        reserve = jnp.where(plan.limits.has_budget, plan.limits.reserve, 0)
        cost = are_going.sum(dtype=jnp.int32) * solver.most_evals_per_step
        best = _feasibility.best_among(runs.best, are_going)
        is_best = lax.iota(jnp.int32, plan.num_runs) == best
        are_going &= is_best | (cost <= _state.evals_left(plan, state) - reserve)
    requests = each(lambda run: _run.ask(plan.setting, solver, run), runs)
    return requests._replace(is_running=are_going)


def tell(plan: Plan, old: State, requests: Request, replies: Reply) -> tuple[State, Record]:
    """Take one step with every run that asked for one."""
    solver, places, before = _parts(plan, old)

    def step(
        run: Run, checks: Checks | None, request: Request, reply: Reply
    ) -> tuple[Run, Checks | None]:
        new = _run.tell(plan.setting, solver, run, request, reply, plan.is_local)
        if checks is None:
            return new, None
        return _confirmation.after_step(
            plan.setting, solver, plan.lists_optima, run, new, checks, old.scales.highest
        )

    stepped = each(step, before, places.checks, requests, replies)
    runs, checks = select(requests.is_running, stepped, (before, places.checks))
    steps = places.steps + requests.is_running.astype(jnp.int32)
    state = old._replace(places=places._replace(steps=steps, runs=runs, checks=checks))
    if plan.is_local:  # whose steps are its iterations
        state = state._replace(nit=old.nit + 1)
    else:
        evals = jnp.sum(runs.evals - before.evals, dtype=jnp.int32)
        state = state._replace(local_evals=old.local_evals + evals)
    return state, _log.of_local_step(plan, old, state, requests, replies.table)


def have_ended(plan: Plan, state: State) -> Array:
    """Mark the places whose run has ended, by itself or by a limit.

    A run that is ahead of the archive will change the answer, so it gets more steps than others.
    Quick runs end first, so once the stopping rule is met, every independent run is heard out.
    """
    solver, places, runs = _parts(plan, state)
    is_over = ~_are_able(plan, state)
    if not plan.is_local:
        size, best = plan.domain.layout.size, state.archive.best
        is_ahead = _sameness.leads(runs.best, best.point, best.precision)
        is_idle = places.steps >= solver.most_steps(size)
        is_idle |= state.is_known & (~places.is_independent | (places.steps >= usual_steps(size)))
        is_idle |= _state.meets_target(plan, _state.incumbent(state))
        is_over |= (is_idle & ~is_ahead) | (places.steps >= solver.most_steps_alone(size))
    if plan.sampler is not None:  # whose better point needs a place before the budget ends
        is_over |= _state.is_late(plan, state) & _state.wants_refining(plan, state)
    return places.is_taken & ~places.is_waiting & is_over


def converged_status(setting: Setting) -> Array:
    """Return the status of a local search that has converged.

    A user may have turned either test off.
    """
    by_sigma = code(setting.tolerances.tests_sigma, Status.SIGMA_CONVERGED, Status.STALLED)
    return code(setting.tolerances.ftol > 0, Status.FUN_CONVERGED, by_sigma)


def last_spread(setting: Setting, x: Array) -> Array:
    """Return a `sigma0` for a later call: the precision of a real, and an integer's step."""
    domain = setting.domain
    spread = setting.eps**0.5 * _tolerance.magnitudes(domain, x)
    spread = jnp.where(domain.layout.is_integer & (domain.low < domain.high), 0.5, spread)
    return jnp.pad(spread, (0, len(x) - len(spread)))


def entries(plan: Plan, state: State) -> Entry:
    """Return the run of each place as an entry of the archive."""
    (solver, places, runs), setting, domain = _parts(plan, state), plan.setting, plan.domain

    def entry(run: Run, is_independent: Array, checks: Checks | None) -> Entry:
        found, x = _run.optimum(setting, solver, run, state.scales.highest), run.best.x
        if checks is not None:
            found = _confirmation.verdict(domain, plan.lists_optima, checks, found)
        is_free = domain.is_real & domain.is_active(x[:, None])[: len(run.has_slope), 0]
        is_flat, is_sound = (is_free & ~run.has_slope).any(), found.is_converged
        # A variable that never had a slope may be rounded inside the function. A population can
        # tell, and without one it is enough that some variable had. A fit's solver checks itself.
        if not solver.takes_residuals:
            is_flat &= ~run.has_slope.any() | (plan.sampler is not None)
            is_sound &= ~is_flat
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
        )

    return each(entry, runs, places.is_independent, places.checks)
