"""The one protocol of the local solvers: ask and tell, as pure functions of a state.

A solver never calls the user's functions. Its state names the next point, and `tell` takes the
values and derivatives there. So the same solver runs inside a compiled loop and from Python.
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Generic, Literal, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from .._base._status import Obstacle
from .._constraints._lagrangian import Weights
from .._tolerances._setting import Setting

_STEPS, _STEPS_PER_VARIABLE = 150, 10  # a quasi-Newton method has each variable to learn


class Linearisation(NamedTuple):
    """The functions at a solver's point, in the user's units.

    For n variables and m constraints, `derivative` has the form that the solver names:

    - `"jacobian"`: (1 + m, n), a row for each of `values`.
    - `"gradient"`: (1, n), that of the augmented Lagrangian with the solver's `weights`.
    - `"factor"`: (n + 1, n + 1), the triangular factor of a fit's Jacobian and residuals.
    """

    values: Array  # (1 + m,): the objective, then the constraints
    derivative: Array
    scales: Array  # (m,): the typical size of each constraint
    allowed: Array  # (m,): the violation of each that still counts as feasible
    evaluate: Callable[[Array], Array] | None = None  # `values` at any point, in a compiled loop
    hessian: Array | None = None  # (n, n): of `values`, weighted by the solver's `lagrangian`


class Optimum(NamedTuple):
    """What a solver claims of the place where it has got to."""

    is_converged: Array
    value: Array  # of the objective
    precision: Array  # how far `value` may lie from the local minimum
    multipliers: Array  # (m,)
    x: Array  # the point itself
    constraints: Array  # (m,): their values there


def usual_steps(size: int) -> int:
    """Return the steps within which nearly every run over `size` variables ends."""
    return _STEPS + _STEPS_PER_VARIABLE * size


class SolverState(Protocol):
    """What a run reads of the state of any solver."""

    @property
    def x(self) -> Array:
        """The point to evaluate next."""

    @property
    def is_done(self) -> Array:
        """Whether the solver has converged or given up."""


S = TypeVar("S", bound=SolverState)


@dataclass(frozen=True)
class Solver(abc.ABC, Generic[S]):
    """A local solver, whose state is of the type `S`."""

    evals_per_step: int = 1  # more than one where derivatives come from differences
    has_hessian: bool = False  # an exact one comes with each `Linearisation`
    derivative: ClassVar[Literal["jacobian", "gradient", "factor"]] = "jacobian"
    leaves_saddles: ClassVar[bool] = False  # so its convergence needs no second run from nearby

    @abc.abstractmethod
    def init(self, setting: Setting, x: Array, lengths: Array) -> S:
        """Begin at the point `x`. `lengths` is a typical size for each search coordinate."""

    @abc.abstractmethod
    def tell(self, setting: Setting, state: S, at: Linearisation) -> S:
        """Take in the evaluation at `state.x`, and choose the next point."""

    @abc.abstractmethod
    def optimum(self, setting: Setting, state: S) -> Optimum:
        """Return the solver's verdict on its last accepted point."""

    @property
    def takes_residuals(self) -> bool:
        """Whether it works on the residuals of a fit, in the form of their factor."""
        return self.derivative == "factor"

    @property
    def most_evals_per_step(self) -> int:
        return self.evals_per_step + self.most_extra_evals

    def most_steps(self, size: int) -> int:
        """Return the steps after which a run over `size` variables is given up."""
        return usual_steps(size)

    def most_steps_alone(self, size: int) -> int:
        """Return the same for a run that no other waits for."""
        return 4 * self.most_steps(size)

    def prices(self, setting: Setting, state: S) -> Array:
        """Say by how much a small violation of each constraint could lower the `optimum`."""
        return abs(self.optimum(setting, state).multipliers)

    def obstacle(self, state: S) -> Array:
        """Return the `Obstacle` that has ended the run."""
        return jnp.int32(Obstacle.UNKNOWN)

    def weights(self, state: S) -> Weights | None:
        """Return the multipliers and penalties that a `"gradient"` is to be taken with."""
        return None

    def lagrangian(self, state: S) -> Array | None:
        """Return the weight of each of the `values` in its Lagrangian at `state.x`, if any."""
        return None

    @property
    def most_extra_evals(self) -> int:
        """The most that one step calls `Linearisation.evaluate`. Python can step only with 0."""
        return 0

    def extra_evals(self, state: S) -> Array | int:
        """Say how often the last step called `Linearisation.evaluate`."""
        return 0


class InnerSolver(Solver[S]):
    """A solver for bounds alone, which the method of multipliers can run inside itself."""

    @abc.abstractmethod
    def residual(self, setting: Setting, state: S) -> Array:
        """Measure how far the last accepted point is from a minimum, by its gradient."""

    @abc.abstractmethod
    def resumed(self, setting: Setting, state: S) -> S:
        """Prepare the state to go on after a change of the objective."""
