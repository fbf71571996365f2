"""The population of the Cross-Entropy method: a distribution that is sampled and refitted."""

import jax
import jax.numpy as jnp
from jax import Array

from .._base._status import Status, code
from .._base._trees import present, select
from .._constraints import _feasibility, _tolerance
from .._constraints._feasibility import Point, unevaluated
from .._methods._sampler import CrossEntropy, CrossEntropyState
from .._methods._strategy import Batch, Clock, Scales, Start, Summary, Values
from .._tolerances import _sameness
from .._tolerances._setting import Setting
from . import _averaging, _penalties, _state
from ._archive import Entry
from ._plan import Plan
from ._state import Population, Restart, State

# A *band* is the range of the merits of a batch's elite. A best point that lies more than so many
# bands below the population is in another basin.
BANDS_OF_ONE_BASIN = 10
_BANDS_OF_PRECISION = 5  # by which a population that has converged may miss its optimum
_SHARE_OF_THE_GAIN = 1e-3  # of all that the search has gained, which is no other basin either


def begin(plan: Plan, start: Start, clock: Clock, restart: Restart | None = None) -> Population:
    """Begin a population at `start`, with no point evaluated yet."""
    assert plan.sampler is not None
    best = unevaluated(plan.domain.first, plan.setting.num_constraints)
    return Population(
        sampler=plan.sampler.init(plan.setting, start, clock),
        best=best,
        age=jnp.zeros((), jnp.int32),
        penalties=_penalties.init(plan.setting, plan.lagrangian, plan.width)
        if plan.has_penalties
        else None,
        average=_averaging.init(start.mean, best) if plan.repeats and not plan.is_grid else None,
        restart=restart,
    )


def summary(plan: Plan, state: State) -> Summary:
    """Describe the population's distribution, and how it is getting on."""
    return present(plan.sampler).summary(plan.setting, present(state.population).sampler)


def sample(plan: Plan, state: State) -> Batch:
    """Draw the next batch of the population, a point in each column."""
    sampler, draw = present(state.population).sampler, _state.draw(plan, state)
    return repaired(plan.setting, present(plan.sampler).ask(plan.setting, sampler, draw))


def repaired(setting: Setting, batch: Batch) -> Batch:
    """Move the batch onto any linear equalities, and its inactive variables to one fixed value."""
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
    """Return the violation that each constraint is allowed near `x`.

    Linear equalities have a known Jacobian, and so are excused their rounding.
    """
    if setting.projection is None:
        return setting.allowed_violations(scales)
    jacobian = setting.projection.whole_jacobian(setting.num_constraints)
    return setting.allowed_violations(scales, setting.rounding(x, jacobian))


def _constraint_scales(
    setting: Setting, best: Point, known: Array, points: Array, constraints: Array
) -> Array:
    """Estimate the scale of each constraint from a batch, given those `known` so far."""
    domain, x = setting.domain, points[:, 0]
    if points.shape[1] == 1:  # a poor partner, since both may lie on the constraint
        points = jnp.column_stack([best.x, points])
        constraints = jnp.column_stack([best.constraints, constraints])
    scales = _tolerance.scales_from_samples(domain, points, constraints, known)
    if setting.projection is None:
        return scales
    jacobian = setting.projection.whole_jacobian(setting.num_constraints)
    return _tolerance.scales_from_jacobian(domain, x, jacobian, scales)


def keep_best(plan: Plan, state: State, batch: Batch, table: Array) -> tuple[State, Values]:
    """Judge a batch, and keep its best point if that is the best: feasibility first, then value."""
    setting, population, (highest, scales) = plan.setting, present(state.population), state.scales
    best, points = population.best, batch.points
    fun, constraints, allowed = table[0], table[1 : 1 + setting.num_constraints], scales
    if setting.num_constraints:
        scales = _constraint_scales(setting, best, scales, points, constraints)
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
    population = population._replace(best=kept)
    state = state._replace(population=population, scales=Scales(highest, scales))
    return state, Values(fun, constraints, fun, judged.violation, leader, highest)


def penalised(plan: Plan, state: State, values: Values) -> Values:
    """Give each sample the merit by which it is ranked: its value under the penalties."""
    penalties = present(state.population).penalties
    return values._replace(
        merit=_penalties.penalised(plan.setting, plan.lagrangian.form, penalties, values)
    )


def refit(plan: Plan, state: State, batch: Batch, values: Values) -> tuple[State, Array]:
    """Move the distribution towards the samples of least merit. Also returns their weights."""
    assert plan.sampler is not None
    setting, old, clock = plan.setting, present(state.population), _state.clock(plan, state)
    sampler, elite = plan.sampler.tell(setting, old.sampler, batch, values, clock)
    new = old._replace(sampler=sampler, age=old.age + 1)
    if old.penalties is not None:
        seen = _penalties.with_batch(setting, old.penalties, batch.points, values, elite)
        new = new._replace(penalties=seen)
    if old.average is not None:
        mean = plan.sampler.summary(setting, sampler).mean
        new = new._replace(average=_averaging.updated(old.average, mean, values, elite))
    return state._replace(population=new), elite


def wants_new_penalties(plan: Plan, state: State) -> Array:
    """Say whether the population has settled for its penalties, if it has any."""
    population = present(state.population)
    if population.penalties is None:
        return jnp.zeros((), bool)
    assert isinstance(plan.sampler, CrossEntropy) and isinstance(
        population.sampler, CrossEntropyState
    )
    settling_time = plan.sampler.distribution.settling_time * population.sampler.batches
    return _penalties.is_due(population.penalties, settling_time)


def update_penalties(plan: Plan, state: State) -> State:
    """Take one step of the paper's outer loop, which may also widen the distribution."""
    setting, old, trend = (
        plan.setting,
        present(state.population),
        present(summary(plan, state).trend),
    )
    assert isinstance(plan.sampler, CrossEntropy) and isinstance(old.sampler, CrossEntropyState)
    penalties, widening = _penalties.updated(
        setting,
        plan.lagrangian,
        present(old.penalties),
        trend,
        state.scales,
        plan.has_firm_penalties,
    )
    widened = plan.sampler.widen(setting, old.sampler, widening)
    return state._replace(population=old._replace(penalties=penalties, sampler=widened))


def entry(plan: Plan, state: State, status: Array | None = None) -> Entry:
    """Make an entry of the population, with its sampler's `status` unless one is given."""
    setting, population, highest = plan.setting, present(state.population), state.scales.highest
    run, best = summary(plan, state), population.best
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
        level, band, fun = (
            jnp.where(is_judged, part, 0) for part in (run.trend.level, run.trend.band, best.fun)
        )
        band = jnp.where(band < jnp.inf, band, 0)  # beside points that have no value
        # A population that settled somewhere worse has not converged to its best point.
        rounding = _sameness.coarse_rounding(setting, fun, highest)
        allowance = BANDS_OF_ONE_BASIN * band + rounding + _SHARE_OF_THE_GAIN * abs(highest - fun)
        allowance += 2 * precision  # that of both values
        status = code(level - fun > allowance, Status.STALLED, status)
        precision += _BANDS_OF_PRECISION * band
    hits, sigma = jnp.zeros_like(status), run.sigma_point(plan.domain)
    return Entry(best, status, precision, hits, multipliers, sigma, hits > 0, hits)
