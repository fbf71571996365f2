"""The examples against reference values and independent calculations, without the solver."""

import itertools
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import ceopt_jax as ce
from ceopt_jax import problems

ROOT = Path(__file__).parents[2]
AUTHORS_TARGET = ROOT.parent / "shared" / "reference" / "fourbar_target.csv"
EXAMPLES = ("wells", "peaks", "oscillator", "fourbar", "nonsmooth", "truss", "pid", "sindy")


def tolerance(dtype, float32, float64):
    return float32 if dtype is np.float32 else float64


def compiled(function):
    # Each program runs once, so optimising it would only slow the tests.
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def batched(function, points, dtype):
    points = jax.tree.map(
        lambda rows: np.asarray(rows, dtype), points, is_leaf=lambda node: isinstance(node, list)
    )
    return jax.tree.map(np.asarray, compiled(jax.vmap(function))(points))


def all_outputs(problem):
    return lambda x: [f(x) for f in (problem.fun, problem.ineq, problem.eq) if f is not None]


def random_points(problem, count):
    lower, upper = problem.space.lower, problem.space.upper
    return np.random.default_rng(1).uniform(lower, upper, (count, len(lower)))


def test_names_are_the_24_functions_and_the_other_examples():
    assert len(problems.FUNCTIONS) == 24
    assert sorted(problems.names()) == sorted(problems.FUNCTIONS + EXAMPLES)


def test_problems_are_shared_and_hold_their_optimum():
    for name in problems.names():
        problem = problems.get(name)
        assert problem is problems.get(name)
        assert problem.name == name
        assert problem.space.lower.shape == problem.space.upper.shape == problem.x_optimum.shape
        assert np.all(problem.space.lower <= problem.x_optimum), name
        assert np.all(problem.x_optimum <= problem.space.upper), name
        assert not problem.x_optimum.flags.writeable


def test_mistakes_are_explained():
    with pytest.raises(ValueError, match="Did you mean 'rosenbrock'"):
        problems.get("Rosenbrok")
    with pytest.raises(ValueError, match="Choose from wells, peaks"):
        problems.get("???")
    with pytest.raises(TypeError, match="expected a string"):
        problems.get(3)
    with pytest.raises(ValueError, match=r"one point of shape \(2,\), got shape \(2, 2\)"):
        problems.get("sphere").fun(np.zeros((2, 2)))


def test_building_problems_initialises_no_backend():
    script = (
        "from ceopt_jax import problems\n"
        "from jax._src import xla_bridge\n"
        "for name in problems.names(): problems.get(name)\n"
        "print(xla_bridge.backends_are_initialized())"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert run.stdout.strip() == "False", run.stderr


def test_solve_passes_on_the_problem_and_lets_options_override_it(monkeypatch):
    monkeypatch.setattr(ce, "minimize", lambda *given, **named: (given, named), raising=False)
    monkeypatch.setattr(ce, "Stop", dict, raising=False)
    problem = replace(problems.get("nonsmooth"), max_evals=500)
    given, named = problem.solve(key=3)
    assert given == (problem.fun, problem.space)
    usual = {"ineq": problem.ineq, "eq": problem.eq, "x0": None, "stop": {"max_evals": 500}}
    assert named == usual | {"key": 3}
    assert problem.solve(stop="mine", x0=[-4, 2])[1] == usual | {"stop": "mine", "x0": [-4, 2]}


def test_optima_are_attained_and_no_feasible_sample_beats_them(dtype):
    # One program for all of them compiles faster than one each.
    quick = {name: problems.get(name) for name in problems.names() if name != "pid"}
    points = {
        name: np.vstack([p.x_optimum, p.space.lower, p.space.upper, random_points(p, 253)])
        for name, p in quick.items()
    }
    outputs = batched(lambda xs: {n: all_outputs(quick[n])(xs[n]) for n in xs}, points, dtype)
    for name, (values, *constraints) in outputs.items():
        optimum = quick[name].optimum
        assert all(a.dtype == dtype and np.isfinite(a).all() for a in (values, *constraints)), name
        # The truss's minimiser is rounded, and its mass is not stationary there.
        slack = tolerance(dtype, 2e-5, 2e-7 if name == "truss" else 1e-9) * max(1, abs(optimum))
        assert abs(values[0] - optimum) <= slack, name
        feasible = np.ones(len(values), bool)
        for constraint in constraints:
            feasible &= (constraint.reshape(len(values), -1) <= 1e-5).all(axis=1)
        assert feasible[0], name
        assert values[feasible].min() >= optimum - slack, name


@pytest.mark.parametrize("name", problems.names())
def test_float32_points_stay_float32_when_float64_is_the_default(name, x64):
    problem = problems.get(name)
    outputs = jax.eval_shape(all_outputs(problem), problem.x_optimum.astype(np.float32))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(outputs)} == {"float32"}


