"""The values and the Jacobian of the user's functions at a point, if JAX can give them."""

import contextlib
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from .._base._trees import vary, varying_axes
from .._constraints._lagrangian import Weights, local_terms
from .._kernels._platform import fits
from .._space._domain import Domain
from ._problem import Data, TracedProblem
from ._tracing import _jaxprs, _linearity
from ._tracing._fingerprint import fingerprint
from ._tracing._footprint import bytes_per_point
from ._tracing._jaxprs import equations, kind_of


class Jacobian(NamedTuple):
    is_forward: bool
    fingerprint: Hashable  # which covers custom rules for derivatives, as a problem's own does not
    has_hessian: bool = False  # it comes with an exact one


def not_differentiable(purpose: str, cause: object) -> TypeError:
    """Return the error for a `purpose` that needs derivatives which JAX cannot give."""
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
    """Evaluate `TracedProblem.values`, with the Jacobian of the objective and the constraints.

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
    with precision_of_rules(problem):
        jacobian, values = differentiate(evaluate, has_aux=True)(point[:size])
    return values, jacobian


def precision_of_rules(problem: TracedProblem) -> contextlib.AbstractContextManager[None]:
    """Enclose a derivative, so that its products have the precision of the function's."""
    is_precise = (
        problem.ineq.size or problem.eq.size or _jaxprs.has_products_in_rules(problem.jaxpr)
    )
    return _at_full_precision() if is_precise else contextlib.nullcontext()


def _at_full_precision() -> contextlib.AbstractContextManager[None]:
    """Raise the precision of products in the user's rules for derivatives, traced only now."""
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest")  # type: ignore[attr-defined]


def to_second_order(
    values: Callable[[Array], Array], x: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Evaluate `values(x)`, the Jacobian of its first entries, and their weighted Hessian."""

    def with_gradient(x: Array) -> tuple[tuple[Array, Array], Array]:
        found, pull_back = jax.vjp(values, x)
        cotangent = vary(jnp.pad(weights, (0, len(found) - len(weights))), varying_axes(found))
        return (found[: len(weights)], pull_back(cotangent)[0]), found

    with _at_full_precision():
        (jacobian, hessian), found = jax.jacfwd(with_gradient, has_aux=True)(x)
    return found, jacobian, hessian


def expand(
    problem: TracedProblem, data: Data, point: Array, weights: Array, with_aux: bool = False
) -> tuple[Array, Array, Array]:
    """Evaluate what `linearise` does, and the Hessian of the functions' sum with `weights`."""

    def values(reals: Array) -> Array:
        whole = jnp.concatenate([reals, point[problem.size :]])
        return problem.values(data, whole, jnp.zeros(2, jnp.uint32), with_aux)

    reals = vary(point[: problem.size], varying_axes((data, point, weights)))
    return to_second_order(values, reals, weights)


def with_hessian(problem: TracedProblem, domain: Domain, data: Data, count: int) -> Jacobian | None:
    """Choose the derivatives of `expand`, if JAX has them and `count` of them fit in memory."""
    weights = np.ones(1 + problem.ineq.size + problem.eq.size, domain.point_dtype)
    try:
        expanded = jax.make_jaxpr(
            lambda point, data: expand(problem, data, point, jnp.asarray(weights))
        )
        jaxpr = expanded(domain.first, data).jaxpr
    except Exception:  # a rule of the user's own may refuse in any way
        return None
    is_usable = not problem.hosts and fits(count * bytes_per_point(jaxpr))
    return Jacobian(True, fingerprint(jaxpr), has_hessian=True) if is_usable else None


def _traced(
    problem: TracedProblem, is_forward: bool, domain: Domain, data: Data, is_gradient: bool = False
) -> Jaxpr | None:
    """Trace the derivative in one mode, or return `None` if JAX cannot take it."""
    ones = np.ones(problem.ineq.size + problem.eq.size, domain.point_dtype)

    def at(point: Array, data: Data) -> tuple[Array, Array]:
        weights = Weights(*jnp.asarray([ones, ones])) if is_gradient else None
        return linearise(problem, is_forward, data, point, weights=weights)

    try:
        return jax.make_jaxpr(at)(domain.first, data).jaxpr
    except Exception:  # a rule of the user's own may refuse in any way
        return None


def choose(
    problem: TracedProblem, domain: Domain, data: Data, count: int, form: str
) -> Jacobian | None:
    """Return the cheaper mode that works, and that fits in memory for `count` points at once.

    `form` is that of the derivative that the local solver takes.
    """
    if problem.hosts:
        return None
    rows = 1 + (problem.ineq.size + problem.eq.size) * (form == "jacobian")
    # Forward mode stores nothing, and an infinite derivative in one row does not spoil the others.
    prefers_forward = form == "factor" or domain.layout.size <= 4 * rows
    modes = sorted((True, False), reverse=prefers_forward)
    found = (in_mode(problem, mode, domain, data, count, form == "gradient") for mode in modes)
    return next(filter(None, found), None)


def in_mode(
    problem: TracedProblem,
    is_forward: bool,
    domain: Domain,
    data: Data,
    count: int = 1,
    is_gradient: bool = False,
) -> Jacobian | None:
    """Return the derivative in one mode, if JAX has it and it fits in memory `count` times."""
    jaxpr = _traced(problem, is_forward, domain, data, is_gradient)
    if jaxpr is None or not fits(count * bytes_per_point(jaxpr)):
        return None
    return Jacobian(is_forward, fingerprint(jaxpr))


def constraints_alone(problem: TracedProblem) -> TracedProblem:
    """Return the problem with zero for its objective, and without the work that only that needs."""
    jaxpr = problem.jaxpr
    kept = _jaxprs.needed_for(jaxpr, jaxpr.outvars[-1:])[0]
    zero = jax.make_jaxpr(
        lambda: np.zeros((), kind_of(jaxpr.outvars[0]).dtype)[()]
    )().jaxpr.outvars[0]
    return problem.with_jaxpr(jaxpr.replace(eqns=kept, outvars=[zero, jaxpr.outvars[-1]]))


def linear_rows(problem: TracedProblem, domain: Domain, data: Data) -> tuple[int, ...]:
    """Return the equalities, among all constraints, that are linear in the real variables."""
    if not problem.eq.size:
        return ()
    part = constraints_alone(problem)
    is_linear = _linearity.linear_rows(part.jaxpr, domain.layout.is_continuous)
    rows = tuple(int(row) for row in np.flatnonzero(is_linear) if row >= problem.ineq.size)
    if not rows or any(equation.effects for equation in equations(part.jaxpr)):
        return ()
    return () if _traced(part, True, domain, data) is None else rows
