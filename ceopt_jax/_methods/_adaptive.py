"""The default method: a Gaussian whose shape and size adapt, with ideas from CMA-ES.

The covariance is kept as a factor, diag(std) @ shape, and updated by multiplication, so nothing
is ever decomposed. docs/methods.md has the equations and their sources.
"""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import _checks
from .._base._trees import STATIC, select
from .._kernels import _sampling, _selection
from .._kernels._linalg import matmul
from .._kernels._platform import must_fit
from .._space._domain import Domain
from .._space._fold import confine, fold, margin_for, overshoot, unfold, unfold_spread
from ._protocol import Defaults, Elite, Kernel, Method

_LARGEST_AUTO_FULL = 100
_EVALS_PER_VARIABLE = 30_000
_LARGEST_DEFAULT_BUDGET = 2_000_000
_MOST_DEFAULT_STARTS = 64
_SMALL_BUDGET_ITERATIONS = 25
# A lane's samples are this power of the width, up to so many for each variable. Large runs find
# trends that small ones miss, and many runs find basins that have no trend.
_LANE_POWER, _MOST_LANE_SAMPLES = 0.75, 32
_WIDEST_STD = 0.5
_WIDEST_WIDENING = 0.05
_MIRROR_PENALTY = 3.0


@dataclass(frozen=True)
class Adaptive(Method):
    """The default method: weighted elites, a learned covariance, step-size control, restarts.

    Each generation draws `x = mean + std * (A z)` with `z` standard normal, and refits:

        mean += std * (A sum_i w_i z_i)
        A    += A (c_1 (p p' - I) + c_mu sum_i w_i (z_i z_i' - I)) / 2

    where `w` are weights by rank and `p` is the recent path of the mean. The path, the weights
    and the step-size control come from CMA-ES (Hansen, "The CMA Evolution Strategy: A Tutorial").

    Args:
        num_samples: Points per iteration and start. `None` chooses from the dimension and budget.
        covariance: `"full"` learns correlations, at a cost cubic in the dimension; `"diagonal"`
            is linear. `"auto"` is full up to 100 variables.
        restarts: Whether a start goes on to further runs, elsewhere and with other population
            sizes, until they agree or the budget ends. Without them it ends with its first run.

    Examples:
        >>> method = ce.Adaptive(covariance="diagonal")
        >>> result = ce.minimize(lambda x: (x - 2) ** 2, ce.Box(-5, 5), method=method)
        >>> round(float(result.x), 4)
        2.0
    """

    num_samples: int | None = None
    covariance: Literal["auto", "full", "diagonal"] = "auto"
    restarts: bool = True

    def __post_init__(self) -> None:
        self._check()

    def _check(self) -> Any:
        if self.num_samples is not None:
            _checks.count("Adaptive num_samples", self.num_samples, minimum=2)
        _checks.one_of("Adaptive covariance", self.covariance, ("auto", "full", "diagonal"))
        _checks.flag("Adaptive restarts", self.restarts)
        return True

    def _defaults(self, size: int, dtype: np.dtype) -> Defaults:
        eps = float(np.finfo(dtype).eps)
        atol, ftol = (1e-7, 4 * eps) if dtype == np.float32 else (1e-11, 1e-13)
        max_stall = None if self.restarts else 200 + 20 * size
        return Defaults(
            None,
            _default_budget(size),
            max_stall,
            atol=atol,
            rtol=2 * eps,
            ftol=ftol,
            penalty_factor=4,
        )

    def _num_starts(self, size: int, max_evals: int | None) -> int:
        # Restarts in sequence learn from each other, so only a lavish budget is split.
        lavish = max(10 * _default_budget(size), 1_000_000)
        return min(max((max_evals or 0) // lavish, 1), _MOST_DEFAULT_STARTS)

    @property
    def _given_samples(self) -> int | None:
        return None if self.num_samples is None else int(self.num_samples)

    @property
    def _widens(self) -> bool:
        return self.num_samples is None

    @property
    def _is_hybrid(self) -> bool:
        return bool(self.restarts)

    def _lanes(self, size: int, width: int, is_noisy: bool) -> tuple[int, int]:
        given = self._given_samples
        # Without restarts there is one run, and under noise one large population does best.
        if not self.restarts or is_noisy or (given or 0) > width:
            return super()._lanes(size, width, is_noisy)
        if given:
            return width // given, given
        samples = min(width**_LANE_POWER, _MOST_LANE_SAMPLES * size)
        ideal = width / max(samples, self._default_samples(size, None))
        counts = range(max(math.ceil(ideal / 1.5), 1), max(int(1.5 * ideal), 1) + 1)
        lanes = min(counts, key=lambda count: (width % count, abs(count - ideal)))
        return lanes, width // lanes

    def _default_samples(self, size: int, budget: int | None) -> int:
        fewest = 4 + int(3 * math.log(size))
        usual = 4 * math.ceil(1.3 * fewest / 4)
        if budget is None:
            return usual
        return min(usual, budget, max(fewest, budget // _SMALL_BUDGET_ITERATIONS))

    def _kernel(self, size: int, num_samples: int, dtype: np.dtype) -> "_Kernel":
        full = (
            size <= _LARGEST_AUTO_FULL if self.covariance == "auto" else self.covariance == "full"
        )
        return _Kernel(num_samples, size, full and size > 1, bool(self.restarts))


def _default_budget(size: int) -> int:
    return min(_EVALS_PER_VARIABLE * size, _LARGEST_DEFAULT_BUDGET)


class _Rates(NamedTuple):
    """Learning rates, which depend on the size of a generation."""

    size_path: Array
    shape_path: Array
    step_size: Array
    rank_one: Array
    elite: Array
    worst: Array


class _Gaussian(NamedTuple):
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
class _Kernel(Kernel):
    num_samples: int = field(metadata=STATIC)
    size: int = field(metadata=STATIC)
    full: bool = field(metadata=STATIC)
    restarts: bool = field(metadata=STATIC)
    saved_fields: ClassVar = {"correlation_factor": "shape", "margin": "margin"}

    @property
    def description(self) -> list[Any]:
        return ["Adaptive", "full" if self.full else "diagonal", self.restarts]

    def _weights(self, log_ranks: Any) -> tuple[Any, Any]:
        """For the better half, which sum to 1, and for the worse, which sum to -1."""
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

    @property
    def wants_restarts(self) -> bool:
        return self.restarts

    def batches(self, dist: _Gaussian) -> Array:
        return dist.batches

    def check_memory(self, count: int, dtype: np.dtype) -> None:
        must_fit(
            f"a full covariance of {self.size:,} variables for {count:,} starts",
            self.full * 4 * count * self.size**2 * dtype.itemsize,
            'Use Adaptive(covariance="diagonal"), or lower num_starts',
        )

    def _rates(self, batches: Array) -> _Rates:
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

    def start(self, domain: Domain, mean: Array, std: Array, batches: Array) -> _Gaussian:
        zeros, margin = jnp.zeros_like(mean), margin_for(domain, std)
        shape = jnp.eye(self.size, dtype=mean.dtype) if self.full else None
        return _Gaussian(
            mean=unfold(domain, margin, mean),
            margin=margin,
            std=jnp.minimum(
                unfold_spread(domain, margin, mean, std),
                _WIDEST_STD * (domain.upper - domain.lower),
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
        self, dist: _Gaussian, domain: Domain, bits: Array, at_mean: Array
    ) -> tuple[Array, _Latents]:
        z = _sampling.normal(bits, at_mean)
        shaped = z if dist.shape is None else matmul(dist.shape, z)
        free = dist.mean[:, None] + dist.std[:, None] * shaped
        return fold(domain, dist.margin, free), _Latents(z, overshoot(domain, dist.margin, free))

    def repaired(self, dist: _Gaussian, latents: _Latents, shift: Array) -> _Latents:
        # Nothing else tells the distribution to narrow across the ground that it is held to.
        strain = jnp.mean((shift / jnp.where(dist.std > 0, dist.std, 1)[:, None]) ** 2, axis=0)
        return latents._replace(beyond=latents.beyond + jnp.minimum(strain, 1e6))

    def rank(self, dist: _Gaussian, domain: Domain, latents: _Latents, merit: Array) -> Elite:
        # Mirror images would teach a wrong shape. This fades as the distribution narrows.
        ranks = _selection.ranks(merit + _MIRROR_PENALTY * dist.band * latents.beyond)
        toward, away = self._weights(_selection.log_ranks(ranks, merit.dtype))
        toward = jnp.where(ranks < max(self.num_samples // 2, 1), toward, 0)
        finite = jnp.where(merit < jnp.inf, toward, 0)
        weights = finite / jnp.maximum(finite.sum(), jnp.finfo(merit.dtype).tiny)
        edge = jnp.max(jnp.where(ranks <= max(1, self.num_samples // 4), merit, -jnp.inf))
        band = jnp.where(edge < jnp.inf, edge, 0) - jnp.where(edge < jnp.inf, merit.min(), 0)
        return Elite(
            weights, edge, (toward, away, jnp.minimum(band, jnp.finfo(band.dtype).max / 8))
        )

    def refit(self, dist: _Gaussian, domain: Domain, latents: _Latents, elite: Elite) -> _Gaussian:
        z, (toward, away, band), rates = latents.z, elite.order, _Rates(*dist.rates)
        # A bad sample counts by its direction alone, or one long one could flatten the shape.
        length = jnp.maximum(jnp.sum(z * z, axis=0) / self.size, 1e-6)
        pull = z * (rates.elite * toward + rates.worst * away / length)[None]
        scatter = matmul(pull, z.T) if self.full else jnp.sum(pull * z, axis=1)
        gathering = dist._replace(
            gathered=dist.gathered + 1,
            step=dist.step + jnp.sum(z * toward[None], axis=1),
            scatter=dist.scatter + scatter,
        )
        is_complete = gathering.gathered >= dist.batches
        refitted = select(is_complete, self._next_generation(gathering, domain), gathering)
        return refitted._replace(band=band)

    def _next_generation(self, dist: _Gaussian, domain: Domain) -> _Gaussian:
        n, rates = self.size, _Rates(*dist.rates)
        batches = dist.batches.astype(dist.mean.dtype)
        step, scatter = dist.step / batches, dist.scatter / batches

        def extend(path: Array, rate: Array, step: Array) -> Array:
            gain = jnp.sqrt(rate * (2 - rate) * self.num_effective * batches)
            return (1 - rate) * path + gain * step

        size_path = extend(dist.size_path, rates.size_path, step)
        expected = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
        stride = jnp.sqrt(jnp.sum(size_path**2)) / expected
        # While the step size is catching up with a long slope, the shape should not stretch too.
        steady = stride < 1.4 + 2 / (n + 1)
        shape_path = extend(dist.shape_path, rates.shape_path, jnp.where(steady, step, 0))

        decay = rates.rank_one + rates.elite - rates.worst
        if dist.shape is None:
            move, shape = step, None
            stretch = jnp.exp((rates.rank_one * shape_path**2 + scatter - decay) / 2)
        else:
            move = jnp.sum(dist.shape * step[None], axis=1)
            change = rates.rank_one * shape_path[:, None] * shape_path[None] + scatter
            shape = (1 - decay / 2) * dist.shape + matmul(dist.shape, change) / 2
            stretch = jnp.sqrt(jnp.sum(shape**2, axis=1))
            shape /= stretch[:, None]

        mean = confine(domain, dist.margin, dist.mean + dist.std * move)
        std = dist.std * stretch * jnp.exp(jnp.minimum(rates.step_size * (stride - 1), 1))
        std = jnp.minimum(std, _WIDEST_STD * (domain.upper - domain.lower))
        if domain.layout.is_integer.any():
            std = domain.keep_integers_moving(fold(domain, dist.margin, mean[:, None])[:, 0], std)
        return dist._replace(
            mean=mean,
            std=std,
            shape=shape,
            size_path=size_path,
            shape_path=shape_path,
            gathered=jnp.zeros_like(dist.gathered),
            step=jnp.zeros_like(step),
            scatter=jnp.zeros_like(scatter),
        )

    def widen(self, dist: _Gaussian, domain: Domain, factor: Array) -> _Gaussian:
        widest = jnp.maximum(dist.std, _WIDEST_WIDENING * domain.scale)
        return dist._replace(std=jnp.minimum(factor * dist.std, widest))

    def mean(self, dist: _Gaussian, domain: Domain) -> Array:
        return fold(domain, dist.margin, dist.mean[:, None])[:, 0]
