"""Hands the best point to a local search once the search has ended or its budget runs low.

What the local search does not use goes back to the search.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base._trees import STATIC, select
from .._constraints._feasibility import Point, better
from .._local._protocol import Hybrid, LocalResult, LocalSearch, LocalStart, summary_of
from .._strategy import _sameness
from .._strategy._protocol import Clock, Nested, Start, Summary, Wrapper
from .._strategy._setting import Setting
from . import _schedule

_FIRST_STEP = 0.05  # of the box


class Polished(NamedTuple):
    result: LocalResult
    tried: Point  # where the last local search began


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Polishing(Wrapper, Hybrid):
    """On islands, the first one alone polishes."""

    local: LocalSearch = field(metadata=STATIC)

    def init(self, setting: Setting, start: Start, clock: Clock) -> Nested:
        no, zero = jnp.zeros((), bool), jnp.zeros((), setting.domain.dtype)
        multipliers = jnp.zeros(setting.num_constraints, zero.dtype)
        result = LocalResult(start.best, start.scales, no, no, zero, multipliers)
        return Nested(self.inner.init(setting, start, clock), Polished(result, start.best))

    def _is_news(self, point: Point, own: Polished) -> Array:
        known = better(own.result.best, own.tried)
        return _sameness.leads(point, known, own.result.precision)

    def is_paused(self, setting: Setting, state: Nested, clock: Clock) -> Array:
        has_failed = state.own.result.has_run & ~state.own.result.is_converged
        is_time = (clock.is_late & ~has_failed) | clock.is_over
        is_time |= self.inner.has_ended(setting, state.inner)
        return is_time & self._is_news(self.inner.best(setting, state.inner), state.own)

    def local_start(self, setting: Setting, state: Nested, clock: Clock) -> LocalStart:
        domain, run = setting.domain, self.inner.summary(setting, state.inner)
        lengths = _schedule.box_lengths(domain, domain.coordinates(run.best.x))
        start = LocalStart(
            run.best, run.scales, run.weights, lengths, _FIRST_STEP * lengths, clock.evals_left
        )
        return self.islands.each(
            lambda number: start._replace(max_evals=jnp.where(number == 0, start.max_evals, 0)),
            self.islands.numbers(setting),
        )

    def resume(self, setting: Setting, state: Nested, result: LocalResult, clock: Clock) -> Nested:
        results = self.islands.gather(setting, result)
        result = self.islands.best(results, results.best, results.has_run)
        result = select(result.has_run, result, state.own.result)
        return state._replace(own=Polished(result, self.inner.best(setting, state.inner)))

    def best(self, setting: Setting, state: Nested) -> Point:
        return better(self.inner.best(setting, state.inner), state.own.result.best)

    def current(self, setting: Setting, state: Nested) -> Summary:
        return self.inner.current(setting, state.inner)

    def summary(self, setting: Setting, state: Nested) -> Summary:
        run, result = self.inner.summary(setting, state.inner), state.own.result
        is_stale = _sameness.leads(run.best, result.best, result.precision) | ~result.has_run
        polished = summary_of(setting, run, result)._replace(best=better(run.best, result.best))
        return select(is_stale, run, polished)
