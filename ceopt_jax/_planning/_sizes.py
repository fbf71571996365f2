"""How many starts, samples and runs a search has, and for how many iterations.

The call alone decides these, never the clock. A cheap traced function gets a wide search. A dear
one, a host function or a small budget gets the method's own few samples, and one run at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base import _checks, _limits
from .._base._status import Status
from .._local._protocol import Solver
from .._methods import _grid
from .._methods._adaptive import Adaptive
from .._methods._grid import Grid
from .._methods._method import Method
from .._methods._surrogate._screening import WIDEST, Surrogate
from .._search._penalties import PERIOD
from .._search._plan import SHORTLIST_SIZE
from .._space._domain import Domain
from . import _solvers
from ._call import Call
from ._solvers import ProblemStructure

_MOST_REPEATS = 64
_FEWEST_WIDE_ITERATIONS = 300  # a budget that buys fewer is better spent in a narrower search
_MODEL_ROUNDS = 5  # into which an accelerator divides the budget of a `Surrogate`
_MOST_DEFAULT_STARTS = 64
_DRAWS = 16  # for each run, which begins at the best of them
_RUNS_PER_VARIABLE, _FEWEST_RUNS, _MOST_RUNS = 4, 8, 32  # for a cheap function on a CPU
_RUNS_PER_AGREEMENT = 3  # of which about one is independent
_OPERATIONS_PER_STEP = 2**22  # of all runs; beside so many, the cost of taking a step is small
# The steps of a round. More would leave ended runs idle, and fewer would judge them too often.
_LOCAL_STEPS, _STEPS_UNDER_CONSTRAINTS, _STEPS_IN_LANES = 16, 32, 4
_LONE_ITERATIONS = 3 * PERIOD  # of a population that needs no judging
_POPULATION_SHARE = 0.5  # its evaluations for each that the runs may make
_MOST_NUMBERS_HELD = 2**25  # by all runs of a start
# The draws of a plain fit's run. Those of an eager call are cheap beside a step from Python. In
# lanes, 32 solved no more fits than 16.
_FIT_DRAWS, _FIT_DRAWS_IN_LANES = 64, 16
_FIT_RUNS, _MOST_FIT_RUNS, _FEWEST_FIT_ITERATIONS = 4, 32, 6
_LAVISH_MULTIPLE, _LEAST_LAVISH = 10, 1_000_000  # of the default budget, and in evaluations
_REPEATS_PART = 10  # a noisy search spends at most one part in so many on its fresh evaluations
# The default limit of a wide search. Only so many variables add to it.
_WIDE_ITERATIONS, _WIDE_ITERATIONS_PER_VARIABLE, _MOST_COUNTED = 1000, 50, 200


class Saved(NamedTuple):
    """What a resumed search keeps, whatever its new budget or machine."""

    starts: int
    width: int
    method: str


class Sizes(NamedTuple):
    width: int  # the points of one start in one iteration
    runs: int  # of one start, side by side
    last_iteration: int
    limit_status: Status  # which limit that is
    budget: int | None  # of each start, without the repeats
    repeats: int


def num_starts(domain: Domain, call: Call, capacity: int | None, saved: Saved | None) -> int:
    """Choose the number of starts: the user's, a saved search's, or what a lavish budget buys.

    `capacity` is the width that would fill the accelerators, if there are any.
    """
    if call.num_starts is not None:
        starts = _checks.count("num_starts", call.num_starts)
        _limits.at_most("num_starts", starts, _limits.MAX_STARTS, "Split the work into calls")
        if isinstance(call.method, Grid):  # whose starts would all try the same points
            return saved.starts if saved else 1
        return starts
    if saved:
        return saved.starts
    max_evals, method = call.stop.max_evals, call.method
    if capacity or call.width or max_evals in (None, np.inf) or not isinstance(method, Adaptive):
        return 1
    # The runs of one start learn from each other, so only a lavish budget is split.
    lavish = max(_LAVISH_MULTIPLE * (method._defaults(domain).max_evals or 0), _LEAST_LAVISH)
    return min(max(int(max_evals or 0) // lavish, 1), _MOST_DEFAULT_STARTS)


def repeats(call: Call, budget: int | None) -> int:
    """Count the fresh evaluations of each shortlisted point."""
    affordable = (
        _MOST_REPEATS if budget is None else budget // (_REPEATS_PART * (SHORTLIST_SIZE + 1))
    )
    return min(max(affordable, 1), _MOST_REPEATS) if call.stochastic else 0


def without_repeats(call: Call, budget: int | None) -> int | None:
    return None if budget is None else budget - repeats(call, budget) * (SHORTLIST_SIZE + 1)


def budget_of(call: Call, starts: int) -> int | None:
    """Return the share of the user's `max_evals` that each start gets."""
    max_evals = call.stop._limit("max_evals")
    return None if max_evals is None else max_evals // starts


