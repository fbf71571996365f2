"""How often the 95% interval of a parameter holds its true value, over a thousand fits."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import ceopt_jax as ce

from .families import Batch

_FITS, _POINTS, _OUTLIERS = 1000, 64, 0.1
# The family and the loss. A robust fit has a tenth of its points 10 to 40 deviations off.
CASES = [
    ("peak", "linear"),
    ("damped sine", "linear"),
    ("two peaks", "linear"),
    *(("damped sine", loss) for loss in ("huber", "soft_l1", "cauchy", "arctan")),
]


def measure(family: str, loss: str) -> dict[str, Any]:
    batch, rng = Batch(family, _FITS, _POINTS), np.random.default_rng(5)
    y, space = batch.y, ce.Box(batch.lower, batch.upper)
    if loss != "linear":
        jumps = rng.uniform(0.5, 2, y.shape) * rng.choice([-1, 1], y.shape)
        y = y + np.float32(jumps * (rng.random(y.shape) < _OUTLIERS))

    def fit(y: jax.Array) -> ce.Result:
        return ce.least_squares(batch.residuals, space, args=(y, jnp), loss=loss, f_scale=0.1)

    results = jax.device_get(jax.jit(jax.vmap(fit))(y))
    x, stderr = results.x, results.stderr
    if family == "two peaks":  # which may come in either order
        is_swapped = (x[:, 1] > x[:, 4])[:, None]
        x, stderr = (np.where(is_swapped, np.roll(rows, 3, axis=1), rows) for rows in (x, stderr))
    is_covered = abs(x - batch.truths) <= stats.t.ppf(0.975, results.dof)[:, None] * stderr
    is_given = np.isfinite(stderr)
    shares = 100 * (is_covered & is_given).sum(axis=0) / is_given.sum(axis=0)
    return {
        "Family": family,
        "Fitter": loss,
        "Success, %": float(100 * results.success.mean()),
        "Covered, %": float(shares.mean()),
        "By the worst parameter, %": float(shares.min()),
        "Flagged, %": float(100 * (~is_given).mean()),
        "Median evaluations": round(np.median(results.nfev)),
    }
