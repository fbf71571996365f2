"""The plots. One real search ties them to the solver; made-up results give known answers."""

import dataclasses
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import ceopt_jax as ce
from ceopt_jax import plot
from ceopt_jax._results._result import Optima

pytestmark = pytest.mark.usefixtures("sampling_only")

matplotlib.use("agg")

SQUARE = ce.Box(-2, 2, shape=2)


@pytest.fixture(autouse=True)
def close_figures():
    pyplot.close("all")  # those that other modules left open
    yield
    pyplot.close("all")


def bowl(x):
    return jnp.sum(x**2)


def made_up(means, sigma=None):
    """The result of a search whose mean went through `means`, a pytree of rows."""
    nit = len(jax.tree.leaves(means)[0])
    falling = 0.5 ** np.arange(nit)
    if sigma is None:
        sigma = jax.tree.map(lambda rows: (np.ones(rows.shape).T * falling).T, means)
    history = ce.History(means, means, means, *[falling] * 3, sigma, falling, np.zeros(nit))
    x = jax.tree.map(lambda rows: jnp.asarray(rows[-1]), means)
    fields = dict.fromkeys(field.name for field in dataclasses.fields(ce.Result))
    return ce.Result(**fields | {"x": x, "fun": falling[-1], "nit": nit, "history": history})


@pytest.fixture
def search():
    return made_up(np.array([[1.5, 1.5], [1.0, 0.5], [0.0, 0.0]]))


def lines(ax):
    ax.figure.draw_without_rendering()
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def vertices(contours):
    return np.vstack([path.vertices for path in contours.get_paths()])


@pytest.mark.slow
def test_a_jitted_constrained_search_over_a_pytree():
    def simulate(x, centre):
        return ce.Evaluation((x["a"] - centre[0]) ** 2 + (x["b"] - centre[1]) ** 2, 1 - x["a"])

    space, centre = {"a": ce.Box(-2, 2), "b": ce.Box(-3, 3)}, np.array([0.0, 1.0])
    options = {"method": ce.Classic(), "num_starts": 3, "history": True, "num_optima": 4}
    result = jax.jit(lambda: ce.minimize(simulate, space, args=centre, **options))()
    nit = int(result.nit)
    assert nit < len(result.history.fun_best)

    value, violation, sigma = plot.convergence(result)
    np.testing.assert_array_equal(lines(value)["best so far"][:, 1], result.history.fun_best[:nit])
    np.testing.assert_array_equal(lines(sigma)["b"][:, 1], result.history.sigma["b"][:nit])
    np.testing.assert_array_equal(
        violation.lines[0].get_ydata(), result.history.constraint_error[:nit]
    )

    ax = plot.path(result, simulate, space, args=centre, resolution=20)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_ylim()) == ("a", "b", (-3, 3))
    np.testing.assert_allclose(lines(ax)["best point"], [[1, 1]], atol=0.05)
    (optima,) = (line for label, line in lines(ax).items() if label.startswith("optima"))
    np.testing.assert_allclose(optima[0], [1, 1], atol=0.05)
    _, infeasible, _ = ax.collections
    assert np.ptp(vertices(infeasible)[:, 0]) == pytest.approx(3, abs=1e-5)
    assert vertices(infeasible)[:, 0].max() == pytest.approx(1, abs=1e-5)

    drawn = np.concatenate([line.get_ydata() for line in plot.starts(result).lines[:-1]])
    np.testing.assert_array_equal(np.sort(drawn), np.sort(result.starts.fun))


def test_given_axes_are_used_and_returned(search):
    *panels, ax = Figure().subplots(4)
    assert plot.convergence(search, ax=panels) == tuple(panels)
    assert plot.path(search, bowl, SQUARE, ax=ax, resolution=5) is ax
    assert not pyplot.get_fignums()


def test_an_equality_is_drawn_where_it_holds(search, dtype):
    ax = plot.path(search, bowl, SQUARE, eq=lambda x: {"ellipse": x[0] ** 2 + 4 * x[1] ** 2 - 1})
    x, y = vertices(ax.collections[-1]).T
    np.testing.assert_allclose(x**2 + 4 * y**2, 1, atol=1e-3)


def test_restarts_break_the_path_and_a_run_that_travelled_to_the_answer_is_bold():
    means = np.array([[2, 2], [1, 1], [0.002, 0], [0, 0], [-2, 1], [0.001, 0]])
    sigma = np.repeat([[1], [0.01], [0.1], [1e-9], [1], [1e-6]], 2, axis=1)
    drawn = lines(plot.path(made_up(means, sigma), bowl, SQUARE, resolution=5))
    np.testing.assert_array_equal(drawn["path of the mean"], means[4:])
    np.testing.assert_array_equal(drawn["ends of runs"], means[1::2])


def test_exploration_is_no_part_of_the_path():
    def drawn(errors):
        result = made_up(means)
        history = result.history._replace(sigma_error=np.array(errors), x_best=means / 2)
        result = dataclasses.replace(result, history=history)
        return lines(plot.path(result, bowl, SQUARE, resolution=5))

    means = np.array([[2, 2], [1, 2], [-2, -2], [-2, -2], [1, 1], [0, 0]])
    mixed = drawn([1, 1, np.inf, np.inf, 1, 1])
    np.testing.assert_array_equal(mixed["path of the mean"], means[4:])
    np.testing.assert_array_equal(mixed["ends of runs"], means[[1, 5]])
    np.testing.assert_array_equal(drawn([np.inf] * 6)["path of the best point"], means / 2)


