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
    and are never traced. The result is float64 too, but unless `jax_enable_x64` is on, the search
    itself places and compares points in float32.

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

    problem = _Problem(objective, _constraints.read(constraints), lower, upper)
    optimizer = ce.Optimizer(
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
    lower: np.ndarray
    upper: np.ndarray

    def widened(self, points: Any) -> np.ndarray:
        # Clipping restores a fixed variable that float32 has rounded.
        return np.clip(np.asarray(points, float), self.lower, self.upper)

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
    optimizer: ce.Optimizer,
    key: Any,
    problem: _Problem,
    observe: Callable[[OptimizeResult], Any] | None,
    deadline: float,
) -> OptimizeResult:
    state, is_running = optimizer.init(key), np.ones(1, bool)
    # The optimizer's own values may be rounded, so those of its best point are kept here.
    best: tuple[np.ndarray, ce.Evaluation] | None = None
    while True:
        asked, state = optimizer.ask(state)
        is_wanted = np.repeat(is_running, len(asked) // len(is_running))
        points = problem.widened(asked)[is_wanted]
        values = problem.evaluate(points)
        state = optimizer.tell(state, _padded(values, is_wanted, asked.dtype))
        result = optimizer.result(state)
        is_running = np.asarray(result.starts.status) == ce.Status.RUNNING

        is_best = (points == problem.widened(result.x)).all(axis=1)
        if best is None or (is_best.any() and not np.array_equal(points[is_best][0], best[0])):
            best = points[is_best.argmax()], _row(values, is_best.argmax())
        if observe is not None:
            try:
                observe(_outcome(result, *best))
            except StopIteration:
                stopped = _with_status(result, ce.Status.INTERRUPTED)
                return OptimizeResult(_outcome(stopped, *best), success=False)
        if not is_running.any():
            return _outcome(result, *best)
        if time.monotonic() >= deadline:
            return _outcome(_with_status(result, ce.Status.OUT_OF_TIME), *best)


def _padded(values: ce.Evaluation, is_wanted: np.ndarray, dtype: Any) -> ce.Evaluation:
    """A row for every point that was asked for, those of the starts that have ended too."""

    def pad(rows: np.ndarray) -> np.ndarray:
        full = np.zeros((len(is_wanted), *rows.shape[1:]), dtype)
        with np.errstate(over="ignore"):
            full[is_wanted] = rows
        return full

    return jax.tree.map(pad, values)


def _row(values: ce.Evaluation, index: Any) -> ce.Evaluation:
    return jax.tree.map(lambda rows: rows[index], values)


def _with_status(result: ce.Result, status: ce.Status) -> ce.Result:
    return dataclasses.replace(result, status=jax.numpy.asarray(int(status)))


def _outcome(result: ce.Result, x: np.ndarray, values: ce.Evaluation) -> OptimizeResult:
    message = result.message.replace("Stop(max_iter=...)", "maxiter")
    violations = np.hstack(jax.tree.leaves((0.0, values.ineq, jax.tree.map(abs, values.eq))))
    return OptimizeResult(
        x=x.copy(),
        fun=float(values.fun),
        maxcv=np.inf if np.isnan(violations).any() else float(violations.max()),
        success=bool(result.success),
        status=int(result.status),
        message=message.replace("Stop(max_evals=...)", "maxfev"),
        nit=int(result.nit),
        nfev=int(result.nfev),
    )