def cheap_width(
    domain: Domain, call: Call, solver: Solver | None, structure: ProblemStructure, is_traced: bool
) -> int | None:
    """Find the width at which a step's work outweighs the cost of taking it, on any hardware.

    A traced call needs less, since no step comes from Python and a batch shares the cost.
    """
    if structure.operations is None:
        return None
    wanted = (1 if is_traced else _RUNS_PER_VARIABLE) * domain.layout.num_variables
    if call.stop.agreeing_runs is not None:  # more would only have to be heard out
        wanted = min(wanted, _RUNS_PER_AGREEMENT * call.stop.agreeing_runs)
    wanted = max(wanted, int(call.num_optima or 0))
    wanted = min(max(wanted, _FEWEST_RUNS), _MOST_RUNS)
    affordable = _OPERATIONS_PER_STEP // _solvers.operations(solver, domain, structure)
    return _DRAWS * min(_power_of_two(2 * wanted - 1), affordable)


def runs(width: int, numbers_held: int) -> int:
    """Say how many runs share a batch of proposals, if each works on so many numbers."""
    return max(min(width // _DRAWS, _MOST_NUMBERS_HELD // numbers_held), 1)


def of_a_round(
    sizes: Sizes, solver: Solver | None, has_constraints: bool, has_restarts: bool, in_lanes: bool
) -> tuple[int, int]:
    """Return the iterations of the population in a round, and the steps of each run.

    Where a step takes many evaluations, as with differences, the population keeps its share.
    """
    if not has_restarts:
        return _LONE_ITERATIONS, _STEPS_IN_LANES if in_lanes else _LOCAL_STEPS
    if solver is None:
        return 2 * PERIOD, 0
    most = _STEPS_UNDER_CONSTRAINTS if has_constraints else _LOCAL_STEPS
    earned = _POPULATION_SHARE * sizes.runs * solver.evals_per_step / sizes.width  # by each step
    steps = min(max(round(PERIOD / earned), 1), most)
    return PERIOD * max(round(earned / PERIOD), 1), steps


def fit_width(starts: int, budget: int | None, capacity: int | None, in_lanes: bool) -> int:
    """Return the width of a plain fit, whose batches are all proposals."""
    draws = _FIT_DRAWS_IN_LANES if in_lanes else _FIT_DRAWS
    count = min(max((capacity or 0) // (starts * draws), _FIT_RUNS), _MOST_FIT_RUNS)
    affordable = math.inf if budget is None else max(budget // _FEWEST_FIT_ITERATIONS, 1)
    return int(min(count * draws, affordable))


def fit_runs(width: int, in_lanes: bool) -> int:
    """Choose the runs of a plain fit. A narrow batch gives up draws before runs."""
    draws = _FIT_DRAWS_IN_LANES if in_lanes else _FIT_DRAWS
    return max(width // draws, min(2 * width // draws, _FIT_RUNS), 1)


def width(domain: Domain, call: Call, method: Method, starts: int, capacity: int | None) -> int:
    """Return the samples of one start in one iteration. `capacity` is what all starts could use."""
    budget, given = budget_of(call, starts), method._given_samples
    if call.width is not None:
        return _asked_width(call, starts, given)
    if given:
        return given
    if capacity is not None and (wide := _wide(domain, method, starts, budget, capacity)):
        return wide
    if budget is None and call.stop.max_iter is None:
        budget = method._defaults(domain).max_evals
    left = without_repeats(call, budget)
    usual = method._default_samples(domain, None if left is None else max(left, 1))
    if call.workers == 1 or not isinstance(method, Adaptive | Surrogate | Grid):
        return usual
    filled = call.workers  # so that they are all busy
    if isinstance(method, Adaptive):
        filled = -(-starts * usual // call.workers) * call.workers // starts
    return filled if left is None or filled <= left else usual


def _asked_width(call: Call, starts: int, given: int | None) -> int:
    """Share the user's `width` among the starts. `given` is the method's `num_samples`."""
    total = _checks.count("width", call.width, minimum=2)
    _limits.at_most("width", total, _limits.MAX_DRAWS, "Lower it")
    if total < 2 * starts:
        raise ValueError(
            f"width = {total} leaves fewer than 2 points for each of {starts} starts. Raise "
            f"it, or lower num_starts"
        )
    share = total // starts
    if given is None:
        return share
    if given > share or (given < share and (call.stochastic or not call.has_restarts)):
        raise ValueError(
            f"width gives each start {share} samples, but the method's num_samples is "
            f"{given}. Leave one of them out"
        )
    return share // given * given


def _wide(
    domain: Domain, method: Method, starts: int, budget: int | None, capacity: int
) -> int | None:
    """Return a width that uses the `capacity`, or `None` to leave that to the method."""
    if isinstance(method, Grid):  # in equal batches, if the budget covers their last points too
        turns = int(_grid.count_turns(domain))
        iterations = -(-turns // capacity)
        share = -(-turns // iterations)
        return share if share * iterations <= (budget or math.inf) else None
    if isinstance(method, Surrogate):
        total = budget or method._defaults(domain).max_evals or 0
        share = min(capacity // starts, total // _MODEL_ROUNDS, WIDEST)
        return share if share > method._default_samples(domain, budget) else None
    if not isinstance(method, Adaptive):
        return None
    affordable = capacity if budget is None else budget // _FEWEST_WIDE_ITERATIONS
    # A power of two, so that similar budgets and functions share a compiled program.
    share = _power_of_two(min(capacity // starts, affordable))
    return share if share >= max(2 * _DRAWS, method._default_samples(domain, None)) else None


def _power_of_two(most: int) -> int:
    return 1 << most.bit_length() >> 1


def limited(
    domain: Domain,
    call: Call,
    method: Method,
    starts: int,
    width: int,
    runs: int,
    default_iterations: int | None,
) -> Sizes:
    """Return the sizes with their limits.

    `default_iterations` takes the place of the method's default.
    """
    max_iter, max_evals = call.stop._limit("max_iter"), call.stop._limit("max_evals")
    budget, defaults = budget_of(call, starts), method._defaults(domain)
    if max_iter is None and budget is None:
        max_iter, budget = defaults.max_iter, defaults.max_evals
        if default_iterations is not None:
            max_iter, budget = max((budget or 0) // width, default_iterations), None
    left = without_repeats(call, budget)
    if left is not None and left < width:
        check_draws(width * domain.layout.point_size)  # which no budget would mend
        assert budget is not None
        limit = max_evals or f"its default of {starts * budget:,}"
        raise ValueError(
            f"Stop max_evals = {limit} is too small for one iteration, which takes "
            f"{starts * (width + budget - left)} with {starts} start(s). Raise it, or "
            f"lower num_starts, width or the method's num_samples"
        )
    by_budget = _limits.MAX_ITERATIONS if left is None else left // width
    last = min(max_iter or _limits.MAX_ITERATIONS, by_budget, _limits.MAX_ITERATIONS)
    status = Status.MAX_ITER if last == max_iter else Status.MAX_EVALS
    if isinstance(method, Grid) and (needed := -(-int(_grid.count_turns(domain)) // width)) <= last:
        last, status = needed, Status.EXHAUSTED
    return Sizes(width, runs, last, status, left, repeats(call, budget))


def wide_iterations(domain: Domain) -> int:
    """Return the default limit of a wide search, whose evaluations are cheap."""
    return _WIDE_ITERATIONS + _WIDE_ITERATIONS_PER_VARIABLE * min(
        domain.layout.num_variables, _MOST_COUNTED
    )


def check_draws(count: int) -> None:
    _limits.at_most(
        "num_samples x variables", count, _limits.MAX_DRAWS, "Lower num_samples or width"
    )
