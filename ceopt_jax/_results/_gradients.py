"""Derivatives of the answer, from the optimality conditions instead of through the search.

The rules are traced only when someone differentiates, so they cost nothing otherwise.
"""

import dataclasses
import functools
from collections.abc import Callable
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._objective._derivatives import not_differentiable
from .._objective._problem import Data, TracedProblem
from .._search._plan import Plan
from . import _kkt, _reevaluation, _regularity, _trials
from ._assembly import Answer
from ._result import Result


class _Inputs(NamedTuple):
    """What the answer depends on smoothly."""

    data: Data
    low: Array
    high: Array


class _Moving(NamedTuple):
    """The inputs that a derivative is taken along, and the way back to all of them."""

    values: list[Array]
    tangents: list[Array]
    fill: Callable[[list[Array]], _Inputs]

    @classmethod
    def of(cls, inputs: _Inputs, tangents: _Inputs) -> "_Moving":
        leaves, tree = jax.tree.flatten(inputs)
        all_tangents = jax.tree.leaves(tangents)
        moves = [
            not isinstance(tangent, SymbolicZero) and jnp.issubdtype(leaf.dtype, jnp.inexact)
            for leaf, tangent in zip(leaves, all_tangents, strict=True)
        ]

        def fill(values: list[Array]) -> _Inputs:
            supply = iter(values)
            pairs = zip(leaves, moves, strict=True)
            return jax.tree.unflatten(
                tree, [next(supply) if moved else old for old, moved in pairs]
            )

        return cls(list(compress(leaves, moves)), list(compress(all_tangents, moves)), fill)

    def poison(self, masks: list[Array], dtype: Any) -> Array:
        """Zero, or NaN along a masked input. As a term of its own, no zero slope can drop it."""
        terms = (
            jnp.sum(tangent * mask).real for tangent, mask in zip(self.tangents, masks, strict=True)
        )
        return sum((term.astype(dtype) for term in terms), jnp.zeros((), dtype))


def _evaluator(
    problem: TracedProblem, plan: Plan, data: Data, point: Array
) -> Callable[[Array], Array]:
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


def trace_gradient(problem: TracedProblem, plan: Plan, data: Data, purpose: str) -> Any:
    def slope(plan: Plan, data: Data) -> Array:
        evaluate = _evaluator(problem, plan, data, plan.domain.first)
        return jax.grad(lambda x: evaluate(x).sum())(plan.domain.first[: plan.domain.layout.size])

    try:
        return jax.make_jaxpr(slope)(plan, data).jaxpr
    except (ValueError, TypeError, NotImplementedError) as error:
        raise not_differentiable(purpose, error) from error


def attach(problem: TracedProblem, plan: Plan, data: Data, answer: Answer) -> tuple[Result, Array]:
    """The result and its point. `x`, `fun` and `aux` are differentiable in data and bounds."""
    layout, size = plan.domain.layout, plan.domain.layout.size

    def conditions(inputs: _Inputs, plan: Plan, point: Array) -> _kkt.KktSystem:
        evaluate = _evaluator(problem, plan, inputs.data, point)
        return _kkt.KktSystem(evaluate, inputs.low, inputs.high, plan.domain, problem.ineq.size)

    def solve(moving: _Moving, plan: Plan, point: Array) -> tuple[_kkt.Solution, _regularity.Masks]:
        inputs, values, point = lax.stop_gradient(
            (moving.fill(moving.values), moving.values, point)
        )
        trace_gradient(problem, plan, inputs.data, "Differentiating a result")
        solution, verdict = _kkt.identify(conditions(inputs, plan, point), point[:size])
        masks = _regularity.masks(
            lambda values: conditions(moving.fill(values), plan, point), values, solution, verdict
        )
        return lax.stop_gradient((solution, masks))

    @jax.custom_jvp
    def stationary(
        inputs: _Inputs, plan: Plan, point: Array, solution: _kkt.Solution
    ) -> tuple[Array, Array]:
        """The solution's point and multipliers, as functions of the inputs."""
        return solution.x, solution.multipliers

    @functools.partial(stationary.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> Any:
        inputs, plan, point, solution = primals
        x, multipliers = stationary(*primals)
        solution, moving = (
            solution._replace(x=x, multipliers=multipliers),
            _Moving.of(inputs, tangents[0]),
        )
        _, drift = jax.jvp(
            lambda values: _kkt.residual(conditions(moving.fill(values), plan, point), solution),
            (moving.values,),
            (moving.tangents,),
        )
        return (x, multipliers), _kkt.newton_step(conditions(inputs, plan, point), solution, drift)

    @jax.custom_jvp
    def optimum(inputs: _Inputs, plan: Plan, point: Array, fun: Array) -> tuple[Array, Array]:
        return point, fun

    @functools.partial(optimum.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> Any:
        (_, plan, point, _), moving = primals, _Moving.of(primals[0], tangents[0])
        solution, masks = solve(moving, plan, point)
        (x, multipliers), (move, _) = jax.jvp(
            lambda values: stationary(moving.fill(values), plan, point, solution),
            (moving.values,),
            (moving.tangents,),
        )
        move = move * (1 + masks.variables) + moving.poison(masks.of_x, move.dtype)
        solved = solution._replace(x=x, multipliers=multipliers)
        # In reverse mode, so that objectives with a custom_vjp work too.
        gradients = jax.grad(
            lambda values: _kkt.lagrangian(conditions(moving.fill(values), plan, point), solved)
        )(moving.values)
        pairs = zip(gradients, moving.tangents, strict=True)
        changes = (jnp.sum(slope * tangent).real.astype(point.dtype) for slope, tangent in pairs)
        change = problem.sign * sum(changes, moving.poison(masks.of_fun, point.dtype))
        return optimum(*primals), (jnp.pad(move, (0, len(point) - size)), change)

    inputs = jax.tree.map(jnp.asarray, _Inputs(data, plan.domain.low, plan.domain.high))
    fixed = lax.stop_gradient(plan)
    (point, fun), trials = optimum(inputs, fixed, answer.best.x, answer.result.fun), None
    if answer.trials is not None:
        rows = _trials.in_order(answer.trials)
        trials = _trials.of(
            fixed, rows, answer.best, answer.allowed, problem.sign, problem.aux.read
        )
    result = dataclasses.replace(
        answer.result,
        x=layout.unflatten(point, inputs.data.options),
        fun=fun,
        aux=problem.aux_at(data, point, fixed.key) if problem.aux.size else None,
        trials=trials,
    )
    return result, point
