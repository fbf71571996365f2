"""A wide start has several islands side by side, each with a run of its own.

Their state has a leading axis of islands. That of a narrow start, which has one, has none.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base._trees import take
from .._constraints import _feasibility
from .._constraints._feasibility import Point
from .._kernels._packing import Table
from ._setting import Setting

T = TypeVar("T")


@dataclass(frozen=True)
class Islands:
    count: int = 1

    @property
    def are_several(self) -> bool:
        return self.count > 1

    def numbers(self, setting: Setting) -> Array:
        """Of those on this device. Any past `count` only even out the devices."""
        if not self.are_several:
            return jnp.zeros((), jnp.int32)
        if (axis := setting.island_axis) is None:
            return lax.iota(jnp.int32, self.count)
        share = -(-self.count // lax.axis_size(axis))
        return lax.iota(jnp.int32, share) + share * lax.axis_index(axis)

    def each(self, fun: Callable[..., T], *trees: Any) -> T:
        return jax.vmap(fun)(*trees) if self.are_several else fun(*trees)

    def gather(self, setting: Setting, tree: T) -> T:
        """Those of all devices, in one exchange."""
        if setting.island_axis is None:
            return tree
        own = Table.of(tree)
        rows = lax.all_gather(own.rows, setting.island_axis, tiled=True)
        return replace(own, rows=rows[: self.count]).unpack()

    def total(self, setting: Setting, flags: Array) -> Array:
        count = flags.sum(dtype=jnp.int32)
        return count if setting.island_axis is None else lax.psum(count, setting.island_axis)

    def best(self, tree: T, points: Point, among: Array | bool = True) -> T:
        """The island of `tree` that has the best of `points`."""
        if not self.are_several:
            return tree
        violation = jnp.minimum(points.violation, jnp.finfo(points.violation.dtype).max)
        return take(tree, _feasibility.best_index(points.fun, jnp.where(among, violation, jnp.inf)))
