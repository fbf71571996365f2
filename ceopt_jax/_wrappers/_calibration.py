"""The first spread of a variable with an open side and a small `x0`.

A guess of 2e-8 may give the variable's size, or may stand for zero. The first iterations move each
variable by its own size: the spread narrows to that size unless the objective barely responds.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernels._loops import sometimes
from .._strategy._protocol import Batch, Clock, Draw, Nested, Start, Values, Wrapper
from .._strategy._setting import Setting

_WEAK_RESPONSE = 1e-4  # as a share of the strongest, or of the value itself
_MOST_OF_THE_BUDGET = 1 / 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Calibrated(Wrapper):
    def _is_on(self, setting: Setting, clock: Clock) -> Array:
        domain = setting.domain
        needed = -(-domain.layout.size // (self.num_samples - 1))
        is_small = (domain.spread < domain.widest_spread).any()
        return is_small & (clock.nit < needed) & (clock.progress < _MOST_OF_THE_BUDGET)

    def _sample_of_each_variable(self, setting: Setting, clock: Clock) -> Array:
        """Sample 0 is `x0` itself."""
        variables = lax.iota(jnp.int32, setting.domain.layout.size)
        return variables + 1 - clock.nit * (self.num_samples - 1)

    def ask(self, setting: Setting, state: Nested, draw: Draw) -> Batch:
        domain, size = setting.domain, setting.domain.layout.size
        batch, is_on = self.inner.ask(setting, state.inner, draw), self._is_on(setting, draw.clock)

        def probes(points: Array) -> Array:
            has_room = domain.centre + domain.spread <= domain.upper
            moved = domain.centre + jnp.where(has_room, domain.spread, -domain.spread)
            moved = domain.values(jnp.clip(moved, domain.lower, domain.upper)[:, None])
            sample = lax.iota(jnp.int32, self.num_samples)[None]
            is_own = self._sample_of_each_variable(setting, draw.clock)[:, None] == sample
            reals = jnp.where(is_own & (sample > 0), moved, domain.first[:size, None])
            return jnp.broadcast_to(domain.first[:, None], points.shape).at[:size].set(reals)

        points = sometimes(is_on, probes, batch.points)
        return batch._replace(points=points, is_foreign=batch.is_foreign | is_on)

    def tell(
        self, setting: Setting, state: Nested, batch: Batch, values: Values, clock: Clock
    ) -> tuple[Nested, Array]:
        inner, weights = self.inner.tell(setting, state.inner, batch, values, clock)

        def narrowed(inner: Nested) -> Nested:
            fun, run = values.fun, self.inner.summary(setting, inner)
            responses = abs(fun - fun[0])
            is_clear = responses > 100 * float(jnp.finfo(fun.dtype).eps) * abs(fun[0])
            is_clear &= jnp.logical_not(batch.is_given)
            responses = jnp.where(is_clear & (responses < jnp.inf), responses, 0)
            sample = self._sample_of_each_variable(setting, clock)
            own = responses[jnp.clip(sample, 0, len(fun) - 1)]
            is_strong = own > _WEAK_RESPONSE * jnp.minimum(responses.max(), abs(fun[0]))
            is_sized = (sample > 0) & (sample < len(fun)) & is_strong
            std = jnp.where(is_sized, setting.domain.spread, run.std)
            start = Start(run.mean, std, run.probs, run.best, run.scales)
            return self.inner.init(setting, start, clock)

        return Nested(sometimes(self._is_on(setting, clock), narrowed, inner)), weights
