"""The default method reaches the references of the paper's engineering examples."""

from pathlib import Path

import numpy as np
import pytest

import ceopt_jax as ce
from ceopt_jax import problems

AUTHORS_CURVE = Path(__file__).parents[3] / "shared" / "reference" / "fourbar_target.csv"

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


def test_oscillator_matches_bounded_least_squares():
    result = problems.get("oscillator").solve()
    assert result.success
    assert float(result.fun) == pytest.approx(0.09126245251, rel=1e-3)
    np.testing.assert_allclose(result.x, [1.002379, 0.099229, 1.967252, 0.504987], atol=1e-3)


@pytest.mark.skipif(not AUTHORS_CURVE.exists(), reason="the authors' curve is not distributed")
def test_fourbar_follows_the_authors_curve():
    result = problems.fourbar(np.loadtxt(AUTHORS_CURVE, delimiter=",", skiprows=1)).solve()
    assert result.success
    assert float(result.fun) == pytest.approx(2.33417237, rel=1e-3)


def test_sindy_recovers_exactly_duffings_terms():
    problem = problems.get("sindy")
    details = problem.details(problem.solve(stop=ce.Stop(target=problem.optimum + 1e-4)).x)
    found = {
        (f"x{column + 1}'", str(details["terms"][row])): details["coefficients"][row, column]
        for row, column in np.argwhere(details["coefficients"])
    }
    duffing = {
        ("x1'", "x2"): 1,
        ("x2'", "x1"): 1,
        ("x2'", "x1^3"): -1,
        ("x2'", "x2"): -0.3,
        ("x2'", "cos x3"): 0.65,
        ("x3'", "1"): 1,
    }
    assert found == pytest.approx(duffing, abs=0.1)


def test_pid_comes_within_one_percent_and_holds_the_cart():
    problem, target = problems.get("pid"), 1.01 * 0.006238253
    result = problem.solve(stop=ce.Stop(target=target))
    assert result.success
    assert float(result.fun) <= target
    assert abs(problem.details(result.x)["cart_position"]).max() <= 0.5 + 1e-6
