"""The call that the SciPy and MATLAB bridges make, whose functions are all plain Python."""

from collections.abc import Callable

from .._base._status import Status
from .._base._types import PyTree, UserFunction
from .._objective._host._function import HostFunction
from .._planning._call import Call
from .._results._result import Result
from ._solve import solve


def solve_in_float64(
    fun: UserFunction,
    show: Callable[[Result], None] | None,
    row_example: PyTree = None,
    **arguments: PyTree,
) -> Result:
    """Solve `minimize(on_host(fun), **arguments)` in float64, whatever JAX's setting.

    `show` gets the result after every iteration, and may raise `StopIteration` to end the search.
    Ctrl-C raises, as it does in SciPy and MATLAB. Given a `row_example` of what it returns for one
    point, `fun` takes all the points of a batch as the rows of a matrix.
    """
    was_called_off = False

    def callback(so_far: Result) -> bool:
        nonlocal was_called_off
        try:
            show(so_far)  # type: ignore[misc]
        except StopIteration:
            was_called_off = True
        return was_called_off

    call = Call(
        fun=HostFunction(fun, 1, row_example, is_vectorized=row_example is not None),
        callback=callback if show else None,
        progress=False,
        in_float64=True,
        is_stepwise=True,
        **arguments,
    )
    result = solve(call)
    if int(result.status) == Status.INTERRUPTED and not was_called_off:
        raise KeyboardInterrupt
    return result
