"""How many starts, lanes and samples a search has, and for how many iterations."""

from typing import NamedTuple

import numpy as np

from .._base import _checks, _limits
from .._base._status import Status
from .._methods._protocol import Defaults
from .._space._domain import Domain
from . import _guides
from ._options import Options

SHORTLIST_SIZE = 6  # the points that a noisy search evaluates afresh at its end
_MOST_REPEATS = 64
_FEWEST_WIDE_ITERATIONS = 300  # a budget that buys fewer is better spent in a narrower search


class Shape(NamedTuple):
    starts: int
    lanes: int
    samples: int
    guide: _guides.Kind


class Sizes(NamedTuple):
    shape: Shape
    last_iteration: int
    limit_status: Status  # which limit that is
    repeats: int
    polish_evals: int
    spare_evals: int  # of the budget, up to `polish_evals`, that no iteration can use
    has_budget: bool
    free_iterations: int  # the worth of what is left over even then, for descents

    @property
    def most_evals(self) -> int:
        starts, lanes, samples, _ = self.shape
        reserved = self.repeats * (SHORTLIST_SIZE + 1) + self.polish_evals
        return starts * ((self.last_iteration + self.free_iterations) * lanes * samples + reserved)


def choose(
    domain: Domain, options: Options, defaults: Defaults, room: int | None, saved: Shape | None
) -> Sizes:
    """`room` is the width that the hardware would like, and `saved` that of a resumed search."""
    method, stop, size = options.method, options.stop, domain.layout.num_variables
    max_iter, max_evals = stop._limit("max_iter"), stop._limit("max_evals")
    starts = saved.starts if saved and options.num_starts is None else None
    starts = starts or _num_starts(options, size, None if room or options.width else max_evals)
    budget = None if max_evals is None else max_evals // starts
    width = _width(options, size, starts, budget, room)
    guide = _guide(domain, options, starts, budget, room, saved)
    if saved and options.width is None:
        width = saved.lanes * saved.samples if _was_wide(options, size, saved) else None
    if max_iter is None and budget is None:
        max_iter, budget = defaults.max_iter, defaults.max_evals
        if width is not None and budget is not None:
            max_iter, budget = max(budget // width, 1000 + 50 * min(size, 200)), None

    repeats, polish_evals = _reserves(options, size, budget)
    reserved = repeats * (SHORTLIST_SIZE + 1)
    left = None if budget is None else budget - reserved
    if guide.kind:
        lanes, samples = 1, guide.samples
    elif saved and options.width is None:
        lanes, samples = saved.lanes, method._given_samples or saved.samples
    elif width is not None:
        lanes, samples = method._lanes(size, width, is_noisy=options.stochastic)
    else:
        usual = method._default_samples(size, None if left is None else max(left, 1))
        filled = -(-starts * usual // options.workers) * options.workers // starts
        is_filled = method._widens and (left is None or filled <= left)
        lanes, samples = 1, method._given_samples or (filled if is_filled else usual)
    if left is not None and left < lanes * samples:
        check_draws(lanes * samples * domain.layout.point_size)  # which no budget would mend
        limit = max_evals or f"its default of {starts * (left + reserved):,}"
        raise ValueError(
            f"Stop max_evals = {limit} is too small for one iteration, which takes "
            f"{starts * (lanes * samples + reserved)} with {starts} start(s). Raise it, or lower "
            f"num_starts, width or the method's num_samples"
        )
    by_budget = _limits.MAX_ITERATIONS if left is None else left // (lanes * samples)
    last = min(max_iter or _limits.MAX_ITERATIONS, by_budget, _limits.MAX_ITERATIONS)
    status = Status.MAX_ITER if last == max_iter else Status.MAX_EVALS
    if guide.kind == "grid" and -(-guide.turns // samples) <= last:
        last, status = -(-guide.turns // samples), Status.EXHAUSTED
    if left is not None:
        polish_evals = min(polish_evals, left - lanes * samples)
    spare = polish_evals if left is None else min(left - last * lanes * samples, polish_evals)
    free = max(last, _local_evals(size) // samples)
    if left is not None:
        free = min(free, (left - spare) // (lanes * samples) - last)
    free = min(free, _limits.MAX_ITERATIONS - last) if options.may_descend else 0
    shape = Shape(starts, lanes, samples, guide.kind)
    return Sizes(shape, last, status, repeats, polish_evals, spare, left is not None, free)


def _guide(
    domain: Domain,
    options: Options,
    starts: int,
    budget: int | None,
    room: int | None,
    saved: Shape | None,
) -> _guides.Guide:
    if budget is not None:
        budget -= _reserves(options, 0, budget)[0] * (SHORTLIST_SIZE + 1)
    if saved:
        return _guides.resumed(domain, saved.guide, options.width or saved.samples, budget)
    return (
        _guides.choose(domain, options, budget, bool(room)) if starts == 1 else _guides.Guide(None)
    )


def check_draws(count: int) -> None:
    _limits.at_most(
        "num_samples x variables", count, _limits.MAX_DRAWS, "Lower num_samples or width"
    )


def _num_starts(options: Options, size: int, max_evals: int | None) -> int:
    if options.num_starts is None:
        unlimited = options.stop.max_evals == np.inf
        return options.method._num_starts(size, None if unlimited else max_evals)
    num_starts = _checks.count("num_starts", options.num_starts)
    _limits.at_most("num_starts", num_starts, _limits.MAX_STARTS, "Split the work into calls")
    return num_starts


def _was_wide(options: Options, size: int, saved: Shape) -> bool:
    usual = options.method._given_samples or options.method._default_samples(size, None)
    return saved.lanes * saved.samples > usual


def _width(
    options: Options, size: int, starts: int, budget: int | None, room: int | None
) -> int | None:
    """The points of one start in one iteration, or `None` to leave that to the method."""
    method = options.method
    if options.width is not None:
        width = _checks.count("width", options.width, minimum=2)
        _limits.at_most("width", width, _limits.MAX_DRAWS, "Lower it")
        if width < 2 * starts:
            raise ValueError(
                f"width = {width} leaves fewer than 2 points for each of {starts} starts. Raise "
                f"it, or lower num_starts"
            )
        return width // starts
    if room is None or not method._widens:
        return None
    width = min(room // starts, room if budget is None else budget // _FEWEST_WIDE_ITERATIONS)
    # A power of two, so that similar budgets share a compiled program.
    return 1 << width.bit_length() - 1 if width >= 4 * method._default_samples(size, None) else None


def _local_evals(size: int) -> int:
    return 2000 + 100 * min(size, 100)


def _reserves(options: Options, size: int, budget: int | None) -> tuple[int, int]:
    """Each start's repeats per shortlisted point, and the most that its polishing may take."""
    budget = _limits.MAX_ITERATIONS if budget is None else budget
    repeats = min(max(budget // (10 * (SHORTLIST_SIZE + 1)), 1), _MOST_REPEATS)
    polish_evals = min(budget // 4, _local_evals(size))
    return repeats if options.stochastic else 0, polish_evals if options.polish else 0
