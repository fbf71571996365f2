"""Builds the strategy of a call from its parts, so that the call traces only those that it uses."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base._checks import cast
from .._constraints._lagrangian import Lagrangian
from .._kernels._platform import fits
from .._local import _differences
from .._local._first_order import FirstOrder
from .._local._fitting import Fitting, LevenbergMarquardt
from .._local._newton import LARGEST_DENSE, Newton
from .._local._protocol import LocalSearch
from .._local._sqp import Sqp
from .._methods._adaptive import Adaptive
from .._methods._grid import Grid
from .._methods._protocol import Method
from .._methods._sampler import Sampler
from .._methods._surrogate import Screening, Surrogate
from .._space._domain import Domain
from .._strategy._protocol import Strategy, Wrapper
from .._wrappers import _restarts
from .._wrappers._augmented_lagrangian import AugmentedLagrangian
from .._wrappers._averaging import Averaged
from .._wrappers._best_so_far import BestSoFar
from .._wrappers._calibration import Calibrated
from .._wrappers._exploration import Exploring
from .._wrappers._given_first import GivenFirst
from .._wrappers._multistart import Multistart
from .._wrappers._polishing import Polishing
from .._wrappers._repair import Canonical, Projected
from .._wrappers._restarts import Restarts
from . import _fitting
from ._options import Options
from ._sizes import SHORTLIST_SIZE, Sizes

PARAMS = _restarts.Params()
_MATRICES = 8  # that a dense local search holds at once
_FEWEST_STEPS = 10  # which the budget must pay for, or differences are not worth taking


class Facts(NamedTuple):
    """What is known of the user's functions."""

    num_ineq: int = 0
    num_eq: int = 0
    num_aux: int = 0  # columns of it
    has_jacobian: bool = False
    has_linear_equalities: bool = False


def fits_densely(domain: Domain, facts: Facts, count: int) -> bool:
    size = domain.layout.size + facts.num_ineq + facts.num_eq
    return size <= LARGEST_DENSE and fits(_MATRICES * count * size**2 * domain.dtype.itemsize)


def has_reals(domain: Domain) -> bool:
    return any(leaf.kind == "real" and leaf.size for leaf in domain.layout.leaves)


def differences_pay(domain: Domain, budget: int | None) -> bool:
    return budget is None or budget >= _FEWEST_STEPS * _differences.count(domain.layout)


def _local_search(
    domain: Domain, options: Options, method: Method, facts: Facts, sizes: Sizes
) -> LocalSearch | None:
    is_unasked = options.may_use_derivatives and isinstance(method, Adaptive | Surrogate)
    # A model of a mixed space is worth more than the last digits of its reals.
    if isinstance(method, Surrogate) and (domain.layout.num_discrete or not facts.has_jacobian):
        is_unasked = False
    if isinstance(method, Grid) or not has_reals(domain) or not (options.polish or is_unasked):
        return None
    if not isinstance(options.polish, bool | None):
        return FirstOrder(options.polish, options.penalty.form)
    if not fits_densely(domain, facts, sizes.starts * sizes.islands):
        may_polish = facts.has_jacobian and not options.trials
        return FirstOrder(True, options.penalty.form) if may_polish else None
    is_plain_fit = options.is_fit and not facts.num_ineq + facts.num_eq
    solver = LevenbergMarquardt() if is_plain_fit else Sqp()
    if facts.has_jacobian:
        return Newton(solver)
    pays = differences_pay(domain, sizes.last_iteration * sizes.width)
    return Newton(solver, _differences.count(domain.layout)) if pays else None


def _patience(options: Options, sizes: Sizes) -> float:
    """A limit of the user's own says how much they are willing to spend on assurance."""
    limits = [options.stop.max_iter, options.stop.max_evals]
    is_given = any(limit not in (None, np.inf) for limit in limits)
    budget = sizes.last_iteration * sizes.width if is_given else 0
    return max(PARAMS.patience * max(sizes.islands / 4, 1), budget / PARAMS.evals_per_patience)


def _restart_params(options: Options, sizes: Sizes, local: LocalSearch | None) -> _restarts.Params:
    schedule = PARAMS.schedule
    if options.stochastic:  # large populations are what averages noise out
        schedule = schedule._replace(cycle=())
    elif sizes.islands > 1:  # whose populations are large as they are
        schedule = schedule._replace(cycle=(0, *schedule.cycle))
    elif local is None or local.evals_per_step > 1:  # the other runs are dear too
        schedule = schedule._replace(first_population_run=PARAMS.first_dear_population_run)
    return PARAMS._replace(schedule=schedule)


def is_short_fit(domain: Domain, options: Options, method: Method, facts: Facts) -> bool:
    is_smooth = facts.has_jacobian and options.may_use_derivatives
    is_free = not facts.num_ineq + facts.num_eq
    return is_smooth and is_free and _fitting.is_plain(domain, options, method)


def multistart(domain: Domain, options: Options, sizes: Sizes) -> Strategy:
    params = _fitting.PARAMS._replace(islands=sizes.islands, samples=sizes.samples)
    patience = cast(_patience(options, sizes), domain.dtype)
    return Multistart(patience, PARAMS.assurance, Fitting(LevenbergMarquardt()), params)


def compose(
    domain: Domain,
    options: Options,
    method: Method,
    facts: Facts,
    sizes: Sizes,
    lagrangian: Lagrangian,
) -> Strategy:
    """From the inside out."""
    strategy = method._strategy(domain, sizes.samples)
    is_sampler, has_restarts = (
        isinstance(strategy, Sampler),
        options.has_restarts and isinstance(method, Adaptive),
    )
    if isinstance(strategy, Screening):
        strategy = replace(strategy, is_noisy=options.stochastic)
    if isinstance(strategy, Sampler) and facts.num_ineq + facts.num_eq:
        is_firm = sizes.islands > 1 and options.penalty.factor is None
        strategy = AugmentedLagrangian(strategy, lagrangian, is_firm)
    run: Wrapper = BestSoFar(strategy)
    if has_restarts:
        run = Exploring(run)
    elif is_sampler and domain.has_guess and sizes.samples > 1:
        run = Calibrated(run)
    if options.stochastic:
        run = Averaged(run)
    if domain.given is not None:
        run = GivenFirst(run, sizes.islands)
    if facts.has_linear_equalities:
        run = Projected(run)
    if domain.layout.is_conditional:
        run = Canonical(run)

    local, strategy = _local_search(domain, options, method, facts, sizes), run
    if has_restarts:
        within = local if isinstance(local, Newton) else None
        strategy = Restarts(
            inner=run,
            patience=cast(_patience(options, sizes), domain.dtype),
            local=within,
            num_islands=sizes.islands,
            num_optima=SHORTLIST_SIZE - 3 if options.stochastic else int(options.num_optima or 0),
            is_noisy=options.stochastic,
            params=_restart_params(options, sizes, within),
        )
        local = None if within else local
    return strategy if local is None else Polishing(strategy, local)
