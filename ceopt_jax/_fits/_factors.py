"""What a step of Levenberg-Marquardt needs of a fit: the factor of its Jacobian at a point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base._trees import present, vary, varying_axes
from .._base._types import EitherArray
from .._kernels._cpu import separate_kernel
from .._objective import _differences
from .._objective._derivatives import precision_of_rules
from .._objective._problem import Data
from .._space._domain import Domain
from . import _noise
from ._compression import compress
from ._residuals import FitProblem


class Factored(NamedTuple):
    factor: Array  # (n + 1, n + 1): see `compress`
    looks: Array | None = None  # the verdict of `_noise`, which needs an exact Jacobian
    nonlinearity: Array | None = None  # (n,): over the steps of differences


def by_differences(domain: Domain, points: EitherArray, table: EitherArray) -> Factored:
    """Return the factor from a `table` with a column of softened residuals for each of `points`."""
    jacobian = _differences.jacobian(domain.layout, points, table)
    nonlinearity = _differences.nonlinearity(domain, points, table)
    return Factored(compress(table[:, 0], jacobian), nonlinearity=nonlinearity)


def columns(
    problem: FitProblem, is_forward: bool, domain: Domain, data: Data, point: Array
) -> Array:
    """Return the columns of `[J r]` at a point of real variables, along the first axis."""

    def softened(point: Array) -> tuple[Array, Array]:
        residuals = problem.with_residuals(data, point, False, is_guarded=is_forward)[1]
        return (problem.softened(data, residuals).astype(point.dtype),) * 2

    with precision_of_rules(problem):
        if is_forward:  # `jacfwd` would put the variables last
            directions = vary(np.eye(len(point), dtype=point.dtype), varying_axes(point))
            residuals, slopes, _ = jax.vmap(
                lambda along: jax.jvp(softened, (point,), (along,), has_aux=True),
                out_axes=(None, 0, None),
            )(directions)
        else:
            jacobian, residuals = jax.jacrev(softened, has_aux=True)(point)
            slopes = jacobian.T
    return jnp.concatenate([jnp.where(domain.is_real[:, None], slopes, 0), residuals[None]])


def linearise(
    problem: FitProblem,
    is_forward: bool | None,
    data: Data,
    points: Array,
    domain: Domain,
    with_aux: bool,
    batch_size: int | None,
) -> tuple[Array, Factored]:
    """Return the table of values at `points`, and the factor at the first of them.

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
    with precision_of_rules(problem):
        jacobian, (values, softened) = differentiate(of_reals, has_aux=True)(points[:size, 0])
    # Stored once and transposed, so that the kernels which read it vectorise along the residuals.
    jacobian = separate_kernel(
        lambda rows, is_real: jnp.where(is_real[:, None], rows, 0), jacobian.T, domain.is_real
    ).T
    looks = _noise.verdict(jnp.concatenate([jacobian.T, softened[None]]), present(data.fit).order)
    return values[:, None], Factored(compress(softened, jacobian), looks)
