"""The values and the Jacobian of the user's functions at a point, if JAX can give them."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._constraints._lagrangian import Weights, local_terms
from .._kernels._platform import fits
from .._space._domain import Domain
from ._problem import Data, TracedProblem
from ._tracing import _jaxprs, _linearity
from ._tracing._fingerprint import fingerprint
from ._tracing._footprint import bytes_per_point
from ._tracing._jaxprs import equations


class Jacobian(NamedTuple):
    is_forward: bool
    fingerprint: Any  # which covers custom rules for derivatives, as a problem's own does not


def not_differentiable(purpose: str, cause: Any) -> TypeError:
    """The error for a `purpose` that needs derivatives which JAX cannot give."""
    return TypeError(
        f"{purpose} needs gradients, but the objective or a constraint cannot be "
        f"differentiated by jax.grad (ce.on_host and lax.while_loop cannot): {cause}"
    )


def linearise(
    problem: TracedProblem,
    is_forward: bool,
    data: Data,
    point: Array,
    with_aux: bool = False,
    weights: Weights | None = None,
) -> tuple[Array, Array]:
    """`TracedProblem.values` at a point, and the Jacobian of the objective and the constraints.

    Given `weights`, it has just one row instead: the gradient of the augmented Lagrangian.
    """
    size, count = problem.size, problem.ineq.size + problem.eq.size

    def evaluate(reals: Array) -> tuple[Array, Array]:
        whole = jnp.concatenate([reals, point[size:]])
        values = problem.values(data, whole, jnp.zeros(2, jnp.uint32), with_aux)
        if weights is None:
            return values[: 1 + count], values
        terms = local_terms(weights, values[1 : 1 + count], np.arange(count) < problem.ineq.size)[0]
        return values[:1] + terms.sum(), values

    differentiate = jax.jacfwd if is_forward else jax.jacrev
    # The user's own rules for derivatives are traced only now.
    is_exact = count and not jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_matmul_precision("highest") if is_exact else contextlib.nullcontext():
        jacobian, values = differentiate(evaluate, has_aux=True)(point[:size])
    return values, jacobian


def _traced(
    problem: TracedProblem, is_forward: bool, domain: Domain, data: Data, is_gradient: bool = False
) -> Any:
    ones = np.ones(problem.ineq.size + problem.eq.size, domain.point_dtype)

    def at(point: Array, data: Data) -> Any:
        weights = Weights(*jnp.asarray([ones, ones])) if is_gradient else None
        return linearise(problem, is_forward, data, point, weights=weights)

    try:
        return jax.make_jaxpr(at)(domain.first, data).jaxpr
    except Exception:  # a rule of the user's own may refuse in any way
        return None


def choose(
    problem: TracedProblem, domain: Domain, data: Data, count: int, form: str
) -> Jacobian | None:
    """The cheaper mode that works, and that fits in memory for `count` points at once.

    `form` is that of the derivative that the local solver takes.
    """
    if problem.hosts:
        return None
    rows = 1 + (problem.ineq.size + problem.eq.size) * (form == "jacobian")
    # Forward mode stores nothing, and an infinite derivative in one row does not spoil the others.
    prefers_forward = form == "factor" or domain.layout.size <= 4 * rows
    for is_forward in sorted((True, False), reverse=prefers_forward):
        jaxpr = _traced(problem, is_forward, domain, data, form == "gradient")
        if jaxpr is not None and fits(count * bytes_per_point(jaxpr)):
            return Jacobian(is_forward, fingerprint(jaxpr))
    return None


def constraints_alone(problem: TracedProblem) -> TracedProblem:
    """The problem with zero for its objective, and without the work that only that needs."""
    jaxpr = problem.jaxpr
    kept = _jaxprs.needed_for(jaxpr, jaxpr.outvars[-1:])[0]
    zero = jax.make_jaxpr(lambda: np.zeros((), jaxpr.outvars[0].aval.dtype)[()])().jaxpr.outvars[0]
    return problem.with_jaxpr(jaxpr.replace(eqns=kept, outvars=[zero, jaxpr.outvars[-1]]))


def linear_rows(problem: TracedProblem, domain: Domain, data: Data) -> tuple[int, ...]:
    """The equalities, among all constraints, that are linear in the real variables."""
    if not problem.eq.size:
        return ()
    part = constraints_alone(problem)
    is_linear = _linearity.linear_rows(part.jaxpr, domain.layout.is_continuous)
    rows = tuple(int(row) for row in np.flatnonzero(is_linear) if row >= problem.ineq.size)
    if not rows or any(equation.effects for equation in equations(part.jaxpr)):
        return ()
    return () if _traced(part, True, domain, data) is None else rows
