"""A custom method for `scipy.optimize.minimize`, driving `ce.Optimizer` from Python."""

import dataclasses
import inspect
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult

import ceopt_jax as ce

from .._api._host_optimizer import HostOptimizer
from . import _constraints, _options


def cross_entropy(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: float | None = None,
    maxfev: float | None = None,
    disp: bool = False,
    seed: Any = 0,
    method: ce.Adaptive | ce.Classic | None = None,
    num_starts: int | None = None,
    sigma0: Any = None,
    stop: ce.Stop | None = None,
    penalty: ce.Penalty | None = None,
    **unknown_options: Any,
) -> OptimizeResult:
    """The Cross-Entropy method, to pass as `method=` of `scipy.optimize.minimize`.

    The arguments from `maxiter` on go in its `options`. Functions receive float64 NumPy vectors
    and are never traced. The search runs in float64 too, whatever JAX's setting.

    Args:
        fun: `fun(x, *args)`, returning a number.
        x0: The initial mean, which is evaluated first. It is clipped to the bounds.
        args: Further arguments of `fun`.
        jac: `True` if `fun` returns a value and a gradient. No derivative is used.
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
    started = time.monotonic()
    _options.warn_of_unknown(unknown_options, cross_entropy.__kwdefaults__ or ())
    stop = _options.read_stop(stop, maxiter, maxfev, tol)
    x0 = np.array(x0, float).ravel()
    lower, upper = _options.read_bounds(bounds, x0.size)
    space, x0 = ce.Box(lower, upper), np.clip(x0, lower, upper)

    def objective(x: np.ndarray) -> Any:
        return fun(x, *args)[0] if jac is True else fun(x, *args)

    problem = _Problem(objective, _constraints.read(constraints))
    optimizer = HostOptimizer(
        space,
        x0=x0,
        sigma0=sigma0,
        num_starts=num_starts,
        method=ce.Adaptive() if method is None else method,
        stop=dataclasses.replace(stop, max_time=None),
        penalty=ce.Penalty() if penalty is None else penalty,
        like=jax.tree.map(lambda rows: rows[0], problem.constrained(np.zeros(1), x0[None])),
    )
    deadline = started + (stop.max_time or np.inf)
    outcome = _search(optimizer, _options.read_seed(seed), problem, _observer(callback), deadline)
    if disp:
        print(outcome)
    return outcome


@dataclasses.dataclass(frozen=True)
class _Problem:
    """The user's side of the search, all in float64."""

    fun: Callable[[np.ndarray], Any]
    limits: list[_constraints.Limits]

    def evaluate(self, points: np.ndarray) -> ce.Evaluation:
        return self.constrained(np.array([_scalar(self.fun(x.copy())) for x in points]), points)

    def constrained(self, fun: np.ndarray, points: np.ndarray) -> ce.Evaluation:
        values = [(one, np.stack([one.values(x) for x in points])) for one in self.limits]

        def joined(kind: str) -> np.ndarray | None:
            parts = [one.residuals(kind, rows) for one, rows in values if one.has(kind)]
            return np.hstack(parts) if parts else None

        return ce.Evaluation(fun, joined("ineq"), joined("eq"))


def _scalar(value: Any) -> float:
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "biuf":
        raise ValueError(f"fun: expected it to return a real scalar, got {value!r}")
    return float(array.item())


def _observer(callback: Callable[..., Any] | None) -> Callable[[OptimizeResult], Any] | None:
    """SciPy tells its two styles of callback apart by the name of the parameter."""
    if callback is None:
        return None
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-ins have no signature
        wants_result = False
    if wants_result:
        return lambda outcome: callback(intermediate_result=outcome)
    return lambda outcome: callback(outcome.x)


def _search(
    optimizer: HostOptimizer,
    key: Any,
    problem: _Problem,
    observe: Callable[[OptimizeResult], Any] | None,
    deadline: float,
) -> OptimizeResult:
    state = optimizer.init(key)
    while True:
        state = optimizer.tell(state, problem.evaluate(optimizer.ask(state)))
        if observe is not None:
            try:
                observe(_outcome(optimizer.result(state)))
            except StopIteration:
                stopped = _outcome(optimizer.result(state), ce.Status.INTERRUPTED)
                return OptimizeResult(stopped, success=False)
        if optimizer.done(state):
            return _outcome(optimizer.result(state))
        if time.monotonic() >= deadline:
            return _outcome(optimizer.result(state), ce.Status.OUT_OF_TIME)


def _outcome(result: Any, status: ce.Status | None = None) -> OptimizeResult:
    result = result if status is None else dataclasses.replace(result, status=np.array(status))
    message = result.message.replace("Stop(max_iter=...)", "maxiter")
    return OptimizeResult(
        x=np.array(result.x, float),
        fun=float(result.fun),
        maxcv=float(result.maxcv),
        success=bool(result.success),
        status=int(result.status),
        message=message.replace("Stop(max_evals=...)", "maxfev"),
        nit=int(result.nit),
        nfev=int(result.nfev),
    )
