"""Wrappers that move the points of a batch before they are evaluated."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from .._strategy._protocol import Batch, Draw, Nested, Wrapper
from .._strategy._setting import Setting


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Projected(Wrapper):
    """Every point but the user's own meets the linear equalities."""

    def ask(self, setting: Setting, state: Nested, draw: Draw) -> Batch:
        assert setting.projection is not None
        domain, batch = setting.domain, self.inner.ask(setting, state.inner, draw)
        values = batch.points[: domain.layout.size]
        is_given = jnp.broadcast_to(batch.is_given, self.num_samples)[None]
        moved = jnp.where(is_given, values, setting.projection.apply(domain, values))
        before, after = (jax.vmap(domain.coordinates, 1, 1)(own) for own in (values, moved))
        points = jnp.concatenate([moved, batch.points[len(values) :]])
        return batch._replace(points=points, shift=after - before)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Canonical(Wrapper):
    """In a conditional space, equal configurations are equal points."""

    def ask(self, setting: Setting, state: Nested, draw: Draw) -> Batch:
        batch = self.inner.ask(setting, state.inner, draw)
        return batch._replace(points=setting.domain.canonical(batch.points))
