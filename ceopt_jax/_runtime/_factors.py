"""The factor of a fit at a point: from its exact Jacobian, or from differences."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base._checks import namespace
from .._fits._compression import column_norms, compress
from .._fits._noise import is_noise
from .._fits._statistics import count_residuals
from .._local import _differences
from .._objective._problem import Data
from .._objective._residuals import FitProblem, flatten
from .._space._domain import Domain, Layout


class Factored(NamedTuple):
    residuals: Any  # in the user's structure
    factor: Any
    count: Any  # of the residuals that no mask has removed
    is_noise: Any = False  # known only from an exact Jacobian


def _factored(residuals: Any, jacobian: Any) -> Factored:
    flat = flatten(residuals, namespace(jacobian)).astype(jacobian.dtype)
    return Factored(residuals, compress(flat, jacobian), count_residuals(flat, jacobian))


def neighbourhood(domain: Domain, point: Array) -> Array:
    """The points whose differences give the error bars."""
    return _differences.points(domain, point, jnp.full_like(domain.low, jnp.inf))


def by_differences(layout: Layout, points: Any, residuals: Any) -> Factored:
    """Each leaf of `residuals` has a row for each of `points`."""
    xp = namespace((points, residuals))
    rows = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(residuals)]
    table = xp.concatenate(rows, axis=1).T.astype(points.dtype)
    jacobian = _differences.jacobian(layout, points, table)
    return _factored(jax.tree.map(lambda leaf: leaf[0], residuals), jacobian)


def linearise(
    problem: FitProblem,
    is_forward: bool | None,
    data: Data,
    points: Array,
    domain: Domain,
    with_aux: bool = False,
    batch_size: int | None = None,
) -> tuple[Array, Factored]:
    """The table of values at `points`, and the factor at the first of them."""
    layout, is_real = domain.layout, domain.is_real

    def evaluate(point: Array) -> tuple[Array, Any]:
        return problem.with_residuals(data, point, with_aux)

    if is_forward is None:
        size = min(batch_size or points.shape[1], points.shape[1])
        values, residuals = lax.map(evaluate, points.T, batch_size=size)
        return values.T, by_differences(layout, points, residuals)

    def flat(reals: Array) -> tuple[Array, Any]:
        values, residuals = evaluate(jnp.concatenate([reals, points[layout.size :, 0]]))
        return flatten(residuals).astype(values.dtype), (values, residuals)

    differentiate = jax.jacfwd if is_forward else jax.jacrev
    jacobian, (values, residuals) = differentiate(flat, has_aux=True)(points[: layout.size, 0])
    jacobian = jnp.where(is_real[None], jacobian, 0)
    factored, series = _factored(residuals, jacobian), flatten(residuals).astype(values.dtype)
    factored = factored._replace(
        is_noise=is_noise(series, jacobian, column_norms(factored.factor), factored.count)
    )
    return values[:, None], factored
