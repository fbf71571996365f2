"""The paper's method: independent truncated Gaussians, refitted to the elite and smoothed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import _checks
from .._base._trees import STATIC
from .._base._types import Validity
from .._kernels import _sampling, _selection
from .._space._domain import Domain
from ._method import Defaults, Description, Method
from ._sampler import CrossEntropy, Distribution, Elite
from ._strategy import Batch, Start

_FEWEST_ITERATIONS = 10
_LONGEST_CHASE = 12  # iterations in one direction, which chance alone would seldom give
_FEWEST_SAMPLES = 10  # in a small budget; fewer would leave no elite to choose
_ITERATIONS_PER_VARIABLE = 100


class _Unset(int):
    """A default that may shrink to fit the budget, unlike the same number from the user."""


_PAPER_SAMPLES = _Unset(100)


@dataclass(frozen=True)
class Classic(Method):
    """The CEopt paper's method: independent truncated Gaussians, an elite refit and smoothing.

    With `m` and `s` the mean and maximum-likelihood deviation of the elite at iteration `t`:

        mean  = alpha m + (1 - alpha) mean
        sigma = b s + (1 - b) sigma,    b = beta - beta (1 - 1/t)^q

    Reference: Cunha Jr, Issa, Basilio and Ribeiro, "CEopt: A MATLAB Package for Non-convex
    Optimization with the Cross-Entropy Method", section 3.

    Args:
        num_samples: Points per iteration and start. The default shrinks to fit a small budget.
        elite_fraction: The elite is the best `ceil(elite_fraction * num_samples)`, at least two.
        alpha: Smoothing of the mean, in (0, 1].
        beta: Smoothing of sigma, in [0, 1].
        q: The larger, the longer sigma's smoothing stays near `beta`.

    Examples:
        >>> result = ce.minimize(lambda x: (x - 2) ** 2, ce.Box(-5, 5), method=ce.Classic())
        >>> round(float(result.x), 2)
        2.0
    """

    num_samples: int = _PAPER_SAMPLES
    elite_fraction: float = 0.05
    alpha: float = 0.4
    beta: float = 0.4
    q: float = 10
    _RANGES: ClassVar[dict[str, tuple[Callable[[Array], Array], str]]] = {
        "elite_fraction": (lambda share: (share > 0) & (share < 1), "a number in (0, 1)"),
        "alpha": (lambda alpha: (alpha > 0) & (alpha <= 1), "a number in (0, 1]"),
        "beta": (lambda beta: (beta >= 0) & (beta <= 1), "a number in [0, 1]"),
        "q": (lambda q: (q > 0) & (q < np.inf), "a positive number"),
    }

    def __post_init__(self) -> None:
        _checks.count("Classic num_samples", self.num_samples, minimum=2)
        if _checks.is_traced(self.elite_fraction):
            raise TypeError("Classic elite_fraction sets array sizes, so it cannot be traced")
        self._check()

    def _check(self) -> Validity:
        return _checks.all_hold(
            _checks.number(f"Classic {name}", getattr(self, name), *allowed)
            for name, allowed in self._RANGES.items()
        )

    def _defaults(self, domain: Domain) -> Defaults:
        size, ftol = domain.layout.num_variables, 1e-6 if domain.point_dtype == np.float32 else 1e-9
        # Sigma never grows again, so the penalties must bite before it has shrunk.
        return Defaults(
            max_iter=_ITERATIONS_PER_VARIABLE * size,
            max_evals=None,
            max_stall=50,
            atol=1e-6,
            rtol=1e-3,
            ftol=ftol,
            penalty_factor=100,
        )

    @property
    def _given_samples(self) -> int | None:
        return None if isinstance(self.num_samples, _Unset) else int(self.num_samples)

    def _default_samples(self, domain: Domain, budget: int | None) -> int:
        if budget is None:
            return int(self.num_samples)
        return min(
            int(self.num_samples), budget, max(_FEWEST_SAMPLES, budget // _FEWEST_ITERATIONS)
        )

    def _strategy(self, domain: Domain, num_samples: int) -> CrossEntropy:
        return CrossEntropy(self._distribution(num_samples, domain.dtype))

    def _describe(self, domain: Domain, num_samples: int) -> Description:
        distribution = self._distribution(num_samples, domain.dtype)
        return ["Classic", distribution.num_elite], distribution

    def _distribution(self, num_samples: int, dtype: np.dtype) -> "TruncatedGaussians":
        # Rounding first keeps 0.07 * 100 = 7.000000000000001 from becoming 8.
        wanted = math.ceil(round(float(self.elite_fraction) * num_samples, 9))
        numbers = (_checks.cast(value, dtype) for value in (self.alpha, self.beta, self.q))
        return TruncatedGaussians(num_samples, min(max(wanted, 2), num_samples), *numbers)


class TruncatedState(NamedTuple):
    mean: Array
    std: Array
    age: Array  # the paper's t
    chase: Array  # signed count of the iterations that an open variable has moved one way


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TruncatedGaussians(Distribution[TruncatedState]):
    num_samples: int = field(metadata=STATIC)
    num_elite: int = field(metadata=STATIC)
    alpha: Array
    beta: Array
    q: Array

    @property
    def num_effective(self) -> float:
        return self.num_elite

    def init(self, domain: Domain, start: Start) -> TruncatedState:
        mean, std = start.mean, start.std
        return TruncatedState(mean, std, jnp.zeros((), mean.dtype), jnp.zeros_like(mean))

    def sample(
        self, state: TruncatedState, domain: Domain, bits: Array, at_mean: Array
    ) -> tuple[Array, Array]:
        columns = (state.mean, state.std, domain.lower, domain.upper)
        mean, std, lower, upper = (column[:, None] for column in columns)
        z = _sampling.truncated_normal(bits, _sampling.truncation(*columns))
        coordinates = jnp.clip(mean + std * jnp.where(at_mean[None], 0, z), lower, upper)
        return coordinates, coordinates

    def refit(
        self, state: TruncatedState, domain: Domain, batch: Batch, merit: Array
    ) -> tuple[TruncatedState, Elite]:
        """Move the mean and sigma towards those of the elite, by the paper's smoothing."""
        unit = _unit(state, domain)
        weights, edge, count, shift, variance = _selection.lowest(
            merit, self.num_elite, batch.latents, state.mean, unit
        )
        age = state.age + (count > 0).astype(count.dtype)
        beta = self.beta - self.beta * (1 - 1 / (state.age + 1)) ** self.q
        mean = jnp.clip(state.mean + self.alpha * unit * shift, domain.lower, domain.upper)
        std = abs(beta * unit * jnp.sqrt(variance) + (1 - beta) * state.std)  # beta may exceed 1
        std = jnp.where(count > 1, std, state.std)

        # Sigma only shrinks, so on an open side a distant optimum would be out of reach. A
        # variable that keeps running one way doubles its sigma and restarts the smoothing clock.
        heading = jnp.where(domain.is_open & (shift**2 > variance / self.num_elite), shift, 0)
        chase = jnp.where(heading * state.chase > 0, state.chase, 0) + jnp.sign(heading)
        is_far = abs(chase) >= _LONGEST_CHASE
        std = jnp.where(is_far, jnp.minimum(2 * state.std, domain.upper - domain.lower), std)
        age = jnp.where(is_far.any(), 0, age)

        refitted = TruncatedState(mean, domain.keep_integers_moving(mean, std), age, chase)
        return refitted, Elite(weights, edge)

    def sigma_error(
        self, old: TruncatedState, new: TruncatedState, atol: Array, rtol: Array
    ) -> Array:
        error = abs(new.std - old.std) / jnp.maximum(atol + rtol * new.std, _tiny(atol))
        # A sigma that was not refitted, for want of finite samples or of beta, has not converged.
        # Nor has one that only drifts, because every sample is in the elite.
        is_idle = (new.std == old.std) & (new.std > atol)
        return jnp.where(is_idle | (self.num_elite == self.num_samples), jnp.inf, error)


def _unit(state: TruncatedState, domain: Domain) -> Array:
    """Return the old spread, in which the elite's squares neither overflow nor underflow."""
    return jnp.maximum(jnp.minimum(state.std, domain.upper - domain.lower), _tiny(state.std))


def _tiny(like: Array) -> np.floating:
    return jnp.finfo(like.dtype).tiny
