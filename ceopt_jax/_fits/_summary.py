"""The residuals and the Jacobian at a fit's answer, reduced to what its errors depend on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base._checks import namespace
from .._base._trees import present, vary, varying_axes, while_loop
from .._base._types import EitherArray, PyTree
from .._objective import _differences
from .._objective._derivatives import precision_of_rules
from .._objective._problem import Data, FitData
from .._space._domain import Domain
from . import _ladder, _losses, _robust
from ._compression import compress
from ._residuals import FitProblem, flatten

_ROUNDINGS = 8  # of the data, within which a residual holds no noise


class FitSummary(NamedTuple):
    """What the errors of a fit depend on, in sizes that do not grow with the residuals."""

    factor: Array  # (n + 1, n + 1): of the weighted Jacobian, and of the residuals' pulls
    gradient: Array  # (n,): of the loss, for pulls whose largest is 1
    largest: Array  # of the pulls
    num_residuals: Array  # that no mask has removed
    is_exact: Array  # the residuals are mere rounding
    inflation: Array  # of the errors by a robust loss; 1 for a plain fit
    excess_noise: Array | None  # see `_robust.Weighting`; `None` for a plain fit
    equalities: Array  # (k, n): their Jacobian
    accuracy: Array  # (n,): the relative error of each column of the Jacobian


def summarise(
    domain: Domain,
    loss: str,
    fit: FitData,
    residuals: EitherArray,
    jacobian: EitherArray,
    accuracy: EitherArray,
    is_absolute: bool = False,
) -> FitSummary:
    """Reduce the residuals and the Jacobian at the answer to a `FitSummary`.

    The arrays may be NumPy's or JAX's. `jacobian` has a row for each residual, and then the
    equalities.
    """
    xp, size = namespace((domain, fit, residuals, jacobian)), domain.layout.size
    jacobian = xp.where(domain.is_real[None], jacobian, 0)
    jacobian, equalities = jacobian[: len(residuals)], jacobian[len(residuals) :]
    is_observed = fit.is_observed | (residuals != 0) | (jacobian != 0).any(axis=1)
    count = is_observed.sum(dtype=np.int32)
    pulls = _losses.influence(loss, residuals, fit.f_scale)[0]
    weighted, inflation, excess_noise = jacobian, xp.ones((), residuals.dtype), None
    if loss != "linear":
        num_free = domain.is_real.sum(dtype=np.int32)
        weights, inflation, excess_noise = _robust.weighting(
            loss, fit.f_scale, residuals, is_observed, num_free, is_absolute
        )
        weighted = jacobian * weights[:, None]

    # A column of zeros would leave the factor without a derivative.
    fixed = xp.diag(xp.where(domain.is_real, 0, 1).astype(residuals.dtype))
    factor = compress(xp.pad(pulls, (0, size)), xp.concatenate([weighted, fixed]))
    largest = xp.maximum(abs(pulls).max(), np.finfo(residuals.dtype).tiny)
    gradient = xp.sum(jacobian * (pulls / largest)[:, None], axis=0)
    eps = float(np.finfo(domain.point_dtype).eps)
    is_exact = largest <= _ROUNDINGS * eps * fit.signal
    if domain.dtype != domain.point_dtype:  # so only what the rounding of x explains is no noise
        is_exact &= abs(factor[-1, -1]) <= eps**0.5 * abs(factor[:, -1]).max()
    return FitSummary(
        factor,
        gradient,
        largest,
        count,
        is_exact,
        inflation,
        excess_noise,
        equalities,
        accuracy,  # type: ignore[arg-type]
    )


def at_answer(
    problem: FitProblem,
    is_forward: bool | None,
    batch_size: int | None,
    is_absolute: bool,
    domain: Domain,
    data: Data,
    point: Array,
    is_differentiable: bool,
) -> tuple[PyTree, FitSummary]:
    """Return the residuals in the user's structure, and the summary, for functions that JAX traces.

    `is_forward` is the mode of the exact Jacobian, or `None` for differences.
    """
    size, dtype = domain.layout.size, domain.dtype

    def rows(data: Data, point: Array) -> tuple[Array, PyTree]:
        values, residuals = problem.with_residuals(data, point, False, bool(is_forward))
        equalities = values[1 + problem.ineq.size :]
        return jnp.concatenate([flatten(residuals).astype(dtype), equalities]), residuals

    def table_at(data: Data, points: Array) -> tuple[Array, PyTree]:
        count = min(batch_size or points.shape[1], points.shape[1])
        table, residuals = lax.map(lambda at: rows(data, at), points.T, batch_size=count)
        return table.T, jax.tree.map(lambda leaf: leaf[0], residuals)

    def exact(data: Data, point: Array) -> tuple[Array, PyTree]:
        differentiate = jax.jacfwd if is_forward else jax.jacrev
        with precision_of_rules(problem):
            return differentiate(
                lambda reals: rows(data, jnp.concatenate([reals, point[size:]])), has_aux=True
            )(point[:size])

    (fixed_data, x), accuracy = lax.stop_gradient((data, point)), jnp.zeros(size, dtype)
    if is_forward:
        jacobian, residuals = exact(data, point)
    elif is_forward is not None:
        jacobian, residuals = exact(fixed_data, x)
        steps = _differences.usual_steps(domain, x, jnp.full(size, jnp.inf, dtype), None)
    else:

        def climb(carry: tuple[_ladder.Ladder, PyTree]) -> tuple[_ladder.Ladder, PyTree]:
            points = _differences.points(domain, x, carry[0].steps)
            table, residuals = table_at(fixed_data, points)
            ladder = _ladder.climbed(domain, carry[0], points, table, problem.num_residuals)
            return ladder, residuals

        foot = _ladder.first(domain, x, problem.num_residuals + problem.eq.size)
        carry = vary((foot, problem.blank_residuals()), varying_axes((domain, data, point)))
        ladder, residuals = while_loop(
            lambda carry: carry[0].is_going | (carry[0].rounds == 0), climb, carry
        )
        jacobian, accuracy, steps = ladder.best, ladder.accuracy, ladder.best_steps
    if is_differentiable and not is_forward:  # neither a loop nor a reverse rule need be so
        points = _differences.points(domain, point, steps)
        table, residuals = table_at(data, points)
        differences = _differences.jacobian(domain.layout, points, table)
        jacobian += differences - lax.stop_gradient(differences)
    flat = flatten(residuals).astype(dtype)
    summary = summarise(
        domain, problem.loss, present(data.fit), flat, jacobian, accuracy, is_absolute
    )
    return residuals, summary
