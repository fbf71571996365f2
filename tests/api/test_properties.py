"""Invariants over random spaces, objectives and constraints, seen from inside the objective."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import ceopt_jax as ce

# Shapes are static, so a few layouts with random numbers keep the compilations few.
LAYOUTS = {"reals": ("real", "real", "log"), "mixed": ("real", "integer", "choice")}
OBJECTIVES = [
    lambda u: np.sum(u**2),
    lambda u: np.sum(np.sin(9 * u)),
    lambda u: np.floor(3 * u[0]),
    lambda u: np.nan if u[0] > 0 else u[1],
    lambda u: np.inf if u[1] < 0 else -1e20 * u[0],
]
CONSTRAINTS = [
    lambda u: -1.0,
    lambda u: u[0] + u[2],
    lambda u: 1e8 * (u[1] - 0.1),
    lambda u: np.nan if u[2] > 0 else 1.0,
]
CURRENT = {}


@ce.on_host
def simulate(x):
    point = np.array(x, float)
    u = np.tanh((point - CURRENT["centre"]) / CURRENT["unit"])
    values = np.array([CURRENT["objective"](u), CURRENT["ineq"](u), CURRENT["eq"](u)], x[0].dtype)
    CURRENT["seen"].append((*point, *values))
    return ce.Evaluation(*values)


def variable(draw, kind):
    if kind == "choice":
        options = draw(st.lists(st.integers(-9, 9), min_size=3, max_size=3))
        return ce.Choice(options), lambda v: np.isin(v, options)
    if kind == "integer":
        low = draw(st.integers(-1000, 1000))
        high = low + draw(st.integers(0, 50))
        return ce.Integer(low, high), lambda v: (low <= v) & (v <= high) & (v % 1 == 0)
    size = 10.0 ** draw(st.integers(-8, 8))
    low = size * draw(st.integers(1, 9) if kind == "log" else st.sampled_from([-np.inf, -3, 0, 1]))
    high = max(low, 0) + size * draw(st.sampled_from([0, 0.125, 4, np.inf]))
    is_fixed = low == high  # then it is the nearest float, which may lie on either side
    return ce.Box(low, high, log=kind == "log"), lambda v: is_fixed | ((low <= v) & (v <= high))


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
@settings(
    max_examples=15,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(data=st.data())
def test_what_a_result_says_is_true(dtype, method, layout, data):
    draw = data.draw
    space, holds = zip(*(variable(draw, kind) for kind in LAYOUTS[layout]), strict=True)
    CURRENT.update(
        objective=draw(st.sampled_from(OBJECTIVES)),
        ineq=draw(st.sampled_from(CONSTRAINTS)),
        eq=draw(st.sampled_from([lambda u: 0.0, lambda u: u[0] - u[1]])),
        centre=draw(st.integers(-3, 3)),
        unit=10.0 ** draw(st.integers(-3, 6)),
        seen=[],
    )
    budget = draw(st.integers(1000, 1019))
    key = draw(st.integers(0, 2**31 - 1))
    sized = type(method)(num_samples=10)
    stop = ce.Stop(max_evals=budget, ctol=2**-10)
    result = ce.minimize(
        simulate, space, method=sized, stop=stop, key=key, num_starts=2, history=True
    )

    seen = np.array(CURRENT["seen"])
    points, (fun, ineq, eq) = seen[:, :3], seen[:, 3:].T
    violation = np.where(np.isnan(ineq), np.inf, np.maximum(np.maximum(ineq, 0), abs(eq)))
    assert len(seen) == result.nfev <= budget
    assert np.isfinite(points).all()
    assert all(inside(column).all() for inside, column in zip(holds, points.T, strict=True))

    (at_x, *_) = np.flatnonzero((points == np.array(result.x, float)).all(axis=1))
    np.testing.assert_array_equal([result.fun, result.maxcv], [fun[at_x], violation[at_x]])
    is_feasible = (violation <= 2**-10) & np.isfinite(fun)
    if is_feasible.any():
        assert is_feasible[at_x]
        assert result.fun == fun[is_feasible].min()
    else:
        assert not result.success
        assert not np.isfinite(fun).any() or result.maxcv == violation[np.isfinite(fun)].min()

    history = result.history
    values = np.asarray(history.fun_best)
    feasible_values = values[(np.asarray(history.constraint_error) <= 2**-10) & np.isfinite(values)]
    assert np.all(np.diff(feasible_values) <= 0)
