"""`ce.Local()`: the local solver alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import assert_near, assert_same, bowl, disc, rosenbrock

import ceopt_jax as ce

SQUARE, LOCAL = ce.Box(-5, 5, shape=2), {"method": ce.Local()}


def wells(x):
    return (x**2 - 1) ** 2 + 0.2 * x


@pytest.mark.core
def test_it_finds_the_nearest_optimum_and_says_that_it_is_local(dtype):
    result = ce.minimize(wells, ce.Box(-5, 5), x0=1.5, **LOCAL)
    assert_near(result.x, optimize.brentq(lambda x: 4 * x * (x * x - 1) + 0.2, 0.5, 2), 1e-3)
    assert (result.success, result.method) == (True, "Local")
    assert "local optimum" in result.message
    assert result.nfev == result.nit < 30


@pytest.mark.parametrize(
    ("fun", "options", "least"),
    [
        (lambda x: x[0] ** 2 - x[1] ** 2, {}, -25),
        (lambda x: x[0] ** 2 - x[1] ** 2, {"x0": [2, 0]}, -25),
        (lambda x: jnp.sum(jnp.cos(x)), {}, -2),
        (lambda x: x[0] * x[1], {}, -25),
        (lambda x: x[0] ** 2 - x[1] ** 2, {"ineq": disc}, -1),
    ],
)
def test_it_leaves_a_saddle_or_a_maximum(fun, options, least):
    result = ce.minimize(fun, SQUARE, **options, **LOCAL)
    assert result.success
    assert_near(result.fun, least, 1e-3)


@pytest.mark.parametrize("x0", [0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2])
def test_a_warm_start_at_or_beside_the_optimum(x0):
    result = ce.minimize(lambda x: 1.7 + x**2, ce.Box(-5, 5), x0=float(x0), **LOCAL)
    assert result.success
    assert_near(result.x, 0, 1e-3)


@pytest.mark.slow
def test_several_starts_run_side_by_side_and_list_their_optima():
    result = ce.minimize(wells, ce.Box(-2, 2), x0=0.5, num_starts=12, num_optima=3, **LOCAL)
    assert result.starts.x[0] > 0 > result.x
    assert_near(result.optima.x[:2], [-1.024, 0.974], 1e-3)
    assert result.optima.count.sum() == 12


def test_constraints_and_their_multipliers(dtype):
    result = ce.minimize(bowl, SQUARE, args=(np.array([3.0, 4]),), ineq=disc, **LOCAL)
    assert result.success
    assert_near([*result.x, result.multipliers["ineq"]], (0.6, 0.8, 4), 2e-3)
    result = ce.minimize(bowl, SQUARE, args=1.0, ineq=lambda x, _: x @ x + 1, **LOCAL)
    assert (result.success, result.status) == (False, ce.Status.INFEASIBLE)


@pytest.mark.slow
def test_limits_history_trials_and_a_checkpoint(tmp_path):
    def run(**options):
        options |= {"history": True, "trials": True, "x0": [-1.2, 1]}
        return ce.minimize(rosenbrock, SQUARE, **options, **LOCAL)

    whole, path = run(), tmp_path / "run.npz"
    assert len(whole.history.fun_best) == len(whole.trials) == whole.nit
    np.testing.assert_array_equal(whole.history.fun_best, np.minimum.accumulate(whole.trials.fun))
    assert whole.trials.x[0].tolist() == np.float32([-1.2, 1]).tolist()
    assert run(callback=lambda _: True, checkpoint=path).status == ce.Status.INTERRUPTED
    assert_same(run(checkpoint=path), whole)

    path.unlink()
    short = run(stop=ce.Stop(max_evals=7), checkpoint=path)
    assert (short.status, short.success, short.nfev) == (ce.Status.MAX_EVALS, False, 7)
    assert run(checkpoint=path).success
    assert run(stop=ce.Stop(target=1.0)).status == ce.Status.TARGET_REACHED


def test_a_fit_of_a_host_function_takes_few_calls():
    t = np.linspace(0, 5, 30)
    y, calls = 2 * np.exp(-0.7 * t) + np.random.default_rng(0).normal(0, 0.01, 30), []

    def residuals(p):
        calls.append(p)
        return p[0] * np.exp(-p[1] * t) - y

    result = ce.least_squares(ce.on_host(residuals), ce.Box(0, 10, shape=2), x0=[1.5, 1], **LOCAL)
    x, covariance = optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y, [1.5, 1])
    assert result.success and result.nfev == len(calls) < 80
    np.testing.assert_allclose([result.x, result.stderr], [x, np.diag(covariance) ** 0.5], 1e-3)


@pytest.mark.core
def test_under_jit_vmap_and_grad():
    def distance(centre):
        return ce.minimize(bowl, SQUARE, args=(centre,), ineq=disc, **LOCAL).fun

    centres = np.float32([[3, 4], [0, -2], [0.1, 0.2]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(distance)))(centres)
    assert_near(values, (16, 1, 0), 1e-3)
    assert_near(gradients, [(4.8, 6.4), (0, -2), (0, 0)], 1e-2)


def test_it_traces_no_sampling():
    program = jax.make_jaxpr(lambda x0: ce.minimize(rosenbrock, SQUARE, x0=x0, **LOCAL).x)
    assert str(program(np.zeros(2))).count("name=threefry") <= 1  # which derives the start's key


def test_a_start_without_a_value():
    result = ce.minimize(jnp.log, ce.Box(-5, 5), x0=-1.0, **LOCAL)
    assert (result.status, result.nfev) == (ce.Status.NO_FINITE_VALUE, 1)


@pytest.mark.parametrize(
    "option", [{"stochastic": True}, {"polish": False}, {"initial_points": [[0, 0]]}, {"width": 8}]
)
def test_what_it_cannot_honour_is_refused(option):
    with pytest.raises(ValueError, match=rf"{next(iter(option))}.* combined with ce.Local"):
        ce.minimize(rosenbrock, SQUARE, **option, **LOCAL)


def test_it_needs_reals_and_a_function():
    with pytest.raises(ValueError, match="only real variables"):
        ce.minimize(lambda n: n, ce.Integer(0, 9), **LOCAL)
    with pytest.raises(ValueError, match=r"ce\.on_host"):
        ce.Optimizer(SQUARE, **LOCAL)


def test_variables_of_very_different_curvature_all_converge(dtype):
    weights = np.array([1e9, 1, 1e-6], dtype)
    result = ce.minimize(
        lambda x: jnp.sum(weights * (x - 1) ** 2), ce.Box(-5, 5, shape=3), method=ce.Local()
    )
    assert result.success
    assert_near(result.x, 1, 1e-3)


def test_it_leaves_a_saddle(dtype):
    def saddle(x):
        return (x[0] ** 2 - 1) ** 2 + 0.01 * x[1] ** 2

    result = ce.minimize(saddle, ce.Box(-5, 5, shape=2), x0=[0, 0], method=ce.Local())
    assert result.success
    assert_near(abs(result.x), (1, 0), 1e-2)


@pytest.mark.parametrize(
    ("fun", "x", "cause"),
    [
        (lambda x: 10 * abs(x[0] - x[1]) + (x.sum() - 2) ** 2 + 1, (1, 1), "as at a kink"),
        (
            lambda x: jnp.sum((jax.lax.stop_gradient(x) - 1) ** 2) + 0.1 * x @ x,
            (0, 0),
            "do not follow",
        ),
        (lambda x: jnp.exp(-1e3 * x @ x) + 1, (4, -3), "no slope at x0"),
    ],
    ids=["kink", "wrong gradient", "no slope"],
)
def test_without_proof_of_an_optimum_it_says_where_it_stopped_and_why(dtype, fun, x, cause):
    result = ce.minimize(fun, ce.Box(-5, 5, shape=2), x0=[4, -3], method=ce.Local())
    assert (result.success, result.status) == (False, ce.Status.STALLED)
    assert cause in result.message
    assert_near(result.x, x, 1e-3)
