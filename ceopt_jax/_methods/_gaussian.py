"""A Gaussian whose shape and size adapt, as in CMA-ES.

The covariance is kept as a factor, diag(std) @ shape, and updated by multiplication, so nothing
is ever decomposed. docs/methods.md has the equations. The weights, the paths and the learning
rates are those of Hansen's tutorial and of Akimoto and Hansen's diagonal acceleration.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base._trees import STATIC, select
from .._base._types import EitherArray
from .._kernels import _sampling, _selection
from .._kernels._linalg import column_sums, matmul
from .._space._domain import Domain
from .._space._fold import confine, fold, margin_for, overshoot, unfold, unfold_spread
from ._sampler import Distribution, Elite
from ._strategy import Batch, Start


class GaussianParams(NamedTuple):
    widest_std: float = 0.5  # of the box: the fold makes a wider one no different
    widest_widening: float = 0.05  # of the box, by the outer loop; measured on CEC 2006
    mirror_penalty: float = 3.0  # in bands of the merit; measured


PARAMS = GaussianParams()
_LARGEST_SHIFT = 1e6  # squared spreads by which a sample was moved, so that its merit stays finite
_SHORTEST_SAMPLE = 1e-6  # its mean square; the first is the mean itself, and has no length
_HEADROOM = 8  # of a band below the largest float, so that the penalty of a mirror stays finite


class _Rates(NamedTuple):
    """Learning rates, which depend on the size of a generation."""

    size_path: Array
    shape_path: Array
    step_size: Array
    rank_one: Array
    elite: Array
    worst: Array


class GaussianState(NamedTuple):
    mean: Array  # before the fold
    std: Array
    margin: Array  # of the fold
    shape: Array | None  # rows of unit length; None if diagonal
    size_path: Array
    shape_path: Array
    # A large population is several batches from one distribution, summed here as they come.
    batches: Array
    gathered: Array
    step: Array
    scatter: Array
    rates: Array
    band: Array  # how far the leading merits of the last batch spread


class _Latents(NamedTuple):
    z: Array
    beyond: Array  # how far each sample lies past the mirrors of the fold


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gaussian(Distribution[GaussianState]):
    num_samples: int = field(metadata=STATIC)
    size: int = field(metadata=STATIC)
    full: bool = field(metadata=STATIC)

    def _weights(self, log_ranks: EitherArray) -> tuple[Array, Array]:
        """Weigh the better half so as to sum to 1, and the worse so as to sum to -1."""
        count = max(self.num_samples, 2)
        middle = math.log((count + 1) / 2)
        table, raw = middle - np.log(np.arange(1, count + 1)), middle - log_ranks
        better, worse = float(table[table > 0].sum()), float(-table[table < 0].sum())
        return raw.clip(min=0) / better, raw.clip(max=0) / worse

    @property
    def num_effective(self) -> float:
        toward, _ = self._weights(np.log(np.arange(self.num_samples) + 1))
        return float(1 / np.sum(toward**2))

    @property
    def settling_time(self) -> int:
        # In proportion to the samples that it takes to learn a shape.
        return max((5 + min(self.size, 40) // 2) * 32 // max(self.num_samples, 32), 4)

    def _rates(self, batches: Array) -> _Rates:
        """Compute the learning rates for a generation of so many `batches`."""
        n, mass, count = self.size, self.num_effective * batches, self.num_samples * batches
        freedom = (n + 1) / 2 if self.full else 1
        # Past 100 variables, a memory of n generations would hold the step size back.
        size_path = (mass + 2) / (min(n, 10 * n**0.5) + mass + 5)
        damping = 0.5 + size_path + 2 * jnp.maximum(jnp.sqrt((mass - 1) / (n + 1)) - 1, 0)
        rank_one = 1.1 / (2 * (freedom + 1) * (n + 1) ** 0.75 + mass / 2)
        gain = mass + 1 / mass - 2 + count / (2 * count + 10)
        elite = jnp.minimum(gain * rank_one, 1 - rank_one)
        worst = jnp.minimum(elite + rank_one, (1 - rank_one - elite) / (n if self.full else 3))
        shape_path = jnp.minimum(jnp.sqrt(mass * rank_one), 1)
        return _Rates(size_path, shape_path, size_path / damping, rank_one, elite, worst)

    def init(self, domain: Domain, start: Start) -> GaussianState:
        mean, std, batches = start.mean, start.std, jnp.asarray(start.batches, jnp.int32)
        zeros, margin = jnp.zeros_like(mean), margin_for(domain, std)
        shape = jnp.eye(self.size, dtype=mean.dtype) if self.full else None
        return GaussianState(
            mean=unfold(domain, margin, mean),
            margin=margin,
            std=jnp.minimum(
                unfold_spread(domain, margin, mean, std),
                PARAMS.widest_std * (domain.upper - domain.lower),
            ),
            shape=shape,
            size_path=zeros,
            shape_path=zeros,
            batches=batches,
            gathered=jnp.zeros_like(batches),
            step=zeros,
            scatter=zeros if shape is None else jnp.zeros_like(shape),
            band=jnp.zeros((), mean.dtype),
            rates=jnp.stack(self._rates(batches.astype(mean.dtype))),
        )

    def sample(
        self, state: GaussianState, domain: Domain, bits: Array, at_mean: Array
    ) -> tuple[Array, _Latents]:
        z = _sampling.normal(bits, at_mean)
        shaped = z if state.shape is None else matmul(state.shape, z)
        free = state.mean[:, None] + state.std[:, None] * shaped
        beyond = column_sums(overshoot(domain, state.margin, free))
        return fold(domain, state.margin, free), _Latents(z, beyond)

    def refit(
        self, state: GaussianState, domain: Domain, batch: Batch, merit: Array
    ) -> tuple[GaussianState, Elite]:
        """Gather a ranked batch, and update the distribution if that completes a generation."""
        (z, beyond), rates = batch.latents, _Rates(*state.rates)
        if batch.shift is not None:
            # Nothing else tells the distribution to narrow across the ground that it is held to.
            moves = batch.shift / jnp.where(state.std > 0, state.std, 1)[:, None]
            beyond += jnp.minimum(jnp.mean(moves**2, axis=0), _LARGEST_SHIFT)
        # Mirror images would teach a wrong shape. This fades as the distribution narrows.
        ranks = _selection.ranks(merit + PARAMS.mirror_penalty * state.band * beyond)
        toward, away = self._weights(_selection.log_ranks(ranks, merit.dtype))
        toward = jnp.where(ranks < max(self.num_samples // 2, 1), toward, 0)
        finite = jnp.where(merit < jnp.inf, toward, 0)
        weights = finite / jnp.maximum(finite.sum(), jnp.finfo(merit.dtype).tiny)
        edge = jnp.max(jnp.where(ranks <= max(1, self.num_samples // 4), merit, -jnp.inf))
        band = jnp.where(edge < jnp.inf, edge, 0) - jnp.where(edge < jnp.inf, merit.min(), 0)

        # A bad sample counts by its direction alone, or one long one could flatten the shape.
        length = jnp.maximum(column_sums(z * z) / self.size, _SHORTEST_SAMPLE)
        pull = z * (rates.elite * toward + rates.worst * away / length)[None]
        scatter = matmul(pull, z.T) if self.full else jnp.sum(pull * z, axis=1)
        gathering = state._replace(
            gathered=state.gathered + 1,
            step=state.step + jnp.sum(z * toward[None], axis=1),
            scatter=state.scatter + scatter,
            band=jnp.minimum(band, jnp.finfo(band.dtype).max / _HEADROOM),
        )
        is_complete = gathering.gathered >= state.batches
        refitted = select(is_complete, self._next_generation(gathering, domain), gathering)
        return refitted, Elite(weights, edge)

    def _next_generation(self, state: GaussianState, domain: Domain) -> GaussianState:
        """Update the paths, the shape, the mean and the step size from what was gathered."""
        n, rates = self.size, _Rates(*state.rates)
        batches = state.batches.astype(state.mean.dtype)
        step, scatter = state.step / batches, state.scatter / batches

        def extend(path: Array, rate: Array, step: Array) -> Array:
            gain = jnp.sqrt(rate * (2 - rate) * self.num_effective * batches)
            return (1 - rate) * path + gain * step

        size_path = extend(state.size_path, rates.size_path, step)
        expected = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))  # a normal vector's length
        stride = jnp.sqrt(jnp.sum(size_path**2)) / expected
        # While the step size is catching up with a long slope, the shape should not stretch too.
        steady = stride < 1.4 + 2 / (n + 1)  # Hansen's test
        shape_path = extend(state.shape_path, rates.shape_path, jnp.where(steady, step, 0))

        decay = rates.rank_one + rates.elite - rates.worst
        if state.shape is None:
            move, shape = step, None
            stretch = jnp.exp((rates.rank_one * shape_path**2 + scatter - decay) / 2)
        else:
            move = jnp.sum(state.shape * step[None], axis=1)
            change = rates.rank_one * shape_path[:, None] * shape_path[None] + scatter
            shape = (1 - decay / 2) * state.shape + matmul(state.shape, change) / 2
            stretch = jnp.sqrt(jnp.sum(shape**2, axis=1))
            shape /= stretch[:, None]

        mean = confine(domain, state.margin, state.mean + state.std * move)
        std = state.std * stretch * jnp.exp(jnp.minimum(rates.step_size * (stride - 1), 1))
        std = jnp.minimum(std, PARAMS.widest_std * (domain.upper - domain.lower))
        if domain.layout.is_integer.any():
            std = domain.keep_integers_moving(fold(domain, state.margin, mean[:, None])[:, 0], std)
        return state._replace(
            mean=mean,
            std=std,
            shape=shape,
            size_path=size_path,
            shape_path=shape_path,
            gathered=jnp.zeros_like(state.gathered),
            step=jnp.zeros_like(step),
            scatter=jnp.zeros_like(scatter),
        )

    def widen(self, state: GaussianState, domain: Domain, factor: Array) -> GaussianState:
        widest = jnp.maximum(state.std, PARAMS.widest_widening * domain.scale)
        return state._replace(std=jnp.minimum(factor * state.std, widest))

    def mean(self, state: GaussianState, domain: Domain) -> Array:
        return fold(domain, state.margin, state.mean[:, None])[:, 0]
