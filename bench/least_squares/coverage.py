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
_ROBUST = ("huber", "soft_l1", "cauchy", "arctan")
NOISE_CASES = [(loss, is_absolute) for loss in _ROBUST for is_absolute in (False, True)]
_RATIOS = (0.1, 1, 3, 10, 100, 1000)  # of the noise to `f_scale`


def against_noise(loss: str, is_absolute: bool) -> dict[str, Any]:
    """The percentage of slopes of a line that are covered, of those that get an error."""
    t, rng = np.linspace(0, 10, _POINTS, dtype=np.float32), np.random.default_rng(6)
    series = np.float32(2 * t + 3 + rng.normal(size=(_FITS, _POINTS)))

    def fit(y: jax.Array, f_scale: jax.Array) -> ce.Result:
        options = {"loss": loss, "f_scale": f_scale, "absolute_sigma": is_absolute}
        guess = np.float32([1.9, 3.3])
        return ce.least_squares(
            lambda p: p[0] * t + p[1] - y, x0=guess, method=ce.Local(), **options
        )

    batch = jax.jit(jax.vmap(fit, (0, None)))
    row = {"Family": "absolute_sigma" if is_absolute else "estimated noise", "Fitter": loss}
    for ratio in _RATIOS:
        results = jax.device_get(batch(series, np.float32(1 / ratio)))
        is_given = results.success & np.isfinite(results.stderr[:, 0])
        reach = stats.t.ppf(0.975, np.inf if is_absolute else _POINTS - 2) * results.stderr[:, 0]
        covered = np.count_nonzero(is_given & (abs(results.x[:, 0] - 2) <= reach))
        share = f"{100 * covered / is_given.sum():.0f}" if is_given.any() else "-"
        row[f"{ratio:,}"] = f"{share} of {is_given.sum():,}"
    return row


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
