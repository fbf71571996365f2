"""The local solver: sequential quadratic programming with BFGS curvature, as ask and tell.

Each step solves a quadratic model within the bounds and the linearised constraints, and is
shortened until an exact penalty falls. The method is Han's and Powell's. A descent counts as
converged only if a probe beside its last point shows that the slopes told the truth.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._trees import select
from .._kernels._linalg import matvec
from .._kernels._loops import sometimes
from .._space._domain import Domain
from . import _curvature, _feasibility, _qp, _tolerance
from ._feasibility import Point
from ._lagrangian import Lagrangian
from ._projection import Projection

LARGEST_DENSE = 1000  # variables and constraints together

_SUFFICIENT_DECREASE = 1e-4
_MOST_SHORTENINGS, _MOST_INCONSISTENT = 6, 20
_LENIENCE, _RISE = 0.1, 10.0  # along a bend: the share of the penalty, and its rise over the gain
# Evaluations without progress: that end a descent with fine steps, a stationary one, and any.
_IDLE_IF_FINE, _IDLE_IF_STATIONARY, _MOST_IDLE = 3, 14, 24
_STEPPING, _WIDE_PROBE, _NARROW_PROBE, _DONE = range(4)


class Setting(NamedTuple):
    domain: Domain
    lagrangian: Lagrangian
    projection: Projection | None
    ctol: Array
    is_ctol_absolute: Array

    def tolerances(self, sizes: Array) -> Array:
        return _tolerance.tolerances(self.domain, sizes, self.ctol, self.is_ctol_absolute)


class _Model(NamedTuple):
    """The objective and the constraints at a position, with their slopes in search coordinates."""

    position: Array
    values: Array
    slopes: Array


class Descent(NamedTuple):
    x: Array  # the point to evaluate next
    stage: Array
    evals: Array
    most_evals: Array
    best: Point
    is_converged: Array
    precision: Array  # of the value that it converged to
    sizes: Array  # of the constraints, for their tolerances
    multipliers: Array  # of the constraints, then of the bounds
    here: _Model
    lengths: Array  # of the region in which the objective has its features
    reach: Array  # of the first step
    curvature: _curvature.Curvature
    weights: Array  # of the violations in the exact penalty
    lowest: Array  # the values at the point with the lowest penalty
    direction: Array
    gain: Array  # how far the model expects the penalty to fall along it
    is_fine: Array  # at its full length, rounding may hide whether it helps
    shortenings: Array
    idle: Array
    steepest: Array
    has_slope: Array  # per variable, at any point so far
    inconsistent_for: Array  # quadratic programs in a row that could not meet their constraints
    is_shy: Array  # it stays a hair away from the bounds

    @property
    def is_consistent(self) -> Array:
        return self.inconsistent_for == 0

    @property
    def is_going(self) -> Array:
        return (self.stage != _DONE) & (self.evals < self.most_evals)


def begin(
    setting: Setting, start: Point, lengths: Array, reach: Array, sizes: Array, most_evals: Array
) -> Descent:
    domain, count = setting.domain, setting.lagrangian.size
    position = domain.coordinates(start.x)
    slopes = jnp.zeros((1 + count, len(position)), domain.dtype)
    none, zero = jnp.zeros((), jnp.int32), slopes[0, 0]
    lengths, reach = (jnp.where(domain.is_real, own, 1) for own in (lengths, reach))
    x = start.x
    if setting.projection is not None:
        held = setting.projection.apply(domain, x[: len(position), None])[:, 0]
        x = jnp.where(start.excess == 0, x, x.at[: len(position)].set(held))
    return Descent(
        x=x,
        stage=none,
        evals=none,
        most_evals=most_evals,
        best=start,
        is_converged=none > 0,
        precision=zero,
        sizes=sizes,
        multipliers=jnp.zeros(count + len(position), domain.dtype),
        here=_Model(position, slopes[:, 0], slopes),
        lengths=lengths,
        reach=jnp.clip(reach, _eps(domain) ** 0.5 * lengths, lengths),
        curvature=_curvature.fresh(slopes[0], lengths),
        weights=slopes[1:, 0],
        lowest=slopes[:, 0],
        direction=slopes[0],
        gain=zero,
        is_fine=none > 0,
        shortenings=none,
        idle=none,
        steepest=zero,
        has_slope=~domain.is_real,
        inconsistent_for=none,
        is_shy=none > 0,
    )


def tell(setting: Setting, old: Descent, values: Array, slopes: Array) -> Descent:
    """Take in the objective and the constraints at `old.x`, with their slopes in its units."""
    domain, size = setting.domain, setting.domain.layout.size
    slopes = jnp.where(domain.is_real[None], slopes, 0)
    stretch = jnp.where(domain.layout.is_log, old.x[:size], 1)
    trial = _Model(domain.coordinates(old.x), values, slopes * stretch[None])
    move = (trial.position - old.here.position) * stretch
    slopes_before = old.here.slopes[1:] / stretch[None]
    sizes = _tolerance.sizes_after(domain, old.x, move, (slopes_before, slopes[1:]), old.sizes)
    limits = setting.tolerances(sizes)
    point = _feasibility.judge(old.x, values[0], values[1:], setting.lagrangian.num_ineq, limits)

    # The start may have been judged before anyone knew the size of its constraints.
    start = _tolerance.judged_anew(old.best, setting.lagrangian.num_ineq, limits)
    best = select(old.evals == 0, start, old.best)
    is_stepping = old.stage == _STEPPING
    stepped, must_aim = _after_step(setting, old, trial)
    new = select(is_stepping, stepped, _after_probe(setting, old, trial))._replace(
        evals=old.evals + 1,
        best=_feasibility.better(point, best),
        sizes=jnp.where(_feasibility.beats(point, best) | (old.evals == 0), sizes, old.sizes),
    )
    must_aim &= old.is_going & is_stepping
    new = sometimes(must_aim, lambda own: _aimed(setting, own, must_aim), new)
    new = select(is_stepping, _staged(setting, new), new)
    return select(old.is_going, new._replace(x=_next_point(setting, new)), old)


def _eps(domain: Domain) -> float:
    return float(jnp.finfo(domain.point_dtype).eps)


def _violations(setting: Setting, values: Array) -> Array:
    """Along the first axis, which begins with the objective."""
    return jnp.maximum(_feasibility.violations(values[1:], setting.lagrangian.num_ineq), 0)


def _penalty(setting: Setting, weights: Array, values: Array) -> Array:
    return values[0] + jnp.sum(weights * _violations(setting, values))


def _pulls(descent: Descent) -> Array:
    """The weight of each value in the Lagrangian."""
    count = len(descent.weights)
    return jnp.concatenate([jnp.ones(1, descent.gain.dtype), descent.multipliers[:count]])


def _bounds(domain: Domain, descent: Descent) -> tuple[Array, Array]:
    share = jnp.where(descent.is_shy & domain.is_real, _eps(domain), 0).astype(domain.dtype)
    lower, upper = (
        share * (descent.lengths / 16 + abs(own)) for own in (domain.lower, domain.upper)
    )
    return domain.lower + lower, domain.upper - upper


def _is_at_wall(domain: Domain, descent: Descent, position: Array) -> Array:
    """Per variable: whether a bound holds it at which its slope may be boundless."""
    lower, upper = _bounds(domain, descent)
    is_near = (
        jnp.minimum(position - lower, upper - position) <= _eps(domain) ** 0.5 * descent.lengths
    )
    return descent.is_shy & is_near & (descent.multipliers[len(descent.weights) :] != 0)


def _roundings(domain: Domain, model: _Model) -> Array:
    """How far the rounding of the point alone moves each value."""
    sizes = jnp.where(domain.layout.is_log, 1, abs(model.position))
    return _eps(domain) * matvec(abs(model.slopes), sizes)


def _after_step(setting: Setting, old: Descent, trial: _Model) -> tuple[Descent, Array]:
    """Also returns whether a new direction is needed."""
    here, is_first, info = old.here, old.evals == 0, jnp.finfo(old.gain.dtype)
    is_defined = jnp.isfinite(trial.values).all()
    is_finite = is_defined & jnp.isfinite(trial.slopes).all()
    new, last, lowest = (
        _penalty(setting, old.weights, own) for own in (trial.values, here.values, old.lowest)
    )
    new, rounding = jnp.where(is_finite, new, jnp.inf), 4 * info.eps * abs(last)
    # The exact penalty refuses good steps along a bend. The Lagrangian knows that they are good.
    after, before = (
        jnp.sum(_pulls(old) * own) + _LENIENCE * jnp.sum(old.weights * _violations(setting, own))
        for own in (trial.values, here.values)
    )
    is_bend = old.is_consistent & (after < before - rounding) & (new <= last + _RISE * old.gain)
    is_lower = new <= last + rounding - _SUFFICIENT_DECREASE * old.gain
    is_taken = is_finite & (is_first | is_lower | is_bend)
    # A slope may be infinite on a bound, as that of a root is at zero.
    takes_fright = is_defined & ~is_finite & ~old.is_shy & ~is_first
    has_fallen = is_finite & (is_first | (new < lowest - rounding))
    is_lost = ~is_taken & (old.shortenings >= _MOST_SHORTENINGS)

    # To the least of the parabola through both ends, within reason.
    share = jnp.clip(old.gain / jnp.maximum(2 * (new - last + old.gain), info.tiny), 0.1, 0.5)
    trial = select(is_taken, trial, here)
    move, change = (
        trial.position - here.position,
        matvec((trial.slopes - here.slopes).T, _pulls(old)),
    )
    change = jnp.where(_is_at_wall(setting.domain, old, trial.position), 0, change)
    learnt = _curvature.learn(old.curvature, move, change)
    reach = jnp.where(is_lost, old.reach / 100, old.reach)
    return old._replace(
        stage=jnp.where(is_first & ~is_finite, _DONE, old.stage),
        here=trial,
        reach=reach,
        curvature=select(is_first | is_lost, _curvature.fresh(trial.slopes[0], reach), learnt),
        is_shy=old.is_shy | takes_fright,
        lowest=jnp.where(has_fallen & is_taken, trial.values, old.lowest),
        direction=share * old.direction,
        gain=share * old.gain,
        shortenings=old.shortenings + 1,
        idle=jnp.where(has_fallen & is_taken, 0, old.idle + 1),
        steepest=jnp.maximum(old.steepest, jnp.max(abs(trial.slopes[0]) * old.lengths)),
        has_slope=old.has_slope | (trial.slopes != 0).any(axis=0),
    ), is_taken | is_lost | takes_fright


def _aimed(setting: Setting, old: Descent, is_wanted: Array) -> Descent:
    """With the next direction, from the quadratic program at `old.here`."""
    domain, (position, values, slopes) = setting.domain, old.here
    is_ineq, count = setting.lagrangian.is_ineq, len(old.weights)
    # A hair inside, so that the last point violates no inequality at all.
    room = -values[1:] - jnp.where(is_ineq, 2 * _roundings(domain, old.here)[1:], 0)
    below, above = (jnp.where(domain.is_real, side - position, 0) for side in _bounds(domain, old))
    lower = jnp.concatenate([jnp.where(is_ineq, -jnp.inf, room), below])
    # Such a slope would drown the others of its row, unless its variable is as stiff.
    stiffness = jnp.where(_is_at_wall(domain, old, position), jnp.diagonal(old.curvature.matrix), 0)
    program = _qp.Quadratic(
        old.curvature.matrix + jnp.diag(stiffness / _eps(domain)),
        slopes[0],
        slopes[1:],
        lower,
        jnp.concatenate([room, above]),
    )
    # The last multipliers make the program exact. Those of one with no solution only mislead.
    guess = jnp.where(old.inconsistent_for <= 1, old.multipliers, 0)
    direction, multipliers = _qp.minimise(program, guess, is_wanted)
    direction = jnp.clip(direction, below, above)
    before, after = (
        _violations(setting, own) for own in (values, values + matvec(slopes, direction))
    )
    changes = before + matvec(abs(slopes[1:]), abs(direction))
    is_consistent = jnp.all(after <= 0.1 * changes + _eps(domain) ** 0.45 * old.sizes)
    pulls = 1.5 * abs(multipliers[:count])
    weights = jnp.where(old.is_consistent, jnp.maximum(pulls, (old.weights + pulls) / 2), pulls)
    gain = jnp.sum(weights * (before - after)) - jnp.sum(slopes[0] * direction)
    is_sound = jnp.isfinite(gain)
    is_short = (abs(direction) <= _eps(domain) ** 0.6 * (abs(position) + old.reach)).all()
    # The multipliers of a program that has no solution are huge, and would teach nonsense.
    curvature = old.curvature._replace(is_paused=~is_consistent)
    return old._replace(
        stage=jnp.where(is_sound, old.stage, _DONE),
        multipliers=jnp.where(is_sound, multipliers, 0),
        curvature=curvature,
        weights=weights,
        direction=jnp.where(is_sound, direction, 0),
        gain=gain,
        is_fine=is_short | (abs(gain) <= 64 * jnp.finfo(domain.dtype).eps * abs(values[0])),
        shortenings=jnp.zeros_like(old.shortenings),
        inconsistent_for=jnp.where(is_consistent, 0, old.inconsistent_for + 1),
    )


def _staged(setting: Setting, old: Descent) -> Descent:
    """Go on stepping, turn to the probes, or give up."""
    domain, here, eps = setting.domain, old.here, _eps(setting.domain)
    pulls, count = _pulls(old), len(old.weights)
    slope = matvec(here.slopes.T, pulls) + old.multipliers[count:]
    limits = setting.tolerances(old.sizes)
    violations = _violations(setting, here.values)
    residual = jnp.max(jnp.where(domain.is_real, abs(slope) * old.lengths, 0))
    is_stationary = (residual < eps**0.3 * old.steepest) & jnp.all(violations <= limits)

    is_still = (abs(old.direction) <= eps * (abs(here.position) + 1e-3 * old.reach)).all()
    is_inside = jnp.all(violations[: setting.lagrangian.num_ineq] == 0)
    patience = jnp.where(old.is_fine, _IDLE_IF_FINE, _IDLE_IF_STATIONARY)
    is_at_rest = (is_still & is_inside) | (old.idle >= patience)
    # A variable that never had a slope may be rounded inside the function.
    after_rest = jnp.where(old.has_slope.all(), _WIDE_PROBE, _DONE)
    is_stuck = (
        (old.idle >= _MOST_IDLE)
        | (old.inconsistent_for > _MOST_INCONSISTENT)
        | (is_still & (old.idle >= 2))
    )
    stage = jnp.where(
        is_stationary & (is_at_rest | is_stuck), after_rest, jnp.where(is_stuck, _DONE, _STEPPING)
    )
    return old._replace(stage=jnp.maximum(old.stage, stage.astype(jnp.int32)))


def _next_point(setting: Setting, descent: Descent) -> Array:
    domain, position = setting.domain, descent.here.position
    lengths = jnp.where(descent.stage == _WIDE_PROBE, 0.1, 1e-5) * descent.lengths
    lengths += jnp.minimum(jnp.where(domain.layout.is_log, 1, abs(position)), descent.lengths)
    hair = _eps(domain) ** 0.25 * lengths * _tolerance.irregular(domain, descent.evals) / 2
    hair = jnp.where(_is_at_wall(domain, descent, position), 0, hair)
    is_inside = (domain.lower <= position + hair) & (position + hair <= domain.upper)
    is_stepping = descent.stage == _STEPPING
    move = jnp.where(is_stepping, descent.direction, jnp.where(is_inside, hair, -hair))
    moved = jnp.clip(position + move, *_bounds(domain, descent))
    values = domain.values(moved[:, None])
    if setting.projection is not None:
        held = setting.projection.apply(domain, values)
        values = jnp.where(descent.is_shy & is_stepping, values, held)
    size = len(position)
    return jnp.concatenate(
        [jnp.where(domain.is_real, values[:, 0], descent.x[:size]), descent.x[size:]]
    )


def _after_probe(setting: Setting, old: Descent, probe: _Model) -> Descent:
    """For a smooth function, the mean of the slopes at both ends gives the change between them."""
    here, pulls, eps = old.here, _pulls(old), _eps(setting.domain)
    move = probe.position - here.position
    errors = probe.values - here.values - matvec(here.slopes + probe.slopes, move) / 2
    bends = matvec(abs(probe.slopes - here.slopes), abs(move))
    roundings = _roundings(setting.domain, probe) + eps * abs(here.values)
    error, bend, rounding = (
        jnp.sum(jnp.where(pulls == 0, 0, abs(pulls * own))) for own in (errors, bends, roundings)
    )
    is_true = (error <= 0.1 * bend + eps**-0.2 * rounding) & jnp.isfinite(bend)
    return old._replace(
        stage=jnp.where(is_true, _DONE, old.stage + 1),
        is_converged=is_true,
        precision=jnp.where(is_true, 4 * eps**0.5 * bend, 0),
    )
