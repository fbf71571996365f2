"""For a few iterations from a good guess at many variables, as in receding-horizon control.

No shape can be learnt so soon, so it is assumed: neighbours along the first axis of an array tend
to move together. The mean jumps to the elite at once, and samples are clipped, which puts some on
the bounds, where good controls often lie.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import _checks
from .._base._trees import STATIC
from .._base._types import EitherArray
from .._kernels import _sampling, _selection
from .._kernels._linalg import matmul
from .._space._domain import Domain, Layout
from ._method import Defaults, Method
from ._sampler import CrossEntropy, Distribution, Elite
from ._strategy import Batch, Start


class PlannerParams(NamedTuple):
    """Correlated noise is iCEM's idea. The numbers were measured by `bench.planning`."""

    memories: tuple[float, ...] = (0.0, 0.04, 0.15, 0.5)  # of the noise, as shares of the axis
    longest_axis: int = 512
    smallest_step: float = 0.2  # of sigma
    elite_share: float = 0.15
    momentum: float = 1.2
    default_budget: int = 1024
    largest_budget: int = 2**16  # that still widens the batches; more buys iterations
    halvings: float = 1.6  # of the root of the budget, which gives the number of iterations
    rescaling: tuple[float, float] = (0.3, 1.3)  # the limits on a change of sigma in one iteration


PARAMS = PlannerParams()
_GOLDEN_STEP = 0.618  # whose multiples spread evenly over the sizes, for any number of samples


@dataclass(frozen=True)
class Planner(Method):
    """A few iterations from a good guess at a long sequence, as in receding-horizon control.

    Noise is correlated along the first axis of each array, and the mean jumps to the elite at
    once. It takes no derivatives and makes no restarts. The default budget is 1,024 evaluations.

    Args:
        num_samples: Points per iteration and start. `None` chooses from the budget.

    Examples:
        >>> space, guess = ce.Box(-1, 1, shape=30), [0.0] * 30
        >>> result = ce.minimize(lambda u: ((u - 0.5) ** 2).mean(), space, x0=guess,
        ...                      method=ce.Planner())
        >>> result.method, bool(result.fun < 0.01)
        ('Planner', True)
    """

    num_samples: int | None = None

    def __post_init__(self) -> None:
        if self.num_samples is not None:
            _checks.count("Planner num_samples", self.num_samples, minimum=2)

    def _defaults(self, domain: Domain) -> Defaults:
        return Defaults.to_the_last_digits(domain.point_dtype, PARAMS.default_budget)

    def _default_samples(self, domain: Domain, budget: int | None) -> int:
        budget = min(budget or PARAMS.default_budget, PARAMS.largest_budget)
        return max(budget // 2 ** max(round(math.log2(budget) / 2 - PARAMS.halvings), 0), 2)

    def _strategy(self, domain: Domain, num_samples: int) -> CrossEntropy:
        return CrossEntropy(CorrelatedGaussian(num_samples))


class PlannerState(NamedTuple):
    mean: Array
    std: Array


def _smoothing(length: int, memory: float) -> np.ndarray:
    """Return the matrix that turns white noise into an autoregression of unit variance."""
    lags, rho = np.subtract.outer(*[np.arange(length)] * 2), math.exp(-1 / (memory * length))
    factor = np.where(lags >= 0, rho ** abs(lags), 0)
    factor[:, 1:] *= math.sqrt(1 - rho**2)
    return factor


def _coloured(layout: Layout, noise: Array) -> Array:
    """Correlate white `noise` along time. Each share of the columns gets one of the memories."""
    parts, offset = [], 0
    for leaf in layout.leaves:
        part, offset = noise[offset : offset + leaf.size], offset + leaf.size
        if leaf.shape and leaf.size and 1 < (length := leaf.shape[0]) <= PARAMS.longest_axis:
            white, *others = jnp.array_split(part, len(PARAMS.memories), axis=1)
            factors = (
                _smoothing(length, memory).astype(part.dtype) for memory in PARAMS.memories[1:]
            )
            smooth = (
                matmul(jnp.asarray(factor), block.reshape(length, -1)).reshape(block.shape)
                for factor, block in zip(factors, others, strict=True)
                if block.size
            )
            part = jnp.concatenate([white, *smooth], axis=1)
        parts.append(part)
    return jnp.concatenate(parts)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CorrelatedGaussian(Distribution[PlannerState]):
    num_samples: int = field(metadata=STATIC)

    def _weights(self, log_ranks: EitherArray) -> Array:
        return (math.log(PARAMS.elite_share * self.num_samples + 1.5) - log_ranks).clip(min=0)  # type: ignore[return-value]

    @property
    def num_effective(self) -> float:
        weights = self._weights(np.log(np.arange(self.num_samples) + 1))
        return float(weights.sum() ** 2 / np.sum(weights**2))

    @property
    def settling_time(self) -> int:
        return 1

    def init(self, domain: Domain, start: Start) -> PlannerState:
        return PlannerState(start.mean, start.std)

    def sample(
        self, state: PlannerState, domain: Domain, bits: Array, at_mean: Array
    ) -> tuple[Array, Array]:
        """Draw the mean itself, and then steps of several sizes, each in both directions."""
        pairs = self.num_samples // 2
        noise = _coloured(domain.layout, _sampling.normal(bits[:, :pairs], jnp.zeros(pairs, bool)))
        noise *= (PARAMS.smallest_step ** (_GOLDEN_STEP * np.arange(pairs) % 1)).astype(
            noise.dtype
        )[None]
        steps = jnp.concatenate([0 * noise[:, :1], noise, -noise], axis=1)[:, : self.num_samples]
        free = state.mean[:, None] + state.std[:, None] * steps
        points = jnp.clip(free, domain.lower[:, None], domain.upper[:, None])
        return points, points - state.mean[:, None]

    def refit(
        self, state: PlannerState, domain: Domain, batch: Batch, merit: Array
    ) -> tuple[PlannerState, Elite]:
        """Move the mean past the elite, and scale sigma by the steps that did best."""
        weights = self._weights(_selection.log_ranks(_selection.ranks(merit), merit.dtype))
        edge, latents = jnp.max(jnp.where(weights > 0, merit, -jnp.inf)), batch.latents
        weights = jnp.where(merit < jnp.inf, weights, 0)
        elite = Elite(weights / jnp.maximum(weights.sum(), jnp.finfo(merit.dtype).tiny), edge)
        mean = state.mean + PARAMS.momentum * jnp.sum(latents * elite.weights[None], axis=1)
        # Sigma follows the size of the steps that did best.
        sizes = jnp.sum((latents / jnp.where(state.std > 0, state.std, 1)[:, None]) ** 2, axis=0)
        ratio = jnp.sum(sizes * elite.weights) / (sizes.mean() + jnp.finfo(sizes.dtype).tiny)
        std = state.std * jnp.clip(jnp.sqrt(ratio), *PARAMS.rescaling)
        return PlannerState(jnp.clip(mean, domain.lower, domain.upper), std), elite
