"""`CEopt`: the paper's call, which runs `ce.Classic` on functions written as in MATLAB."""

import numpy as np
import numpy.typing as npt

import ceopt_jax as ce

from .._api import _bridges
from .._base._types import PyTree, UserFunction
from . import _calls, _inputs, _report
from ._report import Struct


def CEopt(
    fun: UserFunction,
    xmean0: npt.ArrayLike,
    sigma0: PyTree,
    lb: npt.ArrayLike,
    ub: npt.ArrayLike,
    nonlcon: UserFunction | None = None,
    CEstr: PyTree = None,
) -> tuple[np.ndarray, float, int, Struct]:
    """Minimise `fun` with the paper's method, called as the MATLAB package is.

    Vectors may be rows, columns or numbers, and `None` or `[]` omits an input. The functions are
    called from Python and never traced, so they may use NumPy, JAX or anything else.

    Args:
        fun: `fun(x)`, returning a value per row of the float64 NumPy array `x`. That has shape
            `(1, Nvars)`, or `(Nsamp, Nvars)` with `isVectorized`, so variable `i` is `x[:, i]`.
        xmean0: The initial mean. By default the centre of the box.
        sigma0: The initial standard deviation. By default `(ub - lb) / sqrt(12)`.
        lb: The lower bounds.
        ub: The upper bounds.
        nonlcon: `nonlcon(x)`, returning `(G, H)` for `G <= 0` and `H == 0`. Each has a row per
            point and a column per constraint, or is a list of such columns, or is omitted.
        CEstr: The paper's options and `Seed`, as a dict, a `types.SimpleNamespace` or the `CEstr`
            of an earlier call. It is not changed.

    Returns:
        `(Xopt, Fopt, ExitFlag, CEstr)`: the best point, of shape `(Nvars,)`; its value; a
            `ce.Status` code; and all options and histories, as keys and as attributes.

    Raises:
        ValueError: If an option is unknown or out of range.

    Examples:
        >>> from ceopt_jax.compat import CEopt
        >>> Xopt, Fopt, ExitFlag, CEstr = CEopt(
        ...     lambda x: (x[:, 0] - 2) ** 2, [], [], -5, 5, [], {"Verbose": False})
        >>> Xopt.round(1), CEstr.ConvergenceStatus
        (array([2.]), True)
    """
    nonlcon = None if _inputs.is_omitted(nonlcon) else nonlcon
    if not callable(fun):
        raise TypeError(f"fun: expected a function, got {fun!r}")
    if nonlcon is not None and not callable(nonlcon):
        raise TypeError(f"nonlcon: expected a function, None or [], got {nonlcon!r}")
    vectors = _inputs.read_vectors(xmean0=xmean0, sigma0=sigma0, lb=lb, ub=ub)
    options = _inputs.read_options(CEstr, len(vectors["lb"]), nonlcon is not None)

    def evaluate(points: np.ndarray) -> ce.Evaluation:
        return _calls.evaluate(fun, nonlcon, points, options["isVectorized"])

    def show(so_far: ce.Result) -> None:
        _report.print_iteration(so_far, options["isConstrained"])

    with _inputs.errors_in_matlab_terms():
        arguments = _inputs.arguments(vectors, options)
        example = _calls.example(nonlcon, vectors, options)
        result = _bridges.solve_in_float64(
            evaluate, show if options["Verbose"] else None, example, **arguments
        )
    if options["Verbose"]:
        _report.print_ending(result)
    struct = _report.Struct(options | _report.outputs(result))
    return np.array(result.x, float), float(result.fun), int(result.status), struct
