"""Whole fronts, against closed forms."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from pymoo.util.nds.non_dominated_sorting import find_non_dominated

import ceopt_jax as ce
from bench.fronts.problems import PROBLEMS

slow = pytest.mark.slow
LINE = ce.Box(-5, 5)


def parabolas(x):
    return x**2, (x - 2) ** 2


def assert_is_a_front(front, count):
    assert len(front) == count == len(np.unique(front.fun, axis=0))
    assert len(find_non_dominated(front.fun.astype(float))) == count
    assert front.success.all()


@pytest.fixture(scope="module")
def on_host():
    calls = []

    def fun(x):
        calls.append(x)
        return ce.Evaluation(parabolas(x), aux={"twice": 2 * x})

    return ce.pareto(ce.on_host(fun), LINE, num_points=9), calls


def test_a_host_function_is_never_called_twice_at_a_point(on_host):
    front, calls = on_host
    assert_is_a_front(front, 9)
    np.testing.assert_allclose(front.x, np.linspace(0, 2, 9), atol=0.04)
    np.testing.assert_allclose(front.aux["twice"], 2 * front.x, rtol=1e-6)
    assert len(calls) == len(set(calls)) == front.nfev[0]


def test_a_front_is_a_batch_like_any_other(on_host):
    front = pickle.loads(pickle.dumps(on_host[0]))
    assert front[3].fun.shape == (2,) and front[3].message.startswith("Converged")
    assert "9 of 9 succeeded" in repr(front)
    assert front.to_pandas()["fun[1]"].tolist() == front.fun[:, 1].tolist()
    assert front.to_dict()["fun"] == front.fun.tolist()


def test_the_plot_shows_each_point(on_host):
    ax = ce.plot.front(on_host[0], labels=["cost", "risk"], ax=Figure().subplots())
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), on_host[0].fun)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("cost", "risk")
    with pytest.raises(ValueError, match="expected a front"):
        ce.plot.front(on_host[0][0])


@slow
def test_a_concave_front_is_even_in_any_units_and_new_data_compile_nothing(compilations):
    def fun(x, units):
        return units * (1 + (x[1] - 0.3) ** 2) * jnp.array([jnp.sin(x[0]), jnp.cos(x[0])])

    for units in np.float32([[1, 1], [1e-6, 1e7]]):
        compilations.clear()
        front = ce.pareto(fun, ce.Box(0, np.pi / 2, shape=2), args=(units,), num_points=12)
        assert_is_a_front(front, 12)
        np.testing.assert_allclose(np.hypot(*(front.fun / units).T), 1, atol=1e-4)
        gaps = abs(np.diff(front.fun / units, axis=0)).sum(axis=1)
        np.testing.assert_allclose(gaps, 2 / 11, rtol=0.25)
    assert not compilations


@slow
def test_every_piece_of_a_broken_front_has_its_points():
    front = ce.pareto(PROBLEMS["zdt3"], ce.Box(0, 1, shape=4))
    assert_is_a_front(front, 32)
    pieces = np.array([[0, 0.083], [0.182, 0.258], [0.409, 0.454], [0.618, 0.653], [0.823, 0.852]])
    is_in = (front.fun[:, :1] > pieces[:, 0] - 2e-3) & (front.fun[:, :1] < pieces[:, 1] + 2e-3)
    assert is_in.any(axis=1).all() and (is_in.sum(axis=0) >= 4).all()
    assert front.x[:, 1:].max() < 1e-3


@slow
def test_three_objectives_of_which_random_points_show_only_one():
    front = ce.pareto(PROBLEMS["dtlz4"], ce.Box(0, 1, shape=4), num_points=21)
    assert_is_a_front(front, 21)
    np.testing.assert_allclose(np.linalg.norm(front.fun, axis=1), 1, atol=1e-3)
    octant = abs(np.random.default_rng(0).normal(size=(500, 1, 3)))
    octant /= np.linalg.norm(octant, axis=2, keepdims=True)
    assert np.linalg.norm(octant - front.fun[None], axis=2).min(axis=1).max() < 0.35
    ax = ce.plot.front(front, ax=Figure().subplots())
    np.testing.assert_array_equal(ax.collections[0].get_array(), front.fun[:, 2])


@slow
def test_constraints_hold_and_a_problem_without_feasible_points_says_so():
    def outside(x, radius):
        return radius**2 - x @ x

    options = {"space": ce.Box(0, 1, shape=2), "ineq": outside, "num_points": 8}
    front = ce.pareto(lambda x, _: x, args=(1.0,), **options)
    assert_is_a_front(front, 8)
    np.testing.assert_allclose(np.hypot(*front.fun.T), 1, atol=1e-3)

    none = ce.pareto(lambda x, _: x, args=(2.0,), **options)
    assert none.status.tolist() == [ce.Status.INFEASIBLE] and not none.success.any()
    np.testing.assert_allclose(none.x, [[1, 1]], atol=1e-3)


@slow
def test_a_mixed_space_changes_its_option_along_the_front():
    def fun(p):
        share = p["x"] + (p["n"].astype(float) - 3) ** 2
        return p["x"], (1 - 2 * p["x"] + share) * p["slope"] + 0.3 / p["slope"]

    space = {"x": ce.Box(0, 1), "n": ce.Integer(0, 9), "slope": ce.Choice([0.5, 1.0])}
    front = ce.pareto(fun, space, num_points=10)
    assert_is_a_front(front, 10)
    rest = 1 - front.x["x"]
    np.testing.assert_allclose(front.fun[:, 1], np.minimum(rest + 0.3, rest / 2 + 0.6), atol=1e-4)
    assert set(front.x["slope"]) == {0.5, 1.0}


@slow
def test_a_finite_space_gives_its_few_points_with_their_options_and_constants():
    metals = {"steel": (1, 8), "tin": (9, 9), "titanium": (7, 4)}

    def fun(p):
        price, weight = metals[p["metal"]]
        return price + p["holes"], weight - p["holes"] * p["saving"]

    space = {"metal": ce.Choice(list(metals)), "holes": ce.Integer(0, 2), "saving": 0.5}
    front = ce.pareto(ce.on_host(fun), space)
    assert_is_a_front(front, 6)
    found = list(zip(front.x["metal"], front.x["holes"], strict=True))
    assert found == list(itertools.product(["steel", "titanium"], range(3)))
    assert front.nfev[0] == 9 and fun(front[4].x) == (8, 3.5)


@slow
def test_objectives_that_agree_have_one_point():
    front = ce.pareto(ce.on_host(lambda x: ((x - 1) ** 2 + 1, abs(x - 1) ** 3 + 2)), LINE)
    assert len(front) == 1 and front.x[0] == pytest.approx(1, abs=1e-3)


@slow
@pytest.mark.parametrize("budget", [100, 600])
def test_a_budget_is_for_the_whole_front(budget):
    calls = []
    fun = ce.on_host(lambda x: calls.append(x) or parabolas(x))
    front = ce.pareto(fun, LINE, num_points=8, stop=ce.Stop(max_evals=budget))
    assert len(calls) <= budget and len(front) >= (8 if budget == 600 else 3)
    assert ((front.x > -0.1) & (front.x < 2.1)).all()


@slow
def test_a_traced_function_keeps_to_the_budget_too():
    front = ce.pareto(parabolas, LINE, num_points=8, stop=ce.Stop(max_evals=500))
    assert front.nfev[0] <= 500
    np.testing.assert_allclose(front.x, np.linspace(0, 2, 8), atol=0.1)


@slow
def test_ctrl_c_keeps_the_points_so_far(on_host):
    count = itertools.count()

    def fun(x):
        if next(count) == len(on_host[1]) * 3 // 4:
            raise KeyboardInterrupt
        return parabolas(x)

    with pytest.warns(UserWarning, match="interrupted"):
        front = ce.pareto(ce.on_host(fun), LINE, num_points=9)
    assert 2 < len(front) < 9 and front.success.all()


@pytest.mark.parametrize(
    ("fun", "options", "error", "cause"),
    [
        (jnp.square, {}, ValueError, "got a scalar.*ce.minimize"),
        (ce.on_host(abs), {}, ValueError, "got a scalar.*ce.minimize"),
        (lambda x: x * jnp.ones(5), {}, ValueError, r"2 to 4 objectives.*\(5,\)"),
        (lambda x: {"a": x, "b": -x}, {}, TypeError, "as a tuple or an array"),
        (lambda x: None, {}, TypeError, "got None"),
        (ce.on_host(lambda x: [x] * (2 + (x > 1))), {}, ValueError, "same number.*3 after 2"),
        (parabolas, {"num_points": 1}, ValueError, "num_points"),
        (parabolas, {"num_point": 9}, TypeError, "num_points"),
        (parabolas, {"stop": ce.Stop(target=0)}, ValueError, "no one target"),
        (parabolas, {"stop": ce.Stop(max_evals=20)}, ValueError, "max_evals"),
    ],
)
def test_bad_input_names_its_cause(fun, options, error, cause):
    with pytest.raises(error, match=cause):
        ce.pareto(fun, LINE, **options)


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda: ce.pareto(parabolas, LINE).fun)()
