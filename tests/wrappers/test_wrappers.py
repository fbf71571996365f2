"""Each wrapper around a trivial strategy."""

import functools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from part_support import point, setting_of
from support import assert_near

import ceopt_jax as ce
from ceopt_jax._constraints import _projection
from ceopt_jax._constraints._lagrangian import Lagrangian
from ceopt_jax._local._newton import Newton
from ceopt_jax._local._protocol import LocalResult
from ceopt_jax._local._sqp import Sqp
from ceopt_jax._strategy import _protocol
from ceopt_jax._strategy._protocol import Batch, Clock, Draw, Scales, Start, Summary, Trend, Values
from ceopt_jax._wrappers._augmented_lagrangian import AugmentedLagrangian
from ceopt_jax._wrappers._averaging import Averaged
from ceopt_jax._wrappers._best_so_far import BestSoFar
from ceopt_jax._wrappers._calibration import Calibrated
from ceopt_jax._wrappers._exploration import Exploration, Exploring, Region
from ceopt_jax._wrappers._given_first import GivenFirst
from ceopt_jax._wrappers._polishing import Polishing
from ceopt_jax._wrappers._repair import Projected
from ceopt_jax._wrappers._restarts import Restarts

BOX, CONVERGED = ce.Box(-5, 5, shape=2), int(ce.Status.SIGMA_CONVERGED)
COMPASS = np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]], np.int8)


class Position(NamedTuple):
    mean: jax.Array
    std: jax.Array
    level: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Compass(_protocol.Strategy):
    """Moves to the best of four neighbours, or else halves its step."""

    finest: float = field(default=1e-4, metadata={"static": True})
    num_samples = 5

    def init(self, setting, start, clock):
        return Position(start.mean, start.std, jnp.full_like(start.std[0], jnp.inf))

    def ask(self, setting, state, draw):
        points = state.mean[:, None] + state.std[:, None] * COMPASS.astype(state.std.dtype)
        return Batch(jnp.clip(points, setting.domain.low[:, None], setting.domain.high[:, None]))

    def tell(self, setting, state, batch, values, clock):
        best = values.merit.argmin()
        std = jnp.where(best == 0, state.std / 2, state.std)
        new = Position(batch.points[:, best], std, values.merit[best])
        kept = jax.tree.map(lambda a, b: jnp.where(batch.is_foreign, a, b), state, new)
        return kept, jax.nn.one_hot(best, 5, dtype=std.dtype)

    def summary(self, setting, state):
        status = jnp.where(state.std.max() < self.finest, CONVERGED, 0).astype(jnp.int32)
        band = jnp.sum(state.std**2)
        return Summary(*state[:2], None, status, Trend(state.level, band, band, 0, 1))


@jax.jit
def _ask(strategy, setting, state, clock, island):
    return strategy.ask(setting, state, Draw.of(setting, clock, strategy.num_samples, island))


@functools.partial(jax.jit, static_argnums=0)
def _call(name, strategy, *arguments):
    return getattr(strategy, name)(*arguments)


class Driver:
    """Its functions take points as columns, and give the objective and constraints as rows."""

    def __init__(self, strategy, setting, number=0, **start):
        domain, count = setting.domain, setting.num_constraints
        self.strategy, self.setting, self.dtype = strategy, setting, domain.dtype.type
        key, (number, nit, left) = np.zeros(2, np.uint32), np.array([number, 0, 1000], np.int32)
        self.clock = Clock(key, number, nit, self.dtype(0), left, np.False_, np.False_)
        nothing = point(self.dtype, domain.first, np.inf, np.inf, [np.inf] * count)
        scales = Scales(self.dtype(-np.inf), np.zeros(count, self.dtype))
        start = Start(domain.centre, np.ones(2, self.dtype), None, nothing, scales, **start)
        self.state = _call("init", strategy, setting, start, self.clock)

    def call(self, name, *arguments):
        return jax.device_get(_call(name, self.strategy, self.setting, self.state, *arguments))

    def ask(self, island=0):
        parts = self.strategy, self.setting, self.state, self.clock, np.int32(island)
        return jax.device_get(_ask(*parts))

    def step(self, fun, count=1):
        for _ in range(count):
            batch = self.ask()
            table = np.atleast_2d(np.asarray(fun(batch.points), self.dtype))
            parts = self.state, batch, Values(table[0], table[1:]), self.clock
            self.state, _ = _call("tell", self.strategy, self.setting, *parts)
            self.clock = self.clock._replace(nit=self.clock.nit + 1)
            if self.strategy.has_reviews and self.clock.nit % _protocol.ROUND == 1:
                self.state = self.call("review", self.clock)
        return batch

    @property
    def summary(self):
        return self.call("summary")


