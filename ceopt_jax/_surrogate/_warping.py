"""Transformations of the observed values that make them fit for a Gaussian process."""

import jax.numpy as jnp
from jax import Array

from ._params import PARAMS


def _median(values: Array, is_used: Array) -> Array:
    return jnp.sort(jnp.where(is_used, values, jnp.inf))[is_used.sum() // 2]


def objective(fun: Array, is_used: Array) -> Array:
    """A logarithm, so that a few dreadful values do not hide the differences among the good."""
    is_finite = is_used & jnp.isfinite(fun)
    gaps = jnp.where(is_finite, fun / 2 - jnp.min(jnp.where(is_finite, fun, jnp.inf)) / 2, 0)
    typical = _median(gaps, gaps > 0)
    offset = PARAMS.offset * jnp.where(typical < jnp.inf, typical, 1)
    logs = jnp.log1p(jnp.minimum(gaps / offset, 1e4))
    logs = jnp.where(is_finite, logs, logs.max() + 1)
    count = jnp.maximum(is_used.sum().astype(fun.dtype), 1)
    logs = jnp.where(is_used, logs - jnp.sum(jnp.where(is_used, logs, 0)) / count, 0)
    return jnp.where(is_used, logs - PARAMS.pessimism * jnp.sqrt(jnp.sum(logs**2) / count), 0)


def constraint(values: Array, is_used: Array) -> Array:
    """Zero stays zero."""
    typical = _median(abs(values), is_used & (abs(values) > 0) & (abs(values) < jnp.inf))
    scaled = jnp.clip(values / jnp.where(typical < jnp.inf, typical, 1), -1e3, 1e3)
    return jnp.where(is_used, jnp.arcsinh(jnp.where(jnp.isnan(scaled), 10, scaled)), 0)
