"""Adds a fit's residuals and error bars to its result. The arrays may be NumPy's or JAX's."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._base import _border
from .._base._checks import namespace
from .._base._types import EitherArray, PyTree
from .._fits._statistics import Statistics
from .._space._domain import Domain
from ._diagnosis import Diagnosis
from ._result import Result


def fitted(
    result: Result,
    domain: Domain,
    residuals: PyTree,
    found: Statistics,
    has_data: ArrayLike,
    positions: PyTree = None,
) -> Result:
    """Add the residuals and errors. `positions`, shaped like `x`, says where each entry lies.

    A flagged variable has inf for its error and throughout its row and column of the covariance.
    A fixed one has 0. A discrete one has NaN, and so has the position -1.
    """
    xp, layout, dtype = namespace((domain, found)), domain.layout, domain.point_dtype
    positions = layout.positions if positions is None else positions
    order = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(positions)])
    padding = (0, len(layout.option_counts) + 1)

    def ordered(vector: Array, filler: bool = False) -> Array:
        return xp.pad(vector, padding, constant_values=filler)[order]

    is_free, is_flagged = ordered(found.is_free), ordered(found.is_undetermined | found.is_on_bound)
    is_discrete = ordered((domain.low < domain.high) & layout.is_integer, True)
    # On the host, a square that the dtype cannot hold is kept in float64.
    stderr = ordered(found.stderr.astype(float) if xp is np else found.stderr)
    covariance = xp.pad(found.correlation, padding)[order][:, order] * stderr[None]
    covariance = covariance * stderr[:, None]
    is_unknown = (is_flagged[:, None] | is_flagged[None]) & is_free[:, None] & is_free[None]
    covariance = xp.where(xp.diag(is_discrete), np.nan, xp.where(is_unknown, np.inf, covariance))
    stderr = xp.where(is_discrete, np.nan, xp.where(is_flagged, np.inf, stderr)).astype(dtype)

    leaves, tree = jax.tree.flatten(positions)
    parts = xp.split(stderr, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    shaped = [part.reshape(np.shape(leaf)) for part, leaf in zip(parts, leaves, strict=True)]
    flags = ordered(found.is_undetermined), ordered(found.is_on_bound)
    fields = {
        "stderr": jax.tree.unflatten(tree, shaped),
        "covariance": covariance if xp is not np else _narrowed_if_held(covariance, dtype),
        "_diagnosis": Diagnosis(
            *flags, found.num_residuals, found.dof, found.distance, has_data, found.excess_noise
        ),
    }
    if xp is np:
        fields = jax.tree.map(_border.outgoing, fields)
    return replace(result, residuals=residuals, **fields)


def _narrowed_if_held(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Narrow `values` to `dtype`, unless a matrix's diagonal or a vector would leave its range."""
    sizes, info = abs(np.diagonal(values) if values.ndim == 2 else values), np.finfo(dtype)
    is_lost = (sizes > 0) & (sizes < np.inf) & ((sizes < info.tiny) | (sizes > info.max))
    return values if is_lost.any() else _border.narrowed(values, dtype)


def in_users_unit(result: Result, unit: EitherArray | float) -> Result:
    """Return the result of a search that measured the residuals in `unit`."""
    if namespace((unit, result.fun)) is not np:
        return _with_values(result, lambda values: values * unit * unit)
    if unit == 1:
        return result

    def scaled(values: Array) -> EitherArray:
        wide = np.asarray(values, float) * float(unit) * float(unit)
        return _border.outgoing(_narrowed_if_held(wide.ravel(), values.dtype).reshape(wide.shape))

    return _with_values(result, scaled)


def _with_values(result: Result, change: Callable[[Array], PyTree]) -> Result:
    """Return the result with `change` applied to all that is in the unit of the objective."""
    history, optima, trials = result.history, result.optima, result.trials
    names = ("fun_mean", "fun_median", "fun_best")
    return replace(
        result,
        fun=change(result.fun),
        multipliers=jax.tree.map(change, result.multipliers),
        history=history
        and history._replace(**{name: change(getattr(history, name)) for name in names}),
        starts=None if result.starts is None else _with_values(result.starts, change),
        optima=optima and optima._replace(fun=change(optima.fun)),
        trials=None if trials is None else replace(trials, fun=change(trials.fun)),
    )
