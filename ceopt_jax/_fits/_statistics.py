"""The covariance and standard errors of a fit, from its factor at the answer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._kernels._gram_schmidt import solve_damped
from .._kernels._linalg import matmul
from .._space._domain import Domain
from ._compression import column_norms

# A variance that the data determine does not depend on a ridge near the Jacobian's own error. One
# with a part in the null space falls with the ridge's square.
_RIDGES = (10.0, 40.0)  # in units of that error
_MOST_FALL = 1.5
_ROUNDINGS_FROM_BOUND = 4


class Statistics(NamedTuple):
    """In the user's units, with an entry for each search coordinate.

    A flagged variable has inf for its error and throughout its row and column of the covariance.
    A fixed variable has an error of 0. An integer has NaN, since it has no derivative.
    """

    covariance: Array
    stderr: Array
    is_undetermined: Array
    is_on_bound: Array
    degrees_of_freedom: Array  # with fewer than one, every real variable is undetermined


def count_residuals(residuals: Any, jacobian: Any) -> Any:
    """Those that no mask has removed: a masked one is zero, and so is its row of the Jacobian."""
    return ((residuals != 0) | (jacobian != 0).any(axis=1)).sum(dtype="int32")


def statistics(
    domain: Domain, x: Array, factor: Array, num_residuals: Any, accuracy: float | None = None
) -> Statistics:
    """`inv(J.T @ J)` times the residuals' variance, as SciPy's `curve_fit` has it by default.

    `accuracy` is the relative error of the Jacobian's columns. It is eps by default, and must be
    given for differences, whose errors would hide a dependence between columns. A variable on a
    bound still counts as free in the errors of the others, which can only widen them.
    """
    x, is_real = x[: domain.layout.size], jnp.asarray(domain.is_real)
    eps = float(jnp.finfo(domain.point_dtype).eps)
    norms = column_norms(factor)
    scales = jnp.where(is_real & (norms[:-1] > 0), norms[:-1], 1)
    unit = jnp.where(is_real[None], factor[:, :-1] / scales[None], 0)
    ridges = jnp.array(_RIDGES, factor.dtype) * (eps if accuracy is None else accuracy)
    roots = jax.vmap(solve_damped, (None, None, 0))(unit, jnp.zeros_like(norms), ridges)[2]
    variances = jnp.sum(roots**2, axis=1)

    freedom = jnp.asarray(num_residuals, jnp.int32) - jnp.sum(is_real, dtype=jnp.int32)
    sizes = norms[-1] / jnp.sqrt(freedom.astype(factor.dtype)) / scales
    stderr = jnp.sqrt(variances[0]) * sizes
    is_determined = (variances[0] < _MOST_FALL * variances[1]) & jnp.isfinite(stderr)
    is_undetermined = is_real & ~is_determined
    margin = _ROUNDINGS_FROM_BOUND * eps * abs(x)
    is_on_bound = is_real & ((x - domain.low <= margin) | (domain.high - x <= margin))

    is_flagged = is_undetermined | is_on_bound
    is_integer = ~is_real & (domain.low < domain.high)
    root = roots[0] * sizes[None]

    def marked(values: Array, real: Array, flagged: Array, integer: Array) -> Array:
        return jnp.where(integer, jnp.nan, jnp.where(real, jnp.where(flagged, jnp.inf, values), 0))

    covariance = marked(
        matmul(root.T, root),
        is_real[:, None] & is_real[None],
        is_flagged[:, None] | is_flagged[None],
        jnp.diag(is_integer),
    )
    stderr = marked(stderr, is_real, is_flagged, is_integer)
    return Statistics(covariance, stderr, is_undetermined, is_on_bound, freedom)
