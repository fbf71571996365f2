"""One run of a local solver: it asks for points, judges them, and keeps the best.

All that the solvers have in common is here, so each of them only chooses steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from .._base._trees import select
from .._constraints import _feasibility, _tolerance
from .._constraints._feasibility import Point
from .._constraints._lagrangian import Weights, local_terms
from .._fits._noise import PATTERN
from .._kernels._linalg import matvec
from .._objective import _differences
from .._tolerances import _sameness
from .._tolerances._setting import Setting
from . import _step_limits
from ._protocol import Linearisation, Optimum, Solver, SolverState
from ._step_limits import StepLimits


class Request(NamedTuple):
    """What a run wants evaluated."""

    points: Array  # (point size, p): one point, and with differences its neighbours
    weights: Weights | None  # for a solver that takes the gradient of the augmented Lagrangian
    lagrangian: Array | None  # (1 + m,): the weights of the functions, if a Hessian is wanted
    is_running: Array  # if not, the reply is ignored and nothing need be evaluated


class Reply(NamedTuple):
    """The user's functions at the points of a `Request`."""

    table: Array  # (values, p): the objective, the constraints and any aux
    derivative: Array | None = None  # as in `Linearisation`; `None` leaves it to differences
    looks: Array | None = None  # of a fit: the verdict of `_noise` on its residuals
    nonlinearity: Array | None = None  # (n,), of a fit by differences: see `_differences`
    hessian: Array | None = None  # as in `Linearisation`
    evaluate: Partial | None = None  # likewise; for a solver with a line search of its own


class Run(NamedTuple):
    """One local search, over n search coordinates and under m constraints."""

    solver: SolverState  # the solver's state
    best: Point  # of all that it has evaluated, or the point that it has converged to
    is_at_start: Array  # no other has been better yet, and no answer may be worse than `x0`
    scales: Array  # (m,): of the constraints, as known without a Jacobian
    are_sampled: Array  # (m,): those scales came with the start
    allowed: Array  # (m,): the violations that are allowed at `best`
    limits: StepLimits | None  # on the steps of its differences, if it takes any
    has_slope: Array  # (n,): the variable has had a derivative other than zero
    looks: Array  # at `best`
    evals: Array  # so far
    is_running: Array  # the solver has neither converged nor given up


def init(setting: Setting, solver: Solver, start: Point, lengths: Array, scales: Array) -> Run:
    """Begin a run at the point of `start`. `lengths` is a typical size for each coordinate."""
    domain, no, is_fit = setting.domain, jnp.zeros((), bool), solver.takes_residuals
    return Run(
        solver=solver.init(setting, start.x, lengths),
        best=start,
        is_at_start=~no,
        scales=scales,
        are_sampled=scales > 0,
        allowed=scales,
        limits=_step_limits.init(setting, start.x, is_fit) if solver.evals_per_step > 1 else None,
        has_slope=jnp.zeros(domain.layout.size, bool),
        looks=jnp.int32(PATTERN),
        evals=jnp.zeros((), jnp.int32),
        is_running=~no,
    )


def ask(setting: Setting, solver: Solver, run: Run) -> Request:
    """Return the points of the run's next step."""
    domain = setting.domain
    points = domain.canonical(run.solver.x[:, None])
    if run.limits is not None:
        steps = _step_limits.steps(setting, points[:, 0], run.limits)
        points = _differences.points(domain, points[:, 0], steps)
    lagrangian = solver.lagrangian(run.solver) if solver.has_hessian else None
    return Request(points, solver.weights(run.solver), lagrangian, run.is_running)