def test_rearranged_formulas_equal_their_textbook_forms(x64):
    sin, cos, exp, pi = np.sin, np.cos, np.exp, np.pi
    textbook = {
        "ackley": lambda x, y: (
            (20 - 20 * exp(-0.2 * np.sqrt((x**2 + y**2) / 2)))
            + (np.e - exp((cos(2 * pi * x) + cos(2 * pi * y)) / 2))
        ),
        "bukin6": lambda x, y: 100 * np.sqrt(abs(y - 0.01 * x**2)) + 0.01 * abs(x + 10),
        "cross_in_tray": lambda x, y: (
            -1e-4 * (1 + abs(sin(x) * sin(y)) * exp(abs(100 - np.hypot(x, y) / pi))) ** 0.1
        ),
        "goldstein_price": lambda x, y: (
            (1 + (x + y + 1) ** 2 * (19 - 14 * x - 14 * y + 3 * x**2 + 6 * x * y + 3 * y**2))
            * (30 + (2 * x - 3 * y) ** 2 * (18 - 32 * x + 48 * y + 3 * (2 * x - 3 * y) ** 2))
        ),
        "rastrigin": lambda x, y: 20 + x**2 + y**2 - 10 * cos(2 * pi * x) - 10 * cos(2 * pi * y),
    }
    for name, formula in textbook.items():
        problem = problems.get(name)
        points = np.vstack([[0, 1], random_points(problem, 50)])
        assert_allclose(batched(problem.fun, points, float), formula(*points.T), rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("ackley", [0, 0]),
        ("cross_in_tray", [0, 1]),
        ("nonsmooth", [-1, 0.5]),
        ("oscillator", [0, 1, 1, 1]),
        ("fourbar", [1.3, 3.5, 130, -10, -40]),
        ("truss", problems.get("truss").x_optimum),
    ],
)
def test_gradients_are_finite_at_awkward_points(name, x):
    gradients = compiled(jax.jacrev(all_outputs(problems.get(name))))(jnp.asarray(x, float))
    assert all(np.isfinite(gradient).all() for gradient in gradients)


def test_nonsmooth_takes_each_branch(dtype):
    points = [[-6, 0], [-5, 1], [-3, -1], [0, 0], [1, 2]]
    values, ineq, eq = batched(all_outputs(problems.get("nonsmooth")), points, dtype)
    assert_allclose(values, [1, 1 + 2 * np.sin(5), 1.5, 2.5, 4.8], rtol=1e-6)
    assert_allclose([ineq[-1], eq[-1]], [3, 3])


@pytest.mark.parametrize("x", [[1.3, 0.2, 2, -1], [0.7, 1, 1, 2], [0, 0.5, 1, 0.1]])
def test_oscillator_model_solves_its_equation(x, dtype):
    details = problems.get("oscillator").details(x)
    frequency, damping, *start = x
    solution = scipy.integrate.odeint(
        lambda y, _: [y[1], -2 * damping * frequency * y[1] - frequency**2 * y[0]],
        start,
        details["time"],
    )
    assert_allclose(details["model"], solution[:, 0], atol=1e-5)
    assert_allclose(details["data"][:2], [2.012573, 1.908264], atol=1e-6)


def test_fourbar_ignores_the_targets_position_and_size(x64):
    default = problems.fourbar()
    assert default is problems.get("fourbar")
    moved = problems.fourbar(7 * default.details(default.x_optimum)["curve"] + [3, -2])
    assert moved.optimum is None
    at_optimum, at_corner = batched(moved.fun, [default.x_optimum, default.space.upper], float)
    assert at_optimum < 1e-12
    assert at_corner > 1


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (np.zeros((2, 37)), r"expected shape \(37, 2\), got \(2, 37\)"),
        (np.full((37, 2), np.nan), "expected a finite point"),
        (np.ones((37, 2)), "horizontal extent"),
    ],
)
def test_fourbar_refuses_a_bad_target(target, message):
    with pytest.raises(ValueError, match=message):
        problems.fourbar(target)


