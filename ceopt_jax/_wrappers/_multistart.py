"""The restarts of a fit with exact derivatives: every run is one draw and one local search.

The regions, the archive and the stopping rule are those of `_restarts`. Levenberg-Marquardt needs
no sampler to narrow a run first, which leaves far less to compile and to carry through a batch.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base._trees import STATIC, select
from .._constraints import _feasibility
from .._constraints._feasibility import Point, better, unevaluated
from .._local._protocol import Hybrid, LocalResult, LocalSearch, LocalStart, summary_of
from .._strategy import _sameness
from .._strategy._convergence import is_converged
from .._strategy._islands import Islands
from .._strategy._protocol import Batch, Clock, Draw, Scales, Start, Summary, Values
from .._strategy._setting import Setting
from . import _archive, _schedule
from ._archive import Archive, Ending
from ._best_so_far import Record
from ._schedule import Kind


class Params(NamedTuple):
    """Measured by `python -m bench.least_squares`, on all of its parts."""

    islands: int = 4
    samples: int = 64  # of a run, which together cost about two steps of its local search
    schedule: _schedule.Params = _schedule.Params(
        cycle=(1, 2, 1, 4, 1, 3, 2, 5), first_population_run=2**30
    )
    first_steps: int = 16  # of a local search, so that a hopeless one does not hold up a batch
    runs_per_doubling: int = 8  # of those steps, so that a slow one gets its chance
    close: float = 0.01  # of the best value: a run that is within it goes on after those steps
    hits_with_noise: int = 2  # that end the search once only noise is left in the residuals
    patience_with_noise: float = 1 / 16  # the share of the patience that is still run then
    barren: float = 4.0  # times the patience: runs without a finite value that end the search


class Run(NamedTuple):
    record: Record
    is_independent: Array
    is_relative: Array  # its steps go by each variable's own size
    goes_on: Array  # from where its last local search was cut short


class MultistartState(NamedTuple):
    runs: Run
    archive: Archive
    front: Point  # the best point of all
    origin: Array  # the mean that the start was given
    explained: Array  # the lowest optimum whose residuals are noise
    is_paused: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Multistart(Hybrid):
    patience: Array  # see `_archive.expected_finds`
    assurance: float = field(metadata=STATIC)
    local: LocalSearch = field(metadata=STATIC)
    params: Params = field(metadata=STATIC)

    always_pauses = True

    @property
    def num_samples(self) -> int:
        return self.params.samples

    @property
    def islands(self) -> Islands:
        return Islands(self.params.islands)

    def _summary(self, setting: Setting, record: Record) -> Summary:
        domain, (best, scales) = setting.domain, record
        precision = _sameness.precision(setting, _sameness.feasible_value(best), scales.highest)
        mean, status = domain.coordinates(best.x), jnp.zeros((), jnp.int32)
        return Summary(mean, domain.spread, None, status, None, best, precision, scales)

    def init(self, setting: Setting, start: Start, clock: Clock) -> MultistartState:
        no, record = jnp.zeros((), bool), Record(start.best, start.scales)
        runs = self.islands.each(lambda _: Run(record, no, no, no), self.islands.numbers(setting))
        archive = _archive.empty(setting.domain, self._summary(setting, record), 0)
        return MultistartState(runs, archive, start.best, start.mean, start.best.fun, no)

    def ask(self, setting: Setting, state: MultistartState, draw: Draw) -> Batch:
        domain, clock = setting.domain, draw.clock
        first = _schedule.first(domain, state.origin, 1.0)

        def ask(island: Array) -> Batch:
            own = Draw.of(setting, clock, self.num_samples, island)
            number = clock.nit * self.islands.count + island + 1
            launch = _schedule.following(
                self.params.schedule, domain, state.front.x, number, clock, island
            )
            launch = select(clock.nit == 0, first, launch)
            is_guess = own.is_first[None] & (domain.placed | (clock.start == 0))[:, None]
            points = launch.region.points(domain, own.bits)
            kind = launch.kind <= Kind.LOG_UNIFORM, (launch.relative_std < jnp.inf).any()
            return Batch(jnp.where(is_guess, domain.first[:, None], points), kind)

        return self.islands.each(ask, self.islands.numbers(setting))

    def tell(
        self, setting: Setting, state: MultistartState, batch: Batch, values: Values, clock: Clock
    ) -> tuple[MultistartState, Array]:
        def tell(old: Run, points: Array, kind: Any, values: Values) -> tuple[Run, Array]:
            highest, none = old.record.scales
            leader = _feasibility.best_of(_feasibility.judge(points, *values[:2], 0, none))
            highest = jnp.fmax(highest, jnp.where(leader.violation == 0, leader.fun, -jnp.inf))
            record = Record(better(leader, old.record.best), Scales(highest, none))
            run = select(old.goes_on, old, Run(record, kind[0], kind[1], old.goes_on))
            return run._replace(record=record), (values.fun == leader.fun).astype(highest.dtype)

        runs, weights = self.islands.each(tell, state.runs, batch.points, batch.latents, values)
        front = better(self.islands.best(runs.record.best, runs.record.best), state.front)
        return state._replace(runs=runs, front=front, is_paused=jnp.ones((), bool)), weights

    def is_paused(self, setting: Setting, state: MultistartState, clock: Clock) -> Array:
        return state.is_paused

    def local_start(self, setting: Setting, state: MultistartState, clock: Clock) -> LocalStart:
        domain, params = setting.domain, self.params
        doublings = state.archive.runs // params.runs_per_doubling

        def of(run: Run) -> LocalStart:
            (best, scales), here = run.record, domain.coordinates(run.record.best.x)
            size = jnp.where(run.is_relative, _schedule.own_size(domain, here), jnp.inf)
            lengths = jnp.minimum(_schedule.box_lengths(domain, here), 4 * size)
            steps = params.first_steps << jnp.minimum(doublings + run.goes_on.astype(jnp.int32), 16)
            steps = jnp.minimum(steps, clock.evals_left // params.islands)
            steps = jnp.where(best.violation == 0, steps, 0)
            return LocalStart(best, scales, None, lengths, lengths, steps)

        return self.islands.each(of, state.runs)

    def resume(
        self, setting: Setting, state: MultistartState, result: LocalResult, clock: Clock
    ) -> MultistartState:
        islands, runs = self.islands, state.runs
        front = better(islands.best(result.best, result.best), state.front)

        def end(run: Run, result: LocalResult) -> tuple[Ending, Run]:
            before = self._summary(setting, run.record)
            after = summary_of(setting, before, result)
            is_close = after.best.fun <= (1 + self.params.close) * front.fun
            has_gained = _sameness.leads(after.best, before.best, before.precision)
            goes_on = ~result.is_converged & is_close & has_gained
            best = select(goes_on, after.best, unevaluated(after.best.x, 0))
            no = jnp.zeros_like(goes_on)
            ending = Ending(_archive.essentials(after), ~goes_on, run.is_independent, no)
            return ending, run._replace(record=run.record._replace(best=best), goes_on=goes_on)

        endings, runs = islands.each(end, runs, result)
        # No sum of squares is below zero.
        is_explained = result.is_converged & (
            result.is_noise | (result.best.fun <= result.precision)
        )
        explained = jnp.min(jnp.where(is_explained, result.best.fun, jnp.inf))
        return state._replace(
            runs=runs,
            archive=_archive.enter(setting.domain, state.archive, endings, islands),
            front=front,
            explained=jnp.minimum(explained, state.explained),
            is_paused=jnp.zeros((), bool),
        )

    def _is_beaten(self, state: MultistartState) -> Array:
        best = state.archive.best
        return _sameness.leads(state.front, best.best, 2 * best.precision)

    def has_ended(self, setting: Setting, state: MultistartState) -> Array:
        archive, best, params = state.archive, state.archive.best, self.params
        patiences = archive.runs.astype(self.patience.dtype) / self.patience
        is_explained = state.explained <= best.best.fun + 2 * best.precision
        is_explained &= (archive.hits >= params.hits_with_noise) & is_converged(best.status)
        is_known = is_explained & (patiences >= params.patience_with_noise)
        is_known |= _archive.expected_finds(archive, self.patience) >= self.assurance
        is_barren = (state.front.violation == jnp.inf) & (patiences >= params.barren)
        return (is_known & ~self._is_beaten(state)) | is_barren

    def best(self, setting: Setting, state: MultistartState) -> Point:
        return state.front

    def current(self, setting: Setting, state: MultistartState) -> Summary:
        return self.islands.each(lambda own: self._summary(setting, own), state.runs.record)

    def summary(self, setting: Setting, state: MultistartState) -> Summary:
        archive, is_beaten = state.archive, self._is_beaten(state)
        none, mean = jnp.zeros_like(archive.hits), setting.domain.coordinates(state.front.x)
        return archive.best._replace(
            mean=mean,
            status=jnp.where(is_beaten, 0, archive.best.status),
            best=state.front,
            archive=select(is_beaten, archive._replace(hits=none, elsewhere=none), archive),
        )
