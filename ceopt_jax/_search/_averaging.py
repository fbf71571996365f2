"""Under noise, no single value is trusted: the luckiest would win.

A population stands for its recent average instead, and the end of the search evaluates afresh.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._trees import select
from .._constraints._feasibility import Point
from .._methods._strategy import Summary, Values
from .._tolerances._setting import Setting

_PARTS = 4  # an average covers about the last of so many, since early batches lag behind


class Average(NamedTuple):
    """Over about the last quarter of a population's iterations."""

    age: Array  # the batches that had a finite value
    mean: Array  # (n,): of the distribution, in search coordinates
    level: Array  # of the elite's objective
    leader: Point  # the latest feasible point that led its batch, or else the latest leader

    @property
    def point(self) -> Point:
        return self.leader._replace(fun=self.level)


def init(mean: Array, blank: Point) -> Average:
    zero = jnp.zeros((), mean.dtype)
    return Average(zero, mean, zero, blank)


def updated(old: Average, mean: Array, values: Values, elite: Array) -> Average:
    """Add one more batch to the average. Its samples have the weights `elite`."""
    leader, rate = values.leader, _PARTS / (old.age + _PARTS)
    level = jnp.sum(jnp.where(elite > 0, values.fun, 0) * elite)
    new = Average(
        age=old.age + 1,
        mean=old.mean + rate * (mean - old.mean),
        level=(1 - rate) * old.level + rate * level,
        leader=select((leader.violation == 0) | (old.leader.violation > 0), leader, old.leader),
    )
    return select(leader.violation < jnp.inf, new, old)


def point(setting: Setting, average: Average, run: Summary) -> Point:
    """Return the latest leader at the averaged value, or the mean of a wandering population."""
    domain, best = setting.domain, average.point
    if setting.num_constraints or run.trend is None:
        return best
    mean = run._replace(mean=jnp.clip(average.mean, domain.lower, domain.upper)).mean_point(domain)
    return best._replace(x=jnp.where(run.status == 0, mean, best.x))
