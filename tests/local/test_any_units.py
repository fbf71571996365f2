"""`Local` gives convex problems the same answer in any units and in any box that holds it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from scipy import optimize, special

import ceopt_jax as ce

SIZE, COUNT = 6, 48


def program(rng, is_linear):
    """A linear or quadratic program that is built around its answer."""
    x, rows, root = (
        rng.uniform(-1, 1, SIZE),
        rng.normal(size=(10, SIZE)),
        rng.normal(size=(SIZE,) * 2),
    )
    binds = np.arange(8) < (4 if is_linear else rng.integers(4))
    multipliers = np.append(np.where(binds, rng.uniform(0.2, 2, 8), 0), rng.normal(size=2))
    limits = rows @ x + np.append(np.where(binds, 0, rng.uniform(0.05, 1, 8)), [0, 0])
    hessian = 0 * root if is_linear else root @ root.T + np.eye(SIZE) / 10
    return (-hessian @ x - rows.T @ multipliers, hessian, rows, limits), x


def quadratic(x, cost, hessian, rows, limits):
    gaps = rows @ x - limits
    return cost @ x + x @ hessian @ x / 2, gaps[:8], gaps[8:]


def survey(rng):
    """Features far from zero, so that they nearly repeat the constant among them."""
    features = np.c_[np.ones(200), rng.normal(size=(200, SIZE - 1))]
    labels = np.sign(features @ rng.normal(size=SIZE) / 2 + rng.logistic(size=200))
    signed = labels[:, None] * (features + 3 * (np.arange(SIZE) > 0)) / 3
    slope = lambda x: -signed.T @ special.expit(-signed @ x)  # noqa: E731
    return (signed,), optimize.root(slope, np.zeros(SIZE), tol=1e-13).x


def logistic(x, signed):
    return jnp.logaddexp(0, -signed @ x).sum(), x[:0], x[:0]


def scores(rng):
    values = rng.normal(size=SIZE)
    return (values,), special.softmax(values.reshape(2, 3) / 0.2, axis=1).ravel()


def entropic(x, values):
    return 0.2 * xlogy(x, x).sum() - values @ x, x[:0], x.reshape(2, 3).sum(axis=1) - 1


# The functions, what draws their data and answer, and the lower bound over the upper.
KINDS = {
    "linear": (quadratic, lambda rng: program(rng, is_linear=True), -1),
    "quadratic": (quadratic, lambda rng: program(rng, is_linear=False), -1),
    "logistic": (logistic, survey, -1),
    "entropic": (entropic, scores, 0),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(name, marks=[pytest.mark.slow] * (name != "quadratic")) for name in KINDS]
)
def test_the_answer_does_not_change_with_the_units_or_the_box(dtype, kind):
    (parts, draw, side), rng = KINDS[kind], np.random.default_rng(0)
    data, answers = zip(*(draw(rng) for _ in range(COUNT)), strict=True)
    units, gains = (10 ** rng.uniform(-6, 6, (COUNT, size)) for size in (SIZE, 11))
    reaches = np.resize([30, 1e6, np.inf], COUNT)[:, None] * units
    starts = np.resize([0, 1], COUNT)[:, None] * rng.uniform(0, 1, units.shape) * units

    def scaled(x, unit, gain, *data):
        fun, ineq, eq = parts(x / unit, *data)
        return ce.Evaluation(
            gain[0] * fun, gain[1 : 1 + len(ineq)] * ineq, gain[9 : 9 + len(eq)] * eq
        )

    def solve(reach, x0, *args):
        box = ce.Box(-reach if side else jnp.zeros(SIZE), reach)
        return ce.minimize(scaled, box, x0=x0, args=args, method=ce.Local())

    columns = map(np.array, zip(*data, strict=True))
    results = jax.jit(jax.vmap(solve))(reaches, starts, units, gains, *columns)
    assert results.success.all()
    tolerance = 1e-3 if dtype is np.float32 else 1e-7
    np.testing.assert_allclose(np.asarray(results.x) / units, answers, atol=tolerance, rtol=0)
