"""Everything that a search needs besides the objective, checked and sized: the `Plan`."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._base import _checks, _limits
from .._base._checks import cast
from .._base._trees import STATIC
from .._constraints._lagrangian import Lagrangian
from .._kernels._platform import must_fit
from .._kernels._random import key_words
from .._local._first_order import most_evals
from .._local._protocol import LocalSearch
from .._methods._adaptive import Adaptive
from .._methods._protocol import Defaults, Method
from .._methods._surrogate import Surrogate
from .._space._domain import Domain
from .._space._read import per_coordinate
from .._strategy._protocol import Strategy
from .._strategy._setting import Setting, Tolerances
from .._wrappers._multistart import Multistart
from .._wrappers._polishing import Polishing
from .._wrappers._restarts import Restarts
from . import _choice, _composition, _fitting, _sizes
from ._composition import Facts
from ._options import Options
from ._sizes import Saved, Sizes
from ._stopping import check_atol

_MOST_LOCAL_EVALS = 2**30
_MODEL_FIRST = 100  # evaluations that the surrogate keeps before any local search


class Limits(NamedTuple):
    """Of each start, in the minimised sign."""

    last_iteration: Array  # max_iter, or its share of max_evals if that comes first
    status: Array  # which of the two it is
    has_budget: Array  # of evaluations, so that local searches may take the place of iterations
    spare_evals: Array  # that they may take beyond those
    reserve: Array  # evaluations for a last local search
    max_stall: Array
    target: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    setting: Setting
    strategy: Strategy
    limits: Limits
    lagrangian: Lagrangian
    key: Array
    is_valid: Array  # the traced input passed its checks
    is_searchable: Array  # or at worst a guess lay outside the space
    method: str = field(metadata=STATIC)
    num_starts: int = field(metadata=STATIC)
    num_optima: int = field(metadata=STATIC)
    repeats: int = field(metadata=STATIC)  # of each shortlisted point; 0 unless stochastic
    counts_past_int32: bool = field(metadata=STATIC)
    history_length: int = field(metadata=STATIC)  # 0 without history
    trials_length: int = field(metadata=STATIC)  # rows for each start, if the device keeps them
    num_aux: int = field(metadata=STATIC)  # columns of it in a table of values

    @property
    def domain(self) -> Domain:
        return self.setting.domain

    @property
    def local(self) -> LocalSearch | None:
        return getattr(self.strategy, "local", None)

    @property
    def has_restarts(self) -> bool:
        inner = self.strategy.inner if isinstance(self.strategy, Polishing) else self.strategy
        return isinstance(inner, Restarts | Multistart)

    @property
    def num_values(self) -> int:
        """For each point."""
        return 1 + self.setting.num_constraints + self.num_aux

    @property
    def num_islands(self) -> int:
        return self.strategy.islands.count

    @property
    def width(self) -> int:
        """Points per start and iteration."""
        return self.num_islands * self.strategy.num_samples

    @property
    def draws(self) -> int:
        """Random numbers per start and iteration."""
        return self.domain.layout.point_size * self.width

    @property
    def is_small(self) -> bool:
        """Whether an iteration's time goes to launching its kernels rather than to running them."""
        return self.num_starts * self.draws < 4096

    def with_setting(self, **changes: Any) -> "Plan":
        return replace(self, setting=replace(self.setting, **changes))


class Hardware(NamedTuple):
    num_devices: int = 1
    room: int | None = None  # the width that would fill them


