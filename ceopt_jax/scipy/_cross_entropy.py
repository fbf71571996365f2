"""A custom method for `scipy.optimize.minimize`, which runs the search of `ce.minimize`."""

import inspect
from collections.abc import Callable

import numpy as np
import numpy.typing as npt
from scipy.optimize import OptimizeResult

import ceopt_jax as ce

from .._api import _bridges
from .._base._types import PyTree, UserFunction
from . import _constraints, _options


def cross_entropy(
    fun: UserFunction,
    x0: npt.ArrayLike,
    args: tuple[PyTree, ...] = (),
    *,
    jac: object = None,
    hess: object = None,
    hessp: object = None,
    bounds: PyTree = None,
    constraints: PyTree = (),
    callback: Callable[..., object] | None = None,
    tol: float | None = None,
    maxiter: float | None = None,
    maxfev: float | None = None,
    disp: bool = False,
    seed: PyTree = 0,
    method: PyTree = None,
    num_starts: int | None = None,
    sigma0: PyTree = None,
    stop: ce.Stop | None = None,
    penalty: ce.Penalty | None = None,
    **unknown_options: object,
) -> OptimizeResult:
    """Minimise by the Cross-Entropy method, as the `method` of `scipy.optimize.minimize`.

    The arguments from `maxiter` on go in its `options`. Functions receive float64 NumPy vectors
    and are never traced. The search runs in float64 too, whatever JAX's setting.

    Args:
        fun: `fun(x, *args)`, returning a number.
        x0: The initial mean, which is evaluated first. It is clipped to the bounds.
        args: Further arguments of `fun`.
        jac: `True` if `fun` returns a value and a gradient, which is dropped. The local solver
            takes differences.
        hess: Ignored.
        hessp: Ignored.
        bounds: `Bounds`, or `(min, max)` pairs with `None` for no bound, or `None`.
        constraints: Whatever `ceopt_jax.scipy.constraints` takes.
        callback: `callback(intermediate_result)` or `callback(xk)`, called after every iteration
            with the best point so far. Raising `StopIteration` ends the search.
        tol: Sets `ftol` of `stop`.
        maxiter: Sets `max_iter` of `stop`.
        maxfev: Sets `max_evals` of `stop`.
        disp: Print the outcome.
        seed: An int, a JAX key, or a NumPy generator to draw one from.
        method: As for `ce.minimize`, and likewise `num_starts`, `sigma0`, `stop` and `penalty`.
        **unknown_options: Each raises an `OptimizeWarning`, as in SciPy's own methods.

    Returns:
        `x`, `fun`, `maxcv`, `success`, `status`, `message`, `nit` and `nfev`. The status is a
            `ce.Status` code, so test `success` rather than `status == 0`.

    Examples:
        >>> from scipy.optimize import minimize, rosen
        >>> from ceopt_jax.scipy import cross_entropy
        >>> minimize(rosen, [0, 0], method=cross_entropy, bounds=[(-2, 2), (-2, 2)]).x.round(2)
        array([1., 1.])
    """
    _options.warn_of_unknown(unknown_options, cross_entropy.__kwdefaults__ or ())
    stop = _options.read_stop(stop, maxiter, maxfev, tol)
    x0 = np.array(x0, float).ravel()
    lower, upper = _options.read_bounds(bounds, x0.size)
    space, x0 = ce.Box(lower, upper), np.clip(x0, lower, upper)

    limits, observe = _constraints.read(constraints), _observer(callback)

    def evaluate(x: np.ndarray) -> ce.Evaluation:
        returned = fun(x.copy(), *args)
        value = _scalar(returned[0] if jac is True else returned)
        rows = [(constraint, constraint.values(x)) for constraint in limits]

        def joined(kind: str) -> np.ndarray | None:
            parts = [one.residuals(kind, values) for one, values in rows if one.has(kind)]
            return np.concatenate(parts) if parts else None

        return ce.Evaluation(value, joined("ineq"), joined("eq"))

    def show(so_far: ce.Result) -> None:
        assert observe is not None
        observe(_outcome(so_far))

    result = _bridges.solve_in_float64(
        evaluate,
        show if observe else None,
        space=space,
        x0=x0,
        sigma0=sigma0,
        key=_options.read_seed(seed),
        num_starts=num_starts,
        method=ce.Adaptive() if method is None else method,
        stop=stop,
        penalty=ce.Penalty() if penalty is None else penalty,
    )
    outcome = _outcome(result)
    if disp:
        print(outcome)
    return outcome


def _scalar(value: PyTree) -> float:
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "biuf":
        raise ValueError(f"fun: expected it to return a real scalar, got {value!r}")
    return float(array.item())


def _observer(callback: Callable[..., object] | None) -> Callable[[OptimizeResult], object] | None:
    """Wrap a callback in either of SciPy's styles, which the name of its parameter tells apart."""
    if callback is None:
        return None
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-ins have no signature
        wants_result = False
    if wants_result:
        return lambda outcome: callback(intermediate_result=outcome)
    return lambda outcome: callback(outcome.x)


def _outcome(result: ce.Result) -> OptimizeResult:
    """Return the result in SciPy's form, with the names of its options in the message."""
    message = result.message.replace("Stop(max_iter=...)", "maxiter")
    return OptimizeResult(
        x=np.array(result.x, float),
        fun=float(result.fun),
        maxcv=float(result.maxcv),
        success=bool(result.success) and int(result.status) != ce.Status.INTERRUPTED,
        status=int(result.status),
        message=message.replace("Stop(max_evals=...)", "maxfev"),
        nit=int(result.nit),
        nfev=int(result.nfev),
    )
