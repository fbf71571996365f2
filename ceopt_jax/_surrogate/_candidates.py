"""The points among which the model picks, a column each."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels import _random, _sampling
from .._space._domain import Domain
from ._params import PARAMS


def widths(domain: Domain) -> Array:
    return jnp.where(domain.scale > 0, domain.scale, 1)


def _normal(bits: Array) -> Array:
    return _sampling.normal(bits, jnp.zeros(bits.shape[1], bool))


def anywhere(domain: Domain, bits: Array) -> Array:
    """Evenly over the box, or around `x0` where the user has narrowed it."""
    size, shares = domain.layout.size, _random.uniform(bits)
    here = domain.coordinates(domain.first)
    reach = domain.scale / 2 + abs(here - domain.centre)
    lower = jnp.where(domain.is_open, jnp.maximum(domain.lower, here - reach), domain.lower)
    upper = jnp.where(domain.is_open, jnp.minimum(domain.upper, here + reach), domain.upper)
    evenly = lower[:, None] + shares[:size] * (upper - lower)[:, None]
    near = domain.centre[:, None] + domain.spread[:, None] * _normal(bits[:size])
    drawn = jnp.where((domain.spread < 0.25 * domain.scale)[:, None], near, evenly)
    values = domain.values(jnp.clip(drawn, domain.lower[:, None], domain.upper[:, None]))
    counts = np.array(domain.layout.option_counts, domain.dtype)[:, None]
    return jnp.concatenate([values, jnp.minimum(jnp.floor(shares[size:] * counts), counts - 1)])


def around(domain: Domain, elite: Array, spread: Array, bits: Array, is_early: Array) -> Array:
    """Each changes some variables of one of the rows of `elite`, or else lies anywhere."""
    size, total = domain.layout.size, domain.layout.point_size
    fresh = anywhere(domain, bits[:total])
    lots, (parent, scale, share, kind) = jnp.split(_random.uniform(bits[total:]), [total])
    origins = elite[(0.999 * len(elite) * parent**1.5).astype(jnp.int32)].T
    is_free = jnp.pad(domain.low < domain.high, (0, total - size), constant_values=True)
    lots = jnp.where(is_free[:, None], lots, 2)
    is_changed = lots <= jnp.maximum(lots.min(axis=0), 3 * share**2)[None]

    here = jax.vmap(domain.coordinates, 1, 1)(origins)
    least, most = PARAMS.scales
    std = spread[:, None] * (least * (most / least) ** scale)[None]
    strides = PARAMS.stride * widths(domain)[:, None] * (0.3 + scale[None])
    std = jnp.where(kind[None] > 0.6, jnp.maximum(std, strides), std)
    whole = jnp.where(domain.layout.is_log[:, None], 1 / jnp.maximum(origins[:size], 1), 1)
    std = jnp.where(domain.layout.is_integer[:, None], jnp.maximum(std, 0.9 * whole), std)
    steps = std * _normal(bits[:size])
    moved = domain.values(jnp.clip(here + steps, domain.lower[:, None], domain.upper[:, None]))
    moved = jnp.where(kind[None] > 0.9, fresh, fresh.at[:size].set(moved))
    is_global = is_early | (kind < PARAMS.global_share)
    return jnp.where(is_global[None], fresh, jnp.where(is_changed, moved, origins))
