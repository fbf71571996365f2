"""Everything that a search needs besides the objective, checked and sized: the `Plan`."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from .._base import _checks, _limits
from .._base._checks import cast
from .._base._status import Status
from .._base._trees import STATIC
from .._constraints._lagrangian import Lagrangian, Penalty
from .._kernels._platform import must_fit
from .._kernels._random import key_words
from .._methods._protocol import Defaults, Kernel, Method
from .._space._domain import Domain
from .._space._read import per_coordinate
from ._stopping import Rules, Stop, check_atol

SHORTLIST_SIZE = 6  # the points that a noisy search evaluates afresh at its end
_MOST_REPEATS = 64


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
    num_starts: int = field(metadata=STATIC)
    history_length: int = field(metadata=STATIC)  # 0 without history
    repeats: int = field(
        metadata=STATIC
    )  # fresh evaluations of each shortlisted point; 0 unless stochastic
    counts_past_int32: bool = field(metadata=STATIC)
    has_given_limit: Array  # whether the user set max_iter or max_evals

    @property
    def is_constrained(self) -> bool:
        return self.lagrangian.size > 0

    @property
    def draws(self) -> int:
        """Random numbers per start and iteration."""
        return self.domain.layout.point_size * self.method.num_samples

    @property
    def is_small(self) -> bool:
        """Whether an iteration's time goes to launching its kernels rather than to running them."""
        return self.num_starts * self.draws < 4096

    def with_constraints(self, num_ineq: int, num_eq: int) -> "Plan":
        counted = dataclasses.replace(self.lagrangian, num_ineq=num_ineq, num_eq=num_eq)
        return dataclasses.replace(self, lagrangian=counted)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The user's settings, as given."""

    method: Method
    stop: Stop
    penalty: Penalty
    num_starts: int | None
    history: bool
    key: Any = 0
    sign: int = 1
    stochastic: bool = False
    polish: Any = False

    def __post_init__(self) -> None:
        for name, kind, expected in (
            ("method", Method, "a method, such as ce.Adaptive()"),
            ("stop", Stop, "ce.Stop(...)"),
            ("penalty", Penalty, "ce.Penalty(...)"),
        ):
            if not isinstance(getattr(self, name), kind):
                raise TypeError(f"{name}: expected {expected}, got {getattr(self, name)!r}")
        _checks.flag("history", self.history)
        _checks.flag("stochastic", self.stochastic)


def make_plan(
    domain: Domain,
    domain_valid: Any,
    options: Options,
    num_devices: int = 1,
    sizes: tuple[int, int] | None = None,
) -> Plan:
    """`sizes` are the starts and samples of a run that is being resumed."""
    method, stop, dtype = options.method, options.stop, domain.dtype
    size = domain.layout.num_variables
    defaults = method._defaults(size, domain.point_dtype)
    max_iter, max_evals = stop._limit("max_iter"), stop._limit("max_evals")
    num_starts = _num_starts(options, size, max_evals)
    if sizes and options.num_starts is None:
        num_starts = sizes[0]
    budget = None if max_evals is None else max_evals // num_starts
    if max_iter is None and budget is None:
        max_iter, budget = defaults.max_iter, defaults.max_evals

    repeats, polish_evals = _reserves(options, size, budget)
    reserved = repeats * (SHORTLIST_SIZE + 1) + polish_evals
    budget = None if budget is None else budget - reserved
    num_samples = method._given_samples or (
        sizes[1]
        if sizes
        else method._default_samples(size, None if budget is None else max(budget, 1))
    )
    draws = num_samples * domain.layout.point_size
    _limits.at_most("num_samples x variables", draws, _limits.MAX_DRAWS, "Lower num_samples")
    if budget is not None and budget < num_samples:
        default = f"its default of {num_starts * (budget + reserved):,}"
        raise ValueError(
            f"Stop max_evals = {max_evals or default} is too small for one iteration, which takes "
            f"{num_starts * (num_samples + reserved)} with {num_starts} start(s). Raise "
            f"it, or lower num_starts or the method's num_samples"
        )
    by_budget = _limits.MAX_ITERATIONS if budget is None else budget // num_samples
    last_iteration = min(max_iter or _limits.MAX_ITERATIONS, by_budget, _limits.MAX_ITERATIONS)
    limit_status = Status.MAX_ITER if last_iteration == max_iter else Status.MAX_EVALS
    rules, rules_valid = _rules(domain, options, defaults, last_iteration, limit_status)

    checks = (domain_valid, rules_valid, method._check(), stop._check(), options.penalty._check())
    plan = Plan(
        domain=domain,
        method=method._kernel(domain.layout.size, num_samples, dtype),
        rules=rules,
        lagrangian=Lagrangian.of(options.penalty, defaults.penalty_factor, dtype),
        key=key_words(options.key),
        valid=cast(_checks.all_hold(checks), bool),
        polish_evals=cast(polish_evals, np.int32),
        num_starts=num_starts,
        history_length=last_iteration if options.history else 0,
        repeats=repeats,
        has_given_limit=cast(stop.max_iter is not None or stop.max_evals is not None, bool),
        counts_past_int32=num_starts * (last_iteration * num_samples + reserved) >= 2**31,
    )
    _check_sizes(plan, num_devices)
    return plan


