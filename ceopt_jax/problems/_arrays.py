"""Array helpers that the problems share."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.typing import ArrayLike

import ceopt_jax as ce


def point(x: ArrayLike, *shape: int) -> jax.Array:
    """Convert `x` to a JAX array of floats, and refuse it unless it is one point of this shape."""
    x = jnp.asarray(x)
    if x.shape != shape:
        raise ValueError(f"x: expected one point of shape {shape}, got shape {x.shape}")
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def constant(values: npt.ArrayLike) -> np.ndarray:
    """Return a read-only float64 copy: every caller of `get` receives the same problem."""
    array = np.array(values, dtype=np.float64)
    array.flags.writeable = False
    return array


def box(lower: npt.ArrayLike, upper: npt.ArrayLike) -> ce.Box:
    return ce.Box(constant(lower), constant(upper))


def on_host(**arrays: npt.ArrayLike) -> dict[str, np.ndarray]:
    return {name: np.array(array) for name, array in arrays.items()}


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    # Accelerators otherwise round the factors to 8 or 11 bits.
    return jnp.matmul(a, b, precision="highest")


def sqrt(x: jax.Array) -> jax.Array:
    """Take the root of `max(x, 0)`, with a zero gradient where the true one is infinite."""
    vanishes = x <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, x)))
