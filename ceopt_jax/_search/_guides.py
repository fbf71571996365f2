"""Which budgets and spaces the default method does not search by plain sampling."""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from .._base import _checks
from .._methods import _planner
from .._space._domain import Domain
from ._options import Options

LARGEST_SCREENED = 400  # budget
_LARGEST_RESUMED = 5 * LARGEST_SCREENED
_MOST_SCREENED_VARIABLES, _WIDEST_SCREENED = 24, 64
_LARGEST_GRID, _LARGEST_UNASKED_GRID = 4096, 1024

Kind = Literal["model", "grid", None]


class Guide(NamedTuple):
    kind: Kind
    samples: int = 0
    turns: int = 0  # that cover a grid


def _count_points(domain: Domain) -> float:
    if _checks.is_traced((domain.low, domain.high)):
        return math.inf
    counts = np.asarray(domain.high, float) - np.asarray(domain.low, float) + 1
    if np.any((domain.low < domain.high) & ~domain.layout.is_integer) or (counts > 1).sum() > 64:
        return math.inf
    return math.prod(map(int, counts)) * math.prod(domain.layout.option_counts)


def _dividing(total: int, choices: tuple[int, ...]) -> int:
    return min(choices, key=lambda samples: total % samples if samples <= total else total + 1)


def choose(domain: Domain, options: Options, budget: int | None, is_roomy: bool) -> Guide:
    """`budget` is the user's, less any reserve. `is_roomy` says that an accelerator is at hand."""
    if not options.method._may_be_guided:
        return Guide(None)
    asked = options.width or (options.workers if options.workers > 1 else None)
    turns = math.inf if options.stochastic else _count_points(domain) + domain.num_given - 1
    if turns <= (_LARGEST_UNASKED_GRID if budget is None else _LARGEST_GRID):
        turns = int(turns)
        samples = asked or (turns if is_roomy else _dividing(turns, tuple(range(16, 0, -1))))
        needed = -(-turns // samples)
        if needed * samples <= (budget or math.inf) and needed <= (options.stop.max_iter or needed):
            return Guide("grid", samples, turns)
    if budget is None or not 0 < budget <= LARGEST_SCREENED:
        return Guide(None)
    samples = asked or _dividing(budget, (4, 3, 5, 2) if budget > 1 else (1,))
    fits = samples <= min(_WIDEST_SCREENED, budget)
    if fits and domain.layout.num_variables <= _MOST_SCREENED_VARIABLES:
        return Guide("model", samples)
    return Guide(None)


def resumed(domain: Domain, kind: Kind, samples: int, budget: int | None) -> Guide:
    """A saved search keeps its guide, unless its budget has outgrown the model."""
    if kind == "grid":
        return Guide(kind, samples, int(_count_points(domain)) + domain.num_given - 1)
    is_small = budget is not None and budget <= _LARGEST_RESUMED
    return Guide(kind if is_small else None, samples)


def with_planner(domain: Domain, options: Options, is_constrained: bool) -> Options:
    """A saved search may be resumed under a larger budget, for which the planner is unfit."""
    budget, is_free = options.stop._limit("max_evals"), options.method._may_be_guided
    is_plain = not (options.stochastic or options.is_saved or options.width or options.polish)
    is_plain &= not (is_constrained and options.may_descend)
    if not (is_free and is_plain and budget and options.x0 is not None and domain.given is None):
        return options
    if not _planner.suits(
        domain.layout, budget // _checks.count("num_starts", options.num_starts or 1)
    ):
        return options
    return replace(options, method=_planner.Planner(options.method))