def _num_starts(options: Options, size: int, max_evals: int | None) -> int:
    if options.num_starts is None:
        unlimited = options.stop.max_evals == np.inf
        return options.method._num_starts(size, None if unlimited else max_evals)
    num_starts = _checks.count("num_starts", options.num_starts)
    _limits.at_most("num_starts", num_starts, _limits.MAX_STARTS, "Split the work into calls")
    return num_starts


def _reserves(options: Options, size: int, budget: int | None) -> tuple[int, int]:
    """What each start keeps back from the search: repeats per shortlisted point, and polishing."""
    budget = _limits.MAX_ITERATIONS if budget is None else budget
    repeats = min(max(budget // (10 * (SHORTLIST_SIZE + 1)), 1), _MOST_REPEATS)
    polish_evals = min(budget // 4, 2000 + 100 * min(size, 100))
    return repeats if options.stochastic else 0, polish_evals if options.polish else 0


def _rules(
    domain: Domain, options: Options, defaults: Defaults, last_iteration: int, limit_status: Status
) -> tuple[Rules, Any]:
    stop, dtype = options.stop, domain.dtype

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
    rules = Rules(
        last_iteration=cast(last_iteration, np.int32),
        limit_status=cast(limit_status, np.int32),
        first_agreement=cast(last_iteration // share, np.int32),
        max_stall=cast(min(max_stall, _limits.MAX_ITERATIONS), np.int32),
        target=cast(options.sign * number(stop.target, -options.sign * np.inf), dtype),
        atol=atol,
        rtol=number(stop.rtol, defaults.rtol),
        ftol=number(stop.ftol, defaults.ftol),
        unit=cast(stop.ftol is not None, dtype),
        ctol=number(stop.ctol, 1e-4 if domain.point_dtype == np.float32 else 1e-6),
    )
    return rules, stop.atol is None or check_atol(atol)


def _check_sizes(plan: Plan, num_devices: int) -> None:
    size, width = plan.domain.layout.point_size, plan.domain.dtype.itemsize
    starts, samples = -(-plan.num_starts // num_devices), plan.method.num_samples
    smaller = "Lower num_starts or the method's num_samples"
    population = f"a population of {starts:,} starts x {samples:,} samples x {size:,} variables"
    must_fit(population, 3 * starts * samples * size * width, smaller)
    counts = plan.domain.layout.option_counts or (0,)
    options = f"drawing {len(counts):,} choices among {max(counts):,} options"
    must_fit(options, starts * samples * len(counts) * max(counts) * width, smaller)
    plan.method.check_memory(starts, plan.domain.dtype)
    must_fit(
        f"a history of {plan.history_length:,} iterations x {plan.num_starts:,} starts",
        3 * plan.num_starts * plan.history_length * (4 * size + 5) * width,
        "Lower Stop(max_iter=...), Stop(max_evals=...) or num_starts, or turn history off",
    )