def bowl(x):
    return (x[0] - 2) ** 2 + (x[1] + 1) ** 2


def test_best_so_far_keeps_the_best_finite_value(dtype):
    driver = Driver(BestSoFar(Compass()), setting_of(BOX))
    driver.step(lambda _: [3, np.nan, 2, -np.inf, np.inf])
    assert driver.summary.mean.tolist() == [-1, 0]
    driver.step(lambda _: [np.nan] * 5)
    driver.step(lambda _: [7, 6, 5, 8, 9])
    summary = driver.summary
    assert (summary.best.x.tolist(), summary.best.fun, summary.scales.highest) == ([-1, 0], 2, 5)


def test_best_so_far_puts_feasibility_before_value(dtype):
    driver = Driver(BestSoFar(Compass()), setting_of(BOX, 1, 1, ctol=0.1))
    driver.step(lambda _: [[1, 2, 3, 4, 5], [3, 1, np.nan, -9, 2], [0, 0, 0, -2, 0]])
    assert (driver.summary.best.fun, driver.summary.best.violation) == (2, 1)
    driver.step(lambda _: [[0, 9, 8, 1, 1], [0.2, -1, 0.05, 0, 0], [0, 0, -0.05, 0.2, -0.2]])
    best = driver.summary.best
    assert (best.fun, best.violation, best.maxcv) == (8, 0, dtype(0.05))


@pytest.mark.parametrize(("lucky", "status"), [(1, CONVERGED), (-1, ce.Status.STALLED)])
def test_a_run_that_settles_above_its_best_point_has_not_converged(dtype, lucky, status):
    driver = Driver(BestSoFar(Compass()), setting_of(BOX))
    driver.step(lambda _: [9, 9, lucky, 9, 9])
    driver.step(bowl, 30)
    assert (driver.summary.status, driver.summary.best.fun) == (status, min(lucky, 0))


GIVEN = [np.array([i / 4, -i / 4]) for i in range(1, 8)]


def test_given_points_follow_the_first_and_are_not_refitted_to():
    setting = setting_of(BOX, x0=np.zeros(2), initial_points=GIVEN)
    driver = Driver(GivenFirst(BestSoFar(Compass())), setting)
    first, second = driver.step(bowl), driver.step(bowl)
    points = np.hstack([first.points, second.points])
    np.testing.assert_array_equal(points.T, [(0, 0), *GIVEN, (0, 1), (0, -1)])
    assert [*first.is_given, *second.is_given] == [False, *[True] * 7, False, False]
    assert driver.summary.mean.tolist() == [0, 0] and driver.summary.best.x.tolist() == [1.5, -1.5]
    assert not driver.ask().is_foreign
    assert not Driver(driver.strategy, setting, number=1).ask().is_given.any()


def test_islands_share_the_given_points():
    setting = setting_of(BOX, x0=np.zeros(2), initial_points=GIVEN)
    driver = Driver(GivenFirst(BestSoFar(Compass()), num_islands=2), setting)
    points = np.hstack([driver.ask(island).points for island in range(2)])
    np.testing.assert_array_equal(points.T[1:8], GIVEN)
    driver.clock = driver.clock._replace(nit=np.int32(1))
    assert not driver.ask().is_given.any()


def test_projected_points_are_the_nearest_on_the_line_and_given_ones_stay(dtype):
    setting = setting_of(BOX, 0, 1, x0=np.zeros(2), initial_points=GIVEN[:1])
    line = np.array([[-9.5, 1, 1]], dtype)  # x + y = 9.5, which the bounds cut short
    projection = jax.jit(_projection.build, static_argnums=0)((0,), setting.domain, line)
    strategy = Projected(GivenFirst(BestSoFar(Compass())))
    batch = Driver(strategy, replace(setting, projection=projection)).ask()
    expected = [(4.75, 4.75), GIVEN[0], (4.5, 5), (4.5, 5), (5, 4.5)]
    assert_near(batch.points.T, expected, 1e-4)
    assert_near((batch.points - batch.shift).T, [(0, 0), GIVEN[0], *COMPASS.T[2:]], 1e-5)


