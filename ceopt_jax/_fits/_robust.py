"""What each residual adds to the errors of a fit with a robust loss.

The errors are those of an M-estimator, by Huber's second covariance ("Robust Statistics", 1981,
section 7.6): `K * sum(psi**2) / dof / mean(psi') * inv(J.T @ diag(psi') @ J)`. Here `psi` is the
pull of a residual, and `K` is his correction for small samples. The arrays may be NumPy's or JAX's.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._base._checks import namespace
from .._base._types import EitherArray
from . import _losses

_MEDIAN_DEVIATION = 0.6745  # of a standard normal variable
_BANDWIDTH = 1.5  # times the noise and count**-0.2, as for an estimate of a density
_FARTHEST_INLIER = 4  # standard deviations
# Where the pull fades, a fit to noise beyond so many `f_scale` locks on to a few points by chance.
_MOST_NOISE = 4
_NODES = np.geomspace(1e-6, 7, 128)  # of a mean over a standard normal variable's size
_CHANCES = _NODES * np.exp(-(_NODES**2) / 2) / np.sum(_NODES * np.exp(-(_NODES**2) / 2))


class Weighting(NamedTuple):
    weights: Array  # of the rows of the Jacobian
    inflation: Array  # of the errors; with absolute sigmas, it takes the place of the noise
    excess_noise: Array  # the noise, if that is too far above `f_scale` for any errors; else 0


def weighting(
    loss: str,
    f_scale: EitherArray,
    residuals: EitherArray,
    is_observed: Array,
    num_free: Array,
    is_absolute: bool,
) -> Weighting:
    """Say how a robust `loss` changes the errors of a fit with so many free parameters."""
    xp, dtype = namespace((residuals, f_scale, is_observed, num_free)), residuals.dtype
    count = is_observed.sum(dtype=np.int32)

    def mean(values: Array) -> Array:
        return xp.where(is_observed, values, 0).sum() / count.astype(dtype)

    # A fit can make as many residuals vanish as it has parameters, whatever the noise.
    sizes = xp.sort(xp.where(is_observed, abs(residuals), np.inf))
    noise = sizes[xp.clip((count + num_free) // 2, 0, count - 1)] / _MEDIAN_DEVIATION
    bandwidth = _BANDWIDTH * noise * count.astype(dtype) ** -0.2
    pulls, stiffness = _influence(loss, f_scale, residuals, bandwidth)
    if is_absolute:  # then all but the outliers count as normal noise would, on average
        nodes, chances = _NODES.astype(dtype), _CHANCES.astype(dtype)
        normal = _losses.influence(loss, xp.asarray(nodes), f_scale)[0]
        is_inlier = xp.abs(residuals) <= _FARTHEST_INLIER
        pulls = xp.where(is_inlier, xp.sqrt(xp.sum(chances * normal**2)), pulls)
        stiffness = xp.where(is_inlier, xp.sum(chances * nodes * normal), stiffness)  # by Stein
        noise = xp.ones_like(noise)

    is_stiff, usual = stiffness > 0, mean(stiffness)
    weights = xp.where(is_stiff, xp.sqrt(xp.where(is_stiff, stiffness, 1)), 0)
    correction = 1 + num_free.astype(dtype) / count.astype(dtype) * mean(
        (stiffness / usual - 1) ** 2
    )
    inflation = xp.sqrt(correction * mean(weights**2)) / usual
    inflation *= xp.sqrt(mean(pulls**2)) if is_absolute else 1
    is_too_noisy = ~(usual > 0) | ((noise > _MOST_NOISE * f_scale) & _losses.fades(loss))
    return Weighting(
        weights, xp.where(is_too_noisy, np.inf, inflation), xp.where(is_too_noisy, noise, 0)
    )


def _influence(
    loss: str, f_scale: EitherArray, residuals: EitherArray, bandwidth: Array
) -> tuple[Array, Array]:
    """Compute each residual's pull and its slope, taken over a `bandwidth` beyond `f_scale`.

    With noise far above `f_scale`, few residuals but those that the fit has made to vanish have a
    slope of their own. So the mean slope would be far too high, and the errors too small.
    """
    xp = namespace((residuals, f_scale, bandwidth))
    pulls, slopes = _losses.influence(loss, residuals, f_scale)
    reach = xp.maximum(bandwidth, f_scale)
    above, below = (_losses.influence(loss, residuals + way, f_scale)[0] for way in (reach, -reach))
    return pulls, xp.where(bandwidth > f_scale, (above - below) / (2 * reach), slopes)
