"""The local solver inside the search, and linear equalities that hold by construction."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import optimize
from support import assert_near, bowl, disc, solve

import ceopt_jax as ce

SQUARE = ce.Box(-5, 5, shape=2)
CENTRE = np.array([1.25, -2.25])


@pytest.mark.core
def test_a_corner_is_found_to_the_last_digits_with_its_multipliers(dtype):
    result = solve("bowl", centre=(3, 2), under="corner", stop=ce.Stop(ctol=0))
    assert (result.success, result.maxcv) == (True, 0)
    assert_near(result.x, (1, 0.5), 20 * np.finfo(dtype).eps)
    assert_near(result.multipliers["ineq"], (4, 3), 1e-3)
    assert result.nit < 60


@pytest.mark.slow
def test_two_optima_that_nearly_tie_do_not_use_up_the_budget(x64):
    def fun(x):
        return jnp.sum(x**2 - 3 * jnp.cos(3 * x)) + 0.01 * jnp.sin(x[0])

    result = ce.minimize(fun, SQUARE, ineq=lambda x: 1 - x[0] - x[1])
    assert result.success
    assert_near(result.x, (0, 1.9454), 1e-3)
    assert result.nfev < 30_000


@jax.custom_jvp
def _lying(x):
    return x


_lying.defjvp(lambda x, dx: (x[0], -0.3 * dx[0]))


def _by_loop(x):
    def add(carry):
        return carry[0] + 1, carry[1] + bowl(x, CENTRE) / 3

    return lax.while_loop(lambda carry: carry[0] < 3, add, (0, jnp.zeros_like(x[0])))[1]


# Each has its least value, 0, at CENTRE.
POOR_SLOPES = {
    "loop": _by_loop,
    "rounding": lambda x: jnp.sum(jnp.round(64 * (x - CENTRE)) ** 2),
    "rounding of one": lambda x: (jnp.round(4 * x[0]) - 5) ** 2 + (x[1] - CENTRE[1]) ** 2,
    "kink": lambda x: abs(x[0] + x[1] + 1) + 5 * abs(x[0] - x[1] - 3.5),
    "wrong": lambda x: bowl(_lying(x), CENTRE),
    "partly stopped": lambda x: (
        bowl(lax.stop_gradient(x), 2 * CENTRE - 1) / 2 + bowl(x, 1) / 2 - bowl(CENTRE, 1)
    ),
    "nan": lambda x: bowl(x, CENTRE) + jnp.where(x[0] > 9, jnp.sqrt(x[0] - 9), 0),
    "ripple": lambda x: bowl(x, CENTRE) * (1 + 0.1 * jnp.sin(1e7 * x[0])),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", POOR_SLOPES)
def test_poor_derivatives_do_no_harm(name, x64):
    result = ce.minimize(POOR_SLOPES[name], SQUARE, stop=ce.Stop(max_evals=8000))
    assert result.success
    assert result.fun < 1e-9


def test_false_never_takes_a_derivative():
    @jax.custom_jvp
    def fun(x):
        return bowl(x, CENTRE.astype("float32"))

    asked = []
    fun.defjvp(lambda x, dx: asked.append(1) or (fun(*x), dx[0][0]))
    result = ce.minimize(fun, SQUARE, polish=False, stop=ce.Stop(max_evals=800))
    assert (asked, result.nfev) == ([], 8 * result.nit)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [401, 437, 1003])
def test_local_searches_count_and_stay_within_the_budget(budget):
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, x)
        return jnp.sum(x**2 - 3 * jnp.cos(3 * x))

    result = ce.minimize(fun, SQUARE, stop=ce.Stop(max_evals=budget))
    assert 8 * result.nit < len(seen) == result.nfev <= budget
    assert np.all(np.abs(seen) <= 5)


@pytest.mark.slow
def test_a_host_function_ends_sharply_at_a_vertex(x64):
    rng = np.random.default_rng(0)
    rows, prices = rng.normal(size=(12, 4)), rng.normal(size=4)
    expected = optimize.linprog(prices, rows, np.ones(12), bounds=(-5, 5))
    fun = ce.on_host(lambda x: ce.Evaluation(prices @ x, rows @ x - 1))
    result = ce.minimize(fun, ce.Box(-5, 5, shape=4), stop=ce.Stop(max_evals=1000, ctol=0))
    assert (result.success, result.maxcv) == (True, 0)
    assert_near(result.fun, expected.fun, 1e-11)


@pytest.mark.slow
def test_an_infinite_slope_on_the_bound(x64):
    def fun(x):
        return jnp.sqrt(x[0]) + (x[1] - 2) ** 2

    result = ce.minimize(fun, ce.Box(0, 5, shape=2), stop=ce.Stop(max_iter=6))
    assert result.fun < 1e-7


@pytest.mark.slow
def test_a_portfolio_of_100_weights_by_default(dtype):
    rng = np.random.default_rng(0)
    factors, returns = rng.normal(size=(100, 5)), rng.uniform(0, 0.2, 100)
    risk = factors @ factors.T / 20 + np.diag(rng.uniform(0.1, 0.5, 100))

    def fun(w):
        return w @ risk @ w - returns @ w

    whole = {"type": "eq", "fun": lambda w: w.sum() - 1}
    limits = {"bounds": [(0, 1)] * 100, "constraints": whole, "options": {"maxiter": 500}}
    expected = optimize.minimize(fun, np.full(100, 0.01), tol=1e-13, **limits)
    stop = ce.Stop(max_evals=3000)
    result = ce.minimize(fun, ce.Box(0, 1, shape=100), eq=whole["fun"], stop=stop)
    assert result.success
    assert_near(result.fun, expected.fun, 1e-5 if dtype is np.float32 else 1e-9)


@pytest.mark.slow
def test_every_point_meets_the_linear_equalities_and_the_bounds(x64):
    """The objective has kinks, so sampling must do the work. One equality repeats another."""
    rng, seen = np.random.default_rng(0), []
    rows, wanted = np.vstack([np.ones(8), rng.normal(size=8), 2 * np.ones(8)]), rng.normal(size=8)
    sums = rows @ np.full(8, 0.3)

    def distance(x):
        seen.append(x)
        return np.abs(x - wanted).sum()

    options = {"eq": lambda x: rows @ x - sums, "stop": ce.Stop(max_evals=20_000)}
    result = ce.minimize(ce.on_host(distance), ce.Box(0, 1, shape=8), **options)
    eye = np.eye(8)
    expected = optimize.linprog(
        np.repeat([0, 1], 8),
        np.block([[eye, -eye], [-eye, -eye]]),
        np.append(wanted, -wanted),
        np.hstack([rows, 0 * rows]),
        sums,
        [(0, 1)] * 8 + [(0, None)] * 8,
    )
    assert_near(result.fun, expected.fun, 1e-4)
    assert 0 <= np.min(seen) <= np.max(seen) <= 1
    # The first call learns the form of an answer, and differences step a hair aside.
    errors = np.abs(np.array(seen[1:]) @ rows.T - sums).max(axis=1)
    assert errors.max() < 1e-4
    assert np.mean(errors < 1e-13) > 1 / 3  # the share of the samples, where no local search fails


@pytest.mark.slow
def test_linear_equalities_that_no_point_meets(x64):
    stop = ce.Stop(max_evals=3000)
    result = ce.minimize(lambda x: bowl(x, 0), SQUARE, eq=lambda x: x.sum() - 11, stop=stop)
    assert (result.status, result.success) == (ce.Status.INFEASIBLE, False)
    assert_near(result.maxcv, 1, 1e-6)


@pytest.mark.slow
def test_under_vmap_each_problem_descends_for_itself(x64):
    def nearest(target):
        options = {"args": (target,), "stop": ce.Stop(max_evals=500)}
        options |= {"ineq": disc, "eq": lambda x, target: x[2] - target[2] / 10}
        return ce.minimize(bowl, ce.Box(-5, 5, shape=3), **options)

    # A CPU takes this many in two groups, of which one is not full.
    targets = np.random.default_rng(0).normal(size=(71, 3)) / 2 + 3
    results = jax.jit(jax.vmap(nearest))(targets)
    heights = targets[:, 2] / 10
    gaps = np.hypot(*targets[:, :2].T) - np.sqrt(1 - heights**2)
    assert results.success.all()
    assert_near(results.fun, gaps**2 + (0.9 * targets[:, 2]) ** 2, 1e-4)


@pytest.mark.slow
def test_starts_that_descend_in_groups_keep_their_own_trials():
    stop = ce.Stop(max_evals=71 * 500)
    result = solve("bowl", under="disc", num_starts=71, stop=stop, trials=True)
    assert_near(result.starts.fun, (5**0.5 - 1) ** 2, 1e-3)
    assert np.array_equal(np.bincount(result.trials.start), result.starts.nfev)
