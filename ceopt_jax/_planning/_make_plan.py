"""Decides the `Plan` of a call, and refuses one that is invalid or too large."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from .._base import _checks, _limits
from .._base._checks import cast
from .._base._types import Validity
from .._constraints._lagrangian import Lagrangian
from .._kernels._platform import must_fit
from .._kernels._random import key_words
from .._local._interior._solver import InteriorPoint
from .._local._protocol import Solver
from .._methods._adaptive import Adaptive
from .._methods._grid import Enumeration
from .._methods._local import Local
from .._methods._method import Defaults, Method
from .._methods._sampler import CrossEntropy
from .._methods._strategy import Strategy
from .._methods._surrogate._screening import Screening, Surrogate
from .._search import _assurance
from .._search._plan import SHORTLIST_SIZE, Limits, Plan
from .._space._domain import Domain
from .._space._read import per_coordinate
from .._tolerances._setting import Setting, Tolerances
from . import _choice, _sizes, _solvers
from ._call import Call
from ._sizes import Saved, Sizes
from ._solvers import ProblemStructure
from ._stop import check_atol

_MOST_LOCAL_EVALS = 2**30
_MODEL_FIRST = 100  # evaluations that the surrogate keeps before any local search
_FIRM_WIDTH = 64  # samples, which learn a steeper merit at once; see `_penalties`
_MOST_CHEAP_OPERATIONS = 2**17  # at one point
_MOST_CALIBRATION = 8  # it takes at most one in so many iterations
# One part in so many of a budget is kept for a last local search. A search with restarts has
# refined its best point all along, and so needs less.
_RESERVE, _RESERVE_OF_A_MODEL, _RESERVE_WITH_RESTARTS = 4, 6, 8
_CTOL_IN_FLOAT32, _CTOL_IN_FLOAT64 = 1e-4, 1e-6
_FINER_IN_FLOAT64 = 1e-3  # the default ftol for float64 values at float32 points, over the usual
_ATOLS_PER_SIZE = 1e3  # the default atol times this, as a share of a small variable, resolves it


class Hardware(NamedTuple):
    num_devices: int = 1
    capacity: int | None = None  # the width that would fill them, if they are accelerators


def make_plan(
    domain: Domain,
    is_domain_valid: Validity,
    call: Call,
    structure: ProblemStructure,
    hardware: Hardware = Hardware(),
    saved: Saved | None = None,
    is_traced: bool = False,
) -> Plan:
    """Decide the method, the solver, the sizes and the limits of a call.

    `structure` is what is known of its functions. A `saved` search keeps its method and its sizes.
    """
    stop, dtype = call.stop, domain.dtype
    starts = _sizes.num_starts(domain, call, hardware.capacity, saved)
    budget = _sizes.without_repeats(call, _sizes.budget_of(call, starts))
    has_derivatives = call.may_use_derivatives and (
        structure.has_derivatives or _solvers.differences_pay(domain, budget)
    )
    method = _choice.choose(domain, call, budget, has_derivatives, saved and saved.method)
    defaults = method._defaults(domain)
    solver = _solvers.choose(domain, call, method, structure, budget)
    in_lanes = is_traced and starts == 1 and _suits_lanes(domain, call, structure, solver)
    sizes = _sizes_of(
        domain, call, method, structure, solver, starts, hardware, saved, is_traced, in_lanes
    )

    has_restarts = call.has_restarts and isinstance(method, Adaptive)
    sampler = (
        None if _is_plain_fit(domain, call, structure) else method._strategy(domain, sizes.width)
    )
    if isinstance(sampler, Screening | Enumeration):
        sampler = replace(sampler, is_noisy=call.stochastic)
    calibrates = isinstance(sampler, CrossEntropy) and domain.has_guess and sizes.width > 1
    limits = _limits_of(domain, call, method, defaults, sizes, solver)
    is_limited = any(limit not in (None, np.inf) for limit in (stop.max_iter, stop.max_evals))
    tolerances, is_atol_valid = _tolerances(domain, call, defaults)
    are_valid = _checks.all_hold(
        (is_atol_valid, method._check(), stop._check(), call.penalty._check())
    )
    sampled = sizes.last_iteration * sizes.width
    most = sampled + sizes.repeats * (SHORTLIST_SIZE + 1) + int(limits.spare_evals)
    is_wide = has_restarts and sizes.width >= _FIRM_WIDTH and not call.stochastic
    iterations, local_steps = _sizes.of_a_round(
        sizes, solver, structure.num_constraints > 0, has_restarts, in_lanes
    )
    plan = Plan(
        setting=Setting(domain, tolerances, structure.num_ineq, structure.num_eq),
        sampler=sampler,
        limits=limits,
        assurance=_assurance.wanted(
            sizes.runs if solver else 1,
            sampled if is_limited else 0,
            domain.layout.branches,
            stop.agreeing_runs,
        ),
        lagrangian=Lagrangian.of(call.penalty, defaults.penalty_factor, dtype),
        key=key_words(call.key),
        is_valid=cast(are_valid & is_domain_valid, bool),
        is_searchable=cast(are_valid & _is_searchable(domain), bool),
        solver=solver,
        method=method._name or type(method).__name__,
        num_starts=starts,
        width=sizes.width,
        num_runs=sizes.runs,
        num_optima=int(call.num_optima or 0),
        iterations=iterations,
        local_steps=local_steps,
        is_dense=_is_dense(structure, sampler, solver, sizes),
        has_restarts=has_restarts,
        in_lanes=in_lanes,
        has_firm_penalties=cast(is_wide and call.penalty.factor is None, bool),
        calibrates=calibrates and not has_restarts,
        repeats=sizes.repeats,
        counts_past_int32=starts * most >= 2**31,
        history_length=sizes.last_iteration if call.history else 0,
        trials_length=most if call.trials and is_traced else 0,
        num_aux=structure.num_aux,
    )
    plan = replace(plan, limits=limits._replace(opening=_opening(plan)))
    _check_sizes(plan, method, hardware.num_devices)
    # An eager table grows as it is filled, so only a limit of the user's says how far.
    if call.trials and (is_traced or stop.max_evals or stop.max_iter):
        _check_trials(plan, most)
    return plan


def _is_plain_fit(domain: Domain, call: Call, structure: ProblemStructure) -> bool:
    """Say whether it is a smooth fit of reals within bounds, with no more asked than the default.

    Levenberg-Marquardt needs no population to narrow its starts, which leaves far less to compile
    and to carry through a batch.
    """
    is_default = call.method == Adaptive() and call.width is None
    is_asked = call.num_optima or domain.given or not isinstance(call.polish, bool | None)
    is_smooth = structure.has_derivatives and call.may_use_derivatives
    is_free = not (structure.num_constraints or domain.layout.num_discrete)
    return call.is_fit and is_default and is_smooth and is_free and not is_asked


def _suits_lanes(
    domain: Domain, call: Call, structure: ProblemStructure, solver: Solver | None
) -> bool:
    """Say whether only the answer is wanted, of a plain fit or of a small problem for `Local`.

    A round evaluates points that it then discards, so no evaluation may be seen.
    """
    is_descent = isinstance(call.method, Local) and isinstance(solver, InteriorPoint)
    is_descent &= structure.has_derivatives and not (call.is_fit or call.num_optima)
    as_default = replace(call, method=Adaptive()) if isinstance(call.method, Local) else call
    is_logged = call.history or call.trials or structure.operations is None
    is_placed = call.devices is not None or call.batch_size is not None
    is_plain = is_descent or _is_plain_fit(domain, as_default, structure)
    return is_plain and not (is_logged or is_placed)


def _is_dense(
    structure: ProblemStructure, sampler: Strategy | None, solver: Solver | None, sizes: Sizes
) -> bool:
    """Say whether a round has few idle steps, and the functions are cheap enough to waste them."""
    is_cheap = structure.operations is not None and structure.operations <= _MOST_CHEAP_OPERATIONS
    is_busy = sampler is None or solver is None or sizes.runs > 1
    return is_cheap and is_busy and isinstance(sampler, CrossEntropy | None)


def _sizes_of(
    domain: Domain,
    call: Call,
    method: Method,
    structure: ProblemStructure,
    solver: Solver | None,
    starts: int,
    hardware: Hardware,
    saved: Saved | None,
    is_traced: bool,
    in_lanes: bool,
) -> Sizes:
    """Choose the width, the runs and the last iteration of each start."""
    kept, capacity = saved and call.width is None and saved.width, hardware.capacity
    runs, iterations = 1, None
    if isinstance(method, Local):
        assert solver is not None
        width, iterations = solver.evals_per_step, solver.most_steps_alone(domain.layout.size)
    elif _is_plain_fit(domain, call, structure):
        width = kept or _sizes.fit_width(starts, _sizes.budget_of(call, starts), capacity, in_lanes)
        runs = _sizes.fit_runs(width, in_lanes)
    else:
        has_runs = isinstance(method, Adaptive) and call.may_use_derivatives
        if has_runs and capacity is None:
            capacity = _sizes.cheap_width(domain, call, solver, structure, is_traced)
        kept = kept if method._given_samples is None else None
        width = kept or _sizes.width(domain, call, method, starts, capacity)
        if isinstance(method, Adaptive) and call.has_restarts and not call.stochastic:
            runs = _sizes.runs(width, _solvers.numbers_held(solver, domain, structure))
        usual = method._given_samples or method._default_samples(domain, None)
        if isinstance(method, Adaptive) and width > usual and call.workers == 1:
            iterations = _sizes.wide_iterations(domain)
    return _sizes.limited(domain, call, method, starts, width, runs, iterations)


def _opening(plan: Plan) -> Array:
    """Return the iterations for the user's points, and for sizing any guess that is small."""
    domain, count = plan.domain, plan.given_batches
    if not plan.calibrates:
        return cast(count, np.int32)
    needed = -(-domain.layout.size // (plan.width - 1))
    needed = min(needed, -(-int(plan.limits.last_iteration) // _MOST_CALIBRATION))
    is_small = (domain.spread < domain.widest_spread).any()
    return cast(count + needed * cast(is_small, np.int32), np.int32)


def _is_searchable(domain: Domain) -> Array:
    """Say whether the bounds and the spread allow a search.

    A guess outside the bounds has been moved to the nearest point inside.
    """
    is_sound = (domain.lower <= domain.centre) & (domain.centre <= domain.upper)
    is_sound &= (domain.low <= domain.high) & (domain.spread < np.inf)
    return (is_sound & ((domain.spread > 0) | (domain.lower == domain.upper))).all()


def _limits_of(
    domain: Domain,
    call: Call,
    method: Method,
    defaults: Defaults,
    sizes: Sizes,
    solver: Solver | None,
) -> Limits:
    """Turn the `Stop` of a call into the limits of each start."""
    stop, sampled, size = call.stop, sizes.last_iteration * sizes.width, domain.layout.size
    spare, reserve = 0, 0
    if solver is not None and not isinstance(method, Local):
        budget = sizes.budget or sampled
        one_run = solver.most_steps_alone(size) * solver.evals_per_step
        spare = max(2 * sampled, one_run) if sizes.budget is None else budget - sampled
        spare = min(spare, 2 * sampled + one_run, _MOST_LOCAL_EVALS)
        reserve = min(budget // _RESERVE, one_run)
        if isinstance(method, Surrogate):  # so that it nears what the next larger budget does
            reserve = max(budget // _RESERVE_OF_A_MODEL, budget - _MODEL_FIRST)
        elif call.has_restarts:
            reserve = min(budget, one_run) // _RESERVE_WITH_RESTARTS
    # Under noise, the best value is a lucky one that a sound search may never beat.
    default_stall = None if call.stochastic else defaults.max_stall
    max_stall = stop._limit("max_stall") or default_stall or _limits.MAX_ITERATIONS
    target = -call.sign * np.inf if stop.target is None else stop.target
    return Limits(
        last_iteration=cast(sizes.last_iteration, np.int32),
        status=cast(sizes.limit_status, np.int32),
        has_budget=cast(sizes.budget is not None, bool),
        spare_evals=cast(spare, np.int32),
        reserve=cast(reserve, np.int32),
        opening=cast(0, np.int32),
        max_stall=cast(min(max_stall, _limits.MAX_ITERATIONS), np.int32),
        target=cast(call.sign * cast(target, domain.dtype), domain.dtype),
    )


def _tolerances(domain: Domain, call: Call, defaults: Defaults) -> tuple[Tolerances, Validity]:
    """Fit the tolerances of a call to its space, and say whether a traced `atol` is valid."""
    stop, dtype = call.stop, domain.dtype

    def number(given: float | None, default: float) -> Array:
        return cast(default if given is None else given, dtype)

    atol = defaults.atol * _checks.namespace(domain).minimum(domain.scale, 1)
    if stop.atol is not None:
        atol = per_coordinate("Stop atol", stop.atol, atol, domain.layout)
    rtol = number(stop.rtol, defaults.rtol)
    ftol = defaults.ftol if domain.point_dtype == dtype else defaults.ftol * _FINER_IN_FLOAT64
    tolerances = Tolerances(
        atol=atol,
        rtol=rtol,
        tests_sigma=cast((rtol > 0) | (atol > 0).any(), bool),
        atol_share=cast(_ATOLS_PER_SIZE * defaults.atol if stop.atol is None else np.inf, dtype),
        ftol=number(stop.ftol, ftol),
        unit=cast(stop.ftol is not None, dtype),
        ctol=number(
            stop.ctol, _CTOL_IN_FLOAT32 if domain.point_dtype == np.float32 else _CTOL_IN_FLOAT64
        ),
        is_ctol_absolute=cast(stop.ctol is not None, bool),
    )
    return tolerances, stop.atol is None or check_atol(atol)


def _check_trials(plan: Plan, length: int) -> None:
    rows, columns = plan.num_starts * length, plan.domain.layout.point_size + plan.num_values
    remedy = "Lower Stop(max_evals=...), or turn trials off"
    size = (4 if plan.trials_length else 1) * rows * (columns + 1) * plan.domain.dtype.itemsize
    must_fit(f"a table of {rows:,} trials x {columns:,} columns", size, remedy)
    _limits.at_most("the number of trials", rows, _limits.MAX_ITERATIONS, remedy)


def _check_sizes(plan: Plan, method: Method, num_devices: int) -> None:
    """Refuse a plan whose arrays would not fit in the memory of a device."""
    layout, width = plan.domain.layout, plan.domain.dtype.itemsize
    starts, samples, size = -(-plan.num_starts // num_devices), plan.width, layout.point_size
    smaller = "Lower num_starts, width or the method's num_samples"
    population = f"a population of {starts:,} starts x {samples:,} samples x {size:,} variables"
    must_fit(population, 3 * starts * samples * size * width, smaller)
    _sizes.check_draws(plan.draws)
    counts = layout.option_counts or (0,)
    options = f"drawing {len(counts):,} choices among {max(counts):,} options"
    must_fit(options, starts * samples * len(counts) * max(counts) * width, smaller)
    if isinstance(method, Adaptive) and plan.sampler and method._is_full(plan.domain):
        must_fit(
            f"a full covariance of {layout.size:,} variables for {starts:,} starts",
            4 * starts * layout.size**2 * width,
            'Use Adaptive(covariance="diagonal"), or lower num_starts',
        )
    must_fit(
        f"a history of {plan.history_length:,} iterations x {plan.num_starts:,} starts",
        3 * plan.num_starts * plan.history_length * (4 * size + 5) * width,
        "Lower Stop(max_iter=...), Stop(max_evals=...) or num_starts, or turn history off",
    )