def exploring(lower, upper, by_magnitude=False, is_drawn=(True, True), is_on=True):
    lower, upper, origin = np.array([[lower] * 2, [upper] * 2, [3, 3]], np.float32)
    region = Region(lower, upper, np.full(2, by_magnitude), origin, np.array(is_drawn))
    exploration = Exploration(region, np.bool_(is_on))
    return Driver(Exploring(BestSoFar(Compass())), setting_of(BOX), exploration=exploration)


def test_exploring_fills_its_region_and_leaves_the_strategy_where_it_was():
    driver = exploring(1, 2, is_drawn=(True, False))
    first, *points = np.hstack([driver.step(bowl).points for _ in range(40)]).T
    drawn, kept = np.transpose(points)
    assert first.tolist() == [0, 0] and (kept == 3).all()
    assert_near(np.quantile(drawn, [0, 0.5, 1]), [1, 1.5, 2], 0.1)
    assert driver.summary.mean.tolist() == [0, 0]
    batch = exploring(1, 2, is_on=False).ask()
    assert (batch.points == COMPASS).all() and not batch.is_foreign


def test_exploring_by_magnitude_covers_every_decade_with_both_signs():
    driver = exploring(np.log(1e-6), 0, by_magnitude=True)
    points = np.hstack([driver.step(bowl).points for _ in range(40)])[:, 1:]
    assert_near(np.quantile(np.log10(abs(points)), [0, 0.5, 1]), [-6, -3, 0], 0.5)
    assert_near(np.mean(points < 0), 0.5, 0.1)


SMALL_GUESS = {"space": ce.Box(-np.inf, np.inf, shape=2), "x0": np.array([2e-8, 3e-8])}


def test_calibration_narrows_only_a_variable_that_responds_at_its_own_size(dtype):
    setting = setting_of(**SMALL_GUESS)
    driver = Driver(Calibrated(BestSoFar(Compass())), setting)
    probes = driver.step(lambda x: (1e8 * x[0] - 5) ** 2 + (x[1] - 1) ** 2)
    assert probes.is_foreign and probes.points[:, 0].tolist() == setting.domain.first.tolist()
    narrowed, wide = driver.summary.std
    assert 1e-9 < narrowed < 1e-6 and wide == 1
    assert driver.summary.best.fun < 10.01 and not driver.ask().is_foreign


def test_averaging_forgets_a_lucky_value(dtype):
    driver = Driver(Averaged(BestSoFar(Compass(finest=0))), setting_of(BOX))
    noise = iter(np.random.default_rng(0).normal(0, 0.5, 200))
    driver.step(lambda _: [0, 0, -100, 0, 0])
    driver.step(lambda x: bowl(x) + 3 + next(noise), 200)
    before = driver.summary.best
    assert_near([*before.x, before.fun], [2, -1, 3], 0.2)
    driver.step(lambda _: [np.nan] * 5)
    assert driver.summary.best.fun == before.fun


def polished(fun, is_converged):
    """A search that has made a few steps, and then had a local search that came to `fun`."""
    driver = Driver(Polishing(BestSoFar(Compass()), Newton(Sqp())), setting_of(BOX))
    driver.step(bowl, 2)
    assert not driver.call("is_paused", driver.clock)
    driver.clock = driver.clock._replace(is_late=np.True_)
    assert driver.call("is_paused", driver.clock)
    start = driver.call("local_start", driver.clock)
    assert (start.best.fun, start.max_evals) == (1, driver.clock.evals_left)
    best, flags = point(np.float32, (2, -0.5), fun), np.array([True, is_converged])
    result = LocalResult(best, start.scales, *flags, np.float32(1e-6), best.constraints)
    driver.state = driver.call("resume", result, driver.clock)
    assert not driver.call("is_paused", driver.clock)
    return driver


@pytest.mark.parametrize("is_converged", [False, True])
def test_polishing_reports_the_point_and_the_verdict_of_its_local_search(is_converged):
    summary = polished(0.25, is_converged).summary
    assert (summary.best.x.tolist(), summary.status != 0) == ([2, -0.5], is_converged)


