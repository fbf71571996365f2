"""How many starts, islands and samples a search has, and for how many iterations."""

import math
from typing import NamedTuple

import numpy as np

from .._base import _checks, _limits
from .._base._status import Status
from .._methods import _grid
from .._methods._adaptive import Adaptive
from .._methods._grid import Grid
from .._methods._protocol import Method
from .._methods._surrogate import Surrogate
from .._space._domain import Domain
from ._options import Options

SHORTLIST_SIZE = 6  # the points that a noisy search evaluates afresh at its end
_MOST_REPEATS = 64
_FEWEST_WIDE_ITERATIONS = 300  # a budget that buys fewer is better spent in a narrower search
_MOST_DEFAULT_STARTS = 64
# An island's samples are this power of the width, up to so many for each variable. Large runs find
# trends that small ones miss, and many runs find basins that have no trend.
_ISLAND_POWER, _MOST_ISLAND_SAMPLES = 0.75, 32


class Saved(NamedTuple):
    """What a resumed search keeps, whatever its new budget or machine."""

    starts: int
    islands: int
    samples: int
    method: str


class Sizes(NamedTuple):
    starts: int
    islands: int
    samples: int
    last_iteration: int
    limit_status: Status  # which limit that is
    budget: int | None  # of each start, without the repeats
    repeats: int

    @property
    def width(self) -> int:
        return self.islands * self.samples


