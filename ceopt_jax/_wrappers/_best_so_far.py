"""Judges each batch, and keeps the best point: a feasible one first, then the lowest value."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base._status import Status
from .._constraints import _feasibility, _tolerance
from .._constraints._feasibility import Point
from .._kernels._selection import last_if_not_finite
from .._strategy import _sameness
from .._strategy._convergence import code
from .._strategy._protocol import Batch, Clock, Nested, Scales, Start, Summary, Values, Wrapper
from .._strategy._setting import Setting


class Record(NamedTuple):
    best: Point
    scales: Scales


def allowed_violations(setting: Setting, scales: Array, x: Array) -> Array:
    """The Jacobian of linear equalities is known, and with it their rounding."""
    if setting.projection is None:
        return setting.allowed_violations(scales)
    jacobian = setting.projection.whole_jacobian(setting.num_constraints)
    return setting.allowed_violations(scales, setting.rounding(x, jacobian))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BestSoFar(Wrapper):
    def init(self, setting: Setting, start: Start, clock: Clock) -> Nested:
        return Nested(self.inner.init(setting, start, clock), Record(start.best, start.scales))

    def _constraint_scales(
        self, setting: Setting, record: Record, batch: Batch, values: Values
    ) -> Array:
        domain, best, known = setting.domain, record.best, record.scales.constraints
        points, constraints = batch.points, values.constraints
        if points.shape[1] == 1:  # a poor partner, since both may lie on the constraint
            points = jnp.column_stack([best.x, points])
            constraints = jnp.column_stack([best.constraints, constraints])
        scales = _tolerance.scales_from_samples(domain, points, constraints, known)
        if setting.projection is None:
            return scales
        jacobian = setting.projection.whole_jacobian(setting.num_constraints)
        return _tolerance.scales_from_jacobian(domain, batch.points[:, 0], jacobian, scales)

    def tell(
        self, setting: Setting, state: Nested, batch: Batch, values: Values, clock: Clock
    ) -> tuple[Nested, Array]:
        best, (highest, scales) = state.own
        allowed = scales
        if setting.num_constraints:
            scales = self._constraint_scales(setting, state.own, batch, values)
            allowed = allowed_violations(setting, scales, batch.points[:, 0])
            # A wide batch may have overrated a scale. Rounding that was excused stays so.
            again = _feasibility.judged_anew(best, setting.num_ineq, allowed)
            is_excused = best.maxcv > setting.tolerances.ctol
            best = best._replace(violation=jnp.where(is_excused, best.violation, again.violation))
        judged = _feasibility.judge(batch.points, *values[:2], setting.num_ineq, allowed)
        leader = _feasibility.best_of(judged)
        highest = jnp.maximum(highest, jnp.where(leader.violation < jnp.inf, leader.fun, -jnp.inf))
        values = values._replace(
            merit=last_if_not_finite(values.fun),
            violation=judged.violation,
            leader=leader,
            highest=highest,
            allowed=allowed,
        )
        inner, weights = self.inner.tell(setting, state.inner, batch, values, clock)
        record = Record(_feasibility.better(leader, best), Scales(highest, scales))
        return Nested(inner, record), weights

    def adopt(self, state: Nested, best: Point, scales: Scales) -> Nested:
        return state._replace(own=Record(best, scales))

    def best(self, setting: Setting, state: Nested) -> Point:
        return state.own.best

    def summary(self, setting: Setting, state: Nested) -> Summary:
        summary, (best, scales) = self.inner.summary(setting, state.inner), state.own
        slack: Array | float = 0.0
        if summary.weights is not None:  # a point within the tolerances can undercut the optimum
            allowed = allowed_violations(setting, scales.constraints, best.x)
            slack = jnp.sum(allowed * abs(summary.weights.multipliers))
        own = _sameness.precision(setting, _sameness.feasible_value(best), scales.highest) + slack
        summary = summary._replace(best=best, scales=scales, precision=own)
        if summary.trend is None:
            return summary
        is_judged = (summary.status != 0) & (best.violation == 0)
        level, band, fun = (jnp.where(is_judged, one, 0) for one in (*summary.trend[:2], best.fun))
        band = jnp.where(band < jnp.inf, band, 0)  # beside points that have no value
        # A run that settled somewhere worse has not converged to its best point.
        rounding = _sameness.rounding(setting, fun, scales.highest, power=0.5, roundings=64)
        has_left = level - fun > 10 * band + rounding + 1e-3 * abs(scales.highest - fun) + 2 * own
        status = code(has_left, Status.STALLED, summary.status)
        return summary._replace(status=status, precision=own + 5 * band)
