"""The population of the Cross-Entropy method: a distribution that is sampled and refitted."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base._status import Status, code
from .._base._trees import select
from .._constraints import _feasibility, _tolerance
from .._constraints._feasibility import Point, unevaluated
from .._methods._strategy import Batch, Clock, Scales, Start, Summary, Values
from .._tolerances import _sameness
from .._tolerances._setting import Setting
from . import _averaging, _penalties, _state
from ._archive import Entry
from ._averaging import Average
from ._penalties import Penalties
from ._plan import Plan
from ._state import State


class Population(NamedTuple):
    sampler: Any  # the state of the plan's sampler
    best: Point  # of its samples, since it began or last handed that to a local search
    age: Array  # iterations since it began
    penalties: Penalties | None  # with constraints
    average: Average | None  # under noise
    restart: Any  # a `Restart`, if the plan has restarts

    @property
    def point(self) -> Point:
        """The point that it stands for: its best, or under noise its recent average."""
        return self.best if self.average is None else self.average.point


def begin(plan: Plan, start: Start, clock: Clock, restart: Any = None) -> Population:
    assert plan.sampler is not None
    best = unevaluated(plan.domain.first, plan.setting.num_constraints)
    return Population(
        sampler=plan.sampler.init(plan.setting, start, clock),
        best=best,
        age=jnp.zeros((), jnp.int32),
        penalties=_penalties.init(plan) if plan.has_penalties else None,
        average=_averaging.init(start.mean, best) if plan.repeats and not plan.is_grid else None,
        restart=restart,
    )


def summary(plan: Plan, population: Population) -> Summary:
    assert plan.sampler is not None
    return plan.sampler.summary(plan.setting, population.sampler)


def sample(plan: Plan, state: State) -> Batch:
    """The next batch of the population, a point in each column."""
    assert plan.sampler is not None
    batch = plan.sampler.ask(plan.setting, state.population.sampler, _state.draw(plan, state))
    return repaired(plan.setting, batch)


def repaired(setting: Setting, batch: Batch) -> Batch:
    """The batch on any linear equalities, and with inactive variables at one fixed value."""
    domain, points = setting.domain, batch.points
    if setting.projection is not None:
        values = points[: domain.layout.size]
        is_given = jnp.broadcast_to(batch.is_given, points.shape[1])[None]
        moved = jnp.where(is_given, values, setting.projection.apply(domain, values))
        before, after = (jax.vmap(domain.coordinates, 1, 1)(part) for part in (values, moved))
        points = jnp.concatenate([moved, points[len(values) :]])
        batch = batch._replace(shift=after - before)
    return batch._replace(points=domain.canonical(points))


def allowed_violations(setting: Setting, scales: Array, x: Array) -> Array:
    """The violation that each constraint is allowed near `x`.

    Linear equalities have a known Jacobian, and so are excused their rounding.
    """
    if setting.projection is None:
        return setting.allowed_violations(scales)
    jacobian = setting.projection.whole_jacobian(setting.num_constraints)
    return setting.allowed_violations(scales, setting.rounding(x, jacobian))


def _constraint_scales(setting: Setting, state: State, points: Array, constraints: Array) -> Array:
    domain, best, x = setting.domain, state.population.best, points[:, 0]
    if points.shape[1] == 1:  # a poor partner, since both may lie on the constraint
        points = jnp.column_stack([best.x, points])
        constraints = jnp.column_stack([best.constraints, constraints])
    scales = _tolerance.scales_from_samples(domain, points, constraints, state.scales.constraints)
    if setting.projection is None:
        return scales
    jacobian = setting.projection.whole_jacobian(setting.num_constraints)
    return _tolerance.scales_from_jacobian(domain, x, jacobian, scales)


def keep_best(plan: Plan, state: State, batch: Batch, table: Array) -> tuple[State, Values]:
    """Judge a batch, and keep its best point if that is the best: feasibility first, then value."""
    setting, best, (highest, scales) = plan.setting, state.population.best, state.scales
    points = batch.points
    fun, constraints, allowed = table[0], table[1 : 1 + setting.num_constraints], scales
    if setting.num_constraints:
        scales = _constraint_scales(setting, state, points, constraints)
        allowed = allowed_violations(setting, scales, points[:, 0])
        # A wide batch may have overrated a scale. Rounding that was excused stays so.
        again = _feasibility.judged_anew(best, setting.num_ineq, allowed)
        is_excused = best.maxcv > setting.tolerances.ctol
        best = best._replace(violation=jnp.where(is_excused, best.violation, again.violation))
    judged = _feasibility.judge(points, fun, constraints, setting.num_ineq, allowed)
    leader = _feasibility.best_of(judged)
    highest = jnp.maximum(highest, jnp.where(leader.violation < jnp.inf, leader.fun, -jnp.inf))
    kept = _feasibility.better(leader, best)
    kept = kept if batch.is_at_high is None else select(batch.is_at_high, kept, best)
    population = state.population._replace(best=kept)
    state = state._replace(population=population, scales=Scales(highest, scales))
    return state, Values(fun, constraints, None, judged.violation, leader, highest)


def refit(plan: Plan, state: State, batch: Batch, values: Values) -> tuple[State, Array]:
    """Move the distribution towards the samples of least merit. Also returns their weights."""
    assert plan.sampler is not None
    setting, old, clock = plan.setting, state.population, _state.clock(plan, state)
    sampler, elite = plan.sampler.tell(setting, old.sampler, batch, values, clock)
    new = old._replace(sampler=sampler, age=old.age + 1)
    if old.penalties is not None:
        seen = _penalties.with_batch(setting, old.penalties, batch.points, values, elite)
        new = new._replace(penalties=seen)
    if old.average is not None:
        mean = summary(plan, new).mean
        new = new._replace(average=_averaging.updated(old.average, mean, values, elite))
    return state._replace(population=new), elite


def entry(plan: Plan, state: State, status: Array | None = None) -> Entry:
    """The population as a run that ends now, with its sampler's `status` unless one is given."""
    setting, population, highest = plan.setting, state.population, state.scales.highest
    run, best = summary(plan, population), population.best
    status, multipliers = run.status if status is None else status, jnp.zeros_like(best.constraints)
    precision = _sameness.precision(setting, _sameness.feasible_value(best), highest)
    if population.penalties is not None:  # a point within the tolerances can undercut the optimum
        multipliers = population.penalties.weights.multipliers
        allowed = allowed_violations(setting, state.scales.constraints, best.x)
        precision += jnp.where(status == 0, 0, jnp.sum(allowed * abs(multipliers)))
    if population.average is not None:
        best = _averaging.point(setting, population.average, run)
    elif run.trend is not None:
        is_judged = (status != 0) & (status != int(Status.STALLED)) & (best.violation == 0)
        level, band, fun = (jnp.where(is_judged, part, 0) for part in (*run.trend[:2], best.fun))
        band = jnp.where(band < jnp.inf, band, 0)  # beside points that have no value
        # A population that settled somewhere worse has not converged to its best point.
        rounding = _sameness.rounding(setting, fun, highest, power=0.5, roundings=64)
        allowance = 10 * band + rounding + 1e-3 * abs(highest - fun) + 2 * precision
        status = code(level - fun > allowance, Status.STALLED, status)
        precision += 5 * band
    hits, sigma = jnp.zeros_like(status), run.sigma_point(plan.domain)
    return Entry(best, status, precision, hits, multipliers, sigma, hits > 0, hits)
