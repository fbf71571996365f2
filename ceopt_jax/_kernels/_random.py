"""Random words from Threefry-2x32, JAX's own generator, in a form that fuses into one pass.

The counter is (stream, position), so an iteration draws from its own stream without splitting
a key. Stream 0 is `jax.random.bits`, and `fold_in` is `jax.random.fold_in`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .._base import _checks
from .._base._types import EitherArray, Key
from ._cpu import separate_kernel
from ._platform import on_cpu

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)

# Iterations use the streams below 2**31; the other draws of a start use these.
RESTART_STREAMS, POPULATION_STREAMS = np.uint32(2**31), np.uint32(3 * 2**30)
START_STREAM, _NOISE_STREAM = np.uint32(2**32 - 2), np.uint32(2**32 - 1)


def key_words(key: Key) -> Array:
    """Return the two words of a key given as an int, a typed JAX key or a raw one."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return np.array(divmod(int(key) % 2**64 if key >= 0 else int(key) % 2**32, 2**32), "uint32")  # type: ignore[return-value]
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            words = jax.random.key_data(key)
            return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
        if key.dtype == np.uint32 and key.shape == (2,):
            return key  # type: ignore[return-value]
        if key.dtype == np.uint32 and key.shape == (4,):  # a raw key of the generator "rbg"
            return key_words(jax.random.wrap_key_data(jnp.asarray(key), impl="rbg"))
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            if not _checks.is_traced(key):
                return key_words(int(key))
            high = jnp.maximum(key, 0) >> 32 if key.dtype.itemsize == 8 else jnp.zeros_like(key)
            return jnp.stack([high, key]).astype(jnp.uint32)
    raise TypeError(f"key: expected an int or one JAX key, got {key!r}. For many, use jax.vmap")


@jax.jit
def threefry(key: Array, high: Array, low: Array) -> tuple[Array, Array]:
    """Return the 20 rounds of Salmon et al. (2011) on the counter (high, low)."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    a, b = jnp.broadcast_arrays(high + schedule[0], low + schedule[1])
    for block in range(1, 6):
        for turn in _ROTATIONS[(block - 1) % 2]:
            a = lax.add(a, b)
            left = lax.shift_left(b, np.uint32(turn))
            right = lax.shift_right_logical(b, np.uint32(32 - turn))
            b = lax.bitwise_xor(lax.bitwise_or(left, right), a)
        a = lax.add(a, schedule[block % 3])
        b = lax.add(b, lax.add(schedule[(block + 1) % 3], np.uint32(block)))
    return a, b


def fold_in(key: Array, index: Array) -> Array:
    pair = lax.iota(jnp.uint32, 2)
    first, second = threefry(key, np.uint32(0), jnp.broadcast_to(index.astype(jnp.uint32), 2))
    return jnp.where(pair == 0, first, second)


def noise_key(key: EitherArray, index: EitherArray) -> Array:
    """Return the key that a stochastic objective gets in iteration `index`."""
    return jnp.stack(threefry(key, _NOISE_STREAM, index.astype(jnp.uint32)))


def words(key: Array, stream: Array | np.uint32, count: int, dtype: DTypeLike) -> Array:
    """Draw random unsigned integers as wide as the float `dtype`."""
    first, second = threefry(key, stream.astype(jnp.uint32), lax.iota(jnp.uint32, count))
    if np.dtype(dtype).itemsize == 4:
        return first ^ second
    return (first.astype(jnp.uint64) << 32) | second.astype(jnp.uint64)


def table(key: Array, stream: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """Return the words of one iteration. In float32, each hash gives two."""

    count = shape[0] * shape[1]
    half = -(-count // 2)

    def wide(key: Array, stream: Array) -> Array:
        return words(key, stream, count, dtype)

    def hashed_once(key: Array, stream: Array) -> Array:
        first, second = threefry(key, stream.astype(jnp.uint32), lax.iota(jnp.uint32, half))
        is_first = lax.broadcasted_iota(jnp.int32, (2, half), 0) == 0
        return jnp.where(is_first, first[None], second[None]).ravel()[:count]

    def hashed_twice(key: Array, stream: Array) -> Array:
        # A CPU kernel has one output, and parting a pair takes it as long as the hash does.
        index = lax.iota(jnp.uint32, count)
        is_first = index < half
        position = jnp.where(is_first, index, index - half)
        first, second = threefry(key, stream.astype(jnp.uint32), position)
        return jnp.where(is_first, first, second)

    if np.dtype(dtype).itemsize == 8:
        return separate_kernel(wide, key, stream).reshape(shape)
    hashed = on_cpu(functools.partial(separate_kernel, hashed_twice), hashed_once, key, stream)
    return hashed.reshape(shape)


def uniform(bits: Array) -> Array:
    """Turn words into uniform numbers on (0, 1], with every bit counting near zero.

    `uniform(~bits)` is the mirror image.
    """
    # Signed 32-bit integers are the only ones that a CPU converts a vector at a time.
    if bits.dtype == jnp.uint32:
        return ((bits >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31
    high = (bits >> 33).astype(jnp.int32).astype(jnp.float64)
    low = ((bits >> 2) & (2**31 - 1)).astype(jnp.int32).astype(jnp.float64)
    return (high + (low + 0.5) * 2.0**-31) * 2.0**-31
