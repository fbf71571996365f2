"""SciPy's ways of writing constraints, turned into `ineq <= 0` and `eq == 0`."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

import ceopt_jax as ce

from .._base._types import EitherArray, PyTree, UserFunction


def constraints(constraints: PyTree, *, on_host: bool = False) -> dict[str, UserFunction | None]:
    """Turn SciPy's constraints into the `ineq` and `eq` keywords of `ce.minimize`.

    As in SciPy, the constraints take `x` as a vector and do not receive the objective's `args`.

    Args:
        constraints: A `LinearConstraint`, a `NonlinearConstraint`, a `Bounds`, a dict such as
            `{"type": "ineq", "fun": g}` for `g(x) >= 0`, or a sequence of them. A row whose two
            limits are equal is an equality.
        on_host: Call the functions through `ce.on_host`, for those that JAX cannot trace.

    Returns:
        `{"ineq": ..., "eq": ...}`, each a function that returns a vector, or `None`.

    Examples:
        >>> from scipy.optimize import LinearConstraint
        >>> from ceopt_jax.scipy import constraints
        >>> line = LinearConstraint([[1, 1]], lb=2)
        >>> result = ce.minimize(lambda x: x @ x, ce.Box(-5, 5, shape=2), **constraints(line))
        >>> round(float(result.fun), 2)
        2.0
    """
    all_limits = read(constraints)

    def keyword(kind: str) -> UserFunction | None:
        chosen = [limits for limits in all_limits if limits.has(kind)]
        if not chosen:
            return None

        def residuals(x: EitherArray, *_objective_args: object) -> Array:
            xp: ModuleType = jnp if isinstance(x, jax.Array) else np
            x = jnp.ravel(x) if xp is jnp else np.asarray(x, float).ravel()
            return xp.concatenate([limits.residuals(kind, limits.values(x)) for limits in chosen])

        return ce.on_host(residuals) if on_host else residuals

    return {kind: keyword(kind) for kind in ("ineq", "eq")}


@dataclass(frozen=True)
class RangeConstraint:
    """The constraint `lower <= fun(x) <= upper`, for NumPy and for JAX arrays."""

    name: str
    fun: UserFunction
    lower: np.ndarray
    upper: np.ndarray

    def has(self, kind: str) -> bool:
        is_equality = self.lower == self.upper
        is_limited = np.isfinite(self.lower) | np.isfinite(self.upper)
        return bool(np.any(is_equality if kind == "eq" else is_limited & ~is_equality))

    def values(self, x: EitherArray) -> Array:
        """Return the function at one point, as a vector."""
        xp: ModuleType = jnp if isinstance(x, jax.Array) else np
        returned = self.fun(x.copy())
        values = np.asarray(None) if returned is None else xp.asarray(returned)
        if values.dtype.kind not in "iuf":
            raise TypeError(f"{self.name}: expected real numbers, got {returned!r}")
        if self.lower.size not in (1, values.size):
            raise ValueError(
                f"{self.name}: expected {self.lower.size} values, as in lb and ub, "
                f"got {values.size}"
            )
        return values.astype(x.dtype).ravel()  # type: ignore[return-value]

    def residuals(self, kind: str, values: EitherArray) -> Array:
        """Return the `"ineq"` or the `"eq"` part of `values`, along their last axis."""
        xp: ModuleType = jnp if isinstance(values, jax.Array) else np
        lower, upper = (np.broadcast_to(b, values.shape[-1]) for b in (self.lower, self.upper))

        def excess(limit: np.ndarray, wanted: np.ndarray) -> Array:
            rows = np.flatnonzero(wanted & np.isfinite(limit))
            return values[..., rows] - limit[rows].astype(values.dtype)

        if kind == "eq":
            return excess(upper, lower == upper)
        return xp.concatenate([-excess(lower, lower < upper), excess(upper, lower < upper)], -1)


def read(given: PyTree) -> list[RangeConstraint]:
    if given is None:
        return []
    if isinstance(given, Mapping | str) or not isinstance(given, Iterable):
        given = [given]
    return [_read_one(f"constraints[{index}]", one) for index, one in enumerate(given)]


def _read_one(name: str, constraint: PyTree) -> RangeConstraint:
    fun: UserFunction
    if isinstance(constraint, Mapping):
        return _read_dict(name, constraint)
    if isinstance(constraint, LinearConstraint):
        matrix = constraint.A.copy()
        fun = partial(_product, name, matrix.tocoo() if sparse.issparse(matrix) else matrix)
    elif isinstance(constraint, NonlinearConstraint):
        fun = constraint.fun
    elif isinstance(constraint, Bounds):
        fun = _itself
    else:
        raise TypeError(
            f"{name}: expected a LinearConstraint, a NonlinearConstraint, Bounds or a dict, "
            f"got {constraint!r}"
        )
    if np.any(constraint.keep_feasible):
        message = f"{name}: keep_feasible is ignored; only the bounds hold at every sample"
        warnings.warn(message, OptimizeWarning, stacklevel=2)
    lower, upper = np.broadcast_arrays(
        *(np.array(limit, float).ravel() for limit in (constraint.lb, constraint.ub))
    )
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(f"{name}: no number lies between lb = {lower} and ub = {upper}")
    return RangeConstraint(name, fun, lower, upper)


def _read_dict(name: str, constraint: Mapping[str, PyTree]) -> RangeConstraint:
    kind, fun = str(constraint.get("type")).lower(), constraint.get("fun")
    if kind not in ("eq", "ineq"):
        raise ValueError(f"{name}['type']: expected 'eq' or 'ineq', got {constraint.get('type')!r}")
    if not callable(fun):
        raise TypeError(f"{name}['fun']: expected a function, got {fun!r}")
    args = constraint.get("args", ())
    upper = np.array([0.0 if kind == "eq" else np.inf])
    return RangeConstraint(name, lambda x: fun(x, *args), np.zeros(1), upper)


def _itself(x: Array) -> Array:
    return x


def _product(name: str, matrix: PyTree, x: Array) -> Array:
    if matrix.shape[1] != x.size:
        raise ValueError(f"{name}: expected A to have {x.size} columns, got shape {matrix.shape}")
    if not isinstance(x, jax.Array):
        return matrix @ x
    if sparse.issparse(matrix):
        terms = jnp.asarray(matrix.data, x.dtype) * x[matrix.col]
        return jnp.zeros(matrix.shape[0], x.dtype).at[matrix.row].add(terms)
    return jnp.matmul(jnp.asarray(matrix, x.dtype), x, precision="highest")
