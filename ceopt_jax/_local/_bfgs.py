"""BFGS within bounds, for an objective with no other constraints.

Variables that the gradient presses against a bound are held there, and the others take the
quasi-Newton step, as in Bertsekas's two-metric projection (1982). A step that does not lower the
value enough is shortened. Every step is one evaluation, so many runs can go in lock step.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base._trees import select
from .._kernels._fusion import stored
from .._kernels._linalg import dots
from .._tolerances._setting import Setting
from . import _probe
from ._inverse_hessian import Dense, Limited, scale_from
from ._probe import CONVERGED, FAILED, PROBING, STEPPING, Trial
from ._protocol import InnerSolver, Linearisation, Optimum

_SUFFICIENT_DECREASE, _FLATTENING = 1e-4, 0.9  # Wolfe's constants, as in Nocedal and Wright
FIRST_STEP = 0.02  # of the lengths
_GROWTH = 4  # of a step over the one before, at the most
# Idle steps that end a run. The gradient falls unevenly on a penalty or after a new beginning,
# and slowly under L-BFGS.
_MOST_IDLE, _MOST_IDLE_IF_PATIENT, _MOST_IDLE_IF_LIMITED = 2, 12, 100
# Gains within such a share of the precision stay within it, unless variables nearly repeat. The
# second is as fine as differences can show.
_SURE, _SURE_BY_DIFFERENCES = 1e-3, 0.1
_LEVEL = 0.1  # the share of its change over a probe within which a derivative counts as zero
# A probe goes by the size of each variable, and far from zero that can reach beyond the basin.
_CLOSE = 1 / 32  # of that way, for a second probe
LARGEST_DENSE = 100  # variables
_MOST_STEPS_IF_LIMITED = 10_000  # L-BFGS needs steps for the condition, and not for the size
_ROUNDINGS = 16  # of a value, within which it has not changed
_FINEST_STEP = 0.7  # a power of eps; a step under that share of each variable is lost in rounding
_SHORTENING = 0.1, 0.5  # of a refused step: the usual safeguards of a line search
_REACH_OF_A_BOUND = 0.1  # of the last step; a variable that is pressed so near to one is held
_NEW_LOW = 0.5  # of the least gradient so far, below which a step has made progress


class BfgsState(NamedTuple):
    """Steps, and the inverse Hessian, measure each variable in units of its length."""

    x: Array  # the point to evaluate next
    here: Trial  # the last point that was accepted
    lengths: Array  # (n,): a typical size for each search coordinate
    inverse: Dense | Limited  # the estimate of the inverse Hessian
    step: Array  # (n,): from `here` to `x`
    least_residual: Array  # the lowest `Bfgs.residual` since the last beginning
    probed_value: Array  # the value when the last probe was made
    is_close: Array  # the probe is the second, after one that found the function not smooth
    precision: Array  # of the value, once it has converged
    stage: Array  # one of those in `_probe`
    idle: Array  # steps too fine to gain anything
    is_fresh: Array  # `x` is a beginning, and is accepted whatever its value
    is_accepted: Array  # the last point was
    is_scaled: Array  # `inverse` has learnt its size from a step
    keeps_margin: Array  # from the bounds; see `_probe.bounds`

    @property
    def is_done(self) -> Array:
        return self.stage >= FAILED


@dataclass(frozen=True)
class Bfgs(InnerSolver[BfgsState]):
    """The quasi-Newton solver for bounds alone: dense up to 100 variables, and L-BFGS beyond."""

    def init(self, setting: Setting, x: Array, lengths: Array) -> BfgsState:
        domain, size = setting.domain, setting.domain.layout.size
        zero, no = jnp.zeros((), domain.dtype), jnp.zeros((), bool)
        zeros, none = jnp.zeros(size, domain.dtype), jnp.zeros((), jnp.int32)
        return BfgsState(
            x=x,
            here=Trial(domain.coordinates(x), zero[None], zeros[None]),
            lengths=jnp.where(domain.is_real, lengths, 1),
            inverse=(Dense if size <= LARGEST_DENSE else Limited).identity(zero, size),
            step=zeros,
            least_residual=zero,
            probed_value=zero + jnp.inf,
            is_close=no,
            precision=zero,
            stage=none,
            idle=none,
            is_fresh=~no,
            is_accepted=no,
            is_scaled=no,
            keeps_margin=no,
        )

    def tell(self, setting: Setting, state: BfgsState, at: Linearisation) -> BfgsState:
        trial = Trial.of(setting, state.x, at)
        new = _after_step(setting, state, trial)
        sure = _SURE if self.evals_per_step == 1 else _SURE_BY_DIFFERENCES
        sure *= 1 if isinstance(new.inverse, Dense) else 1 / len(new.lengths)  # more can repeat
        probed = _after_probe(setting, state._replace(inverse=new.inverse), trial, sure)
        new = select(state.stage == PROBING, probed, new)

        position, (lower, upper) = new.here.position, _bounds(setting, new)
        is_singular = new.keeps_margin & _is_held(setting, new, 0)
        probe = jnp.where(is_singular, 0, _to_probe(setting, new))
        move = jnp.where(new.stage == PROBING, probe, new.step * new.lengths)
        x = _probe.point_at(setting, jnp.clip(position + move, lower, upper), state.x)
        return new._replace(x=x)

    def optimum(self, setting: Setting, state: BfgsState) -> Optimum:
        (position, values, _), is_converged = state.here, state.stage == CONVERGED
        x = _probe.point_at(setting, position, state.x)
        return Optimum(is_converged, values[0], state.precision, values[1:], x, values[1:])

    def most_steps(self, size: int) -> int:
        return super().most_steps(size) if size <= LARGEST_DENSE else _MOST_STEPS_IF_LIMITED

    def residual(self, setting: Setting, state: BfgsState) -> Array:
        """Return the largest derivative that no bound holds, times its length."""
        return _residual(setting, state)

    def resumed(self, setting: Setting, state: BfgsState) -> BfgsState:
        """Return the state from which to go on after a change of the objective.

        Its curvature is kept.
        """
        return state._replace(
            x=_probe.point_at(setting, state.here.position, state.x),
            probed_value=jnp.full_like(state.probed_value, jnp.inf),
            stage=jnp.zeros_like(state.stage),
            is_fresh=jnp.ones_like(state.is_fresh),
        )


def _bounds(setting: Setting, state: BfgsState) -> tuple[Array, Array]:
    return _probe.bounds(setting, state.lengths, state.keeps_margin)


def _is_held(setting: Setting, state: BfgsState, within: Array | float) -> Array:
    """Say for each variable whether the gradient presses it to a bound `within` reach."""
    (lower, upper), position = _bounds(setting, state), state.here.position
    distance = jnp.where(state.here.jacobian[0] > 0, position - lower, upper - position)
    # A round trip through a logarithm may leave a variable just off its bound.
    rounding = 4 * setting.eps * abs(position) * setting.domain.layout.is_log.astype(position.dtype)
    is_pressed = (distance <= within * state.lengths + rounding) & (state.here.jacobian[0] != 0)
    return stored(is_pressed | ~setting.domain.is_real)


def _free_gradient(setting: Setting, state: BfgsState) -> Array:
    return jnp.where(_is_held(setting, state, setting.eps), 0, state.here.jacobian[0])


def _residual(setting: Setting, state: BfgsState) -> Array:
    return jnp.max(abs(_free_gradient(setting, state)) * state.lengths)


def _after_step(setting: Setting, old: BfgsState, trial: Trial) -> BfgsState:
    """Accept the trial and aim the next step, or else shorten this one."""
    info, here, is_first = jnp.finfo(old.step.dtype), old.here, old.is_fresh
    has_value, has_slope = jnp.isfinite(trial.values[0]), jnp.isfinite(trial.jacobian).all()
    is_finite = has_value & has_slope
    move = trial.position - here.position
    gradient = jnp.where(is_finite, trial.jacobian[0], 0)
    slope, end_slope = dots((here.jacobian[0], move), (gradient, move))
    rise = jnp.where(is_finite, trial.values[0] - here.values[0], info.max)
    rounding = _ROUNDINGS * info.eps * abs(here.values[0])

    # Where rounding hides the gain, the slope at the end still tells whether the step helped.
    is_level = (rise <= rounding) & (end_slope <= -_FLATTENING * slope)
    is_lower = rise < _SUFFICIENT_DECREASE * jnp.minimum(slope, 0)
    is_accepted = is_finite & (is_first | is_lower | is_level) & (old.stage == STEPPING)
    new = old._replace(
        here=select(stored(is_accepted), trial, here),
        is_fresh=jnp.zeros_like(is_first),
        is_accepted=is_accepted,
        keeps_margin=old.keeps_margin | (has_value & ~has_slope),
    )

    # A step is idle if it is lost in rounding, and neither left the slope as it was, which shows
    # that it was too short, nor made the gradient smaller than ever.
    resolution = setting.eps**_FINEST_STEP * (abs(here.position) + FIRST_STEP * old.lengths)
    is_short, residual = jnp.all(abs(move) <= resolution), _residual(setting, new)
    has_fallen = is_first | (residual < _NEW_LOW * old.least_residual)
    # Before any curvature is known, one that overshoots only had the wrong length.
    is_overshoot = ~old.is_scaled & (end_slope > -_FLATTENING * slope)
    is_fine = is_short | ((abs(slope) <= rounding) & ~has_fallen & ~is_overshoot)
    is_idle = is_fine & ~(is_accepted & (end_slope < _FLATTENING * slope))
    idle = jnp.where(is_idle, old.idle + 1, jnp.where(is_accepted & ~is_fine, 0, old.idle))
    idle = jnp.where(is_first, 0, idle)
    is_patient = (old.probed_value < jnp.inf) | (setting.num_constraints > 0)
    most_idle = jnp.where(is_patient, _MOST_IDLE_IF_PATIENT, _MOST_IDLE)
    is_at_rest = idle >= (_MOST_IDLE_IF_LIMITED if isinstance(old.inverse, Limited) else most_idle)
    is_at_rest |= ~is_first & jnp.all(move == 0)
    new = new._replace(
        stage=jnp.where(is_first & ~is_finite, FAILED, is_at_rest.astype(jnp.int32)),
        idle=idle,
        least_residual=jnp.where(has_fallen, residual, old.least_residual),
    )
    s = jnp.where(is_first, FIRST_STEP / _GROWTH, move / old.lengths)
    new = _learnt(setting, new, s, (gradient - here.jacobian[0]) * old.lengths, is_first)
    # To the least of the parabola through both ends, within reason.
    share = jnp.clip(-slope / 2 / jnp.maximum(rise - slope, info.tiny), *_SHORTENING)
    step = jnp.where(is_accepted, _aimed(setting, new, abs(s).max()), share * old.step)
    return new._replace(step=stored(step))


def _learnt(setting: Setting, old: BfgsState, s: Array, y: Array, is_first: Array) -> BfgsState:
    """Apply the BFGS update for the step `s` and the change `y` of the gradient."""
    # A variable that stayed on its bound says nothing about the curvature among the others.
    y = jnp.where((s == 0) & _is_held(setting, old, 0), 0, y)
    product, extent = dots((s, y), (abs(s), abs(y)))
    has_moved = old.is_accepted & ~is_first
    is_convex = has_moved & (product > setting.eps**0.5 * extent)

    steepness = _residual(setting, old)
    first_scale = FIRST_STEP / jnp.where(steepness > 0, steepness, 1)
    identity = old.inverse.identity(jnp.where(is_first, first_scale, scale_from(s, y)), len(s))
    inverse = select(~old.is_scaled & (is_first | is_convex), identity, old.inverse)
    growth = jnp.where(has_moved & (abs(s).max() < 1), _GROWTH, 1).astype(s.dtype)
    return old._replace(
        inverse=select(is_convex, inverse.updated(s, y), inverse.scaled(growth)),
        is_scaled=old.is_scaled | is_convex,
    )


def _aimed(setting: Setting, state: BfgsState, last_length: Array) -> Array:
    """Aim the next step: quasi-Newton for the free variables, and onto its bound for a held one."""
    gradient = state.here.jacobian[0] * state.lengths
    alone = -state.inverse.diagonal * gradient
    reach = jnp.minimum(abs(alone), _REACH_OF_A_BOUND * last_length)
    is_held = _is_held(setting, state, reach)
    step = -state.inverse.times(gradient, ~is_held)
    length = jnp.maximum(abs(step).max(), jnp.finfo(step.dtype).tiny)
    step *= jnp.minimum(_GROWTH * last_length / length, 1)
    step = jnp.where(is_held, jnp.sign(alone) * reach, step)
    return jnp.where(jnp.isfinite(step), step, 0)


def _to_probe(setting: Setting, state: BfgsState) -> Array:
    """Return the way to the probe.

    A variable near zero goes by its curvature, if the box is far wider.
    """
    (position, values, _), lengths = state.here, state.lengths
    unit = lengths * jnp.sqrt(state.inverse.diagonal)  # a change that costs about 1
    level = abs(values[0]) + jnp.mean((_probe.sizes(setting, position) / unit) ** 2)
    least = jnp.clip(unit * jnp.sqrt(level), setting.eps * lengths, _probe.NEAR_ZERO * lengths)
    way = _probe.offset(setting, position, lengths, jnp.where(jnp.isnan(least), 0, least))
    return jnp.where(state.is_close, _CLOSE * way, way)


def _after_probe(setting: Setting, old: BfgsState, probe: Trial, sure: float) -> BfgsState:
    """Converge, give up, or begin again if a variable may be held back by a wrong curvature.

    The probe bounds the curvature of each variable from below, and so its gain from above, whatever
    its unit. Variables that act together could still gain more, so unless those gains are far
    within rounding, it takes a patient new beginning that gains nothing.
    """
    here, value, tiny = old.here, old.here.values[0], jnp.finfo(old.step.dtype).tiny
    found = _probe.examine(setting, here, probe, jnp.ones_like(here.values))
    gradient, size = abs(_free_gradient(setting, old)), len(old.lengths)
    precision = 4 * setting.eps**0.5 * found.curvature + _ROUNDINGS * found.rounding
    curvatures = jnp.maximum(size * found.least_curvatures, tiny)
    gains = gradient * (gradient / curvatures)
    is_lower = found.change < -precision
    # Beside a saddle, the derivatives show a fall that rounding may hide from the values.
    slopes = (here.jacobian[0] + probe.jacobian[0]) * (probe.position - here.position)
    is_downhill = is_lower | (slopes.sum() < -0.5 * abs(slopes).sum())
    is_sure = gains.sum() <= sure * precision
    goes_on = (
        found.is_smooth & (~is_sure | is_downhill) & (abs(old.probed_value - value) > precision)
    )
    is_level = gradient <= _LEVEL * abs(probe.jacobian[0] - here.jacobian[0])
    is_converged = found.is_smooth & ~is_lower & jnp.all(is_level | (gains <= precision))

    # Each variable gets the length that its curvature suggests. The probe may have been too short
    # to show that of one with a slope left, which gets the whole box.
    box = jnp.maximum(setting.domain.scale, old.lengths)
    move = jnp.maximum(abs(probe.position - here.position), setting.eps * old.lengths)
    stiffness = jnp.where(is_level, abs(probe.jacobian[0] - here.jacobian[0]) / move, 0)
    lengths = jnp.where(stiffness > 0, lax.rsqrt(jnp.maximum(stiffness, tiny)), 0)
    lengths = jnp.where(lengths > 0, lengths / jnp.maximum(jnp.max(lengths / box), tiny), box)
    stage = jnp.where(goes_on, STEPPING, jnp.where(is_converged, CONVERGED, FAILED))
    looks_closer = ~found.is_smooth & ~old.is_close
    remaining = abs(jnp.sum(gradient * old.step * old.lengths))
    return old._replace(
        here=select(goes_on & is_downhill, probe, here),
        lengths=jnp.where(goes_on & setting.domain.is_real, lengths, old.lengths),
        step=jnp.where(looks_closer, old.step, 0),
        probed_value=jnp.where(looks_closer, old.probed_value, value),
        is_close=~found.is_smooth | old.is_close,
        precision=jnp.where(is_converged, precision + 2 * remaining, 0),
        stage=jnp.where(looks_closer, PROBING, stage).astype(jnp.int32),
        is_fresh=goes_on,
        is_accepted=jnp.zeros_like(goes_on),
        is_scaled=old.is_scaled & ~goes_on,
    )
