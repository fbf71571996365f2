"""Which fits take the short restarts of `Multistart`, and with how many islands and samples."""

from .._base._limits import MAX_ITERATIONS
from .._base._status import Status
from .._methods._adaptive import Adaptive
from .._methods._protocol import Method
from .._space._domain import Domain
from .._wrappers._multistart import Params
from ._options import Options
from ._sizes import Saved, Sizes

PARAMS = Params()
_FEWEST_ITERATIONS = 6  # that a budget should pay for, since the local searches share it
_ACCELERATOR_ISLANDS = 32


def is_plain(domain: Domain, options: Options, method: Method) -> bool:
    """A fit of real variables alone, for which the user has asked no more than the default."""
    is_default = isinstance(method, Adaptive) and method == Adaptive() and options.width is None
    is_asked = options.num_optima or domain.given or not isinstance(options.polish, bool | None)
    return options.is_fit and is_default and not (is_asked or domain.layout.num_discrete)


def resized(sizes: Sizes, options: Options, room: int | None, saved: Saved | None) -> Sizes:
    """From the `sizes` of a narrow search. `room` is the width that the hardware would like."""
    islands, samples, budget = PARAMS.islands, PARAMS.samples, sizes.budget
    if room is not None:
        islands = min(max(room // (sizes.starts * samples), islands), _ACCELERATOR_ISLANDS)
    if budget is not None:
        width = max(budget // _FEWEST_ITERATIONS, 1)
        islands = min(max(2 * width // samples, 1), islands)
        samples = min(width // islands, samples)
    if saved:
        islands, samples = saved.islands, saved.samples
    max_iter = options.stop._limit("max_iter")
    by_budget = MAX_ITERATIONS if budget is None else max(budget // (islands * samples), 1)
    last = min(max_iter or MAX_ITERATIONS, by_budget, MAX_ITERATIONS)
    status = Status.MAX_ITER if last == max_iter else Status.MAX_EVALS
    return sizes._replace(
        islands=islands, samples=samples, last_iteration=last, limit_status=status
    )
