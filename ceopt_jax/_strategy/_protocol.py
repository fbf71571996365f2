"""A strategy is `init`, `ask`, `tell` and a `summary`, as pure functions of its state.

Strategies are frozen dataclasses and pytrees, with static sizes and traced numbers. Points are
columns. A wrapper is a strategy that holds another.
"""

import abc
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._constraints._feasibility import Point
from .._constraints._lagrangian import Weights
from .._kernels import _random
from .._space._domain import Domain
from ._islands import Islands
from ._setting import Setting

ROUND = 4  # iterations between two reviews


class Clock(NamedTuple):
    """Where the driver has got to."""

    key: Array
    start: Array  # the number of the start
    nit: Array
    progress: Array  # from 0 to 1, through the iterations that the limits allow
    evals_left: Array  # for local searches
    is_late: Array  # what is left of the budget is the reserve for a last local search
    is_over: Array  # a limit or the target allows no further iteration


class Draw(NamedTuple):
    """The random words of one island's iteration, one for each entry of each point."""

    clock: Clock
    island: Array
    bits: Array

    @classmethod
    def of(cls, setting: Setting, clock: Clock, num_samples: int, island: Array) -> "Draw":
        shape, dtype = (setting.domain.layout.point_size, num_samples), setting.domain.dtype
        return cls(clock, island, _random.table(clock.key, clock.nit, shape, dtype, island))

    @property
    def is_first(self) -> Array:
        """Marks the very first point, which is the initial mean."""
        return (lax.iota(jnp.int32, self.bits.shape[1]) == 0) & (self.clock.nit + self.island == 0)


class Scales(NamedTuple):
    """What the evaluations so far show of the sizes of the functions."""

    highest: Array  # of the values that led their batch
    constraints: Array  # see `_tolerance`


class Start(NamedTuple):
    """Where a run begins, in search coordinates, and what it inherits."""

    mean: Array
    std: Array
    probs: Array | None  # of the choices, if there are any
    best: Point
    scales: Scales
    batches: Any = 1  # advice on how many iterations make one generation
    stiffness: Any = None  # of the first penalties
    exploration: Any = None  # before it begins to refit


class Batch(NamedTuple):
    points: Array
    latents: Any = None  # what the strategy drew them from
    is_foreign: Any = False  # a wrapper has put points of its own here, so nothing is refitted
    is_given: Any = False  # for each point: it is the user's, and must stay as it is
    shift: Array | None = None  # by which a wrapper has moved the samples


class Values(NamedTuple):
    """Of a batch. Wrappers fill in the rest on its way to the innermost strategy."""

    fun: Array
    constraints: Array  # a row each, inequalities first
    merit: Any = None  # by which samples are ranked; infinite, and never NaN, for a failed one
    violation: Any = None
    leader: Any = None  # the best `Point` of the batch
    highest: Any = None
    allowed: Any = None  # violations


class Trend(NamedTuple):
    """How a sampler is getting on."""

    level: Array  # the last batch's lowest merit
    band: Array  # and how far above it the leading group reached
    sigma_error: Array
    infeasible_for: Array  # iterations since the last feasible sample
    batches: Any  # iterations in a generation


class Summary(NamedTuple):
    """What a strategy has to show. Each wrapper fills in its part."""

    mean: Array
    std: Array
    probs: Array | None
    status: Array  # RUNNING, or how it has converged to `best`
    trend: Any = None
    best: Any = None
    precision: Any = None  # by which the value of `best` may miss the optimum that it stands for
    scales: Any = None
    weights: Weights | None = None
    archive: Any = None  # with restarts
    candidates: Any = None  # under noise: promising points, a row each, and their statuses

    def mean_point(self, domain: Domain) -> Array:
        """The middle of the distribution as a point of the space, with the likeliest choices."""
        values = domain.values(self.mean[:, None])[:, 0]
        if self.probs is None:
            return values
        return jnp.concatenate([values, self.probs.argmax(axis=1).astype(values.dtype)])

    def sigma_point(self, domain: Domain) -> Array:
        """In the user's units; for a choice, the chance of any but the likeliest option."""
        is_log, std = domain.layout.is_log, self.std
        if is_log.any():
            std *= jnp.exp(jnp.where(is_log, self.mean, 0))
        return std if self.probs is None else jnp.concatenate([std, 1 - self.probs.max(axis=1)])


