"""The user's initial points follow the first point of the first start."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base._trees import STATIC
from .._strategy._protocol import Batch, Draw, Nested, Wrapper
from .._strategy._setting import Setting


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GivenFirst(Wrapper):
    num_islands: int = field(default=1, metadata=STATIC)

    def ask(self, setting: Setting, state: Nested, draw: Draw) -> Batch:
        assert setting.domain.given is not None
        batch, (given, masks) = self.inner.ask(setting, state.inner, draw), setting.domain.given
        needed = len(given) // (self.num_islands * self.num_samples) + 1
        earlier = jnp.minimum(draw.clock.nit, needed) * self.num_islands + draw.island
        turns = earlier * self.num_samples + lax.iota(jnp.int32, self.num_samples) - 1
        is_given: Array = (turns >= 0) & (turns < len(given)) & (draw.clock.start == 0)
        rows = jnp.clip(turns, 0, len(given) - 1)
        return batch._replace(
            points=jnp.where(masks[rows].T & is_given[None], given[rows].T, batch.points),
            is_foreign=batch.is_foreign | is_given.any(),
            is_given=batch.is_given | is_given,
        )
