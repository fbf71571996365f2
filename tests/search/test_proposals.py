"""Where runs begin: their kinds, their regions and the deal of a batch, with no function called."""

import functools

import jax
import numpy as np
import pytest
from part_support import domain_of, plan_of
from scipy import stats
from support import assert_near

import ceopt_jax as ce
from ceopt_jax._methods._strategy import Batch, Summary
from ceopt_jax._search import _beginning, _proposals, _run_kinds
from ceopt_jax._search._run_kinds import FEW, LOG_UNIFORM, NEARBY, POPULATION, UNIFORM, Turn

BOX, PARENT = ce.Box(-10, 10, shape=6), np.float32([3, -2, 5, 0.5, -7, 1])
MIXED = {"c": ce.Choice([0, 1, 2]), "n": ce.Integer(0, 9, shape=4), "x": ce.Box(-10, 10, shape=2)}
MIXED_PARENT = np.float32([0, 3, 6, 9, 2.5, -4, 1])  # the integers, the reals and the choice
RUNS = 2000


@pytest.mark.parametrize(
    ("has_optimum", "has_population", "counts"),
    [
        (True, True, {UNIFORM: 4, LOG_UNIFORM: 2, POPULATION: 2, NEARBY: 4, FEW: 4}),
        (True, False, {UNIFORM: 4, LOG_UNIFORM: 4, NEARBY: 4, FEW: 4}),
        (False, True, {UNIFORM: 12, LOG_UNIFORM: 2, POPULATION: 2}),
    ],
)
def test_sixteen_runs_share_the_kinds_that_the_search_can_offer(
    has_optimum, has_population, counts
):
    turns = _run_kinds.turns(np.arange(16, dtype=np.int32), has_optimum, has_population)
    assert dict(zip(*np.unique(turns.kind, return_counts=True), strict=True)) == counts
    assert turns.is_independent.sum() == counts[UNIFORM] + counts[LOG_UNIFORM]


@functools.partial(jax.jit, static_argnames="lists_optima")
def _two_draws(domain, turns, parent, population, lots, bits, lists_optima):
    def of(turn, lots, bits):
        option_lots = lots[domain.layout.size : domain.layout.point_size]
        options = {"num_runs": 4, "lists_optima": lists_optima}
        region = _run_kinds.region(domain, turn, parent, population, lots, option_lots, **options)
        return jax.tree.map(lambda vector: vector[:, None], region).points(domain, bits).T

    return jax.vmap(of, out_axes=1)(turns, lots, bits)


def draws(kind, space=BOX, parent=PARENT, population=None, lists_optima=False):
    """Two draws of each of many runs of one kind, as 2 x runs x variables."""
    domain, rng = domain_of(space), np.random.default_rng(0)
    numbers, kinds = np.arange(4, 4 + RUNS, dtype=np.int32), np.full(RUNS, kind, np.int32)
    lots = rng.random((RUNS, _run_kinds.num_lots(domain)), np.float32)
    bits = rng.integers(2**32, size=(RUNS, len(parent), 2), dtype=np.uint32)
    turns = Turn(numbers, kinds, kinds == LOG_UNIFORM)
    return np.asarray(_two_draws(domain, turns, parent, population, lots, bits, lists_optima))


def test_a_uniform_run_fills_the_box_wherever_the_parent_lies():
    points = draws(UNIFORM)
    assert stats.kstest(points.ravel(), "uniform", (-10, 20)).pvalue > 0.01
    np.testing.assert_array_equal(points, draws(UNIFORM, parent=-PARENT))


def test_a_log_uniform_run_finds_what_is_tiny_beside_its_bounds():
    points = draws(LOG_UNIFORM)
    decades = np.floor(np.log10(abs(points[points != 0])))
    assert set(range(-7, 1)) <= set(decades) and abs(points).max() <= 10
    assert np.mean(points > 0) == pytest.approx(0.5, abs=0.02)


