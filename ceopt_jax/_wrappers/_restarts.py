"""Runs one after another on each island, until the archive says that the answer is known.

A run explores a region and hands its best point to the local search. Where that fails or does not
exist, the run samples, and hands over again once it has narrowed.
"""

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base._trees import STATIC, select
from .._constraints._feasibility import Point, better, unevaluated
from .._kernels._cpu import stored
from .._kernels._loops import sometimes
from .._local._protocol import Hybrid, LocalResult, LocalSearch, LocalStart, summary_of
from .._methods import _categorical
from .._strategy import _sameness
from .._strategy._convergence import is_converged
from .._strategy._islands import Islands
from .._strategy._protocol import ROUND, Batch, Clock, Draw, Start, Summary, Values, Wrapper
from .._strategy._setting import Setting
from . import _archive, _augmented_lagrangian, _schedule, _stagnation
from ._archive import Archive, Ending
from ._exploration import Exploration
from ._schedule import Kind, Launch
from ._stagnation import Progress


class Params(NamedTuple):
    """`python -m bench.ablation` measures what each is worth."""

    schedule: _schedule.Params = _schedule.Params()
    assurance: float = 6.0  # expected finds, so a miss has a chance of 1 in 400
    patience: float = 30.0  # runs
    plateau_patience: float = 1000.0  # a plateau catches most runs, and hides a narrow basin
    evals_per_patience: float = 50.0  # of a budget that the user gives
    first_dear_population_run: int = 3  # in place of the schedule's, without exact derivatives
    explored: int = 32  # points, at the least
    shrinking: int = 6  # halvings of sigma between two local searches of a run
    hopeless: float = 100.0  # a run's gap to the best value, over its recent progress
    returned: float = 0.01  # of the tolerance of "the same place": sigma that ends a run there
    trust: int = 3  # failed local searches for each that converged, before all runs sample on
    refines: bool = True  # a best point that its run only stalled at gets a narrow run of its own
    passes_dips: bool = True  # a population goes on after the first new optimum that it finds
    wide_pause: int = 4  # rounds between the local searches of islands


def _is_late(clock: Clock) -> Array:
    return clock.is_late | (clock.progress > 0.9)


class Run(NamedTuple):
    """What an island knows of its current run, besides the state of that."""

    launch: Launch  # without its region, which the run holds while it explores
    progress: Progress
    tried_size: Array  # of sigma at the last local search, or at the beginning
    number: Array
    tries: Array  # local searches
    status: Array  # as the last review found it
    is_exploring: Array
    is_explored: Array
    is_over: Array
    has_returned: Array
    is_refining: Array
    wants_local: Array


class Island(NamedTuple):
    inner: Any
    run: Run


