"""SQP as ask and tell, against SciPy's SLSQP. The functions are NumPy's, so none is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from ceopt_jax._local._first_order import FirstOrder
from ceopt_jax._local._newton import Newton
from part_support import point, setting_of
from scipy import optimize

import ceopt_jax as ce
from ceopt_jax._local import _differences
from ceopt_jax._local._protocol import LocalStart, Objective
from ceopt_jax._local._sqp import Sqp
from ceopt_jax._strategy._protocol import Scales

init, ask, tell, result_of = (
    jax.jit(own, static_argnums=0) for own in (Newton.init, Newton.ask, Newton.tell, Newton.result)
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


def searched(dtype, values, lower, upper, x0, jacobian=None, differences=False, max_evals=10**6):
    """The result and the number of evaluations."""
    setting, x0 = setting_of(ce.Box(lower, upper, shape=4), 1, 1), np.array(x0, float)
    local = Newton(Sqp(), _differences.count(setting.domain.layout) if differences else 1)
    (fun, *constraints), lengths = values(x0), setting.domain.scale
    best = point(dtype, x0, fun, max(constraints[0], abs(constraints[1])), constraints)
    scales = Scales(dtype(fun), np.ones(2, dtype))
    start = LocalStart(best, scales, None, lengths, lengths / 20, np.int32(max_evals))
    state, count = init(local, setting, start), 0
    while jax.device_get(state).is_running:
        points = np.asarray(ask(local, setting, state))
        assert np.all((lower <= points) & (points <= upper))
        columns = [values(x) for x in points.T.astype(float)]
        if not differences:
            columns.append((jacobian or jacobian_of(values))(points[:, 0].astype(float)))
        state = tell(local, setting, state, points, np.column_stack(columns).astype(dtype))
        count += points.shape[1]
    assert count == state.evals
    return jax.device_get(result_of(local, setting, state)), count


def by_scipy(values, lower, upper, x0):
    """The optimum, and the multipliers that make the Lagrangian stationary there."""
    peer = optimize.minimize(
        lambda x: values(x)[0],
        x0,
        method="SLSQP",
        jac=lambda x: jacobian_of(values)(x)[0],
        bounds=[(lower, upper)] * 4,
        constraints=[
            {"type": "ineq", "fun": lambda x: -values(x)[1]},
            {"type": "eq", "fun": lambda x: values(x)[2]},
        ],
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert peer.success
    slopes = jacobian_of(values)(peer.x)[:, (lower + 1e-8 < peer.x) & (peer.x < upper - 1e-8)]
    return peer, np.linalg.lstsq(slopes[1:].T, -slopes[0], rcond=None)[0]


@pytest.mark.parametrize("differences", [False, True], ids=["exact", "differences"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_it_agrees_with_slsqp(dtype, name, differences):
    peer, multipliers = by_scipy(*PROBLEMS[name])
    result, _ = searched(dtype, *PROBLEMS[name], differences=differences)
    tolerance = 1e-2 if dtype == np.float32 else 1e-5
    assert result.is_converged and result.best.violation == 0
    assert abs(result.best.fun - peer.fun) <= result.precision + tolerance**2
    assert result.precision < tolerance
    np.testing.assert_allclose(result.best.x, peer.x, atol=tolerance)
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
    result, _ = searched(dtype, *problem, jacobian)
    assert not result.is_converged
    assert result.best.fun <= bowl(np.array(problem[-1]))[0]


def test_constraints_that_cannot_be_met_do_not_converge(dtype):
    def values(x):
        return np.array([x @ x, x @ x - 1, x[0] - 2])

    result, _ = searched(dtype, values, -5, 5, (1, 2, 3, 4))
    assert not result.is_converged and result.best.violation > 0


def test_it_steps_back_from_undefined_values(dtype):
    def values(x):
        return np.array([np.sum(x - np.log(x) / 20) if x.real.min() > 0 else np.nan, -1, 0])

    result, _ = searched(dtype, values, -5, 5, (0.3, 0.2, 0.4, 0.1))
    assert result.is_converged
    np.testing.assert_allclose(result.best.x, 1 / 20, rtol=1e-2)


def test_a_steep_start_does_not_make_a_gentle_slope_pass_for_none(dtype):
    def values(x):
        return np.array([np.cosh(16 * x[0]) + (x[1:] - 1) @ (x[1:] - 1), -1, 0])

    for x0 in np.random.default_rng(0).uniform(-5, 5, (6, 4)):
        result, _ = searched(dtype, values, -5, 5, x0)
        assert not result.is_converged or result.best.fun < 1.001


def test_an_optax_step_onto_a_plateau_does_not_converge():
    def evaluate(x):
        return -jnp.exp(-50 * jnp.sum(x**2)), jnp.zeros(0)

    setting, local = setting_of(ce.Box(-5, 5, shape=1)), FirstOrder(optax.sgd(0.005), "max")
    best, lengths = point(np.float32, [0.1], -np.exp(-0.5)), setting.domain.scale
    start = LocalStart(best, Scales(np.float32(0), best.constraints), None, lengths, lengths, 100)
    step = jax.jit(lambda state: local.step(setting, state, Objective(None, evaluate))[0])
    state = jax.jit(local.init)(setting, start)
    while jax.device_get(state).is_running:
        state = step(state)
    result = jax.jit(local.result)(setting, state)
    assert not result.is_converged or result.best.fun < -0.999


@pytest.mark.parametrize(("differences", "max_evals", "spent"), [(0, 0, 0), (0, 3, 3), (1, 26, 18)])
def test_it_keeps_to_its_budget(differences, max_evals, spent):
    options = {"differences": differences, "max_evals": max_evals}
    result, count = searched(np.float32, *PROBLEMS["valley"], **options)
    assert (count, result.has_run, result.is_converged) == (spent, spent > 0, False)