def test_one_free_variable_gives_a_curve_with_its_constraints():
    result = made_up(np.array([[3.0, 1.5], [3.0, 0.5]]))
    constraints = {"ineq": lambda x: x[1] - 1, "eq": lambda x: x[1] - 0.5}
    ax = plot.path(result, bowl, ce.Box([3, -2], [3, 2]), **constraints)
    assert ax.get_xlabel() == "x[1]"
    np.testing.assert_allclose(lines(ax)["path of the mean"][:, 1], [11.25, 9.25], atol=1e-3)
    assert ax.lines[1].get_xdata()[0] == pytest.approx(0.5, abs=1e-5)
    assert vertices(ax.collections[0])[:, 0].min() == pytest.approx(1, abs=0.03)


def test_the_optima_are_marked_without_their_unused_rows(search):
    def drawn(fun, space=SQUARE):
        optima = Optima(np.array([[0, 0], [0, -1.5], [0, 1]]), np.array(fun), None)
        result = dataclasses.replace(search, optima=optima)
        found = lines(plot.path(result, bowl, space, resolution=5))
        return {label: line.tolist() for label, line in found.items() if "optima" in label}

    assert drawn([0, 2.25, np.nan]) == {"optima (2)": [[0, 0], [0, -1.5]]}
    line = ce.Box([0, -2], [0, 2])
    assert drawn([0, 2.25, np.nan], line) == {"optima (2)": [[0, 0], [-1.5, 2.25]]}
    assert not drawn([np.nan] * 3)


def test_integer_and_logarithmic_variables():
    def fun(x):
        return jnp.array([3.0, 1.0, 2.0, 5.0])[x[0]] + jnp.log(x[1]) ** 2

    result = made_up((np.array([3, 1]), np.array([10.0, 1.0])))
    ax = plot.path(result, fun, (ce.Integer(0, 3), ce.Box(0.01, 100, log=True)))
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_xlim()) == ("linear", "log", (0, 3))
    assert ax.collections[0].zmin == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "space", [[(-1, None), (None, 2)], SimpleNamespace(lb=[-1, -np.inf], ub=[np.inf, 2])]
)
def test_open_sides_of_scipy_bounds_end_beyond_the_path(search, space):
    ax = plot.path(search, bowl, space, resolution=5)
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    assert (left, top) == (-1, 2) and 1.5 < right < 3 and -2 < bottom < 0


@pytest.mark.parametrize(
    "fun", [lambda x: 1.0, lambda x: jnp.nan, lambda x: jnp.where(x[0] < 0, jnp.inf, x[1])]
)
def test_flat_and_non_finite_landscapes_still_show_the_path(search, fun):
    ax = plot.path(search, fun, SQUARE, ineq=fun, resolution=5)
    np.testing.assert_array_equal(lines(ax)["path of the mean"], search.history.x_mean)


def test_starts_are_sorted_and_told_apart(search):
    codes = ce.Status
    starts = dataclasses.replace(
        search,
        fun=np.array([3.0, np.nan, 0.0, 2.0, 1.0]),
        success=np.array([True, False, False, False, True]),
        status=np.array([4, codes.NO_FINITE_VALUE, codes.INFEASIBLE, codes.MAX_EVALS, 5]),
    )
    drawn = lines(plot.starts(dataclasses.replace(search, starts=starts)))
    assert drawn["success (2)"].tolist() == [[2, 1], [4, 3]]
    assert drawn["infeasible (1)"].tolist() == [[1, 0]]
    assert drawn["not converged (1)"].tolist() == [[3, 2]]
    assert "no finite value, not drawn (1)" in drawn


def test_errors_name_the_fix_and_open_no_figure(search):
    bare = dataclasses.replace(search, history=None)
    batch = dataclasses.replace(search, fun=np.zeros(4))
    for complaint, call in {
        "history=True": lambda: plot.convergence(bare),
        "Solve with history": lambda: plot.path(bare, bowl, SQUARE),
        "a batch of shape": lambda: plot.starts(batch),
        "a ce.Result": lambda: plot.convergence(search.history),
        "three axes": lambda: plot.convergence(search, ax=Figure().subplots()),
        "one matplotlib Axes": lambda: plot.path(search, bowl, SQUARE, ax=Figure()),
        "variables, got 3": lambda: plot.path(made_up(np.ones((2, 3))), bowl, ce.Box(0, 1, 3)),
        "shapes of result.x": lambda: plot.path(search, bowl, ce.Box([0, 0, 0], 1)),
        "got a Choice": lambda: plot.path(search, bowl, ce.Choice([1, 2])),
        "real scalar": lambda: plot.path(search, jnp.sin, SQUARE),
        "resolution": lambda: plot.path(search, bowl, SQUARE, resolution=1),
    }.items():
        with pytest.raises((TypeError, ValueError), match=complaint):
            call()
    assert not pyplot.get_fignums()
