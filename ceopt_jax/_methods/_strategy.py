"""What the loop asks of a sampler: `init`, `ask`, `tell` and a `summary` of its state.

Samplers are frozen dataclasses and pytrees, with static sizes and traced numbers. Points are
columns.
"""

import abc
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from .._base._types import PyTree
from .._constraints._feasibility import Point
from .._kernels import _random
from .._space._domain import Domain
from .._tolerances._setting import Setting


class Clock(NamedTuple):
    """Where a start has got to."""

    key: Array
    start: Array  # the number of the start
    nit: Array
    progress: Array  # from 0 to 1, through the iterations that the limits allow


class Draw(NamedTuple):
    """The random words of one iteration."""

    clock: Clock
    bits: Array  # (point size, samples)

    @classmethod
    def of(cls, setting: Setting, clock: Clock, num_samples: int) -> "Draw":
        shape, dtype = (setting.domain.layout.point_size, num_samples), setting.domain.dtype
        return cls(clock, _random.table(clock.key, clock.nit, shape, dtype))

    @property
    def is_first(self) -> Array:
        """Marks the very first point of a start, which is its initial mean."""
        return (lax.iota(jnp.int32, self.bits.shape[1]) == 0) & (self.clock.nit == 0)

    def with_first(self, domain: Domain, batch: "Batch") -> "Batch":
        """Return the batch with exactly `x0`, or the centre, as the very first point."""
        is_exact = self.is_first[None] & (domain.placed | (self.clock.start == 0))[:, None]
        points = jnp.where(is_exact, domain.first[:, None], batch.points)
        return batch._replace(points=points, is_given=self.is_first & domain.placed.any())

    def with_given(self, domain: Domain, batch: "Batch", earlier: Array | None = None) -> "Batch":
        """Put the user's initial points into the batch, after the first of the first start.

        `earlier` is the number of points before this batch, unless all batches were full.
        """
        if domain.given is None:
            return batch
        (given, masks), width = domain.given, self.bits.shape[1]
        if earlier is None:
            earlier = jnp.minimum(self.clock.nit, len(given) // width + 1) * width
        turns = earlier + lax.iota(jnp.int32, width) - 1
        is_given = (turns >= 0) & (turns < len(given)) & (self.clock.start == 0)
        rows = jnp.clip(turns, 0, len(given) - 1)
        points = jnp.where(masks[rows].T & is_given[None], given[rows].T, batch.points)
        return batch._replace(points=points, is_given=batch.is_given | is_given)


class Scales(NamedTuple):
    """What the evaluations so far show of the sizes of the functions."""

    highest: Array  # of the values that led their batch
    constraints: Array  # see `_tolerance`


class Start(NamedTuple):
    """Where a population begins, in search coordinates."""

    mean: Array
    std: Array
    probs: Array | None  # of the choices, if there are any
    # Advice on how many iterations make one refit, for a larger population.
    batches: Array | int = 1


class Batch(NamedTuple):
    points: Array  # (point size, samples)
    latents: PyTree = None  # what the sampler drew them from
    is_given: Array | bool = False  # for each point: it is the user's, and must stay as it is
    shift: Array | None = None  # by which the samples were moved onto linear equalities
    # With a `Fidelity`: only a batch at `high` can hold the answer, and ends an iteration.
    is_at_high: Array | None = None


class Values(NamedTuple):
    """The user's functions at a batch, and what the loop has made of them."""

    fun: Array  # (samples,)
    constraints: Array  # (m, samples), inequalities first
    merit: Array  # by which samples are ranked: `fun` until the penalties are added
    violation: Array  # as in `Point`
    leader: Point  # the best `Point` of the batch
    highest: Array  # as in `Scales`


class Trend(NamedTuple):
    """How a sampler is getting on."""

    level: Array  # the last batch's lowest merit
    band: Array  # the range of the merits of that batch's leading group
    sigma_error: Array
    infeasible_for: Array  # iterations since the last feasible sample
    batches: Array | int  # iterations between two refits


class Summary(NamedTuple):
    """What a sampler has to show."""

    mean: Array
    std: Array
    probs: Array | None
    status: Array  # RUNNING, or how it has converged
    trend: Trend | None = None
    # Under noise: three promising points besides the best, a row each.
    candidates: Array | None = None

    def mean_point(self, domain: Domain) -> Array:
        """Return the distribution's middle as a point of the space, with the likeliest choices."""
        values = domain.values(self.mean[:, None])[:, 0]
        if self.probs is None:
            return values
        return jnp.concatenate([values, self.probs.argmax(axis=1).astype(values.dtype)])

    def sigma_point(self, domain: Domain) -> Array:
        """Return the spread in the user's units; for a choice, the chance of all but one option."""
        is_log, std = domain.layout.is_log, self.std
        if is_log.any():
            std *= jnp.exp(jnp.where(is_log, self.mean, 0))
        return std if self.probs is None else jnp.concatenate([std, 1 - self.probs.max(axis=1)])


S = TypeVar("S")


class Strategy(abc.ABC, Generic[S]):
    """A sampler, whose state is of the type `S`."""

    @property
    @abc.abstractmethod
    def num_samples(self) -> int:
        """The points of an iteration."""

    @abc.abstractmethod
    def init(self, setting: Setting, start: Start, clock: Clock) -> S: ...

    @abc.abstractmethod
    def ask(self, setting: Setting, state: S, draw: Draw) -> Batch: ...

    @abc.abstractmethod
    def tell(
        self, setting: Setting, state: S, batch: Batch, values: Values, clock: Clock
    ) -> tuple[S, Array]:
        """Learn from an evaluated batch, and return the weight that each sample had too."""

    @abc.abstractmethod
    def summary(self, setting: Setting, state: S) -> Summary: ...