def test_a_run_from_the_population_keeps_within_its_spread():
    mean, std = np.float32([1, 2, 3, -1, -2, -3]), np.float32([0.1, 0.2, 0.3, 1, 2, 3])
    offsets = (draws(POPULATION, population=Summary(mean, std, None, np.int32(0))) - mean) / std
    assert stats.kstest(offsets.ravel(), "uniform", (-1, 2)).pvalue > 0.01


def test_a_run_nearby_moves_every_variable_by_steps_of_many_sizes():
    moves = abs(draws(NEARBY)[0] - PARENT)
    assert (moves > 0).all()
    assert np.quantile(moves.max(axis=1), 0.1) < 0.5 and np.quantile(moves.max(axis=1), 0.9) > 5


def test_a_run_that_changes_a_few_variables_leaves_the_others_exactly():
    is_changed = draws(FEW)[0] != PARENT
    assert is_changed.sum(axis=1).min() == 1 and is_changed.sum(axis=1).mean() < 2
    assert is_changed.mean(axis=0).min() > 0.2


def test_integers_move_by_one_or_are_exchanged():
    first, second = draws(FEW, MIXED, MIXED_PARENT)
    integers, parent = first[:, :4], MIXED_PARENT[:4]
    is_step = (abs(integers - parent) <= 1).all(axis=1)
    is_exchange = (np.sort(integers) == parent).all(axis=1) & (integers != parent).any(axis=1)
    assert (is_step | is_exchange).all() and 0.2 < is_exchange.mean() < 0.5
    assert set(first[:, 6]) == {0, 1, 2}
    np.testing.assert_array_equal(first[:, [0, 1, 2, 3, 6]], second[:, [0, 1, 2, 3, 6]])


@pytest.mark.parametrize(("lists_optima", "held"), [(False, [0, 1, 2, 3, 6]), (True, range(7))])
def test_a_uniform_run_draws_once_what_the_best_of_many_would_shun(lists_optima, held):
    first, second = draws(UNIFORM, MIXED, MIXED_PARENT, lists_optima=lists_optima)
    assert list(np.flatnonzero((first == second).all(axis=0))) == list(held)
    assert stats.chisquare(np.bincount(first[:, :4].ravel().astype(int))).pvalue > 0.01


choose = jax.jit(_proposals.choose)


def dealt(values, is_taken):
    """The places after a batch with these values. A point's first entry is its column's tenth."""
    plan = plan_of(BOX, width=64, stop=ce.Stop(max_iter=100))
    state = jax.jit(_beginning.init)(plan, np.int32(0))
    state = state._replace(places=state.places._replace(is_taken=np.array(is_taken)))
    points = np.zeros((6, 64), np.float32)
    points[0] = np.arange(64) / 10
    return jax.device_get(choose(plan, state, Batch(points), np.float32(values)[None])[0])


def test_each_free_place_starts_at_the_best_of_its_own_draws():
    values = np.random.default_rng(0).permutation(64)
    state = dealt(values, [False] * 4)
    np.testing.assert_array_equal(state.places.start.fun, values.reshape(16, 4).min(axis=0))
    assert_near(
        values[np.round(10 * state.places.start.x[:, 0]).astype(int)], state.places.start.fun, 0
    )
    assert (state.proposed, state.nit, state.record.fun) == (4, 1, 0)
    assert state.places.is_waiting.all()


def test_the_free_places_share_the_whole_batch_and_leave_the_others_alone():
    values = np.random.default_rng(1).permutation(64)
    state = dealt(values, [True, False, True, False])
    np.testing.assert_array_equal(state.places.start.fun[1::2], values.reshape(32, 2).min(axis=0))
    assert list(state.places.is_waiting) == [False, True, False, True] and state.proposed == 2


def test_a_draw_without_a_value_is_no_start():
    values = np.where(np.arange(64) < 60, np.nan, [5, 6, -np.inf, 8] * 16)
    start = dealt(values, [False] * 4).places.start
    assert list(start.violation) == [0, 0, np.inf, 0] and list(start.fun[[0, 1, 3]]) == [5, 6, 8]