def make_plan(
    domain: Domain,
    is_domain_valid: Any,
    options: Options,
    facts: Facts,
    hardware: Hardware = Hardware(),
    saved: Saved | None = None,
    is_traced: bool = False,
) -> Plan:
    stop, dtype = options.stop, domain.dtype
    starts, max_evals = (
        _sizes.num_starts(domain, options, hardware.room, saved),
        stop._limit("max_evals"),
    )
    budget = _sizes.without_repeats(options, max_evals and max_evals // starts)
    has_derivatives = options.may_use_derivatives and (
        facts.has_jacobian or _composition.differences_pay(domain, budget)
    )
    method = _choice.choose(domain, options, budget, has_derivatives, saved and saved.method)
    defaults = method._defaults(domain)
    # Devices that outnumber the starts would share out the islands, as only `Restarts` can.
    is_short = _composition.is_short_fit(domain, options, method, facts)
    is_short &= hardware.num_devices <= starts
    sizes = _sizes.choose(
        domain, options, method, starts, None if is_short else hardware.room, saved
    )
    lagrangian = Lagrangian.of(options.penalty, defaults.penalty_factor, dtype)
    if is_short:
        sizes = _fitting.resized(sizes, options, hardware.room, saved)
        strategy = _composition.multistart(domain, options, sizes)
    else:
        strategy = _composition.compose(domain, options, method, facts, sizes, lagrangian)
    limits = _limits_of(domain, options, method, defaults, sizes, strategy)
    tolerances, is_atol_valid = _tolerances(domain, options, defaults)
    are_valid = _checks.all_hold(
        (is_atol_valid, method._check(), stop._check(), options.penalty._check())
    )
    most = sizes.last_iteration * sizes.width + sizes.repeats * (_sizes.SHORTLIST_SIZE + 1)
    most += int(limits.spare_evals)
    plan = Plan(
        setting=Setting(domain, tolerances, facts.num_ineq, facts.num_eq),
        strategy=strategy,
        limits=limits,
        lagrangian=lagrangian,
        key=key_words(options.key),
        is_valid=cast(are_valid & is_domain_valid, bool),
        is_searchable=cast(are_valid & _is_searchable(domain), bool),
        method=type(method).__name__,
        num_starts=starts,
        num_optima=int(options.num_optima or 0),
        repeats=sizes.repeats,
        counts_past_int32=starts * most >= 2**31,
        history_length=sizes.last_iteration if options.history else 0,
        trials_length=most if options.trials and is_traced else 0,
        num_aux=facts.num_aux if options.trials else 0,
    )
    _check_sizes(plan, method, hardware.num_devices)
    # An eager table grows as it is filled, so only a limit of the user's own says how far.
    if options.trials and (is_traced or max_evals or stop.max_iter):
        _check_trials(plan, most)
    return plan


def _is_searchable(domain: Domain) -> Any:
    """A guess outside the bounds has been moved to the nearest point inside."""
    is_sound = (domain.lower <= domain.centre) & (domain.centre <= domain.upper)
    is_sound &= (domain.low <= domain.high) & (domain.spread < np.inf)
    return (is_sound & ((domain.spread > 0) | (domain.lower == domain.upper))).all()


def _limits_of(
    domain: Domain,
    options: Options,
    method: Method,
    defaults: Defaults,
    sizes: Sizes,
    strategy: Strategy,
) -> Limits:
    stop, sampled, size = options.stop, sizes.last_iteration * sizes.width, domain.layout.size
    local, spare, reserve = getattr(strategy, "local", None), 0, 0
    if local is not None:
        budget = sizes.budget or sampled
        spare = max(2 * sampled, most_evals(size)) if sizes.budget is None else budget - sampled
        spare = min(spare, 2 * sampled + most_evals(size), _MOST_LOCAL_EVALS)
        reserve = min(budget // 4, most_evals(size))
        if isinstance(strategy, Restarts):
            reserve = min(budget // 8, (50 + 3 * size) * local.evals_per_step * sizes.islands)
        elif isinstance(method, Surrogate):  # so that it nears what the next larger budget does
            reserve = max(budget // 6, budget - _MODEL_FIRST)
    # Under noise, the best value is a lucky one that a sound search may never beat.
    default_stall = None if options.stochastic else defaults.max_stall
    max_stall = stop._limit("max_stall") or default_stall or _limits.MAX_ITERATIONS
    if isinstance(strategy, Restarts):  # whose islands compare their points only now and then
        max_stall = max(max_stall, strategy.conferring_period + 1)
    target = -options.sign * np.inf if stop.target is None else stop.target
    return Limits(
        last_iteration=cast(sizes.last_iteration, np.int32),
        status=cast(sizes.limit_status, np.int32),
        has_budget=cast(sizes.budget is not None, bool),
        spare_evals=cast(spare, np.int32),
        reserve=cast(reserve, np.int32),
        max_stall=cast(min(max_stall, _limits.MAX_ITERATIONS), np.int32),
        target=cast(options.sign * cast(target, domain.dtype), domain.dtype),
    )


def _tolerances(domain: Domain, options: Options, defaults: Defaults) -> tuple[Tolerances, Any]:
    stop, dtype = options.stop, domain.dtype

    def number(given: Any, default: float) -> Any:
        return cast(default if given is None else given, dtype)

    atol = defaults.atol * _checks.namespace(domain).minimum(domain.scale, 1)
    if stop.atol is not None:
        atol = per_coordinate("Stop atol", stop.atol, atol, domain.layout)
    rtol = number(stop.rtol, defaults.rtol)
    # Float64 values at float32 points tell more apart than float32 values do.
    ftol = defaults.ftol if domain.point_dtype == dtype else defaults.ftol * 1e-3
    tolerances = Tolerances(
        atol=atol,
        rtol=rtol,
        tests_sigma=cast((rtol > 0) | (atol > 0).any(), bool),
        atol_share=cast(1e3 * defaults.atol if stop.atol is None else np.inf, dtype),
        ftol=number(stop.ftol, ftol),
        unit=cast(stop.ftol is not None, dtype),
        ctol=number(stop.ctol, 1e-4 if domain.point_dtype == np.float32 else 1e-6),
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
    layout, width = plan.domain.layout, plan.domain.dtype.itemsize
    starts, samples, size = -(-plan.num_starts // num_devices), plan.width, layout.point_size
    smaller = "Lower num_starts, width or the method's num_samples"
    population = f"a population of {starts:,} starts x {samples:,} samples x {size:,} variables"
    must_fit(population, 3 * starts * samples * size * width, smaller)
    _sizes.check_draws(plan.draws)
    counts = layout.option_counts or (0,)
    options = f"drawing {len(counts):,} choices among {max(counts):,} options"
    must_fit(options, starts * samples * len(counts) * max(counts) * width, smaller)
    if isinstance(method, Adaptive) and method._is_full(plan.domain):
        count = starts * plan.num_islands
        must_fit(
            f"a full covariance of {layout.size:,} variables for {count:,} starts",
            4 * count * layout.size**2 * width,
            'Use Adaptive(covariance="diagonal"), or lower num_starts',
        )
    must_fit(
        f"a history of {plan.history_length:,} iterations x {plan.num_starts:,} starts",
        3 * plan.num_starts * plan.history_length * (4 * size + 5) * width,
        "Lower Stop(max_iter=...), Stop(max_evals=...) or num_starts, or turn history off",
    )