def tell(
    setting: Setting,
    solver: Solver,
    run: Run,
    request: Request,
    reply: Reply,
    is_alone: bool = True,
) -> Run:
    """Take in the `reply` to a run's `request`: keep the best point, and let the solver step.

    Unless it `is_alone`, its point is to be ranked among all others that a search has evaluated.
    """
    domain, x, points = setting.domain, request.points[:, 0], request.points
    rows, derivative = reply.table[: 1 + setting.num_constraints], reply.derivative
    has_jacobian = derivative is None or solver.derivative == "jacobian"
    if derivative is None:
        derivative = _differences.jacobian(domain.layout, points, rows)
    if not solver.takes_residuals:
        derivative = jnp.where(domain.is_real[None], derivative, 0)
    has_slope = jnp.ones_like(run.has_slope)  # a gradient alone cannot show that one has none
    if solver.derivative == "jacobian":
        has_slope = run.has_slope | (derivative != 0).any(axis=0)
    elif solver.takes_residuals:  # where it is now, and beyond rounding
        sizes = abs(derivative).max(axis=0)
        has_slope = sizes[:-1] * _tolerance.magnitudes(domain, x) >= setting.eps * sizes[-1]
    known = _known_scales(setting, run, x, rows[1:, 0])
    scales, allowed = _tolerances(setting, x, derivative[1:] if has_jacobian else None, known)
    if has_jacobian and request.weights is not None:
        multipliers = local_terms(request.weights, rows[1:, 0], setting.is_ineq)[1]
        derivative = derivative[:1] + matvec(derivative[1:].T, multipliers)[None]

    judged = _feasibility.judge(points, rows[0], rows[1:], setting.num_ineq, allowed)
    point = _feasibility.best_of(judged)
    # The start is judged anew, now that the scales of its constraints are known.
    is_best = _feasibility.replaces(point, run.best)
    is_best |= (run.evals == 0) & (point.violation < jnp.inf)
    looks = run.looks if reply.looks is None else reply.looks
    best, best_allowed, looks = select(
        is_best, (point, allowed, looks), (run.best, run.allowed, run.looks)
    )

    at = Linearisation(rows[:, 0], derivative, scales, allowed, reply.evaluate, reply.hessian)
    state = solver.tell(setting, run.solver, at)
    is_at_start = (run.evals == 0) | (run.is_at_start & ~is_best)
    if is_alone or setting.num_constraints:  # else nothing could take the lowest point's place
        found, keeps_lowest = solver.optimum(setting, state), is_at_start | (not is_alone)
        is_answer, answer = _converged_point(setting, found, best, keeps_lowest, allowed)
        kept = best, best_allowed
        best, best_allowed = select(is_answer & state.is_done, (answer, allowed), kept)

    limits, step = run.limits, (state.x - x)[: domain.layout.size]
    if limits is not None and reply.nonlinearity is not None:
        # A Jacobian from unsuitable steps is taken again, and the solver never sees it.
        limits, is_refused = _step_limits.after_residuals(setting, x, limits, reply.nonlinearity)
        state, step = select(is_refused, (run.solver, limits.last_step), (state, step))
    elif limits is not None:
        weights = solver.lagrangian(run.solver)
        weights = (jnp.arange(len(rows)) == 0).astype(rows.dtype) if weights is None else weights
        resolution = _differences.resolution(domain, points, rows, weights)
        limits = _step_limits.after_values(setting, state.x, limits, *resolution)
    return Run(
        solver=state,
        best=best,
        is_at_start=is_at_start,
        scales=known,
        are_sampled=run.are_sampled,
        allowed=best_allowed,
        limits=limits and limits._replace(last_step=step),
        has_slope=has_slope,
        looks=looks,
        evals=run.evals + solver.evals_per_step + solver.extra_evals(state),
        is_running=~state.is_done,
    )


def _converged_point(
    setting: Setting, found: Optimum, best: Point, keeps_lowest: Array, allowed: Array
) -> tuple[Array, Point]:
    """Say whether the point that a solver has `found` replaces the `best`, and return it too.

    Rounding, or a tolerated violation, can give a less exact point a lower value. If the run
    `keeps_lowest`, only the second is a reason to pass that over.
    """
    x = setting.domain.canonical(found.x[:, None])[:, 0]
    point = _feasibility.judge(x, found.value, found.constraints, setting.num_ineq, allowed)
    slack = jnp.sum(allowed * abs(found.multipliers)) + found.precision
    slack = jnp.where(keeps_lowest & ~_sameness.undercuts(setting, best, point), 0, 2 * slack)
    is_level = (best.violation > 0) | (point.fun < best.fun + slack)
    return found.is_converged & (point.violation == 0) & is_level, point


def _known_scales(setting: Setting, run: Run, x: Array, constraints: Array) -> Array:
    """Return the constraints' scales: from samples if there were any, else the steepest secant."""
    if not setting.num_constraints:
        return run.scales
    points = jnp.column_stack([run.best.x, x])
    values = jnp.column_stack([run.best.constraints, constraints])
    secants = _tolerance.scales_from_samples(setting.domain, points, values, 0 * run.scales)
    return jnp.where(run.are_sampled, run.scales, jnp.maximum(run.scales, secants))


def _tolerances(
    setting: Setting, x: Array, jacobian: Array | None, known: Array
) -> tuple[Array, Array]:
    """Return the scale of each constraint at `x`, and the violation that it is allowed."""
    if jacobian is None:
        return known, setting.allowed_violations(known)
    scales, rounding = _tolerance.scales_from_jacobian(setting.domain, x, jacobian, known), None
    if setting.num_eq:
        # Beside a pole, the Jacobian is so steep that any violation would pass for rounding.
        rounding = jnp.minimum(setting.rounding(x, jacobian), setting.tolerances.ctol * known)
    return scales, setting.allowed_violations(scales, rounding)


def optimum(setting: Setting, solver: Solver, run: Run, highest: Array) -> Optimum:
    """Return the verdict on `run.best`.

    `highest` is a high value of the objective, for its scale.
    """
    found, fun = solver.optimum(setting, run.solver), _sameness.feasible_value(run.best)
    # A point within the tolerances of the constraints can undercut the optimum.
    slack = jnp.sum(run.allowed * solver.prices(setting, run.solver)) + found.precision
    basic = _sameness.precision(setting, fun, highest)
    is_at_best = (run.best.violation == 0) & (abs(fun - found.value) <= 2 * (basic + slack))
    is_converged = found.is_converged & is_at_best
    precision = basic + jnp.where(is_converged, slack, 0)
    return Optimum(
        is_converged, fun, precision, found.multipliers, run.best.x, run.best.constraints
    )