class Strategy(abc.ABC):
    always_pauses = False  # for local searches, after every iteration

    @property
    @abc.abstractmethod
    def num_samples(self) -> int:
        """The points of an iteration, on each island."""

    @abc.abstractmethod
    def init(self, setting: Setting, start: Start, clock: Clock) -> Any: ...

    @abc.abstractmethod
    def ask(self, setting: Setting, state: Any, draw: Draw) -> Batch: ...

    @abc.abstractmethod
    def tell(
        self, setting: Setting, state: Any, batch: Batch, values: Values, clock: Clock
    ) -> tuple[Any, Array]:
        """The next state, and the weight that each sample had in it."""

    @abc.abstractmethod
    def summary(self, setting: Setting, state: Any) -> Summary: ...

    @property
    def has_reviews(self) -> bool:
        return False

    @property
    def islands(self) -> Islands:
        return Islands()

    def review(self, setting: Setting, state: Any, clock: Clock) -> Any:
        """The outer step, after iterations 1, 1 + ROUND, 1 + 2 ROUND and so on."""
        return state

    def has_ended(self, setting: Setting, state: Any) -> Array:
        return self.summary(setting, state).status != 0

    def best(self, setting: Setting, state: Any) -> Point:
        """For the driver's limits, which ask at every iteration."""
        return self.summary(setting, state).best

    def current(self, setting: Setting, state: Any) -> Summary:
        """Of the run that is under way on each island, for the history."""
        return self.summary(setting, state)


class Nested(NamedTuple):
    """The state of a wrapper."""

    inner: Any
    own: Any = None


@dataclass(frozen=True)
class Wrapper(Strategy):
    """Passes on whatever a subclass does not change."""

    inner: Strategy

    @property
    def num_samples(self) -> int:
        return self.inner.num_samples

    @property
    def has_reviews(self) -> bool:
        return self.inner.has_reviews

    @property
    def islands(self) -> Islands:
        return self.inner.islands

    def init(self, setting: Setting, start: Start, clock: Clock) -> Nested:
        return Nested(self.inner.init(setting, start, clock))

    def ask(self, setting: Setting, state: Nested, draw: Draw) -> Batch:
        return self.inner.ask(setting, state.inner, draw)

    def tell(
        self, setting: Setting, state: Nested, batch: Batch, values: Values, clock: Clock
    ) -> tuple[Nested, Array]:
        inner, weights = self.inner.tell(setting, state.inner, batch, values, clock)
        return state._replace(inner=inner), weights

    def review(self, setting: Setting, state: Nested, clock: Clock) -> Nested:
        return state._replace(inner=self.inner.review(setting, state.inner, clock))

    def summary(self, setting: Setting, state: Nested) -> Summary:
        return self.inner.summary(setting, state.inner)

    def has_ended(self, setting: Setting, state: Nested) -> Array:
        return self.inner.has_ended(setting, state.inner)

    def best(self, setting: Setting, state: Nested) -> Point:
        return self.inner.best(setting, state.inner)

    def adopt(self, state: Nested, best: Point, scales: Scales) -> Nested:
        """With a best point that was found by other means."""
        assert isinstance(self.inner, Wrapper)
        return state._replace(inner=self.inner.adopt(state.inner, best, scales))


def next_review(nit: Any) -> Any:
    """The first review comes at once, since it scales the penalties."""
    return (nit + ROUND - 1) // ROUND * ROUND + 1
