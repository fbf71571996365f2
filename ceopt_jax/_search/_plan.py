"""Everything that a search needs besides the objective, checked and sized: the `Plan`."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from .._base import _checks, _limits
from .._base._checks import cast
from .._base._trees import STATIC
from .._constraints import _differences
from .._constraints._lagrangian import Lagrangian
from .._constraints._projection import Projection
from .._constraints._sqp import Setting
from .._kernels._platform import must_fit
from .._kernels._random import key_words
from .._methods._protocol import Defaults, Kernel
from .._space._domain import Domain
from .._space._read import per_coordinate
from . import _guides, _sizes
from ._options import Options
from ._sizes import Shape, Sizes
from ._stopping import Rules, check_atol

ROUND = 4  # iterations between two reviews


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    domain: Domain
    method: Kernel
    rules: Rules
    lagrangian: Lagrangian
    key: Array
    valid: Array  # whether the traced input passed its checks
    polish_evals: Array  # per start
    spare_evals: Array  # the part of them that the search could not use
    num_starts: int = field(metadata=STATIC)
    num_lanes: int = field(metadata=STATIC)  # of each start
    history_length: int = field(metadata=STATIC)  # 0 without history
    trials_length: int = field(metadata=STATIC)  # rows for each start; 0 without trials
    guide: _guides.Kind = field(metadata=STATIC)
    repeats: int = field(
        metadata=STATIC
    )  # fresh evaluations of each shortlisted point; 0 unless stochastic
    counts_past_int32: bool = field(metadata=STATIC)
    has_given_limit: Array  # whether the user set max_iter or max_evals
    lane_axis: str | None = field(default=None, metadata=STATIC)  # of devices that share the lanes
    # Where the descents of the search get their slopes, if it has any.
    slopes: Literal["exact", "differences", None] = field(default=None, metadata=STATIC)
    projection: Projection | None = None
    num_aux: int = field(default=0, metadata=STATIC)  # columns of it that the trials keep

    @property
    def num_values(self) -> int:
        """For each point."""
        return 1 + self.lagrangian.size + self.num_aux

    @property
    def descends(self) -> bool:
        return self.slopes is not None

    @property
    def step_evals(self) -> int:
        """The evaluations that one step of a descent counts as."""
        return _differences.count(self.domain.layout) if self.slopes == "differences" else 1

    @property
    def setting(self) -> Setting:
        limits = self.rules.ctol, self.rules.is_ctol_absolute
        return Setting(self.domain, self.lagrangian, self.projection, *limits)

    @property
    def is_constrained(self) -> bool:
        return self.lagrangian.size > 0

    @property
    def is_wide(self) -> bool:
        return self.num_lanes > 1

    @property
    def width(self) -> int:
        """Points per start and iteration."""
        return self.num_lanes * self.method.num_samples

    @property
    def calibrates(self) -> bool:
        return self.domain.has_guess and self.method.num_samples > 1 and not self.guide

    @property
    def draws(self) -> int:
        """Random numbers per start and iteration."""
        return self.domain.layout.point_size * self.width

    @property
    def is_small(self) -> bool:
        """Whether an iteration's time goes to launching its kernels rather than to running them."""
        return self.num_starts * self.draws < 4096

    def with_constraints(self, num_ineq: int, num_eq: int, num_aux: int = 0) -> "Plan":
        counted = dataclasses.replace(self.lagrangian, num_ineq=num_ineq, num_eq=num_eq)
        plan = dataclasses.replace(
            self, lagrangian=counted, num_aux=num_aux if self.trials_length else 0
        )
        _check_trials(plan)
        return plan


def make_plan(
    domain: Domain,
    domain_valid: Any,
    options: Options,
    num_devices: int = 1,
    room: int | None = None,
    saved: Shape | None = None,
    is_constrained: bool = False,
) -> Plan:
    """`room` is the width that the hardware would like, and `saved` that of a resumed search."""
    options = _guides.with_planner(domain, options, is_constrained)
    method, stop, dtype = options.method, options.stop, domain.dtype
    defaults = method._defaults(domain.layout.num_variables, domain.point_dtype)
    sizes = _sizes.choose(domain, options, defaults, room, saved)
    rules, rules_valid = _rules(domain, options, defaults, sizes)
    checks = (domain_valid, rules_valid, method._check(), stop._check(), options.penalty._check())
    is_firm = sizes.shape.lanes > 1 and options.penalty.factor is None
    plan = Plan(
        domain=domain,
        method=method._kernel(domain.layout.size, sizes.shape.samples, dtype),
        rules=rules,
        lagrangian=Lagrangian.of(options.penalty, defaults.penalty_factor, is_firm, dtype),
        key=key_words(options.key),
        valid=cast(_checks.all_hold(checks), bool),
        polish_evals=cast(sizes.polish_evals, np.int32),
        spare_evals=cast(sizes.spare_evals, np.int32),
        has_given_limit=cast(stop.max_iter is not None or stop.max_evals is not None, bool),
        num_starts=sizes.shape.starts,
        num_lanes=sizes.shape.lanes,
        history_length=sizes.last_iteration if options.history else 0,
        trials_length=sizes.most_evals // sizes.shape.starts if options.trials else 0,
        guide=sizes.shape.guide,
        repeats=sizes.repeats,
        counts_past_int32=sizes.most_evals >= 2**31,
    )
    _check_sizes(plan, num_devices)
    _check_trials(plan)
    return plan