@pytest.mark.skipif(not AUTHORS_TARGET.exists(), reason="the authors' data are not distributed")
def test_fourbar_on_the_authors_target(dtype):
    problem = problems.fourbar(np.loadtxt(AUTHORS_TARGET, delimiter=",", skiprows=1))
    best = [2.426866, 3.5, 141.42297, -5, -44.37577]
    centre = (problem.space.lower + problem.space.upper) / 2
    values = batched(problem.fun, [best, centre], dtype)
    assert_allclose(values, [2.33417237, 3.52977688], rtol=tolerance(dtype, 1e-5, 1e-6))


def test_truss_frequencies(dtype):
    truss = problems.get("truss")
    uniform = np.full(10, 20e-4)
    expected = np.array([[6.055613, 18.264138, 19.513059], [7, 16.19145, 20]])
    rtol = tolerance(dtype, 1e-5, 1e-6)
    masses, shortfalls = batched(all_outputs(truss), [uniform, truss.x_optimum], dtype)
    assert_allclose(masses[0], 590.5101, rtol=rtol)
    assert_allclose(shortfalls, 1 - expected / [7, 15, 20], atol=rtol)
    assert_allclose(truss.details(uniform)["frequencies_hz"], expected[0], rtol=rtol)


def test_pid_costs_travels_and_divergence(dtype):
    pid = problems.get("pid")
    authors = [-5.171122, -5.935758, -22.672398, 0.732013, 0.424499]
    orders_above_one = [-40, -10, -1, 1.2, 1.1]
    unstable = [100, 100, 100, 1.99, 1.99]
    result = batched(pid.fun, [authors, pid.x_optimum, orders_above_one, unstable], dtype)
    costs, travels = [0.00638817, pid.optimum, 0.03603456], [0.501665, 0.500003, 0.382390]
    assert_allclose(result.fun, [*costs, np.inf], rtol=tolerance(dtype, 3e-5, 1e-6))
    assert_allclose(result.ineq + 0.5, [*travels, np.inf], atol=tolerance(dtype, 5e-5, 1e-6))


def test_pid_trajectory_accounts_for_the_cost():
    pid = problems.get("pid")
    path = pid.details(pid.x_optimum)
    running_cost = path["angle"] ** 2 + (path["force"] / 100) ** 2
    assert_allclose(scipy.integrate.trapezoid(running_cost, path["time"]), pid.optimum, rtol=0.02)
    assert_allclose(path["angle"][[0, -1]], [np.radians(10), -0.0026], atol=1e-4)
    assert_allclose(abs(path["cart_position"]).max(), path["max_cart_travel"], rtol=1e-3)


def test_sindy_optimum_is_duffings_equation_and_beats_every_other_subset(x64):
    sindy = problems.get("sindy")
    details = sindy.details(sindy.x_optimum)
    kept = [list(details["terms"][column != 0]) for column in details["coefficients"].T]
    assert kept == [["x2"], ["x1", "x2", "x1^3", "cos x3"], ["1"]]

    states = details["states"]
    terms = np.column_stack([np.ones(100), states, states**3, np.cos(states)])
    subsets = [list(s) for size in range(1, 11) for s in itertools.combinations(range(10), size)]
    least = 0
    for measured, column in zip(details["derivatives"].T, details["coefficients"].T, strict=True):
        fits = [scipy.linalg.lstsq(terms[:, subset], measured)[:2] for subset in subsets]
        variance = fits[-1][1] / 90
        scores = [misfit / variance + 2 * np.log(30) * len(fit) for fit, misfit in fits]
        assert_allclose(column[column != 0], fits[np.argmin(scores)][0], atol=1e-6)
        least += min(*scores, measured @ measured / variance)
    assert_allclose(least / 300, sindy.optimum, rtol=1e-9)


def test_sindy_counts_terms_of_either_sign_only_above_their_threshold(x64):
    sindy = problems.get("sindy")
    threshold = sindy.details(sindy.x_optimum)["thresholds"][0, 0]
    points = np.tile(sindy.x_optimum, (5, 1))
    points[:, 0] = threshold * np.array([0, 0.99, -0.99, 1.01, -1.01])
    values = batched(sindy.fun, points, float)
    assert_array_equal(values[1:3], values[0])
    assert np.all(values[3:] > values[0] + 2 * np.log(30) / 300)
