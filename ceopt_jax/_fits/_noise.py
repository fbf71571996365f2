"""Whether residuals look like independent noise, which leaves a better basin little to explain."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters.partial_eval import dce_jaxpr

from .._base._checks import is_traced
from .._base._status import code
from .._base._types import EitherArray
from .._kernels._fusion import stored
from .._objective._problem import Data
from ._residuals import FitProblem

# The verdicts. Residuals are untested if they are too few, or in no order, to show a pattern.
PATTERN, UNTESTED, NOISE = range(3)

_LAGS = 4
_MOST_CORRELATION = 23.5  # Box and Pierce's statistic (1970), which noise exceeds once in 10,000
_LEAST_ORDER = 0.1  # in a long series, a correlation can be certain and yet too weak to matter
_OUTLIER = 18.0  # variances beyond 2 log m, which the largest of m squares passes as rarely
_FEWEST_PER_PARAMETER = 5


def _correlations(series: Array) -> Array:
    """Sum the squared autocorrelations of each row."""
    size, padded = series.shape[1], jnp.pad(series, ((0, 0), (0, _LAGS)))
    lagged = jnp.stack([series * padded[:, lag : lag + size] for lag in range(_LAGS + 1)])
    products = stored(lagged.sum(axis=2))
    return jnp.sum((products[1:] / products[:1]) ** 2, axis=0)


def is_testable(num_residuals: int, num_parameters: int) -> bool:
    """Say whether so many residuals could ever pass for noise."""
    return num_residuals >= max(_FEWEST_PER_PARAMETER * num_parameters, _MOST_CORRELATION)


def verdict(columns: Array, order: EitherArray | None) -> Array:
    """Return `NOISE`, `PATTERN` or `UNTESTED`, for the columns of `[J r]` along the first axis.

    What a model misses shows as a correlation only if neighbouring observations are alike. They
    are if their rows of the Jacobian are, be it as they come or in the `order` of their predictor.
    """
    size = len(columns) - 1
    if not is_testable(columns.shape[1], size):
        return jnp.int32(UNTESTED)
    norms = jnp.einsum("km,km->k", columns, columns, precision="highest")
    inverses = 1 / jnp.where(norms > 0, norms, 1)
    shares, residuals = columns**2 * inverses[:, None], columns[-1]
    weights = stored(jnp.sum(shares[:-1], axis=0))  # of each observation in the Jacobian
    is_observed = (weights != 0) | (residuals != 0)
    count = stored(is_observed.astype(norms.dtype).sum())
    centred = jnp.where(is_observed, weights - jnp.sum((norms * inverses)[:-1]) / count, 0)
    series = jnp.stack([centred, residuals])
    if order is not None:
        series = jnp.concatenate([series, jnp.take(series, order, axis=1, mode="clip")])
    likeness, correlation = _correlations(series).reshape(-1, 2).T

    is_ordered = (count * likeness > _MOST_CORRELATION) & (likeness > _LEAST_ORDER)
    is_white = count * correlation < _MOST_CORRELATION
    has_outlier = count * jnp.max(shares[-1]) > 2 * jnp.log(count) + _OUTLIER
    is_plain = is_white[0] & (is_ordered[0] | is_white[-1]) & ~has_outlier
    is_tested = is_ordered.any() & (count >= _FEWEST_PER_PARAMETER * size)
    return code(is_plain, code(is_tested, NOISE, UNTESTED), PATTERN)


def predictors(problem: FitProblem, data: Data, point: Array) -> list[int]:
    """Find the leaves of `data` with an entry per residual that shape the Jacobian, as times do.

    The observations themselves are only subtracted, and so do not.
    """

    def slopes(data: Data, point: Array) -> object:
        return jax.jvp(lambda at: problem.with_residuals(data, at, False)[1], (point,), (point,))[1]

    jaxpr = jax.make_jaxpr(slopes)(data, point).jaxpr
    is_read = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
    kinds = map(jax.typeof, jax.tree.leaves(data))
    return [
        position
        for position, kind in enumerate(kinds)
        if is_read[position] and kind.size == problem.num_residuals and _is_real(kind.dtype)
    ]


def _is_real(dtype: np.dtype) -> bool:
    return jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)


def order_of(predictors: Sequence[Array]) -> Array | np.ndarray | None:
    """Order the observations by their one predictor, or return `None` if they have several."""
    if is_traced(predictors) or not all(
        getattr(one, "is_fully_addressable", 1) for one in predictors
    ):
        only = lax.stop_gradient(predictors[0]).ravel()
        return jnp.argsort(only).astype(jnp.int32) if len(predictors) == 1 else None
    if not predictors:
        return None
    order = np.argsort(np.ravel(predictors[0]), kind="stable").astype(np.int32)
    # NumPy may have made further arrays of the same one, such as `-t` beside `t`.
    rises = [np.diff(np.ravel(one).astype(float)[order]) for one in predictors]
    return None if any((rise > 0).any() and (rise < 0).any() for rise in rises) else order
