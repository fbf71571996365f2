"""Derivatives of the answer, from the optimality conditions instead of through the search.

The rules are traced only when someone differentiates, so they cost nothing otherwise.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._objective._problem import Data, Problem
from .._search._plan import Plan
from . import _kkt, _reevaluation
from ._result import Answer, Result


class _Inputs(NamedTuple):
    """What the answer depends on smoothly."""

    data: Data
    low: Array
    high: Array


def _evaluator(problem: Problem, plan: Plan, data: Data, point: Array) -> Callable[[Array], Array]:
    """The objective, then the constraints, as a function of the real variables alone."""
    domain, size = plan.domain, plan.domain.layout.size
    discrete = lax.stop_gradient(point)

    def evaluate(values: Array) -> Array:
        x = jnp.concatenate(
            [jnp.where(domain.layout.is_integer, discrete[:size], values), discrete[size:]]
        )
        if plan.repeats:
            keys = _reevaluation.fresh_keys(plan, stage=1)
            return lax.map(lambda key: jnp.append(*problem(data, x, key)), keys).mean(axis=0)
        fun, constraints = problem(data, x, plan.key)
        return jnp.concatenate([fun[None], constraints])

    return evaluate


def trace_gradient(problem: Problem, plan: Plan, data: Data, purpose: str) -> Any:
    def slope(plan: Plan, data: Data) -> Array:
        evaluate = _evaluator(problem, plan, data, plan.domain.first)
        return jax.grad(lambda x: evaluate(x).sum())(plan.domain.first[: plan.domain.layout.size])

    try:
        return jax.make_jaxpr(slope)(plan, data).jaxpr
    except (ValueError, TypeError, NotImplementedError) as error:
        raise not_differentiable(purpose, error) from error


def not_differentiable(purpose: str, cause: Any) -> TypeError:
    return TypeError(
        f"{purpose} needs gradients, but the objective or a constraint cannot be "
        f"differentiated by jax.grad (ce.on_host and lax.while_loop cannot): {cause}"
    )


def attach(problem: Problem, plan: Plan, data: Data, answer: Answer) -> Result:
    """The result, with `x` and `fun` differentiable in `args`, closed-over values and bounds."""
    layout, size = plan.domain.layout, plan.domain.layout.size

    def conditions(inputs: _Inputs, plan: Plan, point: Array) -> _kkt.Conditions:
        evaluate = _evaluator(problem, plan, inputs.data, point)
        return _kkt.Conditions(evaluate, inputs.low, inputs.high, plan.domain, problem.ineq.size)

    def solve(inputs: _Inputs, plan: Plan, point: Array) -> _kkt.Solution:
        trace_gradient(problem, plan, inputs.data, "Differentiating a result")
        inputs, point = lax.stop_gradient((inputs, point))
        return _kkt.identify(conditions(inputs, plan, point), point[:size])

    @jax.custom_jvp
    def stationary(
        inputs: _Inputs, plan: Plan, point: Array, solution: _kkt.Solution
    ) -> tuple[Array, Array]:
        """The solution's point and multipliers, as functions of the inputs."""
        return solution.x, solution.multipliers

    @stationary.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        inputs, plan, point, solution = primals
        x, multipliers = stationary(*primals)
        solution = solution._replace(x=x, multipliers=multipliers)
        _, drift = jax.jvp(
            lambda inputs: _kkt.residual(conditions(inputs, plan, point), solution),
            (inputs,),
            tangents[:1],
        )
        return (x, multipliers), _kkt.newton_step(conditions(inputs, plan, point), solution, drift)

    @jax.custom_jvp
    def minimiser(inputs: _Inputs, plan: Plan, point: Array) -> Array:
        return point

    @minimiser.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        inputs, plan, point = primals
        solution = solve(*primals)
        _, move = jax.jvp(
            lambda inputs: stationary(inputs, plan, point, solution)[0], (inputs,), tangents[:1]
        )
        return minimiser(*primals), jnp.pad(move, (0, len(point) - size))

    @jax.custom_jvp
    def minimum(inputs: _Inputs, plan: Plan, point: Array, fun: Array) -> Array:
        return fun

    @minimum.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        inputs, plan, point, _ = primals
        solution = solve(inputs, plan, point)
        x, multipliers = stationary(inputs, plan, point, solution)
        solution = solution._replace(x=x, multipliers=multipliers)
        # In reverse mode, so that objectives with a custom_vjp work too.
        slopes = jax.grad(
            lambda inputs: _kkt.lagrangian(conditions(inputs, plan, point), solution),
            allow_int=True,
        )(inputs)
        pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(tangents[0]), strict=True)
        changes = [
            jnp.sum(slope * tangent).real.astype(point.dtype)
            for slope, tangent in pairs
            if jnp.issubdtype(slope.dtype, jnp.inexact)
        ]
        return minimum(*primals), problem.sign * sum(changes)

    inputs = jax.tree.map(jnp.asarray, _Inputs(data, plan.domain.low, plan.domain.high))
    fixed = lax.stop_gradient(plan)
    return dataclasses.replace(
        answer.result,
        x=layout.unflatten(minimiser(inputs, fixed, answer.point), inputs.data.options),
        fun=minimum(inputs, fixed, answer.point, answer.result.fun),
    )
