"""The standard errors and correlations of a fit, from its summary at the answer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernels._gram_schmidt import orthonormal_rows, solve_damped
from .._kernels._linalg import matmul, matvec
from .._space._domain import Domain
from ._compression import column_norms
from ._summary import FitSummary

# A variance that the data determine does not depend on a ridge near the Jacobian's error. One with
# a part in the null space falls with the ridge's square.
_RIDGES = (10.0, 40.0)  # in units of that error
_MOST_FALL = 1.5
_ROUNDINGS_FROM_BOUND = 4
_REDUNDANT = 0.4  # a power of eps; an equality with less of its own takes away no parameter


class Statistics(NamedTuple):
    """The errors of a fit in the user's units, by search coordinate. All numbers are finite."""

    stderr: Array  # 0 for a variable that is not free, or that is undetermined
    correlation: Array
    is_free: Array  # real, not fixed, and in no option that was not chosen
    is_undetermined: Array
    is_on_bound: Array
    num_residuals: Array  # that no mask has removed
    dof: Array  # those, less the free parameters, plus the independent equalities
    distance: Array  # from the point to the minimum of the linear model, in standard errors
    excess_noise: Array | None  # see `_robust.Weighting`


def statistics(is_absolute: bool, domain: Domain, point: Array, fit: FitSummary) -> Statistics:
    """Compute the errors from `inv(J.T @ J)` within the equalities, and the residuals' variance.

    That variance is left out if the sigma `is_absolute`. That is the covariance of SciPy's
    `curve_fit`. A variable on a bound still counts as free in the errors of the others, which can
    only widen them.
    """
    size, dtype = domain.layout.size, fit.factor.dtype
    x, eps = point[:size], float(jnp.finfo(domain.point_dtype).eps)
    is_free = domain.is_real & domain.is_active(point[:, None])[:size, 0]
    norms, accuracy = column_norms(fit.factor), jnp.maximum(fit.accuracy, jnp.finfo(dtype).eps)
    sizes = jnp.where(is_free & (norms[:-1] > 0), norms[:-1], 1)

    def in_errors(rows: Array) -> Array:
        """Put each column in units of its error, so that one ridge suits all."""
        return jnp.where(is_free[None], rows / sizes[None] / accuracy[None], 0)

    roots, rank = _roots(in_errors(fit.factor[:, :-1]), in_errors(fit.equalities), accuracy)
    variances = jnp.sum(roots**2, axis=1)
    dof = fit.num_residuals - is_free.sum(dtype=jnp.int32) + rank
    deviation = fit.inflation
    if not is_absolute:
        deviation *= norms[-1] / jnp.sqrt(jnp.maximum(dof, 0).astype(dtype))

    has_spread = is_free & (variances[0] > 0)
    spreads = jnp.sqrt(jnp.where(has_spread, variances[0], 1))
    stderr = jnp.where(has_spread, spreads / accuracy * (deviation / sizes), 0)
    is_determined = (variances[0] <= _MOST_FALL * variances[1]) & jnp.isfinite(stderr + deviation)
    directions = jnp.where((has_spread & is_determined)[None], roots[0] / spreads[None], 0)
    margin = _ROUNDINGS_FROM_BOUND * eps * abs(x)
    step = matvec(roots[0], in_errors(fit.gradient[None])[0]) * (fit.largest / deviation)
    distance = lax.stop_gradient(jnp.sqrt(jnp.sum(step**2)))
    return Statistics(
        stderr=jnp.where(is_determined, stderr, 0),
        correlation=matmul(directions.T, directions),
        is_free=is_free,
        is_undetermined=is_free & ~is_determined,
        is_on_bound=is_free & ((x - domain.low <= margin) | (domain.high - x <= margin)),
        num_residuals=fit.num_residuals,
        dof=dof,
        distance=jnp.where(jnp.isfinite(distance) & ~fit.is_exact, distance, 0),
        excess_noise=fit.excess_noise,
    )


def _roots(matrix: Array, equalities: Array, accuracy: Array) -> tuple[Array, Array]:
    """Find for each ridge a `W` with `W.T @ W = inv(A.T @ A)` in the equalities' null space.

    Also returns their rank.
    """
    projector, rank = None, jnp.zeros((), jnp.int32)
    if len(equalities):
        shortest = float(jnp.finfo(matrix.dtype).eps) ** _REDUNDANT
        basis = orthonormal_rows(equalities, jnp.zeros_like(equalities[:, 0]), shortest)[0]
        projector = jnp.eye(len(accuracy), dtype=matrix.dtype) - matmul(basis.T, basis)
        rank = (basis != 0).any(axis=1).sum(dtype=jnp.int32)
        # The rows of the basis keep the directions that are projected out from being singular.
        matrix = jnp.concatenate([matmul(matrix, projector), basis / accuracy.min()])
    ridges, zeros = jnp.array(_RIDGES, matrix.dtype), jnp.zeros_like(matrix[:, 0])
    roots = jax.vmap(solve_damped, (None, None, 0))(matrix, zeros, ridges)[2]
    return roots if projector is None else jax.vmap(matmul, (0, None))(roots, projector), rank
