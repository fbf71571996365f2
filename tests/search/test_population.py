"""The parts of an iteration, driven by hand through an `Optimizer`."""

import jax
import numpy as np
import pytest
from part_support import domain_of
from support import assert_near

import ceopt_jax as ce
from ceopt_jax._search import _regions

BOX = ce.Box(-5, 5, shape=2)
SMALL_GUESS = {"space": ce.Box(-np.inf, np.inf, shape=2), "x0": np.array([2e-8, 3e-8])}


class Search:
    """Five samples an iteration, whose values the test makes up."""

    def __init__(self, space=BOX, method=None, **options):
        method = method or ce.Adaptive(5, restarts=False)
        self.optimizer = ce.Optimizer(space, method=method, **options)
        self.state, self.seen = self.optimizer.init(), []

    def step(self, fun, times=1):
        for _ in range(times):
            points, self.state = self.optimizer.ask(self.state)
            self.seen.append(np.asarray(points))
            self.state = self.optimizer.tell(self.state, fun(self.seen[-1].T))
        return self.optimizer.result(self.state)


def bowl(x):
    return (x[0] - 2) ** 2 + (x[1] + 1) ** 2


def test_the_best_finite_value_is_kept(dtype):
    search = Search()
    for values in ([3, np.nan, 2, -np.inf, np.inf], [np.nan] * 5, [7, 6, 5, 8, 9]):
        result = search.step(lambda _, values=values: values)
    assert (result.x.tolist(), result.fun) == (search.seen[0][2].tolist(), 2)


def test_feasibility_comes_before_value(dtype):
    def told(*rows):
        return lambda _: ce.Evaluation(*np.array(rows, dtype))

    search = Search(stop=ce.Stop(ctol=0.1))
    result = search.step(told([1, 2, 3, 4, 5], [3, 1, np.nan, -9, 2], [0, 0, 0, -2, 0]))
    assert (result.fun, result.maxcv) == (2, 1)
    result = search.step(told([0, 9, 8, 1, 1], [0.2, -1, 0.05, 0, 0], [0, 0, -0.05, 0.2, -0.2]))
    assert (result.fun, result.maxcv) == (8, dtype(0.05))


def test_given_points_come_first_and_nothing_is_refitted_to_them():
    given = [np.array([i / 4, -i / 4]) for i in range(1, 8)]
    search = Search(x0=np.zeros(2), initial_points=given)
    result = search.step(bowl, 2)
    np.testing.assert_array_equal(np.vstack(search.seen)[:8], [(0, 0), *given])
    assert result.mean.tolist() == [0, 0] and result.fun <= bowl(given[5])
    assert search.step(bowl).mean.tolist() != [0, 0]


def test_calibration_narrows_only_a_variable_that_responds_at_its_size(dtype):
    search = Search(**SMALL_GUESS)
    narrowed, wide = search.step(lambda x: (1e8 * x[0] - 5) ** 2 + (x[1] - 1) ** 2).sigma
    np.testing.assert_allclose(search.seen[0][:3], [[2e-8, 3e-8], [4e-8, 3e-8], [2e-8, 6e-8]])
    assert 1e-9 < narrowed < 1e-6 and wide == 1


def test_the_first_penalties_follow_the_unit_of_the_objective_after_calibration():
    def penalties(unit):
        search = Search(**SMALL_GUESS)
        search.step(lambda x: ce.Evaluation(unit * bowl(1e8 * x), 1e8 * x[0] - 1), 2)
        return search.state.pending.search().state.population.penalties.weights.penalties

    assert penalties(1) > 0
    np.testing.assert_allclose(penalties(1e-9) / 1e-9, penalties(1), rtol=0.1)


@pytest.mark.parametrize("units", [(1, 1, 1, 1), (1e-6, 1e4, 1, 1e-5)])
def test_the_outer_loop_finds_the_optimum_and_its_multipliers(dtype, units):
    """The optimum is at (-0.25, -3), where the first inequality binds."""

    def on_a_circle(x, units):
        ineq = [units[1] * (-0.25 - x[0]), units[2] * (x[1] - 4)]
        return ce.Evaluation(units[0] * (x[0] + 6 * x[1]), ineq, units[3] * (x @ x - 9.0625))

    method = ce.Adaptive(16, restarts=False)
    result = ce.minimize(on_a_circle, BOX, args=(np.array(units, float),), method=method)
    multipliers = np.array([*result.multipliers["ineq"], result.multipliers["eq"]])
    assert result.success
    assert_near(result.x, (-0.25, -3), 1e-2)
    assert_near(multipliers * units[1:] / units[0], (0.5, 0, 1), 0.05)


def drawn(lower, upper, by_magnitude):
    ends = np.full((2, 1), lower, "f4"), np.full((2, 1), upper, "f4")
    region = _regions.Region(*ends, np.full((2, 1), by_magnitude), np.zeros((0, 1), "f4"))
    bits = np.random.default_rng(0).integers(2**32, size=(2, 400), dtype=np.uint32)
    return np.asarray(jax.jit(region.points)(domain_of(BOX), bits))


def test_a_region_is_filled_evenly():
    assert_near(np.quantile(drawn(1, 2, False), [0, 0.5, 1]), [1, 1.5, 2], 0.05)


def test_a_region_of_magnitudes_covers_every_decade_with_both_signs():
    points = drawn(np.log(1e-6), 0, True)
    assert_near(np.quantile(np.log10(abs(points)), [0, 0.5, 1]), [-6, -3, 0], 0.3)
    assert_near(np.mean(points < 0), 0.5, 0.1)
