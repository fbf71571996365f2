"""What a local search is, and what a strategy that hands its points to one must offer."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._trees import select
from .._constraints._feasibility import Point
from .._constraints._lagrangian import Weights
from .._constraints._tolerance import magnitudes
from .._strategy._convergence import by_derivatives
from .._strategy._protocol import Clock, Scales, Strategy, Summary
from .._strategy._sameness import leads
from .._strategy._setting import Setting


class LocalStart(NamedTuple):
    best: Point
    scales: Scales
    weights: Weights | None
    lengths: Array  # of the region in which the objective has its features
    reach: Array  # of the first step
    max_evals: Array


class LocalResult(NamedTuple):
    best: Point
    scales: Scales
    has_run: Array
    is_converged: Array
    precision: Array  # of the value that it converged to
    multipliers: Array
    is_noise: Any = None  # of a fit: nothing else is left in its residuals


class Objective(NamedTuple):
    """The user's functions, for a local search inside a program that holds them."""

    linearise: Callable[[Array], Array]  # from the points that `ask` gives to `tell`'s table
    evaluate: Callable[[Array], tuple[Array, Array]]  # the objective and constraints at a point


class LocalSearch(abc.ABC):
    """Static and hashable. Its state has `best`, `evals` and `is_running`."""

    evals_per_step: int = 1
    needs_objective: bool = False  # so it cannot be stepped from the host

    @abc.abstractmethod
    def init(self, setting: Setting, start: LocalStart) -> Any: ...

    @abc.abstractmethod
    def ask(self, setting: Setting, state: Any) -> Array:
        """The points of one step, a column each."""

    @abc.abstractmethod
    def step(self, setting: Setting, state: Any, objective: Objective) -> tuple[Any, Array]:
        """The next state, and the table that it was made from."""

    @abc.abstractmethod
    def result(self, setting: Setting, state: Any) -> LocalResult: ...


class Hybrid(Strategy):
    """A strategy that pauses for local searches, one on each island."""

    local: LocalSearch | None

    @abc.abstractmethod
    def is_paused(self, setting: Setting, state: Any, clock: Clock) -> Array: ...

    @abc.abstractmethod
    def local_start(self, setting: Setting, state: Any, clock: Clock) -> LocalStart:
        """An island that wants none has no evaluations."""

    @abc.abstractmethod
    def resume(self, setting: Setting, state: Any, result: LocalResult, clock: Clock) -> Any: ...


def summary_of(setting: Setting, run: Summary, result: LocalResult) -> Summary:
    """`run`, as a local search has left it."""
    domain, has_converged = setting.domain, result.is_converged
    spread = setting.eps**0.5 * jnp.where(
        domain.layout.is_log, 1, magnitudes(domain, result.best.x)
    )
    at_optimum = run._replace(
        mean=domain.coordinates(result.best.x),
        std=jnp.where(domain.is_real, spread, run.std),
        status=by_derivatives(setting),
        precision=result.precision,
        weights=run.weights and run.weights._replace(multipliers=result.multipliers),
    )
    # The run does not vouch for a point with another value than the one that it converged to.
    differs = leads(result.best, run.best, run.precision)
    differs |= leads(run.best, result.best, run.precision)
    run = run._replace(status=jnp.where(result.has_run & differs, 0, run.status))
    best, scales = select(result.has_run, (result.best, result.scales), (run.best, run.scales))
    return select(has_converged, at_optimum, run)._replace(best=best, scales=scales)
