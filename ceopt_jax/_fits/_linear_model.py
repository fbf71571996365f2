"""A fit's residuals to first order around a point, in sizes that do not grow with their number."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._kernels._fusion import stored, stored_together
from .._space._domain import Domain
from . import _normal_equations
from ._normal_equations import NormalEquations


class LinearModel(NamedTuple):
    """The model over n search coordinates. Nothing in it depends on the unit of the residuals."""

    equations: NormalEquations  # for residuals of length 1, and a step in units of `scales`
    effects: Array  # (n,): the change of the residuals for a unit of each coordinate, over |r|
    # The share of the sum of squares that one variable alone could remove. It is NaN unless the
    # residuals and their Jacobian are finite.
    slope: Array
    error: Array  # of the residuals by rounding, over |r|


def blank(domain: Domain) -> LinearModel:
    """Return the model in which no variable has an effect."""
    size, zero = domain.layout.size, jnp.zeros((), domain.dtype)
    equations = _normal_equations.blank(size, domain.dtype)
    return LinearModel(equations, jnp.zeros(size, domain.dtype), zero, zero)


def scales(model: LinearModel, lengths: Array) -> Array:
    """Compute Marquardt's `D`, which is the norms of the Jacobian's columns, with a floor.

    Without it, a variable with little effect would leap out of the region of those `lengths`.
    """
    return jnp.maximum(model.effects, 1 / lengths)


def of(
    domain: Domain, point: Array, columns: Array, lengths: Array, basis: Array
) -> tuple[Array, LinearModel]:
    """Return the sum of squares and the model at `point`, from the columns of `[J r]` as rows.

    Those of its triangular factor serve as well. A variable that a bound holds gets no part in the
    equations, which are formed in `basis`.
    """
    x, eps = point[: domain.layout.size], float(jnp.finfo(domain.point_dtype).eps)
    tiny = float(jnp.finfo(columns.dtype).tiny)
    # With its largest entry at 1, no column's squares leave the range of a float.
    sizes = stored(jnp.maximum(jnp.maximum(columns.max(axis=1), -columns.min(axis=1)), tiny))
    columns = columns * (1 / sizes)[:, None]
    squares = stored(jnp.einsum("km,km->k", columns, columns, precision="highest"))
    pulls = stored(jnp.einsum("km,jm->kj", columns, columns[-1:], precision="highest"))[:, 0]
    inverse_norms = lax.rsqrt(jnp.maximum(squares, 1))
    cosines = pulls[:-1] * inverse_norms[:-1] * inverse_norms[-1]
    norms = sizes * jnp.maximum(squares, 1) * inverse_norms

    is_live = domain.is_real & (sizes[:-1] > tiny)
    is_free = is_live & ~jnp.where(cosines > 0, x <= domain.low, x >= domain.high)
    effects = jnp.where(is_live, norms[:-1] / norms[-1], 0)
    # A residual is a difference of terms about as large as each parameter times its derivative.
    terms = jnp.where(x == 0, 0, effects * x) ** 2
    effects = effects * jnp.where(domain.layout.is_log, x, 1)
    weights = jnp.where(is_free, jnp.clip(effects * lengths, eps, 1), 0)  # effects over `scales`
    slopes = jnp.where(is_free | jnp.isnan(cosines), cosines**2, 0)
    effects, terms, weights, slopes = stored_together((effects, terms, weights, slopes))

    equations = _normal_equations.of(columns, inverse_norms, weights, basis, eps)
    error = jnp.minimum(eps * jnp.sqrt(terms.sum()), 1)
    return sizes[-1] * sizes[-1] * squares[-1], LinearModel(equations, effects, slopes.max(), error)