def test_a_search_that_overtakes_its_polished_point_loses_the_verdict_and_polishes_again():
    driver = polished(0.25, True)
    driver.step(bowl)
    assert (driver.summary.best.fun, driver.summary.status) == (0, 0)
    assert driver.call("is_paused", driver.clock)


@functools.partial(jax.jit, static_argnums=0)
def _to_the_end(fun, strategy, setting, state, clock, numbers):
    def iterate(_, carry):
        state, clock = carry
        batch = _ask(strategy, setting, state, clock, np.int32(0))
        table = fun(batch.points, numbers)
        state, _ = strategy.tell(setting, state, batch, Values(table[0], table[1:]), clock)
        return state, clock._replace(nit=clock.nit + 1)

    def one_round(carry):
        state, clock = jax.lax.fori_loop(0, _protocol.ROUND, iterate, carry)
        return strategy.review(setting, state, clock), clock

    def is_going(carry):
        return ~strategy.has_ended(setting, carry[0]) & (carry[1].nit < 100_000)

    state, _ = jax.lax.while_loop(is_going, one_round, (state, clock))
    return strategy.has_ended(setting, state), strategy.summary(setting, state)


def ended(strategy, setting, fun, numbers):
    """The summary of a search that ended by itself."""
    driver = Driver(strategy, setting)
    parts = strategy, setting, driver.state, driver.clock, np.array(numbers, driver.dtype)
    has_ended, summary = jax.device_get(_to_the_end(fun, *parts))
    assert has_ended
    return summary


def wells(x, floors):
    """The first run begins in the first."""
    near, far = (x[0] + 0.5) ** 2 + x[1] ** 2, jnp.sum((x - 3.5) ** 2, axis=0)
    return jnp.minimum(floors[0] + near, floors[1] + far)[None]


def restarted(floors, patience=30):
    strategy = Restarts(Exploring(BestSoFar(Compass())), np.float32(patience), num_optima=2)
    return ended(strategy, setting_of(BOX), wells, floors)


def test_restarts_leave_a_local_optimum_and_end_when_runs_agree():
    summary = restarted((1, 0))
    assert summary.status == CONVERGED and 1 < summary.archive.hits < summary.archive.independent
    assert_near(summary.best.x, (3.5, 3.5), 1e-3)


def test_more_patience_buys_more_runs():
    hasty, patient = (restarted((0, np.inf), patience).archive.runs for patience in (1, 100))
    assert 1 < hasty < patient


def test_restarts_find_the_runner_up():
    assert_near(np.sort(restarted((0, 1)).archive.rows.fun), [0, 1], 1e-3)


def penalised(setting):
    sampler = ce.Adaptive()._strategy(setting.domain, 16)
    lagrangian = Lagrangian.of(ce.Penalty(), 4, setting.domain.dtype)
    return BestSoFar(AugmentedLagrangian(sampler, lagrangian))


def on_a_circle(x, units):
    """The optimum is at (-0.25, -3), where the first inequality binds."""
    rows = [x[0] + 6 * x[1], -0.25 - x[0], x[1] - 4, x[0] ** 2 + x[1] ** 2 - 9.0625]
    return units[:, None] * jnp.stack(rows)


@pytest.mark.parametrize("units", [(1, 1, 1, 1), (1e-6, 1e4, 1, 1e-5)])
def test_the_augmented_lagrangian_finds_the_optimum_and_its_multipliers(dtype, units):
    setting, units = setting_of(BOX, 2, 1), np.array(units)
    summary = ended(penalised(setting), setting, on_a_circle, units)
    assert summary.best.violation == 0
    assert_near(summary.best.x, (-0.25, -3), 1e-2)
    assert_near(summary.weights.multipliers * units[1:] / units[0], (0.5, 0, 1), 0.05)


def test_the_first_penalties_follow_the_unit_of_the_objective_after_calibration():
    def penalties(unit):
        setting = setting_of(num_ineq=1, **SMALL_GUESS)
        driver = Driver(Calibrated(penalised(setting)), setting)
        driver.step(lambda x: [unit * bowl(1e8 * x), 1e8 * x[0] - 1], 1 + _protocol.ROUND)
        return driver.summary.weights.penalties

    np.testing.assert_allclose(penalties(1e-9) / 1e-9, penalties(1), rtol=0.1)
