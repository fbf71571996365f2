"""The rule for values that cross between the user's code and ours.

What comes in is copied, so nothing that we keep points at an array of the user's. What a narrower
dtype cannot hold is carried exactly, or refused with its name and the remedy. Rounding that leaves
the meaning of the numbers alone passes in silence.
"""

import copy

import jax
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from ._types import EitherArray, PyTree

X64 = "turn on jax_enable_x64"

_LARGEST_ERROR = 1e-3  # of rounding, as a share of the range of the data
_FLOAT64_NOISE = 2.0**-40  # data whose relative range is less was meant to be constant
_MOST_COLUMNS, _FEWEST_ROWS = 32, 8  # of a table, whose columns each have their own units
_FEWEST_DISTINCT = 0.75  # the share of its values that rounding must leave apart


class TooNarrow(ValueError):
    """A wider dtype would hold what this one cannot."""


def copied(value: PyTree) -> PyTree:
    """Return a copy of the arrays and containers in `value`. Any other object is kept as it is."""
    if type(value) is dict:
        return {key: copied(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(copied, value))
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map(copied, value))
    is_array = hasattr(value, "__array__") and hasattr(value, "copy")
    is_fixed = isinstance(value, jax.Array | np.generic | type)
    return copy.deepcopy(value) if is_array and not is_fixed else value


def unmasked(value: PyTree) -> np.ndarray:
    """Return `value` as an array, with NaN where it is masked.

    NumPy would reveal the hidden entries.
    """
    if np.ma.is_masked(value) and value.dtype.kind in "biufc":
        return np.asarray(value.astype(np.promote_types(value.dtype, np.float32)).filled(np.nan))
    return np.asarray(value)


def copied_numbers(tree: PyTree) -> PyTree:
    """Copy a pytree of numbers into NumPy, from whatever kind of array or sequence."""

    def numbers(leaf: PyTree) -> PyTree:
        is_array = hasattr(leaf, "__array__") or hasattr(leaf, "__len__")
        is_fixed = isinstance(leaf, np.generic | str | bytes | jax.core.Tracer)
        return unmasked(leaf).copy() if is_array and not is_fixed else leaf

    return jax.tree.map(numbers, tree)


def narrowed(array: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
    """Return a copy in `dtype`, or else in the one that JAX would give it."""
    with np.errstate(all="ignore"):
        return array.astype(dtype or jax.dtypes.canonicalize_dtype(array.dtype))


def widened(array: np.ndarray) -> np.ndarray:
    """Widen 32-bit signed integers to 64 bits, so that NumPy's arithmetic does not wrap."""
    return array.astype(np.int64) if array.dtype == np.int32 else array


def loss(
    array: np.ndarray, dtype: DTypeLike | None = None, are_distinct: bool = False
) -> str | None:
    """Return what narrowing would destroy, in words. Entries that `are_distinct` must stay so."""
    kind = np.dtype(dtype or jax.dtypes.canonicalize_dtype(array.dtype))
    if kind.itemsize >= array.dtype.itemsize or not array.size:
        return None
    narrow = narrowed(array, kind)
    if array.dtype.kind == "c":
        return loss(array.real, narrow.real.dtype) or loss(array.imag, narrow.real.dtype)
    is_lost = narrow != array if kind.kind in "iu" else np.isinf(narrow) & np.isfinite(array)
    if is_lost.any():
        return f"{kind} cannot hold {array[is_lost][0]}"
    if kind.kind in "iu":
        return None
    if are_distinct:
        flushed = np.where(abs(narrow) < np.finfo(kind).tiny, 0, narrow)
        if len(np.unique(flushed, axis=0)) < len(np.unique(array, axis=0)):
            return f"{kind} cannot tell them apart"
    series = [array.ravel()]
    if array.ndim == 2 and min(array.shape) <= _MOST_COLUMNS and max(array.shape) >= _FEWEST_ROWS:
        series += list(array.T if len(array) >= array.shape[1] else array)
    return next(filter(None, (_blurring(column, kind) for column in series)), None)


def _blurring(series: np.ndarray, dtype: np.dtype) -> str | None:
    """Say in words how `dtype` would blur the differences within a series, if it would."""
    series, info = series[np.isfinite(series)], np.finfo(dtype)
    if not series.size:
        return None
    low, high = float(series.min()), float(series.max())
    size, narrow = max(-low, high), series.astype(dtype)
    if 0 < size < float(info.tiny):
        return f"{dtype} rounds numbers as small as {size:.3g} to zero"
    if high - low <= _FLOAT64_NOISE * size:
        return None
    is_blurred = abs(narrow - series).max() > _LARGEST_ERROR * (high - low)
    # A long run of timestamps has a wide range, and yet its neighbours merge.
    if not is_blurred and max(low, -high) > 1 / float(info.eps):
        is_blurred = len(np.unique(narrow)) < _FEWEST_DISTINCT * len(np.unique(series))
    return f"{dtype} blurs the differences among {low!r} to {high!r}" if is_blurred else None


def require_held(name: str, array: np.ndarray) -> None:
    if cause := loss(array):
        raise TooNarrow(
            f"{name}: {cause}. Shift or scale it, or {X64}. If the rounding does no harm, "
            f"convert it to float32 yourself"
        )


def require_options_held(name: str, options: np.ndarray, dtype: DTypeLike | None = None) -> None:
    if cause := loss(options, dtype, are_distinct=True):
        raise TooNarrow(
            f"{name}, a Choice of {np.array2string(options, threshold=8)}: {cause}. Give it "
            f"static=True, or {X64}"
        )


def outgoing(array: ArrayLike) -> EitherArray:
    """Return a JAX array, or one of NumPy's if JAX's setting would narrow it."""
    array = np.asarray(array)
    is_held = array.dtype == jax.dtypes.canonicalize_dtype(array.dtype)
    return jax.device_put(array) if is_held else array.copy()[()]
