"""Smooth problems that are easy to get wrong in float32, each with its right answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special
from support import assert_near

import ceopt_jax as ce

LOCAL, SQUARE = {"method": ce.Local()}, ce.Box(-5, 5, shape=2)


def raw_survey(seed):
    """Features such as ages and incomes, each times its label, and the least logistic loss."""
    rng = np.random.default_rng(seed)
    standard = np.c_[np.ones(300), rng.normal(size=(300, 4))]
    labels = np.sign(standard @ rng.normal(size=5) + rng.logistic(size=300))[:, None]
    least = optimize.minimize(lambda x: loss(x, labels * standard, np), np.zeros(5)).fun
    return labels * (standard * [1, 12, 15e3, 0.02, 10] + [0, 45, 5e4, 0.05, 170]), least


def loss(x, signed, xp=jnp):
    return xp.logaddexp(0, -signed @ x).sum()


def test_a_logistic_regression_of_raw_features():
    for signed, least in map(raw_survey, range(8)):
        result = ce.minimize(loss, x0=np.zeros(5), args=(signed,), **LOCAL)
        assert result.success and result.nfev < 20
        assert_near(result.fun, least, 1e-3)


@pytest.mark.parametrize("ineq", [None, lambda x, _: x[0] - 1e3], ids=["free", "constrained"])
def test_the_same_on_the_host(ineq):
    fun = ce.on_host(lambda x, signed: loss(x, signed, np))
    for signed, least in map(raw_survey, range(8)):
        result = ce.minimize(fun, x0=np.zeros(5), args=(signed,), ineq=ineq, **LOCAL)
        assert result.success
        assert_near(result.fun, least, 2e-3)


def test_the_answer_is_the_converged_point_and_a_limit_may_be_infinite():
    hessian, slope = np.array([[8.0, 2], [2, 10]]), np.array([1.5, -2])
    rows, limits = np.array([[-1.0, 2], [-2, -1], [-1, 0], [0, 1]]), np.array([6, -2, 0, np.inf])
    result = ce.minimize(
        lambda x: x @ hessian @ x / 2 + slope @ x,
        x0=jnp.zeros(2),
        ineq=lambda x: rows @ x - limits,
        **LOCAL,
    )
    assert (result.success, result.maxcv) == (True, 0)
    assert_near(result.x, (0.7625, 0.475), 2e-6)
    assert (np.asarray(result.multipliers["ineq"]) != 0).tolist() == [False, True, False, False]


def on_the_simplex(scores):
    def fun(w):
        return w @ w / 2 - scores @ w

    return ce.minimize(fun, ce.Box(0, 1, shape=4), eq=lambda w: w.sum() - 1, **LOCAL)


@pytest.mark.slow
def test_a_layer_has_exact_zeros_and_a_finite_gradient_at_every_kink():
    # Scores on a coarse grid put many weights on a bound with a multiplier of zero.
    scores = np.float32(np.random.default_rng(0).integers(-4, 5, (300, 4)) / 2)

    def weights(scores):
        result = on_the_simplex(scores)
        return result.x, result

    jacobians, results = jax.jit(jax.vmap(jax.jacrev(weights, has_aux=True)))(scores)
    levels = [optimize.brentq(lambda t, s=s: np.maximum(s - t, 0).sum() - 1, -9, 9) for s in scores]
    excess = scores - np.array(levels)[:, None]
    assert results.success.all()
    assert_near(results.x, np.maximum(excess, 0), 1e-5)
    assert (np.asarray(results.x)[excess < -1e-3] == 0).all()
    for jacobian, above in zip(np.asarray(jacobians), excess, strict=True):
        is_free = (np.diag(jacobian) > 0.1).astype(float)
        assert (above[is_free > 0] > -1e-6).all()
        assert is_free.sum() >= (above > 1e-6).sum() or (above > 1e-6).sum() == 1
        expected = np.diag(is_free) - np.outer(is_free, is_free) / max(is_free.sum(), 1)
        assert_near(jacobian, expected, 1e-4)


@pytest.mark.slow
def test_the_gradient_of_a_softmax_with_a_tiny_share():
    def shares(scores):
        def fun(x):
            return 0.05 * jax.scipy.special.xlogy(x, x).sum() - scores @ x

        return ce.minimize(fun, ce.Box(0, 1, shape=3), eq=lambda x: x.sum() - 1, **LOCAL).x

    jacobian = jax.jit(jax.jacrev(shares))
    for scores in np.float32([[0.1, 0.9, 0.8], [-3, 0.5, 0.45], [0, 2, -2]]):
        p = special.softmax(scores / 0.05)
        assert_near(jacobian(scores), (np.diag(p) - np.outer(p, p)) / 0.05, 2e-3)


def conflict(x, which):
    cases = [
        lambda: (x @ x - 1, 2 - x[0]),
        lambda: (x.sum() - 1, 3 * (2 - x.sum())),
        lambda: (11 - x.sum(), 0 * x[0]),
    ]
    return ce.Evaluation(x @ x, jax.lax.switch(which, cases))


@pytest.mark.parametrize(("which", "least"), list(enumerate([(5 - 13**0.5) / 2, 0.75, 1])))
def test_an_infeasible_problem_ends_soon_at_its_least_violation(which, least):
    result = ce.minimize(conflict, SQUARE, x0=[1, 2], args=(which,), **LOCAL)
    assert result.status == ce.Status.INFEASIBLE and result.nfev < 50
    assert_near(result.maxcv, least, 2e-3)


@pytest.mark.slow
def test_equalities_that_nearly_repeat_are_not_called_infeasible():
    rng = np.random.default_rng(0)
    for _ in range(20):
        cost, rows, inside = rng.normal(size=6), rng.normal(size=(10, 6)), rng.uniform(-1, 1, 6)
        rows[9] = rows[8] + rows[9] / 100
        limits = rows @ inside + np.append(rng.uniform(0, 1, 8), [0, 0])
        result = ce.minimize(
            lambda x, c, a, b: ce.Evaluation(c @ x, a[:8] @ x - b[:8], a[8:] @ x - b[8:]),
            ce.Box(-5, 5, shape=6),
            args=(cost, rows, limits),
            **LOCAL,
        )
        least = optimize.linprog(cost, rows[:8], limits[:8], rows[8:], limits[8:], (-5, 5)).fun
        assert result.success
        assert_near(result.fun, least, 2e-3)


STEEP = {  # the objective, the other arguments, and the answer
    "a logarithmic barrier": (lambda x: -x.sum() - jnp.log(1 - x).sum() / 1e4, {}, 0.9999),
    "no derivative at the start": (
        lambda x: jnp.sum((x - np.array([3.0, 4])) ** 2),
        {"ineq": lambda x: jnp.linalg.norm(x) - 1},
        (0.6, 0.8),
    ),
    "a constant": (
        lambda x: 0 * x[0] - 1,
        {"eq": lambda x: [x @ x - 25, x.prod() - 12], "x0": [2, 1]},
        (4, 3),
    ),
    "a start far above": (lambda x: jnp.cosh(16 * x[0]) + x[1] ** 2, {"x0": [4.9, 3]}, 0),
    "an offset": (lambda x: 1e4 + jnp.sum(jnp.exp(x) - 2 * x), {"x0": [3, 2]}, np.log(2)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STEEP)
def test_an_odd_but_smooth_problem_succeeds(name):
    fun, options, expected = STEEP[name]
    result = ce.minimize(fun, SQUARE, **options, **LOCAL)
    assert result.success
    assert_near(result.x, expected, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda fun: fun, ce.on_host], ids=["traced", "host"])
def test_a_saddle_under_a_constraint_is_left(wrap):
    result = ce.minimize(
        wrap(lambda x: x[0] ** 2 - x[1] ** 2), SQUARE, ineq=lambda x: x @ x - 1, **LOCAL
    )
    assert result.success
    assert_near(result.fun, -1, 1e-5)


@pytest.mark.slow
def test_a_start_at_an_optimum_is_not_lost_to_the_barrier():
    def fun(x):
        return jnp.sum(jnp.cos(9 * x) - x / 3)

    x0 = np.full(2, (13 * np.pi + np.arcsin(1 / 27)) / 9)
    result = ce.minimize(fun, SQUARE, x0=x0 - 0.02, ineq=lambda x: x - 4.6, **LOCAL)
    assert result.success
    assert_near(result.x, x0, 1e-5)


@pytest.mark.slow
def test_linear_equalities_in_a_loose_box():
    centre, rows = np.array([1, 2, 3, -1, 0.5, -2]), np.array([np.ones(6), np.arange(1.0, 7)])
    options = {"eq": lambda x: rows @ x - np.array([1.0, 2]), "x0": np.ones(6)}
    result = ce.minimize(
        lambda x: jnp.sum((x - centre) ** 2), ce.Box(-1e9, 1e9, shape=6), **options
    )
    assert result.success
    assert_near(result.x, centre - np.linalg.pinv(rows) @ (rows @ centre - [1, 2]), 1e-4)


def test_a_line_far_from_its_guess():
    t = np.linspace(0, 10, 48)
    for size in (1e7, 1e12):
        y = size * (2 * t + 3 + np.random.default_rng(0).normal(0, 0.1, 48))
        result = ce.least_squares(
            lambda p, y: p[0] * t + p[1] - y, x0=np.ones(2), args=(y,), **LOCAL
        )
        assert result.success
        np.testing.assert_allclose(result.x, np.polyfit(t, y, 1), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["cpu", "gpu"], indirect=True)
def test_each_member_of_a_batch_has_its_own_steps_and_verdict(form):
    def nearest(centre, radius):
        options = {"ineq": lambda x: x @ x - radius, "stop": ce.Stop(max_evals=60)}
        return ce.minimize(lambda x: jnp.sum((x - centre) ** 2), SQUARE, **options, **LOCAL)

    centres = np.float32(np.random.default_rng(0).normal(size=(70, 2)))
    radii = np.float32(np.where(np.arange(70) == 3, -1, 1))
    centres[5] = np.nan
    results = jax.jit(jax.vmap(nearest))(centres, radii)
    assert (
        results.status[3] == ce.Status.INFEASIBLE and results.status[5] == ce.Status.NO_FINITE_VALUE
    )
    is_sound = ~np.isin(np.arange(70), [3, 5])
    assert (results.success == is_sound).all() and results.nfev[5] == 1
    expected = centres / np.maximum(np.linalg.norm(centres, axis=1, keepdims=True), 1)
    assert_near(np.asarray(results.x)[is_sound], expected[is_sound], 1e-5)


@pytest.mark.slow
def test_a_hessian_that_is_nan_gives_way_to_an_estimate():
    def guarded(x):
        return (x - 1) @ (x - 1) + jnp.where(x[0] > 9, jnp.sqrt(x[0] - 9), 0)

    result = ce.minimize(guarded, SQUARE, x0=np.array([4.5, -3.5]), **LOCAL)
    assert result.success
    assert_near(result.x, 1, 1e-5)


OBSTACLES = {
    "is NaN or infinite at x0": lambda x: x @ x + jnp.sqrt(jnp.maximum(x[0] - 9, 0)),
    "has no slope": lambda x: jnp.floor(x).sum(),
    "kink": lambda x: 10 * abs(x[0] - x[1]) + (x.sum() - 2) ** 2 + 1,
}


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda run: run, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("words", OBSTACLES)
def test_the_message_names_what_stopped_it(words, wrap):
    result = wrap(lambda x0: ce.minimize(OBSTACLES[words], SQUARE, x0=x0, **LOCAL))(
        np.array([4.5, -3.5])
    )
    assert result.status == ce.Status.STALLED
    assert [other for other in OBSTACLES if other in result.message] == [words]
    assert words != "kink" or result.fun < 1.001
