"""A run may first explore a region, by points to which no distribution is refitted."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels._random import uniform
from .._space._domain import Domain
from .._strategy._protocol import Batch, Clock, Draw, Nested, Start, Wrapper
from .._strategy._setting import Setting


class Region(NamedTuple):
    lower: Array  # in search coordinates, or the logarithm of their magnitude
    upper: Array
    by_magnitude: Array  # for each variable
    origin: Array  # a point
    is_drawn: Array  # for each of its entries

    def middle(self, domain: Domain) -> Array:
        middle = jnp.where(self.by_magnitude, 0, self.lower / 2 + self.upper / 2)
        return jnp.clip(middle, domain.lower, domain.upper)

    def points(self, domain: Domain, bits: Array) -> Array:
        layout, size, shares = domain.layout, domain.layout.size, uniform(bits)
        evenly = self.lower[:, None] + shares[:size] * (self.upper - self.lower)[:, None]
        # The lowest bit barely moves a uniform number, so it is free to choose a sign.
        is_negative = (bits[:size] & 1 == 1) & (domain.lower < 0)[:, None]
        by_magnitude = self.by_magnitude[:, None]
        sizes = jnp.exp(jnp.where(by_magnitude, evenly, 0))
        signed = jnp.where(is_negative | (domain.upper <= 0)[:, None], -sizes, sizes)
        coordinates = jnp.where(by_magnitude, signed, evenly)
        points = domain.values(jnp.clip(coordinates, domain.lower[:, None], domain.upper[:, None]))
        if layout.option_counts:
            counts = np.array(layout.option_counts, domain.dtype)[:, None]
            picks = jnp.minimum(jnp.floor(shares[size:] * counts), counts - 1)
            points = jnp.concatenate([points, picks])
        return jnp.where(self.is_drawn[:, None], points, self.origin[:, None])


class Exploration(NamedTuple):
    region: Region
    is_on: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Exploring(Wrapper):
    """It explores until it is begun anew without."""

    def init(self, setting: Setting, start: Start, clock: Clock) -> Nested:
        return Nested(self.inner.init(setting, start, clock), start.exploration)

    def ask(self, setting: Setting, state: Nested, draw: Draw) -> Batch:
        batch, (region, is_on) = self.inner.ask(setting, state.inner, draw), state.own
        is_replaced = is_on & ~draw.is_first
        points = jnp.where(
            is_replaced[None], region.points(setting.domain, draw.bits), batch.points
        )
        return batch._replace(points=points, is_foreign=batch.is_foreign | is_on)