def num_starts(domain: Domain, options: Options, room: int | None, saved: Saved | None) -> int:
    if options.num_starts is not None:
        starts = _checks.count("num_starts", options.num_starts)
        _limits.at_most("num_starts", starts, _limits.MAX_STARTS, "Split the work into calls")
        return starts
    if saved:
        return saved.starts
    max_evals, method = options.stop.max_evals, options.method
    if room or options.width or max_evals in (None, np.inf) or not isinstance(method, Adaptive):
        return 1
    # Restarts in sequence learn from each other, so only a lavish budget is split.
    lavish = max(10 * (method._defaults(domain).max_evals or 0), 1_000_000)
    return min(max(int(max_evals or 0) // lavish, 1), _MOST_DEFAULT_STARTS)


def repeats(options: Options, budget: int | None) -> int:
    """Fresh evaluations of each shortlisted point."""
    affordable = _MOST_REPEATS if budget is None else budget // (10 * (SHORTLIST_SIZE + 1))
    return min(max(affordable, 1), _MOST_REPEATS) if options.stochastic else 0


def without_repeats(options: Options, budget: int | None) -> int | None:
    return None if budget is None else budget - repeats(options, budget) * (SHORTLIST_SIZE + 1)


def choose(
    domain: Domain,
    options: Options,
    method: Method,
    starts: int,
    room: int | None,
    saved: Saved | None,
) -> Sizes:
    """`room` is the width that the hardware would like."""
    max_iter, max_evals = options.stop._limit("max_iter"), options.stop._limit("max_evals")
    budget, size = None if max_evals is None else max_evals // starts, domain.layout.num_variables
    width, defaults = (
        _width(domain, options, method, starts, budget, room),
        method._defaults(domain),
    )
    if saved and options.width is None:
        width = saved.islands * saved.samples
    if max_iter is None and budget is None:
        max_iter, budget = defaults.max_iter, defaults.max_evals
        usual = method._given_samples or method._default_samples(domain, None)
        if isinstance(method, Adaptive) and budget and (width or 0) > usual:
            max_iter, budget = max(budget // (width or 1), 1000 + 50 * min(size, 200)), None

    left = without_repeats(options, budget)
    if saved and options.width is None:
        islands, samples = saved.islands, method._given_samples or saved.samples
    elif width is not None:
        islands, samples = _islands(domain, options, method, width)
    else:
        islands, samples = (
            1,
            method._given_samples or _samples(domain, options, method, starts, left),
        )
    if left is not None and left < islands * samples:
        check_draws(islands * samples * domain.layout.point_size)  # which no budget would mend
        assert budget is not None
        limit = max_evals or f"its default of {starts * budget:,}"
        raise ValueError(
            f"Stop max_evals = {limit} is too small for one iteration, which takes "
            f"{starts * (islands * samples + budget - left)} with {starts} start(s). Raise it, or "
            f"lower num_starts, width or the method's num_samples"
        )
    by_budget = _limits.MAX_ITERATIONS if left is None else left // (islands * samples)
    last = min(max_iter or _limits.MAX_ITERATIONS, by_budget, _limits.MAX_ITERATIONS)
    status = Status.MAX_ITER if last == max_iter else Status.MAX_EVALS
    if (
        isinstance(method, Grid)
        and (needed := -(-int(_grid.count_turns(domain)) // samples)) <= last
    ):
        last, status = needed, Status.EXHAUSTED
    return Sizes(starts, islands, samples, last, status, left, repeats(options, budget))


def check_draws(count: int) -> None:
    _limits.at_most(
        "num_samples x variables", count, _limits.MAX_DRAWS, "Lower num_samples or width"
    )


def _samples(
    domain: Domain, options: Options, method: Method, starts: int, left: int | None
) -> int:
    """The method's own number, or one that keeps the workers busy."""
    usual = method._default_samples(domain, None if left is None else max(left, 1))
    if options.workers == 1 or not isinstance(method, Adaptive | Surrogate | Grid):
        return usual
    filled = options.workers
    if isinstance(method, Adaptive):
        filled = -(-starts * usual // options.workers) * options.workers // starts
    return filled if left is None or filled <= left else usual


def _width(
    domain: Domain,
    options: Options,
    method: Method,
    starts: int,
    budget: int | None,
    room: int | None,
) -> int | None:
    """The points of one start in one iteration, or `None` to leave that to the method."""
    if options.width is not None:
        width = _checks.count("width", options.width, minimum=2)
        _limits.at_most("width", width, _limits.MAX_DRAWS, "Lower it")
        if width < 2 * starts:
            raise ValueError(
                f"width = {width} leaves fewer than 2 points for each of {starts} starts. Raise "
                f"it, or lower num_starts"
            )
        return width // starts
    if room is None or method._given_samples:
        return None
    if isinstance(method, Grid):  # in equal batches, if the budget covers their last points too
        turns = int(_grid.count_turns(domain))
        iterations = -(-turns // room)
        width = -(-turns // iterations)
        is_covered = width * iterations <= (budget or math.inf)
        return width if is_covered else None
    if not isinstance(method, Adaptive):
        return None
    width = min(room // starts, room if budget is None else budget // _FEWEST_WIDE_ITERATIONS)
    # A power of two, so that similar budgets share a compiled program.
    return (
        1 << width.bit_length() - 1 if width >= 4 * method._default_samples(domain, None) else None
    )


def _islands(domain: Domain, options: Options, method: Method, width: int) -> tuple[int, int]:
    """The islands, and the samples of each."""
    given = method._given_samples
    # Without restarts there is one run, and under noise one large population does best.
    is_single = not (options.has_restarts and isinstance(method, Adaptive)) or options.stochastic
    if is_single or (given or 0) > width:
        if given not in (None, width):
            raise ValueError(
                f"width gives each start {width} samples, but the method's num_samples is "
                f"{given}. Leave one of them out"
            )
        return 1, width
    if given:
        return width // given, given
    samples = min(width**_ISLAND_POWER, _MOST_ISLAND_SAMPLES * domain.layout.num_variables)
    ideal = width / max(samples, method._default_samples(domain, None))
    counts = range(max(math.ceil(ideal / 1.5), 1), max(int(1.5 * ideal), 1) + 1)
    islands = min(counts, key=lambda count: (width % count, abs(count - ideal)))
    return islands, width // islands
