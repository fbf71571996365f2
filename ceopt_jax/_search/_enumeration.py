"""A finite space that the budget covers is not searched: each of its points is tried in turn."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._plan import Plan

_STRIDE = 104_729  # a prime above any count, so the turns reach every point, in a scattered order


def points(plan: Plan, nit: Array) -> Array:
    """The turns begin at the first point, and go on after the user's other initial points."""
    domain, layout, samples = plan.domain, plan.domain.layout, plan.method.num_samples
    choices = len(layout.option_counts)
    lowest = jnp.pad(domain.low, (0, choices))
    counts = jnp.append(domain.high - domain.low + 1, np.array(layout.option_counts, lowest.dtype))
    counts = jnp.round(counts).astype(jnp.int32)
    places, total = (
        jnp.cumprod(counts, dtype=jnp.int32) // counts,
        jnp.prod(counts, dtype=jnp.int32),
    )
    first = jnp.sum(places * (domain.first - lowest).astype(jnp.int32), dtype=jnp.int32)
    turns = nit * samples + lax.iota(jnp.int32, samples) - (domain.num_given - 1)
    indices = (first + jnp.maximum(turns, 0) * (_STRIDE % total)) % total
    digits = indices[None] // places[:, None] % counts[:, None]
    return lowest[:, None] + digits.astype(lowest.dtype)
