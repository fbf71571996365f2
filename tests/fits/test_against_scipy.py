"""Random fits in float64, whose parameters and errors must be SciPy's.

SciPy fits each in natural units, from the true parameters. We get it in random units, far from
zero, and with loose bounds alone.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import ceopt_jax as ce

T = np.linspace(0, 10, 60)
# Each has its true parameters, and the powers of the units of y and t in each of them.
MODELS = {
    "peak": (
        lambda xp, t, a, m, s, c: a * xp.exp(-(((t - m) / s) ** 2) / 2) + c,
        [(3, 1, 0), (5, 0, 1), (0.8, 0, 1), (1, 1, 0)],
    ),
    "decay": (
        lambda xp, t, a, k, c: a * xp.exp(-k * t) + c,
        [(3, 1, 0), (0.6, 0, -1), (1, 1, 0)],
    ),
    "dose-response": (
        lambda xp, t, d, e, b, c: c + d / (1 + (e / t) ** b),
        [(4, 1, 0), (3, 0, 1), (2, 0, 0), (1, 1, 0)],
    ),
    "power law": (
        lambda xp, t, a, b, c: a * (t / t[-1]) ** b + c,
        [(5, 1, 0), (0.5, 0, 0), (1, 1, 0)],
    ),
}


@pytest.mark.parametrize("is_traced", [True, False], ids=["traced", "host"])
@pytest.mark.parametrize(
    ("name", "seed"),
    [
        pytest.param(name, seed, marks=() if name == "decay" else pytest.mark.slow)
        for name in MODELS
        for seed in range(6)
    ],
)
def test_a_random_fit_agrees_with_scipy(x64, name, is_traced, seed):
    rng, (model, rows) = np.random.default_rng([seed, len(name)]), MODELS[name]
    truth, of_y, of_t = np.transpose(rows)
    truth = truth * rng.uniform(0.7, 1.3, len(truth))
    with np.errstate(divide="ignore"):
        y = model(np, T, *truth) + 0.05 * rng.normal(size=len(T))
        x, covariance = optimize.curve_fit(
            lambda t, *p: model(np, t, *p), T, y, truth, ftol=1e-14, xtol=1e-14
        )

    unit_y, unit_t = 10 ** rng.uniform(-20, 20, 2)
    baseline, start = 10 ** rng.uniform(0, 6, 2) * [1, name == "peak"]
    units, offsets = unit_y**of_y * unit_t**of_t, np.zeros(len(x))
    offsets[-1], offsets[1] = baseline, start
    upper = truth * 10 ** rng.uniform(0.5, np.where(of_y > 0, 4, 1.5))
    space = ce.Box(offsets * units, (offsets + upper) * units)

    def residuals(p, t, y):
        with np.errstate(all="ignore"):
            return model(jnp if is_traced else np, t, *p) - y

    args = (T + start) * unit_t, (y + baseline) * unit_y
    result = ce.least_squares(residuals if is_traced else ce.on_host(residuals), space, args=args)
    stderr = np.sqrt(np.diag(covariance))
    assert result.success, result.message
    assert np.all(abs(result.x / units - offsets - x) < 0.01 * stderr)
    np.testing.assert_allclose(result.stderr / units, stderr, rtol=1e-3)
