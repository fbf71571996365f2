"""The search for a small budget, whose samples are screened by a model. See `_surrogate`."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base import _checks, _limits
from ..._base._trees import STATIC
from ..._space._domain import Domain
from ..._tolerances._setting import Setting
from .. import _categorical
from .._method import Defaults, Method
from .._strategy import Batch, Clock, Draw, Start, Strategy, Summary, Values
from . import _proposals
from ._proposals import Observations

WIDEST = 2048
_DEFAULT_BUDGET = 200
_CANDIDATES = 3


@dataclass(frozen=True)
class Surrogate(Method):
    """For dear functions: a Gaussian process picks among far more samples than are evaluated.

    It suits a few hundred evaluations, by default 200, or a few wide batches, and up to about 24
    variables.

    Args:
        num_samples: Points per iteration and start, at most 2,048. `None`: about 4, or on an
            accelerator a fifth of the budget.

    Examples:
        >>> result = ce.minimize(lambda x: (x - 2) ** 2, ce.Box(-5, 5), method=ce.Surrogate(),
        ...                      stop=ce.Stop(max_evals=40))
        >>> result.method, round(float(result.x), 2)
        ('Surrogate', 2.0)
    """

    num_samples: int | None = None

    def __post_init__(self) -> None:
        if self.num_samples is not None:
            _checks.count("Surrogate num_samples", self.num_samples)

    def _defaults(self, domain: Domain) -> Defaults:
        return Defaults.to_the_last_digits(domain.point_dtype, _DEFAULT_BUDGET)

    def _default_samples(self, domain: Domain, budget: int | None) -> int:
        total = budget or 4
        return (
            min((4, 3, 5, 2), key=lambda samples: total % samples + 4 * (samples > total))
            if total > 1
            else 1
        )

    def _strategy(self, domain: Domain, num_samples: int) -> "Screening":
        remedy = "Lower num_samples or width, or use ce.Adaptive()"
        _limits.at_most("the Surrogate's points in an iteration", num_samples, WIDEST, remedy)
        return Screening(num_samples)


class SurrogateState(NamedTuple):
    observations: Observations
    elite: Array  # its first few points, as the model ranks them
    std: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Screening(Strategy[SurrogateState]):
    samples: int = field(metadata=STATIC)
    is_noisy: bool = field(default=False, metadata=STATIC)

    @property
    def num_samples(self) -> int:
        return self.samples

    def init(self, setting: Setting, start: Start, clock: Clock) -> SurrogateState:
        domain = setting.domain
        seen = _proposals.start(domain, clock.key, self.samples, setting.num_constraints)
        return SurrogateState(seen, seen.points[:_CANDIDATES], start.std)

    def ask(self, setting: Setting, state: SurrogateState, draw: Draw) -> Batch:
        is_given = draw.is_first & setting.domain.placed.any()
        return draw.with_given(setting.domain, Batch(state.observations.picks, is_given=is_given))

    def tell(
        self, setting: Setting, state: SurrogateState, batch: Batch, values: Values, clock: Clock
    ) -> tuple[SurrogateState, Array]:
        domain, projection, size = setting.domain, setting.projection, setting.domain.layout.size

        def repair(points: Array) -> Array:
            assert projection is not None
            return jnp.concatenate([projection.apply(domain, points[:size]), points[size:]])

        told = clock.nit.astype(domain.dtype)  # before this batch, as `progress` is
        seen, elite, std = _proposals.learn(
            domain,
            state.observations,
            batch.points,
            jnp.concatenate([values.fun[None], values.constraints]),
            values.violation,
            clock.key,
            clock.nit + 1,
            clock.progress,
            num_ineq=setting.num_ineq,
            is_noisy=self.is_noisy,
            repair=None if projection is None else repair,
            is_held=None if projection is None else projection.holds(setting.num_constraints),
            # The budget ends with the next batch, the second from here, give or take a half.
            is_last=clock.progress * (told + 2.5) > told,
        )
        std = jnp.where(domain.low < domain.high, std, 0)
        weights = (values.merit == values.merit.min()) & (values.merit < jnp.inf)
        weights = weights.astype(std.dtype) / jnp.maximum(weights.sum().astype(std.dtype), 1)
        return SurrogateState(seen, elite[:_CANDIDATES], std), weights

    def summary(self, setting: Setting, state: SurrogateState) -> Summary:
        layout, probs, none = setting.domain.layout, None, jnp.zeros((), jnp.int32)
        if layout.option_counts:
            picks = state.elite[0, layout.size :]
            probs = _categorical.leaning(layout, picks, jnp.full_like(picks, 0.5))
        mean = setting.domain.coordinates(state.elite[0])
        return Summary(mean, state.std, probs, none, candidates=state.elite)
