"""What a step of Levenberg-Marquardt needs of a fit: the factor of its Jacobian at a point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernels._cpu import separate_kernel
from .._objective import _differences
from .._objective._problem import Data
from .._space._domain import Domain
from ._compression import column_norms, compress
from ._noise import is_noise
from ._residuals import FitProblem


class Factored(NamedTuple):
    factor: Any  # (n + 1, n + 1): see `compress`
    is_noise: Any = None  # the residuals look like noise; known only from an exact Jacobian
    nonlinearity: Any = None  # (n,): over the steps of differences


def by_differences(domain: Domain, points: Any, table: Any) -> Factored:
    """The factor from a `table` with a column of softened residuals for each of `points`."""
    jacobian = _differences.jacobian(domain.layout, points, table)
    nonlinearity = _differences.nonlinearity(domain, points, table)
    return Factored(compress(table[:, 0], jacobian), nonlinearity=nonlinearity)


def linearise(
    problem: FitProblem,
    is_forward: bool | None,
    data: Data,
    points: Array,
    domain: Domain,
    with_aux: bool,
    batch_size: int | None,
) -> tuple[Array, Factored]:
    """The table of values at `points`, and the factor at the first of them.

    `is_forward` is the mode of the exact Jacobian, or `None` for differences.
    """
    size = domain.layout.size

    def evaluate(point: Array) -> tuple[Array, Array]:
        values, residuals = problem.with_residuals(data, point, with_aux, bool(is_forward))
        return values, problem.softened(data, residuals).astype(values.dtype)

    if is_forward is None:
        count = min(batch_size or points.shape[1], points.shape[1])
        values, softened = lax.map(evaluate, points.T, batch_size=count)
        return values.T, by_differences(domain, points, softened.T)

    def of_reals(reals: Array) -> tuple[Array, tuple[Array, Array]]:
        values, softened = evaluate(jnp.concatenate([reals, points[size:, 0]]))
        return softened, (values, softened)

    differentiate = jax.jacfwd if is_forward else jax.jacrev
    jacobian, (values, softened) = differentiate(of_reals, has_aux=True)(points[:size, 0])
    # Stored once and transposed, so that the kernels which read it vectorise along the residuals.
    jacobian = separate_kernel(
        lambda rows, is_real: jnp.where(is_real[:, None], rows, 0), jacobian.T, domain.is_real
    ).T
    factor = compress(softened, jacobian)
    return values[:, None], Factored(factor, is_noise(softened, jacobian, column_norms(factor)))
