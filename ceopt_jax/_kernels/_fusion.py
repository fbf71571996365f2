"""Tells XLA which values to work out once.

Left alone, it repeats cheap operations inside every kernel that needs their result. A decision that
steers a whole state is then compiled and computed dozens of times.
"""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._packing import joined

T = TypeVar("T")


def stored(array: Array) -> Array:
    """Return an array of floats, flags or integers below 2**24, worked out once.

    XLA does not repeat a division. The divisor is 1, which only the next compiler sees, so the
    division itself costs nothing.
    """
    numbers = array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(jnp.float32)
    ones = lax.clamp(np.int32(1), numbers.astype(jnp.int32), np.int32(1))
    return (numbers / ones.astype(numbers.dtype)).astype(array.dtype)


def stored_together(tree: T) -> T:
    """Return a few numbers and vectors, worked out once and by one kernel."""
    return lax.optimization_barrier(joined(tree)).unpack()