class RestartState(NamedTuple):
    islands: Island
    archive: Archive
    front: Point | None  # of several islands: the best point when they last conferred
    successes: Array  # of local searches
    failures: Array
    is_paused: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Restarts(Hybrid):
    inner: Wrapper
    patience: Array  # see `_archive.expected_finds`
    local: LocalSearch | None = field(default=None, metadata=STATIC)
    num_islands: int = field(default=1, metadata=STATIC)
    num_optima: int = field(default=0, metadata=STATIC)
    is_noisy: bool = field(default=False, metadata=STATIC)
    params: Params = field(default=Params(), metadata=STATIC)

    @property
    def num_samples(self) -> int:
        return self.inner.num_samples

    @property
    def islands(self) -> Islands:
        return Islands(self.num_islands)

    @property
    def has_reviews(self) -> bool:
        return True

    @property
    def conferring_period(self) -> int:
        """Several islands pause at fixed times, so that they need not ask each other."""
        rounds = 1 if self.local is None else self.params.wide_pause
        return ROUND * rounds if self.islands.are_several else 0

    def _fresh_run(self, setting: Setting, launch: Launch, number: Array, std: Array) -> Run:
        zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
        is_exploring = (launch.kind != Kind.POPULATION) & (not self.is_noisy)
        size, progress = _stagnation.size_of(setting, std), _stagnation.start(setting)
        launch = launch._replace(region=None)  # type: ignore[arg-type]
        return Run(launch, progress, size, number, zero, zero, is_exploring, no, no, no, no, no)

    def init(self, setting: Setting, start: Start, clock: Clock) -> RestartState:
        domain, stiffness = setting.domain, _augmented_lagrangian.PARAMS.first_stiffness

        def island(number: Array) -> Island:
            launch, own = _schedule.first(domain, start.mean, stiffness), start
            if self.islands.are_several:
                # With nothing found yet, there is nothing to perturb.
                params = self.params.schedule._replace(cycle=(0, 1, 0, 2))
                other = _schedule.following(params, domain, domain.first, number, clock, number)
                launch = select(number == 0, launch, other)
                own = select(
                    number == 0,
                    start,
                    start._replace(mean=other.region.middle(domain), std=other.std),
                )
            run = self._fresh_run(setting, launch, number, own.std)
            exploration = Exploration(launch.region, run.is_exploring)
            own = own._replace(stiffness=launch.stiffness, exploration=exploration)
            return Island(self.inner.init(setting, own, clock), run)

        blank = self.inner.summary(setting, island(jnp.zeros((), jnp.int32)).inner)
        zero = jnp.zeros((), jnp.int32)
        return RestartState(
            islands=self.islands.each(island, self.islands.numbers(setting)),
            archive=_archive.empty(domain, blank, self.num_optima),
            front=start.best if self.islands.are_several else None,
            successes=zero,
            failures=zero,
            is_paused=zero > 0,
        )

    def ask(self, setting: Setting, state: RestartState, draw: Draw) -> Batch:
        if not self.islands.are_several:
            return self.inner.ask(setting, state.islands.inner, draw)

        def ask(inner: Any, number: Array) -> Batch:
            return self.inner.ask(
                setting, inner, Draw.of(setting, draw.clock, self.num_samples, number)
            )

        return self.islands.each(ask, state.islands.inner, self.islands.numbers(setting))

    def tell(
        self, setting: Setting, state: RestartState, batch: Batch, values: Values, clock: Clock
    ) -> tuple[RestartState, Array]:
        inner, weights = self.islands.each(
            functools.partial(self.inner.tell, setting, clock=clock),
            state.islands.inner,
            batch,
            values,
        )
        return state._replace(islands=state.islands._replace(inner=inner)), weights

    def review(self, setting: Setting, state: RestartState, clock: Clock) -> RestartState:
        islands = self.islands.each(
            lambda own: self._review(setting, state, own, clock), state.islands
        )
        state, run = state._replace(islands=islands), islands.run
        if self.islands.are_several:
            if self.local is None:
                return self.resume(setting, state, None, clock)
            is_time = clock.nit % self.conferring_period == (1 + ROUND) % self.conferring_period
            return state._replace(is_paused=is_time | _is_late(clock))
        is_due = run.is_explored | run.is_over | run.wants_local
        if self.local is None:
            return sometimes(is_due, lambda own: self.resume(setting, own, None, clock), state)
        return state._replace(is_paused=is_due)

    def _review(
        self, setting: Setting, state: RestartState, island: Island, clock: Clock
    ) -> Island:
        """Decide whether the run is over, and whether it wants a local search."""
        domain, archive, run = setting.domain, state.archive, island.run
        inner = self.inner.review(setting, island.inner, clock)
        summary = self.inner.summary(setting, inner)
        patience = _stagnation.patience(setting, self.islands.are_several) * summary.trend.batches
        progress, pace = _stagnation.follow(setting, run.progress, summary, patience)
        status = _stagnation.status(setting, progress, summary, patience)
        # The user's own points all come first.
        is_ready = clock.nit >= -(-domain.num_given // (self.num_islands * self.num_samples))
        is_explored = run.is_exploring & (progress.age * self.num_samples >= self.params.explored)
        is_explored = (is_explored | (run.is_exploring & (run.number == 0))) & is_ready

        best, is_ahead = archive.best, _archive.is_ahead(archive, summary)
        gap = jnp.where(
            best.best.violation == 0, summary.trend.level - _sameness.feasible_value(best.best), 0
        )
        is_hopeless = gap > self.params.hopeless * pace + 2 * best.precision
        if archive.rows is not None:  # it may still earn a place among them
            is_hopeless &= summary.trend.level > archive.rows.fun.max()
        tolerance = _sameness.place_tolerance(domain, best.best.x)
        is_near = ~_sameness.differences(domain, summary.best.x, best.best.x)
        is_narrow = summary.sigma_point(domain) <= self.params.returned * tolerance
        has_returned = jnp.all(is_near & (is_narrow | (tolerance == 0))) & is_converged(best.status)
        has_returned &= abs(gap) <= 10 * summary.trend.band + 2 * best.precision
        has_returned &= domain.is_real.any()
        # A noisy run's values are no guide to whether it is behind.
        may_be_cut = ~is_ahead & ~run.is_exploring & (not self.is_noisy)
        is_over = ~run.is_exploring & (status != 0) | may_be_cut & (is_hopeless | has_returned)
        run = run._replace(
            progress=progress,
            status=jnp.where(run.is_over, run.status, status),
            is_explored=is_explored,
            is_over=run.is_over | is_over & is_ready,
            has_returned=jnp.where(run.is_over, run.has_returned, may_be_cut & has_returned),
        )
        if self.local is not None:
            run = run._replace(
                wants_local=self._wants_local(setting, state, run, summary, is_ahead, clock)
            )
        return Island(inner, run)

    def _is_trusted(self, state: RestartState) -> Array:
        return state.failures < self.params.trust * state.successes

    def _wants_local(
        self,
        setting: Setting,
        state: RestartState,
        run: Run,
        summary: Summary,
        is_ahead: Array,
        clock: Clock,
    ) -> Array:
        layout, doubling = setting.domain.layout, 1 << jnp.minimum(run.tries, 8)
        is_prompt = run.is_explored & run.launch.is_prompt
        halvings = (self.params.shrinking * doubling).astype(run.tried_size.dtype)
        has_shrunk = _stagnation.size_of(setting, summary.std) <= run.tried_size - halvings
        # Under constraints, a run can spend very long on its way to feasible ground.
        is_old = run.progress.age >= (30 + layout.size) * summary.trend.batches * doubling
        is_due = is_prompt | ~run.is_exploring & (
            has_shrunk | (is_old & (setting.num_constraints > 0))
        )
        is_worth = self._is_trusted(state) | (state.failures < 3) | is_ahead | (run.number % 8 == 0)
        is_worth |= self.num_optima > 0
        is_last = _is_late(clock) & is_ahead & (run.progress.idle < ROUND)
        is_wanted = (is_due & is_worth & ~run.is_over) | is_last
        return is_wanted & (summary.best.violation < jnp.inf)

    def is_paused(self, setting: Setting, state: RestartState, clock: Clock) -> Array:
        return state.is_paused

    def _std(self, setting: Setting, launch: Launch, at: Array) -> Array:
        return jnp.minimum(launch.std, launch.relative_std * _schedule.own_size(setting.domain, at))

    def local_start(self, setting: Setting, state: RestartState, clock: Clock) -> LocalStart:
        domain = setting.domain

        def of(island: Island, number: Array) -> LocalStart:
            run, summary = island.run, self.inner.summary(setting, island.inner)
            here = domain.coordinates(summary.best.x)
            size = jnp.where(
                run.launch.relative_std < jnp.inf, _schedule.own_size(domain, here), jnp.inf
            )
            lengths = jnp.minimum(_schedule.box_lengths(domain, here), 4 * size)
            reach = jnp.where(run.is_exploring, self._std(setting, run.launch, here), summary.std)
            is_wanted = run.wants_local & (number < self.num_islands)
            evals = jnp.where(is_wanted, clock.evals_left // self.num_islands, 0)
            return LocalStart(summary.best, summary.scales, summary.weights, lengths, reach, evals)

        return self.islands.each(of, state.islands, self.islands.numbers(setting))

    def _ending(
        self, setting: Setting, state: RestartState, island: Island, result: LocalResult | None
    ) -> tuple[Ending, Summary, Array]:
        """Also returns whether the run begins to sample afresh around its best point."""
        run, archive = island.run, state.archive
        summary = self.inner.summary(setting, island.inner)
        summary, is_over = (
            summary._replace(status=jnp.where(run.is_over, run.status, 0)),
            run.is_over,
        )
        if result is not None:
            summary = summary_of(setting, summary, result)
        is_ahead, is_level = (
            _archive.is_ahead(archive, summary),
            _archive.is_level(archive, summary),
        )
        is_proven = is_converged(archive.best.status)
        if result is not None:
            is_population = (run.launch.kind == Kind.POPULATION) & (run.launch.batches > 1)
            may_be_dip = is_population & is_ahead & (run.tries == 0) & self.params.passes_dips
            # Where local searches work, a fresh run is cheaper than mending one that failed.
            is_spent = run.is_exploring & self._is_trusted(state) & ~is_ahead & ~is_level
            # At a kink, derivatives prove nothing. Coming down to a known optimum does.
            has_failed = ~result.is_converged & (is_spent | (is_level & is_proven))
            is_over |= (result.is_converged & ~may_be_dip) | (result.has_run & has_failed)
        is_rough = (
            is_over & is_ahead & ~is_converged(summary.status) & (summary.best.violation == 0)
        )
        is_rough &= ~run.is_refining & self.params.refines & (not self.is_noisy)
        is_independent = run.launch.kind <= Kind.LOG_UNIFORM
        is_over = (is_over & ~is_rough) | (run.is_explored & (summary.best.violation == jnp.inf))
        is_over, is_rough = stored(is_over, is_rough)
        ending = Ending(_archive.essentials(summary), is_over, is_independent, run.has_returned)
        return ending, summary, is_rough

    def resume(
        self, setting: Setting, state: RestartState, result: LocalResult | None, clock: Clock
    ) -> RestartState:
        islands = self.islands
        endings, summaries, is_rough = islands.each(
            lambda *own: self._ending(setting, state, *own), state.islands, result
        )
        outcome = (
            None if result is None else (result.is_converged, result.has_run & ~result.is_converged)
        )
        everyone, outcome = islands.gather(setting, (endings, outcome))
        archive = _archive.enter(setting.domain, state.archive, everyone, islands, self.is_noisy)
        new = state._replace(archive=archive, is_paused=jnp.zeros((), bool))
        if outcome is not None:
            successes, failures = (own.sum(dtype=jnp.int32) for own in outcome)
            new = new._replace(
                successes=new.successes + successes, failures=new.failures + failures
            )
        best = archive.best.best
        if state.front is not None:
            best = better(islands.best(everyone.summary.best, everyone.summary.best), best)
            new = new._replace(front=best)

        def go_on(*own: Any) -> Island:
            return self._go_on(setting, best, clock, *own)

        parts = state.islands, summaries, endings.is_over, is_rough, islands.numbers(setting)
        return new._replace(islands=islands.each(go_on, *parts))

    def _go_on(
        self,
        setting: Setting,
        best: Point,
        clock: Clock,
        island: Island,
        summary: Summary,
        is_over: Array,
        is_rough: Array,
        index: Array,
    ) -> Island:
        """Begin the next run, begin to sample around this one's best point, or sample on."""
        domain, layout, old = setting.domain, setting.domain.layout, island.run
        number = old.number + (self.num_islands | 1)  # odd, so that an island's kind varies
        params = self.params.schedule
        following = _schedule.following(params, domain, best.x, number, clock, index)
        launch = select(is_over, following._replace(region=None), old.launch)  # type: ignore[arg-type]
        here = domain.coordinates(summary.best.x)
        narrow = 1e-3 * jnp.minimum(domain.scale, 4 * _schedule.own_size(domain, here))
        std = jnp.where(is_rough, narrow, self._std(setting, launch, here))
        std = jnp.where(is_over, launch.std, std)
        run = self._fresh_run(setting, launch, jnp.where(is_over, number, old.number), std)
        run = run._replace(is_exploring=run.is_exploring & is_over, is_refining=is_rough)
        probs = None
        if layout.option_counts:
            picks = summary.best.x[layout.size :]
            probs = _categorical.leaning(
                layout, picks, jnp.where(is_over, jnp.zeros_like(picks), 0.7)
            )
        start = Start(
            mean=jnp.where(is_over, following.region.middle(domain), here),
            std=std,
            probs=probs,
            best=select(is_over, unevaluated(domain.first, setting.num_constraints), summary.best),
            scales=summary.scales,
            batches=jnp.where(is_over & (self.num_islands == 1), launch.batches, 1),
            stiffness=launch.stiffness,
            exploration=Exploration(following.region, run.is_exploring),
        )
        begun = Island(self.inner.init(setting, start, clock), run)
        going = island
        if self.local is not None:
            tried = old._replace(
                tries=old.tries + 1, tried_size=_stagnation.size_of(setting, summary.std)
            )
            run = select(old.wants_local, tried, old)._replace(wants_local=run.wants_local)
            going = Island(self.inner.adopt(island.inner, summary.best, summary.scales), run)
        return select(is_over | is_rough | old.is_explored, begun, going)

    def has_ended(self, setting: Setting, state: RestartState) -> Array:
        archive, best = state.archive, state.archive.best
        least = jnp.where(_archive.is_plateau(archive), self.params.plateau_patience, 0)
        patience = jnp.maximum(self.patience, least.astype(self.patience.dtype))
        finds = _archive.expected_finds(archive, patience, self.num_optima > 0)
        is_beaten = _sameness.leads(self.best(setting, state), best.best, 2 * best.precision)
        is_known = (finds >= self.params.assurance) & is_converged(best.status) & ~is_beaten
        return is_known & (not self.is_noisy)

    def best(self, setting: Setting, state: RestartState) -> Point:
        if state.front is not None:
            return state.front
        return better(self.inner.best(setting, state.islands.inner), state.archive.best.best)

    def current(self, setting: Setting, state: RestartState) -> Summary:
        return self.islands.each(lambda own: self.inner.summary(setting, own), state.islands.inner)

    def summary(self, setting: Setting, state: RestartState) -> Summary:
        runs, archive = self.islands.gather(setting, self.current(setting, state)), state.archive
        run = self.islands.best(runs, runs.best)
        if self.is_noisy:
            assert archive.rows is not None
            return run._replace(candidates=(archive.rows.x, archive.rows.status))
        is_ahead = _archive.is_ahead(archive, run) | (archive.best.best.violation == jnp.inf)
        chosen = select(is_ahead, _archive.essentials(run), archive.best)
        none = jnp.zeros_like(archive.hits)
        beaten = archive._replace(hits=none, elsewhere=none, last_seen=archive.runs)
        return chosen._replace(
            best=better(run.best, archive.best.best),
            scales=run.scales,
            archive=select(is_ahead, beaten, archive),
        )
