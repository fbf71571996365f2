"""A wide start runs several lanes side by side, each with a run of its own.

Their state has a leading axis of lanes. That of a narrow start, which has one lane, has none.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base._trees import take
from .._constraints import _feasibility
from .._constraints._feasibility import Point
from .._kernels._packing import Table
from ._plan import Plan

T = TypeVar("T")


def numbers(plan: Plan) -> Array:
    """Of the lanes on this device. Those past `num_lanes` only even out the devices."""
    if not plan.is_wide:
        return jnp.zeros((), jnp.int32)
    if plan.lane_axis is None:
        return lax.iota(jnp.int32, plan.num_lanes)
    count = -(-plan.num_lanes // lax.axis_size(plan.lane_axis))
    return lax.iota(jnp.int32, count) + count * lax.axis_index(plan.lane_axis)


def each(plan: Plan, fun: Callable[..., T], *trees: Any) -> T:
    return jax.vmap(fun)(*trees) if plan.is_wide else fun(*trees)


def gather(plan: Plan, tree: T) -> T:
    """The lanes of all devices, in one exchange."""
    if plan.lane_axis is None:
        return tree
    own = Table.of(tree)
    rows = lax.all_gather(own.rows, plan.lane_axis, tiled=True)
    return replace(own, rows=rows[: plan.num_lanes]).unpack()


def best(plan: Plan, tree: T, points: Point, among: Array | bool = True) -> T:
    """The lane of `tree` that has the best of `points`."""
    if not plan.is_wide:
        return tree
    excess = jnp.where(
        among, jnp.minimum(points.excess, jnp.finfo(points.excess.dtype).max), jnp.inf
    )
    return take(tree, _feasibility.best_index(points.fun, excess))
