"""The interior-point solver as ask and tell, against SLSQP. No function of these is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from part_support import point, setting_of
from scipy import optimize

import ceopt_jax as ce
from ceopt_jax._local import _run
from ceopt_jax._local._interior._solver import InteriorPoint
from ceopt_jax._objective import _differences

init, ask, tell, optimum = (
    jax.jit(step, static_argnums=1) for step in (_run.init, _run.ask, _run.tell, _run.optimum)
)


# Each gives the objective, an inequality and an equality of four variables: one program serves all.
def hs71(x):
    """Problem 71 of Hock and Schittkowski."""
    return np.array([x[0] * x[3] * x[:3].sum() + x[2], 25 - x.prod(), x @ x - 40])


def valley(x):
    return np.array([optimize.rosen(x), x @ x - 30, x[0] - x[3]])


def tilted_ball(x):
    return np.array([x @ [1, 2, -1, 0.5], x @ x - 4, x[0] * x[1] - 0.5])


def bowl(x):
    return np.array([(x - 1) @ (x - 1), -1, 0])


PROBLEMS = {  # with their bounds and starts
    "hs71": (hs71, 1, 5, (1, 5, 5, 1)),
    "valley": (valley, -3, 3, (0.2, -0.3, 0.4, 1.5)),
    "tilted ball": (tilted_ball, -3, 3, (-2.5, -2, 1, 2)),
}


def jacobian_of(values):
    """By complex steps, which are exact."""
    return lambda x: np.column_stack([values(x + 1e-30j * row).imag / 1e-30 for row in np.eye(4)])


def searched(dtype, values, lower, upper, x0, jacobian=None, differences=False):
    """The solver's verdict, and the best point of its run."""
    setting, x0 = setting_of(ce.Box(lower, upper, shape=4), 1, 1), np.array(x0, float)
    solver = InteriorPoint(_differences.count(setting.domain.layout) if differences else 1)
    fun, *constraints = values(x0)
    start = point(dtype, x0, fun, max(constraints[0], abs(constraints[1])), constraints)
    run, count = init(setting, solver, start, setting.domain.scale, np.ones(2, dtype)), 0
    while run.is_running and count < solver.most_steps(4) * solver.evals_per_step:
        request = ask(setting, solver, run)
        points = np.asarray(request.points, float).T
        assert np.all((lower <= points) & (points <= upper))
        table = np.column_stack([values(x) for x in points]).astype(dtype)
        exact = None if differences else (jacobian or jacobian_of(values))(points[0]).astype(dtype)
        run, count = (
            tell(setting, solver, run, request, _run.Reply(table, exact)),
            count + len(points),
        )
    assert count == run.evals
    return jax.device_get((optimum(setting, solver, run, dtype(fun)), run.best))


def by_scipy(values, lower, upper, x0):
    """The optimum, and the multipliers that make the Lagrangian stationary there."""
    peers = (
        optimize.minimize(
            lambda x: values(x)[0],
            x0,
            method="SLSQP",
            jac=lambda x: jacobian_of(values)(x)[0],
            bounds=[(lower, upper)] * 4,
            constraints=[
                {"type": "ineq", "fun": lambda x: -values(x)[1]},
                {"type": "eq", "fun": lambda x: values(x)[2]},
            ],
            options={"ftol": ftol, "maxiter": 500},
        )
        for ftol in (1e-14, 1e-13, 1e-12, 1e-11)  # the tightest that it meets depends on the CPU
    )
    peer = next(peer for peer in peers if peer.success)
    slopes = jacobian_of(values)(peer.x)[:, (lower + 1e-8 < peer.x) & (peer.x < upper - 1e-8)]
    return peer, np.linalg.lstsq(slopes[1:].T, -slopes[0], rcond=None)[0]


@pytest.mark.parametrize("differences", [False, True], ids=["exact", "differences"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_it_agrees_with_slsqp(dtype, name, differences):
    peer, multipliers = by_scipy(*PROBLEMS[name])
    result, best = searched(dtype, *PROBLEMS[name], differences=differences)
    tolerance = 1e-2 if dtype == np.float32 else 1e-5
    assert result.is_converged and best.violation == 0
    assert abs(best.fun - peer.fun) <= result.precision + tolerance**2
    assert result.precision < tolerance
    np.testing.assert_allclose(best.x, peer.x, atol=tolerance)
    np.testing.assert_allclose(result.multipliers, multipliers, atol=tolerance)


@pytest.mark.parametrize(
    "lie",
    [
        lambda g: -g,
        lambda g: g - 1,
        lambda g: 0 * g,
        lambda g: g * [1, 1, 1, 0],
        lambda g: g * np.nan,
    ],
    ids=["sign", "offset", "zero", "one variable", "nan"],
)
def test_a_lying_gradient_does_not_converge(dtype, lie):
    def jacobian(x):
        return np.vstack([lie(2 * (x - 1)), np.zeros((2, 4))])

    problem = bowl, -5, 5, (4, 3, 4.5, 3.5)
    assert searched(dtype, *problem)[0].is_converged
    result, best = searched(dtype, *problem, jacobian)
    assert not result.is_converged
    assert best.fun <= bowl(np.array(problem[-1]))[0]


def test_constraints_that_cannot_be_met_do_not_converge(dtype):
    def values(x):
        return np.array([x @ x, x @ x - 1, x[0] - 2])

    result, best = searched(dtype, values, -5, 5, (1, 2, 3, 4))
    assert not result.is_converged and best.violation > 0


def test_it_steps_back_from_undefined_values(dtype):
    def values(x):
        return np.array([np.sum(x - np.log(x) / 20) if x.real.min() > 0 else np.nan, -1, 0])

    result, best = searched(dtype, values, -5, 5, (0.3, 0.2, 0.4, 0.1))
    assert result.is_converged
    np.testing.assert_allclose(best.x, 1 / 20, rtol=1e-2)


def test_a_steep_start_does_not_make_a_gentle_slope_pass_for_none(dtype):
    def values(x):
        return np.array([np.cosh(16 * x[0]) + (x[1:] - 1) @ (x[1:] - 1), -1, 0])

    for x0 in np.random.default_rng(0).uniform(-5, 5, (6, 4)):
        result, best = searched(dtype, values, -5, 5, x0)
        assert result.is_converged and best.fun < 1.001


def test_an_optax_step_onto_a_plateau_does_not_converge():
    options = {"x0": 0.1, "method": ce.Local(), "polish": optax.sgd(0.005)}
    result = ce.minimize(lambda x: -jnp.exp(-50 * x**2), ce.Box(-5, 5), **options)
    assert not result.success or result.fun < -0.999


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wrap", "max_evals", "spent"), [(lambda f: f, 3, 3), (ce.on_host, 26, 18)]
)
def test_it_keeps_to_its_budget(wrap, max_evals, spent):
    options = {
        "ineq": lambda x: x @ x - 30,
        "method": ce.Local(),
        "stop": ce.Stop(max_evals=max_evals),
    }
    result = ce.minimize(wrap(lambda x: ((x - 1) ** 4).sum()), ce.Box(-3, 3, shape=4), **options)
    assert (result.nfev, result.success) == (spent, False)
