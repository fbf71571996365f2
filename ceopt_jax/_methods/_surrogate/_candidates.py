"""The points among which the model picks, a column each."""

import jax.numpy as jnp
from jax import Array

from ..._kernels import _random, _sampling
from ._cube import Cube
from ._params import PARAMS


def _normal(bits: Array) -> Array:
    return _sampling.normal(bits, jnp.zeros(bits.shape[1], bool))


def _scattered(cube: Cube, shares: Array, normal: Array) -> Array:
    lower, upper = (side[:, None] for side in cube.region)
    near = cube.centre[:, None] + cube.spread[:, None] * normal
    return jnp.where(cube.spread[:, None] > 0, near, lower + shares * (upper - lower))


def anywhere(cube: Cube, bits: Array) -> Array:
    """Draw points evenly over the box, or around `x0` where the user has narrowed it."""
    return cube.nearest(_scattered(cube, _random.uniform(bits), _normal(bits)))


def num_words(cube: Cube) -> int:
    """Count the random words that `around` needs for each candidate."""
    return 2 * len(cube.width) + 6


def around(cube: Cube, ranked: Array, spread: Array, bits: Array, is_early: Array) -> Array:
    """Draw candidates. Each changes some variables of a `ranked` point, or else lies anywhere."""
    size, normal = len(cube.width), _normal(bits[: len(cube.width)])
    shares, lots, (parent, head, tail, scale, share, kind) = jnp.split(
        _random.uniform(bits), [size, 2 * size]
    )

    def among_ranked(shares: Array) -> Array:
        return (0.999 * ranked.shape[1] * shares).astype(jnp.int32)  # a share may be 1

    index = among_ranked(parent**PARAMS.parent_power)
    origins, coordinates = ranked[:, index], cube.coordinates(ranked)
    is_active = cube.is_active(origins)
    lots = jnp.where(is_active & cube.is_free[:, None], lots, 2)
    is_changed = (
        lots <= jnp.maximum(lots.min(axis=0), jnp.minimum(PARAMS.breadth * share**2, 1))[None]
    )

    least, most = PARAMS.scales
    factors = (least * (most / least) ** scale)[None]
    std = spread[:, None] * factors
    strides = jnp.maximum(std, PARAMS.stride * (PARAMS.least_stride + scale[None]))
    std = jnp.where(kind[None] > 1 - PARAMS.stride_share, strides, std) * cube.width[:, None]
    whole = jnp.where(cube.is_log[:, None], 1 / jnp.maximum(origins, 1), 1)
    steps = normal * jnp.where(
        cube.is_integer[:, None], jnp.maximum(std, PARAMS.integer_step * whole), std
    )

    # Good points lie along any valley, so their differences follow it (Storn and Price, 1997).
    is_aligned = (kind >= PARAMS.global_share) & (kind < PARAMS.global_share + PARAMS.aligned_share)
    line = coordinates[:, among_ranked(head**2)] - coordinates[:, among_ranked(tail)]
    steps = jnp.where(is_aligned[None], line * factors / 2, steps)
    is_changed = jnp.where(is_aligned[None], ~cube.is_choice[:, None], is_changed)

    # A variable that a changed choice brings into play has no value to inherit.
    is_reset = ~is_active | (is_early | (kind < PARAMS.global_share))[None]
    is_drawn = is_reset | cube.is_choice[:, None] | (kind > 1 - PARAMS.redrawn_share)[None]
    moved = jnp.where(is_drawn, _scattered(cube, shares, normal), coordinates[:, index] + steps)
    return cube.settle(jnp.where(is_reset | is_changed, cube.nearest(moved), origins))
