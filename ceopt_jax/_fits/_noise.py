"""Whether residuals look like independent noise, which leaves a better basin little to explain."""

import jax.numpy as jnp
from jax import Array

_LAGS = 4
_MOST_CORRELATION = 23.5  # Box and Pierce's statistic (1970), which noise exceeds once in 10,000
_OUTLIER = 18.0  # variances beyond 2 log m, which the largest of m squares passes as rarely
_FEWEST_PER_PARAMETER = 5


def _correlations(series: Array) -> Array:
    """For each row, the sum of its squared autocorrelations."""
    size, padded = series.shape[1], jnp.pad(series, ((0, 0), (0, _LAGS)))
    products = [jnp.sum(series * padded[:, lag : lag + size], axis=1) for lag in range(_LAGS + 1)]
    return jnp.sum((jnp.stack(products[1:]) / products[0][None]) ** 2, axis=0)


def is_noise(residuals: Array, jacobian: Array, norms: Array) -> Array:
    """Whether the residuals pass for noise. `norms` are those of the columns of `[J r]`.

    What a model misses shows as a correlation only if neighbouring observations are alike. They
    are if their rows of the Jacobian are, so shuffled or few data never pass.
    """
    norms = jnp.where(norms > 0, norms, 1)
    unit = residuals / norms[-1]
    sizes = jnp.sum((jacobian.T / norms[:-1, None]) ** 2, axis=0)
    is_masked = (sizes == 0) & (residuals == 0)
    count = (~is_masked).sum().astype(norms.dtype)
    centred = jnp.where(is_masked, 0, sizes - jnp.sum(sizes) / count)
    order, correlation = _correlations(jnp.stack([centred, unit]))
    is_ordered = (count * order > _MOST_CORRELATION) & (order > 0.1)
    has_outlier = count * jnp.max(unit**2) > 2 * jnp.log(count) + _OUTLIER
    is_enough = count >= _FEWEST_PER_PARAMETER * jacobian.shape[1]
    return is_enough & is_ordered & ~has_outlier & (count * correlation < _MOST_CORRELATION)
