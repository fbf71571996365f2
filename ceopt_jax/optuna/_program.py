"""The compiled step of the sampler. The space is data, so only its padded size compiles anew."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base._trees import select
from .._methods._surrogate import _proposals
from .._methods._surrogate._cube import Cube
from .._methods._surrogate._process import Hyperparameters, prior_mean
from .._methods._surrogate._proposals import Observations, RunningPoints
from ._conditions import Conditions
from ._encoding import Axes


class Space(NamedTuple):
    axes: Axes
    conditions: Conditions
    fixed: np.ndarray  # the entries that the trial already has, and NaN for the others


def cube_of(space: Space) -> Cube:
    """View the space as the surrogate search sees it."""
    axes, is_active = space.axes, space.conditions.is_active
    is_log, is_integer = axes.is_log[:, None], axes.is_integer[:, None]

    def coordinates(points: Array) -> Array:
        return jnp.where(is_log, jnp.log(jnp.maximum(points, 0.5)), points)

    def clipped(points: Array) -> Array:
        rounded = jnp.where(is_integer, jnp.round(points), points)
        return jnp.clip(rounded, axes.low[:, None], axes.high[:, None])

    def settle(points: Array) -> Array:
        points = jnp.where(jnp.isnan(space.fixed)[:, None], clipped(points), space.fixed[:, None])
        return jnp.where(is_active(points), points, placeholder(axes)[:, None])

    padding = axes.is_integer.astype(axes.low.dtype) / 2
    lower, upper = coordinates(jnp.column_stack([axes.low - padding, axes.high + padding])).T
    return Cube(
        lower=lower,
        upper=upper,
        centre=(lower + upper) / 2,
        width=jnp.where(axes.is_choice | (lower == upper), 1, upper - lower),
        region=(lower, upper),
        spread=jnp.zeros_like(lower),
        is_free=jnp.isnan(space.fixed) & (axes.low < axes.high),
        is_choice=axes.is_choice,
        is_integer=axes.is_integer,
        is_log=axes.is_log,
        coordinates=coordinates,
        points=lambda at: clipped(jnp.where(is_log, jnp.exp(jnp.where(is_log, at, 0)), at)),
        is_active=is_active,
        settle=settle,
    )


def placeholder(axes: Axes) -> Array:
    """Return what stands for an inactive parameter: the middle, from which no value lies far."""
    middle = jnp.where(axes.is_log, jnp.sqrt(axes.low * axes.high), (axes.low + axes.high) / 2)
    return jnp.where(axes.is_choice, -1, middle)


@jax.jit
def propose(
    space: Space,
    seen: Observations,
    pending: RunningPoints,
    key: Array,
    is_warm: Array,
    progress: Array,
) -> tuple[Array, Hyperparameters]:
    """Return the next point, with NaN where it is inactive.

    `seen` and `pending` have NaN there too.
    """
    cube, filler = cube_of(space), placeholder(space.axes)
    seen = seen._replace(
        points=jnp.where(jnp.isnan(seen.points), filler[None], seen.points),
        hyperparameters=select(is_warm, seen.hyperparameters, prior_mean(cube)),
    )
    points = jnp.where(jnp.isnan(pending.points), filler[:, None], pending.points)
    seen, _, _ = _proposals.propose(
        cube,
        seen,
        key,
        seen.iterations.max(),
        progress,
        num_ineq=seen.values.shape[1] - 1,
        is_noisy=False,
        pending=pending._replace(points=points),
        is_restricted=~jnp.isnan(space.fixed).all(),
    )
    return jnp.where(cube.is_active(seen.picks), seen.picks, jnp.nan)[:, 0], seen.hyperparameters
