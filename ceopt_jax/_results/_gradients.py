"""Derivatives of the answer, from the optimality conditions instead of through the search.

The rules are traced only when someone differentiates, so they cost nothing otherwise.
"""

import dataclasses
import functools
from collections.abc import Callable
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr

from .._base._status import Obstacle
from .._base._trees import vary, varying_axes, while_loop
from .._base._types import PyTree
from .._constraints._feasibility import unevaluated
from .._local import _run
from .._local._interior._solver import InteriorPoint
from .._local._interior._state import CAUTIOUS
from .._local._protocol import Solver
from .._objective._derivatives import not_differentiable, to_second_order
from .._objective._problem import Data, TracedProblem
from .._search import _regions
from .._search._plan import Plan
from .._tolerances._setting import Setting
from . import _kkt, _reevaluation, _trials
from ._assembly import Answer
from ._result import Result

_FARTHEST = 0.1  # of a variable's size; an optimum farther off is not the one that was found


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
        """Pick out the inputs that are floats, and whose tangent is not known to be zero."""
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

    def poison(self, holds: Array, dtype: np.dtype) -> Array:
        """Return zero if the conditions hold, else NaN, as a term that no zero slope drops."""
        mask = jnp.where(holds, 0, jnp.nan)
        terms = (jnp.sum(tangent * mask.astype(tangent.dtype)).real for tangent in self.tangents)
        return sum((term.astype(dtype) for term in terms), jnp.zeros((), dtype))


class _Claim(NamedTuple):
    """What a search says of its answer."""

    point: Array
    multipliers: Array  # of the constraints
    is_optimum: Array


def _refined(evaluate: Callable[[Array], Array], setting: Setting, point: Array) -> _Claim:
    """Find the optimum beside `point`, for a search that may not have ended in Newton's method."""
    setting, domain = dataclasses.replace(setting, projection=None), setting.domain
    size, count = domain.layout.size, setting.num_constraints
    solver: Solver = InteriorPoint(has_hessian=True, boldness=CAUTIOUS)

    def step(run: _run.Run) -> _run.Run:
        request = _run.ask(setting, solver, run)
        assert request.lagrangian is not None
        values, *derivatives = to_second_order(
            evaluate, request.points[:size, 0], request.lagrangian
        )
        reply = _run.Reply(values[:, None], derivatives[0], hessian=derivatives[1])
        return _run.tell(setting, solver, run, request, reply)

    lengths = _regions.box_lengths(domain, domain.coordinates(point))
    first = _run.init(
        setting, solver, unevaluated(point, count), lengths, jnp.zeros_like(point, shape=count)
    )
    first = vary(first, varying_axes((setting, point)))
    run = while_loop(
        lambda run: run.is_running & (run.evals < solver.most_steps(size)), step, first
    )
    found = solver.optimum(setting, run.solver)
    reach = _FARTHEST * (abs(point[:size]) + _kkt.lengths_at(domain, point[:size]))
    is_near = jnp.all(abs(found.x - point)[:size] <= reach)
    is_flat = solver.obstacle(run.solver) == int(Obstacle.FLAT)  # as it is without a real variable
    return _Claim(found.x, found.multipliers, (found.is_converged | is_flat) & is_near)


def _evaluator(
    problem: TracedProblem, plan: Plan, data: Data, point: Array
) -> Callable[[Array], Array]:
    """Return the objective, then the constraints, as a function of the real variables alone."""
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


def trace_gradient(problem: TracedProblem, plan: Plan, data: Data, purpose: str) -> Jaxpr:
    def slope(plan: Plan, data: Data) -> Array:
        evaluate = _evaluator(problem, plan, data, plan.domain.first)
        return jax.grad(lambda x: evaluate(x).sum())(plan.domain.first[: plan.domain.layout.size])

    try:
        return jax.make_jaxpr(slope)(plan, data).jaxpr
    except (ValueError, TypeError, NotImplementedError) as error:
        raise not_differentiable(purpose, error) from error


def attach(problem: TracedProblem, plan: Plan, data: Data, answer: Answer) -> tuple[Result, Array]:
    """Make `x`, `fun` and `aux` differentiable in the data and bounds, and return the point too."""
    layout, size = plan.domain.layout, plan.domain.layout.size

    def conditions(inputs: _Inputs, plan: Plan, point: Array) -> _kkt.KktSystem:
        evaluate = _evaluator(problem, plan, inputs.data, point)
        return _kkt.KktSystem(evaluate, inputs.low, inputs.high, plan.domain, problem.ineq.size)

    def solve(moving: _Moving, plan: Plan, claim: _Claim) -> tuple[_kkt.Solution, Array]:
        """Return the solution to differentiate, and whether it is an optimum."""
        inputs, claim = lax.stop_gradient((moving.fill(moving.values), claim))
        trace_gradient(problem, plan, inputs.data, "Differentiating a result")
        system = conditions(inputs, plan, claim.point)
        if not (plan.is_local and plan.solver is not None and plan.solver.has_hessian):
            claim = _refined(system.evaluate, plan.setting, claim.point)
        solution = _kkt.solution_at(system, claim.point[:size], claim.multipliers)
        return lax.stop_gradient((solution, claim.is_optimum))

    @jax.custom_jvp
    def stationary(
        inputs: _Inputs, plan: Plan, point: Array, solution: _kkt.Solution
    ) -> tuple[Array, Array]:
        """Return the solution's point and multipliers, as functions of the inputs."""
        return solution.x, solution.multipliers

    @functools.partial(stationary.defjvp, symbolic_zeros=True)
    def _(
        primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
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
    def optimum(inputs: _Inputs, plan: Plan, claim: _Claim, fun: Array) -> tuple[Array, Array]:
        return claim.point, fun

    @functools.partial(optimum.defjvp, symbolic_zeros=True)
    def _(
        primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (_, plan, claim, _), moving = primals, _Moving.of(primals[0], tangents[0])
        (solution, is_optimum), point = solve(moving, plan, claim), claim.point
        poison = moving.poison(is_optimum, point.dtype)
        (x, multipliers), (move, _) = jax.jvp(
            lambda values: stationary(moving.fill(values), plan, point, solution),
            (moving.values,),
            (moving.tangents,),
        )
        solved = solution._replace(x=x, multipliers=multipliers)
        # In reverse mode, so that objectives with a custom_vjp work too.
        gradients = jax.grad(
            lambda values: _kkt.lagrangian(conditions(moving.fill(values), plan, point), solved)
        )(moving.values)
        pairs = zip(gradients, moving.tangents, strict=True)
        changes = (jnp.sum(slope * tangent).real.astype(point.dtype) for slope, tangent in pairs)
        change = problem.sign * sum(changes, poison)
        return optimum(*primals), (jnp.pad(move + poison, (0, len(point) - size)), change)

    inputs = jax.tree.map(jnp.asarray, _Inputs(data, plan.domain.low, plan.domain.high))
    fixed = lax.stop_gradient(plan)
    claim = _Claim(answer.best.x, answer.multipliers, answer.has_converged)
    (point, fun), trials = optimum(inputs, fixed, claim, answer.result.fun), None
    if answer.trials is not None:
        rows = _trials.in_order(answer.trials)
        trials = _trials.of(
            fixed.setting,
            rows,
            answer.best,
            answer.allowed,
            problem.sign,
            problem.aux.read,
            plan.repeats > 0,
        )
    result = dataclasses.replace(
        answer.result,
        x=layout.unflatten(point, inputs.data.options),
        fun=fun,
        aux=problem.aux_at(data, point, fixed.key) if problem.aux.size else None,
        trials=trials,
    )
    return result, point
