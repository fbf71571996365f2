"""A space as the surrogate search sees it: all entries of a point alike, in shares of their width.

Points are columns. The masks may be traced, so that one program can serve spaces of many kinds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._base._types import EitherArray
from ..._space._domain import Domain

_NARROW = 0.25  # of the box; just under the spread of a uniform draw, which is the default


class Cube(NamedTuple):
    """Vectors have one entry for each of a point, in search coordinates."""

    lower: Array
    upper: Array
    centre: Array
    width: Array  # 1 for a choice, whose coordinate is the index of its option
    region: tuple[Array, Array]  # the bounds of a uniform draw, which are finite
    spread: Array  # of a normal draw in its place, where that is not 0
    is_free: Array
    is_choice: EitherArray
    is_integer: EitherArray
    is_log: EitherArray
    coordinates: Callable[[Array], Array]  # of points
    points: Callable[[Array], Array]  # for coordinates within the bounds
    is_active: Callable[[Array], Array]
    settle: Callable[[Array], Array]  # makes points fit to evaluate, and equivalent ones equal

    def units(self, points: Array) -> Array:
        return (self.coordinates(points) - self.centre[:, None]) / self.width[:, None]

    def nearest(self, coordinates: Array) -> Array:
        return self.points(jnp.clip(coordinates, self.lower[:, None], self.upper[:, None]))


def of(domain: Domain, repair: Callable[[Array], Array] | None = None) -> Cube:
    """View a domain as a cube. `repair` moves its points onto any linear equalities."""
    layout, size = domain.layout, domain.layout.size
    last = np.array(layout.option_counts, domain.dtype) - 1

    def joined(vector: EitherArray, for_choices: ArrayLike) -> Array:
        xp = np if isinstance(vector, np.ndarray) else jnp
        return xp.concatenate(
            [vector, np.broadcast_to(for_choices, last.shape).astype(vector.dtype)]
        )

    def coordinates(points: Array) -> Array:
        return jnp.concatenate([jax.vmap(domain.coordinates, 1, 1)(points), points[size:]])

    def points(coordinates: Array) -> Array:
        options = jnp.minimum(jnp.floor(coordinates[size:] + 0.5), last[:, None])
        return jnp.concatenate([domain.values(coordinates[:size]), options])

    reach = jnp.where(domain.is_open, domain.scale / 2, jnp.inf)
    return Cube(
        lower=joined(domain.lower, -0.5),
        upper=joined(domain.upper, last + 0.5),
        centre=joined(domain.centre, 0),
        width=joined(jnp.where(domain.scale > 0, domain.scale, 1), 1),
        region=(
            joined(jnp.maximum(domain.lower, domain.centre - reach), -0.5),
            joined(jnp.minimum(domain.upper, domain.centre + reach), last + 0.5),
        ),
        # A small `sigma0` says that the optimum lies near `x0`.
        spread=joined(jnp.where(domain.spread < _NARROW * domain.scale, domain.spread, 0), 0),
        is_free=joined(domain.low < domain.high, last > 0),
        is_choice=np.arange(layout.point_size) >= size,
        is_integer=joined(layout.is_integer, False),
        is_log=joined(layout.is_log, False),
        coordinates=coordinates,
        points=points,
        is_active=domain.is_active,
        settle=lambda points: domain.canonical(repair(points) if repair else points),
    )
