"""Normal and truncated normal draws, by inverting the distribution function."""

import functools
import math
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, chebyshev

from . import _cpu
from ._random import uniform

_SHIFT = 3.0
# By float width: the largest w that the random words can give, and the degree that fits it.
_FITS = {4: (22.0, 14), 8: (44.0, 40)}


@functools.cache
def _quantile_polynomial(width: int) -> tuple[list[float], float, float]:
    """Fit the polynomial P from which normal quantiles are computed, for floats of this width.

    The normal quantile of (1 + t) / 2 is t P(s), where s = sqrt(3 + w), w = -log(1 - t^2). Giles
    (2011) fits pieces in w. In s, one polynomial covers the centre and both tails. Returns its
    coefficients, and the offset and slope that map s to its argument.
    """
    largest, degree = _FITS[width]

    def ratio(s: float) -> float:
        w = s * s - _SHIFT
        t = math.sqrt(-math.expm1(-w))
        return -NormalDist().inv_cdf(math.exp(-w) / (2 + 2 * t)) / t

    ends = [math.sqrt(_SHIFT), math.sqrt(_SHIFT + largest)]
    fit = Chebyshev.interpolate(np.vectorize(ratio), degree, ends)
    offset, slope = fit.mapparms()
    return chebyshev.cheb2poly(fit.coef).tolist(), float(offset), float(slope)


def _quantile(t: Array, below: Array, above: Array) -> Array:
    """Return the normal quantile of (1 + t) / 2, given 1 + t and 1 - t free of cancellation."""
    coefficients, offset, slope = _quantile_polynomial(t.dtype.itemsize)
    s = jnp.minimum(offset + slope * lax.sqrt(_SHIFT - _cpu.log(below * above)), 1.0)
    return t * _cpu.polynomial(coefficients, s)


def normal(bits: Array, is_zero: Array) -> Array:
    """Turn words into standard normal draws, but for the columns that `is_zero` marks.

    They have the digits of float32 in any case: more take thrice as long, and steer no better.
    """
    dtype = np.dtype(f"f{bits.dtype.itemsize}")

    def draw(bits: Array, is_zero: Array) -> Array:
        words = bits.astype(jnp.uint32)
        below, above = 2 * uniform(words), 2 * uniform(~words)
        return jnp.where(is_zero[None], 0, _quantile(below - 1, below, above)).astype(dtype)

    return _cpu.separate_kernel(draw, bits, is_zero)


class Truncation(NamedTuple):
    """Twice the normal probability inside and outside each bound, as pairs (lower, upper)."""

    inside: tuple[Array, Array]
    outside: tuple[Array, Array]


def truncation(mean: Array, std: Array, lower: Array, upper: Array) -> Truncation:
    """Compute the normal probabilities on both sides of each bound.

    The mean must lie within the bounds, as a mean of points within them does.
    """

    def tails(mean: Array, std: Array, lower: Array, upper: Array) -> Truncation:
        unit = jnp.maximum(math.sqrt(2) * std, jnp.finfo(std.dtype).tiny)
        below, above = (mean - lower) / unit, (upper - mean) / unit
        return Truncation((lax.erf(below), lax.erf(above)), (lax.erfc(below), lax.erfc(above)))

    return _cpu.separate_kernel(tails, mean, std, lower, upper)


def truncated_normal(bits: Array, cut: Truncation) -> Array:
    """Turn words into standardised draws of a truncated normal, a row for each variable.

    The centre is computed from erf, which keeps a narrow interval exact, and the tails from
    erfc, which keeps them exact as far as the random words reach (6.2 sigma in float32).
    """
    inside, outside = jax.tree.map(lambda column: column[:, None], cut)
    mass = inside[0] + inside[1]
    from_lower, from_upper = mass * uniform(bits), mass * uniform(~bits)
    return _quantile(from_lower - inside[0], outside[0] + from_lower, outside[1] + from_upper)
