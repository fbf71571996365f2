"""A finite space need not be searched: each of its points can be tried in turn."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base import _checks, _limits
from .._base._trees import STATIC, take
from .._space import _finite
from .._space._domain import Domain
from .._tolerances._setting import Setting
from . import _categorical
from ._method import Defaults, Method
from ._strategy import Batch, Clock, Draw, Start, Strategy, Summary, Values

_LARGEST = 2**30
_LEADERS = 4  # the best point, and the three `candidates` of a summary
_MOST_SAMPLES = 16  # by default; a count that divides the grid is chosen, so no point is repeated
# A prime above the count reaches every point in a scattered order. Their product must fit in int32.
_PRIME, _LARGEST_SCATTERED = 104_729, 2**15


@dataclass(frozen=True)
class Grid(Method):
    """Tries every point of a space that has only `Integer`, `Choice` and stepped variables.

    Args:
        num_samples: Points per iteration. `None`: up to 16, or on an accelerator as many as fit.

    Examples:
        >>> result = ce.minimize(lambda n: (n - 7) ** 2, ce.Integer(0, 9), method=ce.Grid())
        >>> int(result.x), ce.Status(int(result.status)).name
        (7, 'EXHAUSTED')
    """

    num_samples: int | None = None

    def __post_init__(self) -> None:
        if self.num_samples is not None:
            _checks.count("Grid num_samples", self.num_samples)

    def _defaults(self, domain: Domain) -> Defaults:
        if (turns := count_turns(domain)) == math.inf:
            raise ValueError(
                "Grid needs a finite space with bounds that are not traced. Give each Box a step, "
                "or leave the method to ce.Adaptive()"
            )
        _limits.at_most(
            "the number of points in the grid", int(turns), _LARGEST, "Use ce.Adaptive()"
        )
        return Defaults.to_the_last_digits(domain.point_dtype, None)._replace(max_iter=int(turns))

    def _default_samples(self, domain: Domain, budget: int | None) -> int:
        total = int(min(count_turns(domain), budget or math.inf))
        return next(samples for samples in range(_MOST_SAMPLES, 0, -1) if total % samples == 0)

    def _strategy(self, domain: Domain, num_samples: int) -> Strategy:
        return Enumeration(num_samples)


def count_turns(domain: Domain) -> float:
    """Count the evaluations that cover a space, with the user's points; infinite if none do."""
    return _finite.count(domain) + domain.num_given - 1


class Leaders(NamedTuple):
    """Under noise: the points whose one value was the best so far, in order."""

    x: Array  # (leaders, point size)
    fun: Array
    violation: Array  # as in `Point`


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Enumeration(Strategy[Leaders | None]):
    """The iteration says whose turn it is. Its only state is the `Leaders`, if it `is_noisy`."""

    samples: int = field(metadata=STATIC)
    is_noisy: bool = field(default=False, metadata=STATIC)

    @property
    def num_samples(self) -> int:
        return self.samples

    def init(self, setting: Setting, start: Start, clock: Clock) -> Leaders | None:
        if not self.is_noisy:
            return None
        worst = jnp.full(_LEADERS, jnp.inf, setting.domain.dtype)
        return Leaders(jnp.tile(setting.domain.first, (_LEADERS, 1)), worst, worst)

    def ask(self, setting: Setting, state: Leaders | None, draw: Draw) -> Batch:
        """Return the points whose turn it is.

        The turns begin at the first point, and go on after the user's other initial points.
        """
        domain = setting.domain
        total, first = _finite.size(domain), _finite.index_of(domain, domain.first)
        turns = draw.clock.nit * self.samples + lax.iota(jnp.int32, self.samples)
        turns = jnp.maximum(turns - (domain.num_given - 1), 0)
        stride = jnp.where(total < _LARGEST_SCATTERED, _PRIME % total, 1)
        points = _finite.points_at(domain, (first + turns * stride) % total)
        return draw.with_given(domain, Batch(points, is_given=draw.is_first))

    def tell(
        self, setting: Setting, state: Leaders | None, batch: Batch, values: Values, clock: Clock
    ) -> tuple[Leaders | None, Array]:
        if state is not None:
            new = Leaders(batch.points.T, values.fun, values.violation)
            both = jax.tree.map(lambda *rows: jnp.concatenate(rows), state, new)
            state = take(both, jnp.lexsort((both.fun, both.violation))[:_LEADERS])
        return state, jnp.zeros_like(values.fun)

    def summary(self, setting: Setting, state: Leaders | None) -> Summary:
        domain, layout = setting.domain, setting.domain.layout
        probs = _categorical.even(layout, domain.dtype) if layout.option_counts else None
        summary = Summary(domain.centre, domain.spread, probs, jnp.zeros((), jnp.int32))
        return summary if state is None else summary._replace(candidates=state.x[1:])
