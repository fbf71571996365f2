"""Where a new point would only repeat a known value, as on the plateaus of a decision tree."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._params import PARAMS


class Plateaus(NamedTuple):
    """What the ties among the good points show."""

    reach: Array  # for each variable, how far it can move within a plateau; 0 without ties
    chance: Array  # that two points so near tie. It is small if ties are mere coincidence

    @classmethod
    def among(cls, units: Array, values: Array, is_used: Array) -> "Plateaus":
        """Measure the plateaus among these points.

        `units` has a column for each point, best first. Only the better half counts, since runs
        that diverge tie too, however far apart they lie.
        """
        is_good = is_used & (2 * np.arange(len(values)) < is_used.sum())
        are_good = is_good[:, None] & is_good[None] & ~np.eye(len(values), dtype=bool)
        are_tied = are_good & (values[:, None] == values[None])
        gaps = jnp.where(are_tied[None], abs(units[:, :, None] - units[:, None]), 0)

        def per_pair(total: Array, pairs: Array) -> Array:
            return total.astype(units.dtype) / (pairs.sum() + 1).astype(units.dtype)

        reach = PARAMS.plateau_reach * per_pair(gaps.sum(axis=(1, 2)), are_tied)
        are_near = are_good & cls(reach, reach).are_shared(units, units)
        return cls(reach, per_pair((are_near & are_tied).sum(), are_near))

    def are_shared(self, these: Array, those: Array) -> Array:
        """Say for each pair of a column of `these` and one of `those` whether they lie so near."""
        return (abs(these[:, :, None] - those[:, None]) <= self.reach[:, None, None]).all(axis=0)
