"""The distribution of the `Choice` variables: a row of probabilities for each."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernels._random import uniform
from .._space._domain import Layout


def even(layout: Layout, dtype: np.dtype) -> Array:
    """Return even probabilities, in rows that zeros pad to the longest list of options."""
    counts = np.array(layout.option_counts)[:, None]
    return jnp.asarray((np.arange(counts.max())[None] < counts) / counts, dtype)


def leaning(layout: Layout, picks: Array, weight: Array) -> Array:
    """Return even probabilities, with the share `weight` of each row moved to its pick."""
    probs = even(layout, picks.dtype)
    picked = lax.broadcasted_iota(picks.dtype, probs.shape, 1) == picks[:, None]
    return (1 - weight[:, None]) * probs + weight[:, None] * picked.astype(picks.dtype)


def sample(layout: Layout, probs: Array, bits: Array) -> Array:
    """Draw the indices of options as floats, choices x samples."""
    passed = uniform(bits)[:, None] > jnp.cumsum(probs, axis=1)[:, :, None]
    last = np.array(layout.option_counts, probs.dtype)[:, None] - 1
    return jnp.minimum(passed.sum(axis=1).astype(probs.dtype), last)


def refit(layout: Layout, probs: Array, picks: Array, weights: Array, evidence: Array) -> Array:
    """Move towards the elite's picks, the more slowly the less `evidence` each option has.

    `weights` has a row for each choice, with zeros where that choice was inactive.
    """
    picked = lax.broadcasted_iota(picks.dtype, (1, probs.shape[1], 1), 1) == picks[:, None]
    shares = jnp.sum(jnp.where(picked, weights[:, None], 0), axis=2)
    rate = evidence / (3 * evidence + sum(layout.option_counts))
    probs += rate * (shares - probs * weights.sum(axis=1, keepdims=True))
    # No option dies out, since it may become the best once the other variables have moved. But one
    # that the population began without stays out.
    least = layout.mutation_rate * even(layout, probs.dtype)
    probs = jnp.where(probs > 0, jnp.maximum(probs, least), 0)
    return probs / probs.sum(axis=1, keepdims=True)
