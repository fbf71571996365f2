"""The Cross-Entropy iteration around any distribution: sample, rank, refit, check."""

import abc
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import chex
import jax
import jax.numpy as jnp
from jax import Array

from .._base._trees import select
from .._base._types import PyTree
from .._kernels._cpu import separate_kernel
from .._space._domain import Domain
from .._tolerances._setting import Setting
from . import _categorical, _convergence
from ._convergence import Convergence
from ._strategy import Batch, Clock, Draw, Start, Strategy, Summary, Trend, Values


class Elite(NamedTuple):
    weights: Array  # one per sample; they sum to 1, or to 0 if no sample is finite
    edge: Array  # the merit that closes the leading group


class DistributionState(Protocol):
    """What the iteration reads of the state of any distribution, which is a named tuple."""

    @property
    def mean(self) -> Array: ...

    @property
    def std(self) -> Array: ...

    def _replace(self, *, mean: Array, std: Array) -> Self: ...


S = TypeVar("S", bound=DistributionState)


class Distribution(abc.ABC, Generic[S]):
    """A family of distributions over the search coordinates, whose state is of the type `S`."""

    num_samples: int

    @property
    @abc.abstractmethod
    def num_effective(self) -> float:
        """How many equally weighted samples the elite is worth."""

    @abc.abstractmethod
    def init(self, domain: Domain, start: Start) -> S: ...

    @abc.abstractmethod
    def sample(self, state: S, domain: Domain, bits: Array, at_mean: Array) -> tuple[Array, PyTree]:
        """Draw search coordinates (variables x samples), with the latent variables behind them.

        `bits` holds a random word for each. The samples that `at_mean` marks are the mean itself.
        """

    @abc.abstractmethod
    def refit(self, state: S, domain: Domain, batch: Batch, merit: Array) -> tuple[S, Elite]: ...

    @property
    def settling_time(self) -> int:
        """Generations that it needs to follow a change in the merit."""
        return 4

    def widen(self, state: S, domain: Domain, factor: Array) -> S:
        """Widen by a `factor`. This is advice from the outer loop, and may be ignored."""
        return state

    def mean(self, state: S, domain: Domain) -> Array:
        """Return the middle of the distribution, within the bounds."""
        return state.mean

    def sigma_error(self, old: S, new: S, atol: Array, rtol: Array) -> Array:
        """Measure each variable's spread in units of its tolerance."""
        return new.std / jnp.maximum(atol + rtol * abs(new.mean), jnp.finfo(atol.dtype).tiny)


class CrossEntropyState(NamedTuple):
    distribution: DistributionState
    probs: Array | None
    convergence: Convergence

    @property
    def batches(self) -> Array | int:
        return getattr(self.distribution, "batches", 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CrossEntropy(Strategy[CrossEntropyState]):
    distribution: Distribution

    @property
    def num_samples(self) -> int:
        return self.distribution.num_samples

    def init(self, setting: Setting, start: Start, clock: Clock) -> CrossEntropyState:
        domain = setting.domain
        start = start._replace(std=domain.keep_integers_moving(start.mean, start.std))
        fresh = _convergence.start(domain.dtype)
        return CrossEntropyState(self.distribution.init(domain, start), start.probs, fresh)

    def ask(self, setting: Setting, state: CrossEntropyState, draw: Draw) -> Batch:
        # The way through search coordinates rounds, and x0 must be evaluated exactly.
        is_exact = setting.domain.placed | (draw.clock.start == 0)
        parts = state.distribution, state.probs, draw.bits, draw.is_first, is_exact
        points, latents = separate_kernel(CrossEntropy._sample, self, setting.domain, *parts)
        is_given = draw.is_first & setting.domain.placed.any()
        return Batch(points, points if latents is None else latents, is_given=is_given)

    def _sample(
        self,
        domain: Domain,
        state: DistributionState,
        probs: Array | None,
        bits: Array,
        is_first: Array,
        is_exact: Array,
    ) -> tuple[Array, PyTree]:
        """Draw points with their latent variables. The very first is the guess itself."""
        size = domain.layout.size
        coordinates, latents = self.distribution.sample(state, domain, bits[:size], is_first)
        chex.assert_shape(coordinates, (size, self.num_samples))
        points = domain.values(coordinates)
        if probs is not None:
            picks = _categorical.sample(domain.layout, probs, bits[size:])
            points = jnp.concatenate([points, picks])
        if points is latents:  # so one array serves as both
            return points, None
        return jnp.where(is_first[None] & is_exact[:, None], domain.first[:, None], points), latents

    def tell(
        self, setting: Setting, state: CrossEntropyState, batch: Batch, values: Values, clock: Clock
    ) -> tuple[CrossEntropyState, Array]:
        """Refit the distribution and the choices to a ranked batch, and test convergence."""
        domain, old = setting.domain, state.distribution
        chex.assert_shape(values.merit, (self.num_samples,))
        new, elite = self.distribution.refit(old, domain, batch, values.merit)
        probs = self._refit_choices(domain, state, batch, elite)
        is_real = domain.is_real
        if domain.layout.is_conditional:  # a variable that the elite does not use has no say
            is_used = (domain.is_active(batch.points) & (elite.weights > 0)[None]).any(axis=1)
            is_used = is_used[: domain.layout.size]
            mean, std = select(is_used, (new.mean, new.std), (old.mean, old.std))
            new = new._replace(mean=mean, std=std)
            is_real &= is_used

        atol = _convergence.absolute_tolerance(setting, new.mean, new.std)
        errors = self.distribution.sigma_error(old, new, atol, setting.tolerances.rtol)
        error = _convergence.weighted_rms(domain, errors, is_real)
        window = _convergence.flat_window(domain, self.num_samples) * state.batches
        convergence = _convergence.observe(
            setting, state.convergence, values, elite.edge, error, window
        )
        return CrossEntropyState(new, probs, convergence), elite.weights

    def _refit_choices(
        self, domain: Domain, state: CrossEntropyState, batch: Batch, elite: Elite
    ) -> Array | None:
        if state.probs is None:
            return None
        size = domain.layout.size
        evidence = self.distribution.num_effective / jnp.asarray(state.batches, domain.dtype)
        weights = jnp.where(domain.is_active(batch.points)[size:], elite.weights[None], 0)
        return _categorical.refit(
            domain.layout, state.probs, batch.points[size:], weights, evidence
        )

    def widen(self, setting: Setting, state: CrossEntropyState, factor: Array) -> CrossEntropyState:
        widened = self.distribution.widen(state.distribution, setting.domain, factor)
        return state._replace(distribution=widened)

    def summary(self, setting: Setting, state: CrossEntropyState) -> Summary:
        convergence, mean = (
            state.convergence,
            self.distribution.mean(state.distribution, setting.domain),
        )
        trend = Trend(
            convergence.level,
            convergence.band,
            convergence.sigma_error,
            convergence.infeasible_for,
            state.batches,
        )
        return Summary(mean, state.distribution.std, state.probs, convergence.status, trend)
