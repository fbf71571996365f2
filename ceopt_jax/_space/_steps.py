"""A variable with a `step`, which the search sees as an index on its grid."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .._base import _border, _checks
from .._base._checks import cast, require
from .._base._types import EitherArray, Validity
from ._variables import Integer, Range, full_shape

_MOST_DECIMALS = 15
_MOST_SLACK = 0.25  # of a step, which rounding may excuse in an upper bound
_TYPED_ERROR = 1e-6  # of a step, by which a value that was typed in decimals may miss the grid


class StepGrid(NamedTuple):
    indices: Integer
    table: Array  # which `values` takes
    lower: Array
    step: np.ndarray
    shift: Array  # the index of the lower bound


def read(name: str, variable: Range, dtype: np.dtype, for_host: bool) -> tuple[StepGrid, Validity]:
    """Return the grid of a variable with a step, and whether its traced parts are valid.

    `name` is ready for `str.format`.
    """
    xp, shape, step = _checks.namespace(variable), full_shape(variable), np.asarray(variable.step)
    bounds, is_whole = (variable.lower, variable.upper), isinstance(variable, Integer)
    wide = dtype if xp is jnp else np.dtype(np.float64)
    lower, upper, step = (xp.broadcast_to(cast(bound, wide), shape) for bound in (*bounds, step))
    size, eps = xp.maximum(abs(lower), abs(upper)), float(np.finfo(dtype).eps)
    largest = min(2.0 ** (8 * dtype.itemsize - 2), 2.0**52)
    verdict = require(
        lambda step, size: (size <= largest) if is_whole else (step >= 2 * eps * size),
        f"{name}{{at}}: {dtype} cannot resolve steps of {{0}} at {{1}}. Shift the variable"
        + ("" if dtype == np.float64 else f", or {_border.X64}"),
        step,
        size,
        error=_border.TooNarrow,
    )
    # An upper bound that only rounding keeps off the grid is on it.
    given = max(float(jnp.finfo(one).eps) for one in (wide, *map(_float_of, bounds)))
    slack = 0 if is_whole else xp.minimum(4 * given * size / step, _MOST_SLACK)
    last = xp.floor((upper - lower) / step + slack)
    # With this shift, the logarithm of an index is about that of its value.
    shift = xp.maximum(xp.round(lower / step), 1) if variable.log else xp.zeros_like(lower)
    if is_whole:
        kind = np.dtype(np.int64) if for_host else jax.dtypes.canonicalize_dtype(int)
        rows = [lower - shift * step, step]
    else:
        kind = np.dtype(np.float64) if for_host else dtype
        first, stride, scale = (lower, step, 1) if xp is jnp else _decimal(lower, step, size, kind)
        rows = [first - shift * stride, stride, scale + xp.zeros_like(lower), lower, upper]
    indices = Integer(shift, shift + last, shape, variable.log)
    return StepGrid(indices, cast(xp.stack(rows), kind), lower, step, shift), verdict


def _float_of(bound: Array) -> DTypeLike:
    return bound.dtype if jnp.issubdtype(bound.dtype, jnp.floating) else np.float64


def _decimal(
    lower: np.ndarray, step: np.ndarray, size: np.ndarray, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the grid as whole numbers over a power of ten, so that three steps of 0.1 make 0.3."""
    for decimals in range(_MOST_DECIMALS + 1):
        scale = 10.0**decimals
        if (size * scale > 2.0 ** np.finfo(dtype).nmant).any() or dtype.type(scale) != scale:
            break
        first, stride = np.round(lower * scale), np.round(step * scale)
        if (first / scale == lower).all() and (stride / scale == step).all():
            return first, stride, scale
    return lower, step, 1.0


def index_of(name: str, grid: StepGrid, value: Array, dtype: np.dtype) -> tuple[Array, Validity]:
    """Return the index of a user's value, and whether it is on the grid if that is traced."""
    xp = _checks.namespace((grid, value))
    kind = dtype if xp is jnp else np.float64
    value, lower, step, shift, last = (
        cast(number, kind)
        for number in (value, grid.lower, grid.step, grid.shift, grid.indices.upper)
    )
    steps = xp.round((value - lower) / step)
    slack = _TYPED_ERROR * step + 2 * float(np.finfo(dtype).eps) * xp.maximum(
        abs(value), abs(lower)
    )
    is_on = (abs(lower + steps * step - value) <= slack) & (steps >= 0) & (steps <= last - shift)
    message = name + "{at} = {0} is not on the grid from {1} to {2} in steps of {3}"
    top = lower + (last - shift) * step
    return steps + shift, require(
        lambda *numbers: numbers[4] > 0, message, value, lower, top, step, is_on
    )


def values(table: EitherArray, indices: EitherArray) -> Array:
    """Return the user's values at these indices of a grid, along any leading axes."""
    xp = np if isinstance(indices, np.ndarray) else jnp
    table = _border.widened(np.asarray(table)) if xp is np else jnp.asarray(table)
    first, stride, *rest = (xp.broadcast_to(table[row], indices.shape) for row in range(len(table)))
    whole = first + indices.astype(table.dtype) * stride
    if not rest:
        return whole
    scale, lower, upper = rest
    return xp.clip(whole / scale if xp is np else _quotient(whole, scale), lower, upper)


def _quotient(whole: jax.Array, scale: jax.Array) -> jax.Array:
    """Divide with correct rounding, which a GPU does not, nor XLA if `scale` is a constant.

    Halves of the digits multiply exactly (Dekker, 1971), and so give the remainder.
    """
    info = jnp.finfo(whole.dtype)

    def halves(number: jax.Array) -> tuple[jax.Array, jax.Array]:
        leading = jax.lax.reduce_precision(number, info.nexp, (info.nmant - 1) // 2)
        return leading, number - leading

    rough, remainder = whole / scale, whole
    for first, second in itertools.product(halves(rough), halves(scale)):
        remainder -= first * second
    return rough + jax.lax.stop_gradient(jnp.where(scale == 1, 0, remainder / scale))
