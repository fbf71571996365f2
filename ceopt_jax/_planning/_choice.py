"""The one function that chooses what `Adaptive()` does with a space and a budget."""

import math

from .._methods import _grid
from .._methods._grid import Grid
from .._methods._method import Method
from .._methods._planner import Planner
from .._methods._surrogate import _screening
from .._methods._surrogate._screening import Surrogate
from .._space._domain import Domain
from ._call import Call

_LARGEST_GRID, _LARGEST_UNASKED_GRID = 4096, 1024
_LARGEST_SCREENED, _MOST_SCREENED_VARIABLES = 400, 24
_SCREENED_ROUNDS, _LARGEST_WIDE_SCREENED = 16, 4096  # of a given width; and evaluations in all
_FEWEST_PLANNED_VARIABLES, _PLANNED_BUDGETS, _PLANNED_PER_VARIABLE = 16, (32, 4096), 64
_RESUMED = 5  # a saved search keeps its method until its budget is this many times too large


def choose(
    domain: Domain, call: Call, budget: int | None, has_derivatives: bool, saved: str | None
) -> Method:
    """Choose the method: the user's, or the one to which `Adaptive()` hands a small search.

    `budget` is the user's for each start, and `saved` names the method of a resumed search.
    """
    method, layout = call.method, domain.layout
    if not call.has_restarts or method._given_samples or call.num_optima:
        return method
    if call.is_fit and has_derivatives and not layout.num_discrete:
        return method  # whose Levenberg-Marquardt needs fewer evaluations than any model
    most_screened = min(_SCREENED_ROUNDS * (call.asked_width or 1), _LARGEST_WIDE_SCREENED)
    most_screened = max(most_screened, _LARGEST_SCREENED)
    if saved is not None:
        largest = {"Planner": _PLANNED_BUDGETS[1], "Surrogate": most_screened}.get(saved, 0)
        keeps = saved == "Grid" or (budget or math.inf) <= _RESUMED * largest
        return (
            {"Grid": Grid(), "Planner": Planner(), "Surrogate": Surrogate()}[saved]
            if keeps
            else method
        )

    # Where derivatives work, they outrun the planner at any budget.
    is_planned = call.x0 is not None and not (has_derivatives or layout.num_discrete)
    is_planned &= not (call.stochastic or call.width or call.polish or domain.given)
    most = min(_PLANNED_PER_VARIABLE * layout.size, _PLANNED_BUDGETS[1])
    if (
        is_planned
        and layout.size >= _FEWEST_PLANNED_VARIABLES
        and _PLANNED_BUDGETS[0] <= (budget or 0) <= most
    ):
        return Planner()
    if (call.num_starts or 1) > 1:
        return method

    turns = math.inf if call.stochastic else _grid.count_turns(domain)
    if turns <= (_LARGEST_UNASKED_GRID if budget is None else min(budget, _LARGEST_GRID)):
        samples = call.asked_width or Grid()._default_samples(domain, None)
        iterations = -(-int(turns) // samples)
        if iterations * samples <= (budget or math.inf) and iterations <= (
            call.stop.max_iter or math.inf
        ):
            return Grid()
    is_small = budget is not None and 0 < budget <= most_screened
    is_narrow = (call.asked_width or 1) <= min(_screening.WIDEST, budget or 0)
    if is_small and is_narrow and layout.num_variables <= _MOST_SCREENED_VARIABLES:
        return Surrogate()
    return method
