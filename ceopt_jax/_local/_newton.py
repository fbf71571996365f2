"""Carries a Newton-like solver as ask and tell: judges its points, and keeps the best."""

import abc
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._trees import select
from .._constraints import _feasibility, _tolerance
from .._constraints._feasibility import Point
from .._strategy import _sameness
from .._strategy._protocol import Scales
from .._strategy._setting import Setting
from . import _differences
from ._protocol import LocalResult, LocalSearch, LocalStart, Objective

LARGEST_DENSE = 1000  # variables and constraints together


class Linearisation(NamedTuple):
    """At the solver's point, in the user's units."""

    values: Array  # the objective, then the constraints
    jacobian: Array
    scales: Array  # of the constraints
    allowed: Array  # violations
    table: Array  # as it came


class Solver(abc.ABC):
    """Its state has `x`, the point to evaluate next, `is_done`, `is_converged` and `precision`."""

    @abc.abstractmethod
    def init(self, setting: Setting, start: LocalStart) -> Any: ...

    @abc.abstractmethod
    def tell(self, setting: Setting, state: Any, at: Linearisation, is_running: Array) -> Any: ...

    @abc.abstractmethod
    def optimum(self, setting: Setting, state: Any, best: Point) -> tuple[Array, Array]:
        """The value that it has converged to, and the multipliers there."""


class NewtonState(NamedTuple):
    solver: Any
    best: Point
    scales: Scales
    allowed: Array  # violations at the best point
    last_step: Array | None  # with differences, which close in as the steps do
    evals: Array
    evals_left: Array

    @property
    def is_running(self) -> Array:
        return (self.evals_left > 0) & ~self.solver.is_done


@dataclass(frozen=True)
class Newton(LocalSearch):
    solver: Solver
    evals_per_step: int = 1  # more with differences

    @property
    def by_differences(self) -> bool:
        return self.evals_per_step > 1

    def init(self, setting: Setting, start: LocalStart) -> NewtonState:
        domain = setting.domain
        steps = jnp.minimum(start.max_evals // self.evals_per_step, 150 + 10 * domain.layout.size)
        return NewtonState(
            solver=self.solver.init(setting, start),
            best=start.best,
            scales=start.scales,
            allowed=start.scales.constraints,
            last_step=jnp.full_like(domain.low, jnp.inf) if self.by_differences else None,
            evals=jnp.zeros_like(steps),
            evals_left=steps * self.evals_per_step,
        )

    def ask(self, setting: Setting, state: NewtonState) -> Array:
        if state.last_step is None:
            return state.solver.x[:, None]
        return _differences.points(setting.domain, state.solver.x, state.last_step)

    def tell(
        self, setting: Setting, state: NewtonState, points: Array, table: Array
    ) -> NewtonState:
        """`table` has a row for each value: first at `points`, and then its exact Jacobian."""
        domain, x, rows = setting.domain, state.solver.x, table[: 1 + setting.num_constraints]
        if self.by_differences:
            jacobian = _differences.jacobian(domain.layout, points, rows)
        else:
            jacobian = rows[:, 1:]
        jacobian, sampled = jnp.where(domain.is_real[None], jacobian, 0), state.scales.constraints
        scales = _tolerance.scales_from_jacobian(domain, x, jacobian[1:], sampled)
        rounding = None
        if setting.num_eq:
            # Beside a pole, the Jacobian is so steep that any violation would pass for rounding.
            most = setting.tolerances.ctol * sampled
            rounding = jnp.minimum(setting.rounding(x, jacobian[1:]), most)
        allowed = setting.allowed_violations(scales, rounding)

        seen = rows[:, : points.shape[1]]
        judged = _feasibility.judge(points, seen[0], seen[1:], setting.num_ineq, allowed)
        point = _feasibility.best_of(judged)
        # The start is judged anew, now that the scales of its constraints are known.
        is_best = _feasibility.beats(point, state.best) | (state.evals == 0)
        is_best &= (point.violation < jnp.inf) | (state.best.violation == jnp.inf)
        best, best_allowed = select(is_best, (point, allowed), (state.best, state.allowed))

        at = Linearisation(rows[:, 0], jacobian, scales, allowed, table)
        solver = self.solver.tell(setting, state.solver, at, state.is_running)
        return NewtonState(
            solver=solver,
            best=best,
            scales=state.scales,
            allowed=best_allowed,
            last_step=(solver.x - x)[: domain.layout.size] if self.by_differences else None,
            evals=state.evals + self.evals_per_step,
            evals_left=state.evals_left - self.evals_per_step,
        )

    def step(
        self, setting: Setting, state: NewtonState, objective: Objective
    ) -> tuple[NewtonState, Array]:
        points = self.ask(setting, state)
        table = objective.linearise(points)
        return self.tell(setting, state, points, table), table

    def result(self, setting: Setting, state: NewtonState) -> LocalResult:
        best, (value, multipliers) = (
            state.best,
            self.solver.optimum(setting, state.solver, state.best),
        )
        fun = _sameness.feasible_value(best)
        # A point within the tolerances can undercut the optimum.
        slack = jnp.sum(state.allowed * abs(multipliers)) + state.solver.precision
        precision = _sameness.precision(setting, fun, state.scales.highest) + slack
        is_at_best = (best.violation == 0) & (abs(fun - value) <= 2 * precision)
        is_converged = state.solver.is_converged & is_at_best
        return LocalResult(
            best, state.scales, state.evals > 0, is_converged, precision, multipliers
        )
