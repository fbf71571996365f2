"""Under noise, no single value is trusted: the luckiest would win.

A run stands for its recent average instead, and `_answer/_reevaluation.py` evaluates afresh.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base._status import Status
from .._base._trees import select
from .._constraints import _feasibility
from .._constraints._feasibility import Point
from .._kernels import _random
from .._strategy._convergence import code
from .._strategy._protocol import Batch, Clock, Nested, Start, Summary, Values, Wrapper
from .._strategy._setting import Setting

_KEY_STREAM = np.uint32(2**32 - 1)  # which no sampling uses


def key_for(key: Array, index: Any) -> Array:
    """The key that the samples of iteration `index` share."""
    return jnp.stack(_random.threefry(key, _KEY_STREAM, index.astype(jnp.uint32)))


class Average(NamedTuple):
    """Over about the last quarter of the run."""

    age: Array
    mean: Array  # in search coordinates
    level: Array  # the elite's objective
    leader: Point  # the latest feasible point that led its batch, or else the latest leader


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Averaged(Wrapper):
    """Its best point is the latest leader, or the averaged mean, at the averaged value."""

    def init(self, setting: Setting, start: Start, clock: Clock) -> Nested:
        zero = jnp.zeros((), setting.domain.dtype)
        own = Average(zero, start.mean, zero, start.best)
        return Nested(self.inner.init(setting, start, clock), own)

    def tell(
        self, setting: Setting, state: Nested, batch: Batch, values: Values, clock: Clock
    ) -> tuple[Nested, Array]:
        inner, weights = self.inner.tell(setting, state.inner, batch, values, clock)
        old, run = state.own, self.inner.summary(setting, inner)
        allowed = setting.allowed_violations(run.scales.constraints)
        judged = _feasibility.judge(batch.points, *values[:2], setting.num_ineq, allowed)
        leader, rate = _feasibility.best_of(judged), 4 / (old.age + 4)
        level = jnp.sum(jnp.where(weights > 0, values.fun, 0) * weights)
        new = Average(
            age=old.age + 1,
            mean=old.mean + rate * (run.mean - old.mean),
            level=(1 - rate) * old.level + rate * level,
            leader=select((leader.violation == 0) | (old.leader.violation > 0), leader, old.leader),
        )
        return Nested(inner, select(leader.violation < jnp.inf, new, old)), weights

    def best(self, setting: Setting, state: Nested) -> Point:
        return state.own.leader._replace(fun=state.own.level)

    def summary(self, setting: Setting, state: Nested) -> Summary:
        domain, run = setting.domain, self.inner.summary(setting, state.inner)
        mean, best = jnp.clip(state.own.mean, domain.lower, domain.upper), self.best(setting, state)
        if not setting.num_constraints:  # a run that wanders is best known by its average
            averaged = run._replace(mean=mean).mean_point(domain)
            best = best._replace(x=jnp.where(run.status == 0, averaged, best.x))
        # That a run has settled above its luckiest value is no fault of its own.
        status = code(run.status == int(Status.STALLED), Status.SIGMA_CONVERGED, run.status)
        return run._replace(best=best, status=status)
