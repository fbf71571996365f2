"""Transformations of the observed values that make them fit for a Gaussian process."""

import jax.numpy as jnp
from jax import Array

from ._params import PARAMS

_LARGEST_SCALED, _FAILED = 1e3, 10  # in a constraint's typical sizes: a cap, and a stand-in for NaN


def _typical(sizes: Array, is_used: Array) -> Array:
    """Return the median of those that are positive and finite, or 1."""
    sizes = jnp.where(is_used & (sizes > 0), sizes, jnp.inf)
    # Counting compiles faster than a sort.
    is_upper = 2 * (sizes[:, None] <= sizes[None]).sum(axis=0) > (sizes < jnp.inf).sum()
    median = jnp.min(jnp.where(is_upper, sizes, jnp.inf))
    return jnp.where(median < jnp.inf, median, 1)


def _standardised(values: Array, is_used: Array) -> Array:
    count = jnp.maximum(is_used.sum().astype(values.dtype), 1)
    centred = jnp.where(is_used, values - jnp.sum(jnp.where(is_used, values, 0)) / count, 0)
    return centred / jnp.sqrt(jnp.sum(centred**2) / count + 1e-12)


def objective(fun: Array, is_used: Array) -> Array:
    """Warp by a logarithm, so that a few dreadful values hide no differences among the good."""
    is_finite = is_used & jnp.isfinite(fun)
    fun = jnp.where(is_finite, fun, jnp.inf)
    gaps = jnp.where(is_finite, fun / 2 - fun.min() / 2, 0)
    logs = jnp.log(PARAMS.offset + jnp.minimum(gaps / _typical(gaps, is_finite), PARAMS.cap))
    logs = jnp.where(is_finite, logs, logs.max() + 1)
    return jnp.where(is_used, _standardised(logs, is_used) - PARAMS.pessimism, 0)


def constraint(values: Array, is_used: Array) -> Array:
    """Scale a constraint and compress its large values. Zero stays zero."""
    scaled = jnp.clip(values / _typical(abs(values), is_used), -_LARGEST_SCALED, _LARGEST_SCALED)
    return jnp.where(is_used, jnp.arcsinh(jnp.where(jnp.isnan(scaled), _FAILED, scaled)), 0)
