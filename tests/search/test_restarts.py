"""When a population is spent and where the next begins, on made-up states."""

import jax
import numpy as np
import pytest
from part_support import plan_of, point
from support import assert_near

import ceopt_jax as ce
from ceopt_jax._search import _beginning, _restarts
from ceopt_jax._search._restarts import NARROW, SMALL, WHOLE

CONVERGED, STALLED = int(ce.Status.FUN_CONVERGED), int(ce.Status.STALLED)
BOX, A, B = ce.Box(-5, 5, shape=2), (3, -2), (-1, 4)
PATIENCE = 35  # for two variables
init, judged, following = map(jax.jit, (_beginning.init, _restarts.judged, _restarts.following))


@pytest.fixture(scope="module")
def plan():
    """Without a local solver, so that all kinds of population have their turn."""
    return plan_of(BOX, polish=False, width=16, stop=ce.Stop(max_iter=10_000))


def changed(tree, **changes):
    """A copy with new leaves, whose paths have double underscores for dots."""
    for path, value in changes.items():
        name, _, rest = path.partition("__")
        old = getattr(tree, name)
        if rest:
            value = changed(old, **{rest: value})
        elif not isinstance(old, tuple):
            value = np.full(old.shape, value, old.dtype)
        tree = tree._replace(**{name: value})
    return tree


def searching(plan, x=A, fun=1.0, std=1.0, band=0.1, age=0):
    """A state whose population is around `x`, where its best value is `fun`."""
    return changed(
        init(plan, np.int32(0)),
        scales__highest=10,
        population__age=age,
        population__best=point(np.float32, x, fun, 0 if np.isfinite(fun) else np.inf),
        population__sampler__distribution__mean=x,
        population__sampler__distribution__std=std,
        population__sampler__convergence__level=fun,
        population__sampler__convergence__band=band,
        population__sampler__convergence__infeasible_for=0,
    )


def with_optimum(state, x, fun, status=CONVERGED):
    best = state.archive.entries.point
    rows = jax.tree.map(lambda rows, row: rows.at[0].set(row), best, point(np.float32, x, fun))
    status = state.archive.entries.status.at[0].set(status)
    return changed(state, archive__entries__point=rows, archive__entries__status=status)


def status_after(plan, first, later):
    """The verdict on the population `later`, whose progress was last judged as `first`."""
    later = changed(later, population__restart=judged(plan, first)[0])
    return judged(plan, later)[1].status


@pytest.mark.parametrize(
    ("now", "status"),
    [
        ({"age": PATIENCE - 1}, 0),
        ({"age": PATIENCE}, STALLED),
        ({"age": PATIENCE, "fun": 0.99}, 0),
        ({"age": PATIENCE, "fun": 1 - 1e-7}, STALLED),
        ({"age": PATIENCE, "std": 0.4}, 0),
        ({"age": PATIENCE, "std": 0.6}, STALLED),
    ],
    ids=["not yet", "stuck", "lower", "lower by rounding", "narrower", "barely narrower"],
)
def test_a_population_is_stuck_once_neither_its_value_nor_its_spread_falls(plan, now, status):
    assert status_after(plan, searching(plan), searching(plan, **now)) == status


@pytest.mark.parametrize(
    ("close", "status"),
    [({"band": 1e-5}, CONVERGED), ({"std": 1e-4}, ce.Status.SIGMA_CONVERGED)],
    ids=["in value", "in place"],
)
def test_one_that_is_stuck_within_rounding_has_converged(plan, close, status):
    first, later = (searching(plan, age=age, **close) for age in (0, PATIENCE))
    assert status_after(plan, first, later) == status


def test_one_that_finds_no_value_is_given_up_sooner(plan):
    statuses = [judged(plan, searching(plan, fun=np.inf, age=age))[1].status for age in (7, 8)]
    assert statuses == [0, STALLED]


@pytest.mark.parametrize(
    ("now", "status"),
    [({}, CONVERGED), ({"x": B}, 0), ({"std": 0.1}, 0), ({"fun": 0.99}, 0), ({"fun": 1.1}, 0)],
    ids=["returning", "elsewhere", "still wide", "better", "far above it"],
)
def test_one_that_closes_in_on_a_known_optimum_is_spared_its_last_digits(plan, now, status):
    state = searching(plan, **{"fun": 1.001, "std": 1e-3, "band": 1e-3} | now)
    entry = judged(plan, with_optimum(state, A, 1))[1]
    assert entry.status == status
    assert entry.point.fun == (1 if status else state.population.best.fun)


def test_populations_over_the_whole_box_double_and_begin_anywhere(plan):
    state, batches, means = with_optimum(searching(plan), A, 1), [], []
    for nit in range(12):
        population = following(plan, changed(state, nit=nit))
        assert population.restart.kind == WHOLE and population.restart.is_independent
        assert population.best.violation == np.inf and population.age == 0
        batches.append(int(population.sampler.batches))
        means.append(population.sampler.distribution.mean)
        state = state._replace(population=population)
    assert batches == [2**doublings for doublings in range(1, 11)] + [1024] * 2
    assert (np.ptp(means, axis=0) > 5).all()


def test_a_best_point_that_no_run_has_converged_to_gets_one_narrow_population(plan):
    state = with_optimum(searching(plan), B, 1, STALLED)
    narrow = following(plan, state)
    assert narrow.restart.kind == NARROW and not narrow.restart.is_independent
    assert_near(narrow.sampler.distribution.mean, B, 1e-5)
    assert (narrow.sampler.distribution.std <= 0.011).all()
    assert following(plan, state._replace(population=narrow)).restart.kind == WHOLE


def test_small_populations_get_as_many_iterations_as_the_last_whole_one_took(plan):
    state = with_optimum(searching(plan, age=50), A, 1)
    start = jax.tree.map(lambda leaf: leaf[None], point(np.float32, B, 2))
    state = changed(state, nit=50, places__start=start)
    small = following(plan, state)
    assert small.restart.kind == SMALL and small.sampler.batches == 1
    assert_near(small.sampler.distribution.mean, B, 1e-5)
    kinds = [
        following(plan, changed(state, nit=nit, population=small)).restart.kind for nit in (99, 100)
    ]
    assert kinds == [SMALL, WHOLE]
