"""The SciPy bridge, against closed forms and SciPy's own solvers."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
)

import ceopt_jax as ce
from ceopt_jax.scipy import constraints, cross_entropy

BOX = [(-3, 3), (-3, 3)]


def bowl(x):
    return (x[0] - 1) ** 2 + (x[1] + 2) ** 2


def solve(fun=bowl, x0=(0, 0), *, bounds=BOX, options=None, **keywords):
    """Most tests share these sizes, and so one compiled program."""
    options = {"method": ce.Adaptive(restarts=False)} | (options or {})
    return minimize(fun, x0, method=cross_entropy, bounds=bounds, options=options, **keywords)


@pytest.mark.slow
def test_defaults_return_float64_and_the_exact_value(dtype):
    seen = []

    def fun(x):
        seen.append(x)
        return rosen(x)

    result = minimize(fun, [-1.2, 1], method=cross_entropy)
    assert isinstance(result, OptimizeResult)
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-3 if dtype is np.float32 else 1e-8)
    assert (result.fun, result.maxcv, result.nfev) == (rosen(result.x), 0, len(seen))
    assert {(type(x), x.dtype.name) for x in [*seen, result.x]} == {(np.ndarray, "float64")}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bounds", "x0", "first", "best"),
    [
        (Bounds(-1, 0.5), [9, -9], [0.5, -1], [0.5, -1]),
        (Bounds([2, -5], [4, 5]), [0, 0], [2, 0], [2, -2]),
        ([(None, 0), (-1, None)], [5, 5], [0, 5], [0, -1]),
        (np.array([[-3, 3], [0.1, 0.1]]), [0, 0], [0, 0.1], [1, 0.1]),
        ([[-4, -3], [0, 1]], [-4, 1], [-4, 1], [-3, 0]),
    ],
)
def test_bounds_in_every_form_clip_x0(bounds, x0, first, best):
    seen = []
    result = solve(lambda x: seen.append(x) or bowl(x), x0, bounds=bounds)
    assert list(seen[0]) == first
    assert result.x == pytest.approx(best, abs=3e-3)


@pytest.mark.parametrize(
    "given",
    [
        [
            {"type": "ineq", "fun": lambda x, limit: limit - x[0], "args": (0.25,)},
            {"type": "eq", "fun": lambda x: float(x.sum())},
        ],
        LinearConstraint([[1, 0], [1, 1]], [-np.inf, 0], [0.25, 0]),
        LinearConstraint(sparse.csr_array([[-1, 0], [1, 1]]), [-0.25, 0], [np.inf, 0]),
        (NonlinearConstraint(lambda x: [x[0] ** 3, np.sinh(x.sum())], [-np.inf, 0], [1 / 64, 0]),),
    ],
    ids=["dicts", "dense", "sparse", "nonlinear"],
)
def test_constraints_in_every_form(x64, given):
    result = solve(lambda x, scale: scale * bowl(x), args=(2,), constraints=given)
    assert result.success
    assert result.x == pytest.approx([0.25, -0.25], abs=1e-4)
    assert result.maxcv <= 1e-6


@pytest.mark.slow
def test_hock_schittkowski_71_matches_slsqp(x64):
    def fun(x):
        return x[0] * x[3] * x[:3].sum() + x[2]

    given = [NonlinearConstraint(np.prod, 25, np.inf), NonlinearConstraint(lambda x: x @ x, 40, 40)]
    problem = {"bounds": Bounds(1, 5), "constraints": given}
    expected = minimize(fun, [1, 5, 5, 1], method="SLSQP", **problem)
    result = solve(fun, [1, 5, 5, 1], **problem)
    assert result.success
    assert result.fun == pytest.approx(expected.fun, rel=1e-4)


def test_infeasible_is_no_success(x64):
    given = [{"type": "ineq", "fun": lambda x: -1 - x[0] ** 2}, LinearConstraint([0, 1], 0, 0)]
    result = solve(constraints=given)
    assert (result.success, result.status) == (False, ce.Status.INFEASIBLE)
    assert result.maxcv == pytest.approx(1, abs=1e-3)


def test_values_that_are_not_finite():
    assert solve(lambda x: np.nan).status == ce.Status.NO_FINITE_VALUE
    assert solve(lambda x: 1e300 if x[0] < 0.5 else bowl(x)).x == pytest.approx([1, -2], abs=1e-3)


def test_jac_true():
    def both(x):
        return rosen(x), rosen_der(x)

    expected = solve(rosen).x
    np.testing.assert_array_equal(solve(both, jac=True).x, expected)
    direct = cross_entropy(both, [0, 0], jac=True, bounds=BOX, method=ce.Adaptive(restarts=False))
    np.testing.assert_array_equal(direct.x, expected)


def test_both_callback_styles_see_every_iteration():
    points, results = [], []
    result = solve(callback=points.append)
    solve(callback=lambda intermediate_result: results.append(intermediate_result))
    assert [seen.nit for seen in results] == list(range(1, result.nit + 1))
    np.testing.assert_array_equal(points, [seen.x for seen in results])
    assert [seen.fun for seen in results] == [bowl(x) for x in points]


def test_stop_iteration_ends_the_search():
    def callback(intermediate_result):
        if intermediate_result.nit == 3:
            raise StopIteration

    result = solve(callback=callback)
    assert (result.nit, result.success, result.status) == (3, False, ce.Status.INTERRUPTED)


def test_limits(capsys):
    result = solve(options={"maxiter": 4, "disp": True})
    assert (result.nit, result.success) == (4, False)
    assert "Raise maxiter" in capsys.readouterr().out
    result = solve(options={"maxfev": 205})
    assert 190 < result.nfev <= 205
    assert "Raise maxfev" in result.message
    assert solve(options={"stop": ce.Stop(target=0.1)}).status == ce.Status.TARGET_REACHED
    assert solve(options={"stop": ce.Stop(max_time=1e-9)}).status == ce.Status.OUT_OF_TIME


def test_tol():
    loose = solve(tol=1e-2)
    assert loose.success
    assert loose.nfev < solve(tol=1e-6).nfev
    assert solve(tol=1e-12).x == pytest.approx([1, -2], abs=1e-6)


def test_seeds():
    def found(seed):
        return solve(options={"seed": seed, "maxiter": 3}).fun

    assert found(1) == found(1) != found(2)
    generator = np.random.default_rng(0)
    assert found(np.random.default_rng(0)) == found(generator) != found(generator)


def test_starts_that_have_ended_are_not_evaluated():
    seen = []
    options = {"method": ce.Classic(), "num_starts": 3, "sigma0": 1}
    result = solve(lambda x: seen.append(x) or bowl(x), tol=1e-6, options=options)
    assert result.x == pytest.approx([1, -2], abs=1e-3)
    assert result.fun == bowl(result.x)
    assert len(seen) == result.nfev


def test_what_is_ignored_is_warned_of():
    with pytest.warns(OptimizeWarning, match="'max_iter'. Did you mean 'maxiter'"):
        solve(options={"max_iter": 3})
    with pytest.warns(OptimizeWarning, match="keep_feasible"):
        constraints(LinearConstraint([1, 1], 0, 1, keep_feasible=True))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bounds": [(0, 1)] * 3}, "bounds: expected 2"),
        ({"bounds": (0, 1)}, "pairs"),
        ({"fun": lambda x: x}, "real scalar"),
        ({"constraints": {"type": ">=", "fun": sum}}, r"constraints\[0\]\['type'\]"),
        ({"constraints": {"type": "eq"}}, r"constraints\[0\]\['fun'\]"),
        ({"constraints": {"type": "eq", "fun": lambda x: None}}, "got None"),
        ({"constraints": bowl}, "expected a LinearConstraint"),
        ({"constraints": LinearConstraint([1, 1, 1], 0)}, "2 columns"),
        ({"constraints": NonlinearConstraint(sum, 1, 0)}, "no number lies between"),
        ({"constraints": NonlinearConstraint(sum, [0, 0], 1)}, "expected 2 values"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**keywords)


@pytest.mark.parametrize("xp", [np, jnp])
def test_residuals_have_our_signs(dtype, xp):
    matrix = np.array([[1, 2], [3, 0], [0, 1]])
    limits = [-1, 4, -np.inf], [6, 4, np.inf]
    keywords = constraints(
        [
            LinearConstraint(matrix, *limits),
            LinearConstraint(sparse.csc_matrix(matrix), *limits),
            Bounds(0, np.inf),
            {"type": "ineq", "fun": lambda x, shift: x[0] - shift, "args": (8,)},
        ]
    )
    x = xp.asarray([1, 2], dtype)
    np.testing.assert_array_equal(keywords["ineq"](x), [-6, -1, -6, -1, -1, -2, 7])
    np.testing.assert_array_equal(keywords["eq"](x), [-1, -1])
    assert constraints(()) == constraints(None) == {"ineq": None, "eq": None}


@pytest.mark.slow
@pytest.mark.parametrize(("xp", "on_host"), [(jnp, False), (np, True)])
def test_constraints_go_into_our_minimize(xp, on_host):
    given = [
        NonlinearConstraint(lambda x: xp.hypot(x[0], x[1]), 0.5, 1),
        LinearConstraint(sparse.csr_array([[1, -1]]), 0, 0),
    ]
    result = ce.minimize(
        lambda x, slope: slope * x.sum(),
        Bounds([-3, -3], [3, 3]),
        args=(2.0,),
        method=ce.Adaptive(restarts=False),
        **constraints(given, on_host=on_host),
    )
    assert result.success
    np.testing.assert_allclose(result.x, [-(0.5**0.5)] * 2, atol=1e-3)


@pytest.mark.slow
def test_it_is_the_search_of_minimize_with_its_local_solver(x64):
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    bridged = minimize(rosen, [0, 0], method=cross_entropy, bounds=BOX, constraints=disc)
    direct = ce.minimize(ce.on_host(rosen), BOX, x0=[0, 0], **constraints(disc, on_host=True))
    assert (bridged.nit, bridged.nfev, bridged.fun) == (direct.nit, direct.nfev, direct.fun)
    local = solve(rosen, constraints=disc, options={"method": ce.Local()})
    assert local.nfev < 400
    expected = minimize(rosen, [0, 0], method="SLSQP", constraints=disc, tol=1e-12)
    for result in (bridged, local):
        assert result.success
        assert result.x == pytest.approx(expected.x, abs=1e-5)


def test_ctrl_c_raises_as_in_scipy():
    def fun(x):
        if x[0] > 1:
            raise KeyboardInterrupt
        return bowl(x)

    with pytest.raises(KeyboardInterrupt):
        solve(fun)
