"""For a few iterations from a good guess at many variables, as in receding-horizon control.

No shape can be learnt so soon, so it is assumed: neighbours along the first axis of an array tend
to move together. The mean jumps to the elite at once, and samples are clipped, which puts some on
the bounds, where good controls often lie.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base._trees import STATIC
from .._kernels import _sampling, _selection
from .._kernels._linalg import matmul
from .._space._domain import Domain, Layout
from ._protocol import Defaults, Elite, Kernel, Method

_FEWEST_VARIABLES, _LONGEST_AXIS = 16, 512
_FEWEST_EVALS, _MOST_EVALS, _EVALS_PER_VARIABLE = 32, 4096, 64
_MEMORIES = (0.0, 0.04, 0.15, 0.5)  # over which noise is correlated, as shares of the first axis
_SMALLEST_STEP = 0.2  # of sigma
_ELITE_SHARE, _MOMENTUM = 0.15, 1.2


def suits(layout: Layout, budget: int) -> bool:
    is_short = _FEWEST_EVALS <= budget <= min(_EVALS_PER_VARIABLE * layout.size, _MOST_EVALS)
    return is_short and layout.size >= _FEWEST_VARIABLES and not layout.num_discrete


@dataclass(frozen=True)
class Planner(Method):
    """It stands in for the method `asked`, whose defaults it keeps."""

    asked: Method

    def _defaults(self, size: int, dtype: np.dtype) -> Defaults:
        return self.asked._defaults(size, dtype)

    def _default_samples(self, size: int, budget: int | None) -> int:
        assert budget is not None
        return budget // 2 ** round(math.log2(budget) / 2 - 1.6)

    def _kernel(self, size: int, num_samples: int, dtype: np.dtype) -> Kernel:
        return _Kernel(num_samples)


class _Gaussian(NamedTuple):
    mean: Array
    std: Array


def _smoothing(length: int, memory: float) -> np.ndarray:
    """Turns white noise into a first-order autoregression of unit variance."""
    lags, rho = np.subtract.outer(*[np.arange(length)] * 2), math.exp(-1 / (memory * length))
    factor = np.where(lags >= 0, rho ** abs(lags), 0)
    factor[:, 1:] *= math.sqrt(1 - rho**2)
    return factor


def _coloured(layout: Layout, noise: Array) -> Array:
    """Each share of the columns gets one of the memories."""
    parts, offset = [], 0
    for leaf in layout.leaves:
        own, offset = noise[offset : offset + leaf.size], offset + leaf.size
        if leaf.shape and leaf.size and 1 < (length := leaf.shape[0]) <= _LONGEST_AXIS:
            white, *others = jnp.array_split(own, len(_MEMORIES), axis=1)
            factors = (_smoothing(length, memory).astype(own.dtype) for memory in _MEMORIES[1:])
            smooth = (
                matmul(jnp.asarray(factor), block.reshape(length, -1)).reshape(block.shape)
                for factor, block in zip(factors, others, strict=True)
                if block.size
            )
            own = jnp.concatenate([white, *smooth], axis=1)
        parts.append(own)
    return jnp.concatenate(parts)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Kernel(Kernel):
    num_samples: int = field(metadata=STATIC)

    @property
    def description(self) -> list[Any]:
        return ["Planner"]

    def _weights(self, log_ranks: Any) -> Any:
        return (math.log(_ELITE_SHARE * self.num_samples + 1.5) - log_ranks).clip(min=0)

    @property
    def num_effective(self) -> float:
        weights = self._weights(np.log(np.arange(self.num_samples) + 1))
        return float(weights.sum() ** 2 / np.sum(weights**2))

    @property
    def settling_time(self) -> int:
        return 1

    def start(self, domain: Domain, mean: Array, std: Array, batches: Array) -> _Gaussian:
        return _Gaussian(mean, std)

    def sample(
        self, dist: _Gaussian, domain: Domain, bits: Array, at_mean: Array
    ) -> tuple[Array, Array]:
        """The mean itself, then steps of several sizes, each in both directions."""
        pairs = self.num_samples // 2
        noise = _coloured(domain.layout, _sampling.normal(bits[:, :pairs], jnp.zeros(pairs, bool)))
        noise *= (_SMALLEST_STEP ** (0.618 * np.arange(pairs) % 1)).astype(noise.dtype)[None]
        steps = jnp.concatenate([0 * noise[:, :1], noise, -noise], axis=1)[:, : self.num_samples]
        free = dist.mean[:, None] + dist.std[:, None] * steps
        points = jnp.clip(free, domain.lower[:, None], domain.upper[:, None])
        return points, points - dist.mean[:, None]

    def rank(self, dist: _Gaussian, domain: Domain, latents: Array, merit: Array) -> Elite:
        weights = self._weights(_selection.log_ranks(_selection.ranks(merit), merit.dtype))
        edge = jnp.max(jnp.where(weights > 0, merit, -jnp.inf))
        weights = jnp.where(merit < jnp.inf, weights, 0)
        return Elite(weights / jnp.maximum(weights.sum(), jnp.finfo(merit.dtype).tiny), edge)

    def refit(self, dist: _Gaussian, domain: Domain, latents: Array, elite: Elite) -> _Gaussian:
        mean = dist.mean + _MOMENTUM * jnp.sum(latents * elite.weights[None], axis=1)
        # Sigma follows the size of the steps that did best.
        sizes = jnp.sum((latents / jnp.where(dist.std > 0, dist.std, 1)[:, None]) ** 2, axis=0)
        ratio = jnp.sum(sizes * elite.weights) / (sizes.mean() + jnp.finfo(sizes.dtype).tiny)
        std = dist.std * jnp.clip(jnp.sqrt(ratio), 0.3, 1.3)
        return _Gaussian(jnp.clip(mean, domain.lower, domain.upper), std)
