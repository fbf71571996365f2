"""Matrix products."""

import jax.numpy as jnp
from jax import Array

from ._platform import on_cpu

_MOST_UNROLLED_ROWS, _LONGEST_UNROLLED_SUM = 4, 16


def matmul(a: Array, b: Array) -> Array:
    """A matrix product at full precision, which is not the default on GPUs and TPUs."""

    def product(a: Array, b: Array) -> Array:
        return jnp.matmul(a, b, precision="highest")

    def unrolled(a: Array, b: Array) -> Array:
        first, *rest = (a[:, i, None] * b[None, i] for i in range(len(b)))
        return sum(rest, first)

    # A batch of tiny products is one library call each, where the unrolled sum is one pass.
    is_tiny = len(a) <= _MOST_UNROLLED_ROWS and len(b) <= _LONGEST_UNROLLED_SUM
    return on_cpu(unrolled, product, a, b) if is_tiny else product(a, b)