def _rules(domain: Domain, options: Options, defaults: Defaults, sizes: Sizes) -> tuple[Rules, Any]:
    stop, dtype, last_iteration = options.stop, domain.dtype, sizes.last_iteration

    def number(given: Any, default: float) -> Any:
        return cast(default if given is None else given, dtype)

    atol = defaults.atol * _checks.namespace(domain).minimum(domain.scale, 1)
    if stop.atol is not None:
        atol = per_coordinate("Stop atol", stop.atol, atol, domain.layout)
    # Under noise, the best value is a lucky one that a sound search may never beat.
    default_stall = None if options.stochastic else defaults.max_stall
    max_stall = stop._limit("max_stall") or default_stall or _limits.MAX_ITERATIONS
    # A limit of the user's own says how much they are willing to spend.
    share = 8 if stop.max_iter is None and stop.max_evals is None else 2
    rtol = number(stop.rtol, defaults.rtol)
    # Float64 values at float32 points tell more apart than float32 values do.
    ftol = defaults.ftol if domain.point_dtype == dtype else defaults.ftol * 1e-3
    rules = Rules(
        last_iteration=cast(last_iteration, np.int32),
        limit_status=cast(sizes.limit_status, np.int32),
        has_budget=cast(sizes.has_budget, bool),
        free_iterations=cast(sizes.free_iterations, np.int32),
        first_agreement=cast(last_iteration // share, np.int32),
        max_stall=cast(min(max_stall, _limits.MAX_ITERATIONS), np.int32),
        target=cast(options.sign * number(stop.target, -options.sign * np.inf), dtype),
        atol=atol,
        rtol=rtol,
        tests_sigma=cast((rtol > 0) | (atol > 0).any(), bool),
        ftol=number(stop.ftol, ftol),
        unit=cast(stop.ftol is not None, dtype),
        ctol=number(stop.ctol, 1e-4 if domain.point_dtype == np.float32 else 1e-6),
        is_ctol_absolute=cast(stop.ctol is not None, bool),
        atol_share=cast(1e3 * defaults.atol if stop.atol is None else np.inf, dtype),
    )
    return rules, stop.atol is None or check_atol(atol)


def _check_trials(plan: Plan) -> None:
    rows, columns = (
        plan.num_starts * plan.trials_length,
        plan.domain.layout.point_size + plan.num_values,
    )
    remedy = "Lower Stop(max_evals=...), or turn trials off"
    must_fit(
        f"a table of {rows:,} trials x {columns:,} columns",
        4 * rows * (columns + 1) * plan.domain.dtype.itemsize,
        remedy,
    )
    _limits.at_most("the number of trials", rows, _limits.MAX_ITERATIONS, remedy)


def _check_sizes(plan: Plan, num_devices: int) -> None:
    size, width = plan.domain.layout.point_size, plan.domain.dtype.itemsize
    starts, samples = -(-plan.num_starts // num_devices), plan.width
    smaller = "Lower num_starts, width or the method's num_samples"
    population = f"a population of {starts:,} starts x {samples:,} samples x {size:,} variables"
    must_fit(population, 3 * starts * samples * size * width, smaller)
    _sizes.check_draws(plan.draws)
    counts = plan.domain.layout.option_counts or (0,)
    options = f"drawing {len(counts):,} choices among {max(counts):,} options"
    must_fit(options, starts * samples * len(counts) * max(counts) * width, smaller)
    plan.method.check_memory(starts * plan.num_lanes, plan.domain.dtype)
    must_fit(
        f"a history of {plan.history_length:,} iterations x {plan.num_starts:,} starts",
        3 * plan.num_starts * plan.history_length * (4 * size + 5) * width,
        "Lower Stop(max_iter=...), Stop(max_evals=...) or num_starts, or turn history off",
    )
