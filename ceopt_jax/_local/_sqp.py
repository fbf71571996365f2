"""Sequential quadratic programming with BFGS curvature, by Han's and Powell's method.

Each step solves a quadratic model within the bounds and the linearised constraints, and is
shortened until an exact penalty falls. It has converged only if a probe beside its last point
shows that the derivatives told the truth. A variable whose derivative the probe shows to be far
from zero was held back by the curvature, so the solver begins again until that gains nothing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._trees import select
from .._constraints import _feasibility
from .._kernels._cpu import stored
from .._kernels._linalg import diagonal, diagonal_matrix, dots, matvec
from .._tolerances._setting import Setting
from . import _curvature, _probe, _qp
from ._probe import CONVERGED, FAILED, PROBING, STEPPING, Trial
from ._protocol import Linearisation, Optimum, Solver


class SqpParams(NamedTuple):
    sufficient_decrease: float = 1e-4  # Armijo's, as in Nocedal and Wright
    # The rest were measured on CEC 2006 and on problems of up to 200 variables.
    most_shortenings: int = 6
    most_inconsistent: int = 20  # quadratic programs in a row that cannot meet their constraints
    lenience: float = 0.1  # along a curved constraint: the share of the penalty that counts
    rise: float = 10.0  # and how far it may rise, over the gain
    # Steps without progress that end a search: with fine steps, at a stationary point, and any.
    idle_if_fine: int = 3
    idle_if_stationary: int = 14
    most_idle: int = 24
    first_reach: float = 0.1  # of the lengths, for the first step
    second_reach: float = 0.01  # of the box, for a variable that was held back


PARAMS = SqpParams()


class SqpState(NamedTuple):
    """For n search coordinates and m constraints."""

    x: Array  # the point to evaluate next
    position: Array  # of the last point that was taken, in search coordinates
    values: Array  # (1 + m,): the objective and the constraints there
    jacobian: Array  # (1 + m, n): their derivatives
    multipliers: Array  # of the constraints, then of the bounds
    lengths: Array  # (n,): a typical size for each search coordinate
    reach: Array  # (n,): the size of a first step, which sets a fresh curvature
    curvature: _curvature.Curvature  # the BFGS estimate of the Lagrangian's Hessian
    weights: Array  # of the violations in the exact penalty
    lowest: Array  # the values at the point with the lowest penalty
    direction: Array  # (n,): the step from `position` to `x`
    gain: Array  # how far the model expects the penalty to fall along it
    steepest: Array  # the objective's largest derivative so far, times its length
    precision: Array  # of the value, as the last probe showed it
    probed_value: Array  # of the objective, at the last probe
    probed_multipliers: Array  # better than those of a fresh beginning that gains nothing
    stage: Array  # one of those in `_probe`
    is_fresh: Array  # the next point is a beginning
    shortenings: Array  # of the current step
    idle: Array  # steps since the penalty last fell
    inconsistent_for: Array  # quadratic programs in a row that could not meet their constraints
    keeps_margin: Array  # from the bounds; see `_probe.bounds`

    @property
    def is_done(self) -> Array:
        return self.stage >= FAILED

    @property
    def lagrangian_weights(self) -> Array:
        return jnp.pad(self.multipliers[: len(self.weights)], (1, 0), constant_values=1)

    @property
    def gradient(self) -> Array:
        """The gradient of the Lagrangian."""
        of_bounds = self.multipliers[len(self.weights) :]
        return matvec(self.jacobian.T, self.lagrangian_weights) + of_bounds


@dataclass(frozen=True)
class Sqp(Solver):
    def init(self, setting: Setting, x: Array, lengths: Array) -> SqpState:
        domain, count = setting.domain, setting.num_constraints
        position = domain.coordinates(x)
        jacobian = jnp.zeros((1 + count, len(position)), domain.dtype)
        none, zero = jnp.zeros((), jnp.int32), jacobian[0, 0]
        lengths = jnp.where(domain.is_real, lengths, 1)
        return SqpState(
            x=x,
            position=position,
            values=jacobian[:, 0],
            jacobian=jacobian,
            multipliers=jnp.zeros(count + len(position), domain.dtype),
            lengths=lengths,
            reach=PARAMS.first_reach * lengths,
            curvature=_curvature.Curvature(jnp.zeros((len(position),) * 2, domain.dtype), zero),
            weights=jacobian[1:, 0],
            lowest=jacobian[:, 0],
            direction=jacobian[0],
            gain=zero,
            steepest=zero,
            precision=zero,
            probed_value=zero + jnp.inf,
            probed_multipliers=jacobian[1:, 0],
            stage=none,
            is_fresh=none == 0,
            shortenings=none,
            idle=none,
            inconsistent_for=none,
            keeps_margin=none > 0,
        )

    def tell(
        self, setting: Setting, state: SqpState, at: Linearisation, is_running: Array
    ) -> SqpState:
        trial, is_stepping = Trial.of(setting, state.x, at), state.stage == STEPPING
        new, must_aim = _line_search(setting, state, trial, state.is_fresh)
        must_aim &= is_running & is_stepping
        new = _with_stage(setting, _aimed(setting, new, at, must_aim), at)
        probed = _after_probe(setting, state, trial)
        kept = ["position", "values", "multipliers", "precision", "stage", "is_fresh"]
        kept += ["probed_value", "probed_multipliers", "reach", "direction"]
        new = new._replace(
            **select(
                is_stepping,
                *({name: getattr(side, name) for name in kept} for side in (new, probed)),
            )
        )
        return new._replace(x=_next_point(setting, new))

    def optimum(self, setting: Setting, state: SqpState) -> Optimum:
        multipliers = jnp.where(state.inconsistent_for == 0, state.probed_multipliers, 0)
        return Optimum(state.stage == CONVERGED, state.values[0], state.precision, multipliers)


def _violations(setting: Setting, values: Array) -> Array:
    """`values` with each constraint as its violation. The objective, which is first, stays."""
    amounts = jnp.maximum(_feasibility.violations(values[1:], setting.num_ineq), 0)
    return jnp.concatenate([values[:1], amounts])


def _bounds(setting: Setting, state: SqpState) -> tuple[Array, Array]:
    return _probe.bounds(setting, state.lengths, state.keeps_margin)


def _is_at_singular_bound(setting: Setting, state: SqpState, position: Array) -> Array:
    """Per variable: whether a bound holds it at which its derivative may be infinite."""
    lower, upper = _bounds(setting, state)
    is_near = jnp.minimum(position - lower, upper - position) <= setting.eps**0.5 * state.lengths
    return state.keeps_margin & is_near & (state.multipliers[len(state.weights) :] != 0)


def _line_search(
    setting: Setting, old: SqpState, trial: Trial, is_first: Array
) -> tuple[SqpState, Array]:
    """Take the trial or shorten the step. Also returns whether a new direction is needed."""
    info, weights = jnp.finfo(old.gain.dtype), jnp.pad(old.weights, (1, 0), constant_values=1)
    amounts = [_violations(setting, values) for values in (trial.values, old.values, old.lowest)]
    is_broken = ~jnp.isfinite(trial.values)
    new, last, lowest, change, is_undefined, is_steep = dots(
        *((weights, amount) for amount in amounts),
        (old.lagrangian_weights, trial.values - old.values),
        (is_broken, is_broken),
        (~is_broken, ~jnp.isfinite(trial.jacobian).all(axis=1)),
    )
    is_finite = is_undefined + is_steep == 0
    new, rounding = jnp.where(is_finite, new, jnp.inf), 4 * info.eps * abs(last)
    # The exact penalty refuses good steps along a curved constraint. The Lagrangian does not.
    change += PARAMS.lenience * (new - last - (trial.values[0] - old.values[0]))
    follows_curve = (old.inconsistent_for == 0) & (change < -rounding)
    follows_curve &= new <= last + PARAMS.rise * old.gain
    is_lower = new <= last + rounding - PARAMS.sufficient_decrease * old.gain
    is_taken = is_finite & (is_first | is_lower | follows_curve)
    is_singular = (is_undefined == 0) & ~is_finite & ~old.keeps_margin & ~is_first
    has_fallen = is_taken & (is_first | (new < lowest - rounding))
    is_lost = ~is_taken & (old.shortenings >= PARAMS.most_shortenings)

    is_taken, has_fallen, is_lost, is_singular = stored(is_taken, has_fallen, is_lost, is_singular)
    # To the least of the parabola through both ends, within reason.
    share = jnp.clip(old.gain / jnp.maximum(2 * (new - last + old.gain), info.tiny), 0.1, 0.5)
    position, values, jacobian = select(
        is_taken, trial, Trial(old.position, old.values, old.jacobian)
    )
    turn = matvec((jacobian - old.jacobian).T, old.lagrangian_weights)
    turn = jnp.where(_is_at_singular_bound(setting, old, position), 0, turn)
    # The multipliers of a program that has no solution are huge, and would teach nonsense.
    move = jnp.where(old.inconsistent_for == 0, position - old.position, 0)
    learnt = _curvature.learn(old.curvature, move, turn)
    reach = jnp.where(is_lost, old.reach / 100, old.reach)
    steepness, steepest = jnp.max(abs(jacobian[:1]) * jnp.stack([reach, old.lengths]), axis=1)
    curvature = select(is_first | is_lost, _curvature.fresh(steepness, reach), learnt)
    return old._replace(
        stage=jnp.where(is_first & ~is_finite, FAILED, old.stage),
        is_fresh=jnp.zeros_like(is_first),
        position=position,
        values=values,
        jacobian=jacobian,
        reach=reach,
        curvature=curvature._replace(matrix=stored(curvature.matrix)[0]),
        keeps_margin=old.keeps_margin | is_singular,
        lowest=jnp.where(has_fallen, values, old.lowest),
        direction=share * old.direction,
        gain=share * old.gain,
        shortenings=old.shortenings + 1,
        idle=jnp.where(has_fallen, 0, old.idle + 1),
        steepest=jnp.maximum(old.steepest, steepest),
    ), is_taken | is_lost | is_singular


def _aimed(setting: Setting, old: SqpState, at: Linearisation, is_wanted: Array) -> SqpState:
    """The state with its next direction, from the quadratic program at the last point taken."""
    domain, (position, values, jacobian) = setting.domain, old[1:4]
    is_ineq, count, hessian = setting.is_ineq, setting.num_constraints, old.curvature.matrix
    # A little inside, so that the last point violates no inequality at all.
    margin = 2 * setting.eps * matvec(abs(jacobian[1:]), _probe.sizes(setting, position))
    headroom = -values[1:] - jnp.where(is_ineq, margin, 0)
    below, above = (jnp.where(domain.is_real, side - position, 0) for side in _bounds(setting, old))
    # A huge derivative would drown the others of its row, unless its variable is as stiff.
    stiffness = jnp.where(_is_at_singular_bound(setting, old, position), diagonal(hessian), 0)
    program = _qp.Quadratic(
        hessian + diagonal_matrix(stiffness / setting.eps),
        jacobian[0],
        jacobian[1:],
        jnp.concatenate([jnp.where(is_ineq, -jnp.inf, headroom), below]),
        jnp.concatenate([headroom, above]),
    )
    # The last multipliers make the program exact. Those of one with no solution only mislead.
    guess = jnp.where(old.inconsistent_for <= 1, old.multipliers, 0)
    direction, multipliers = _qp.minimize(program, guess, is_wanted)
    direction = jnp.clip(direction, below, above)
    moves = jacobian * direction[None]
    change, extent = jnp.stack([moves, abs(moves)]).sum(axis=2)
    before, after = (_violations(setting, part)[1:] for part in (values, values + change))
    is_unmet = after > 0.1 * (before + extent[1:]) + setting.eps**0.45 * at.scales
    least = 1.5 * abs(multipliers[:count])
    kept = jnp.maximum(least, (old.weights + least) / 2)
    weights = jnp.where(old.inconsistent_for == 0, kept, least)
    gain, unmet = dots((weights, before - after), (is_unmet, is_unmet))
    gain -= change[0]
    is_sound = jnp.isfinite(gain)
    aimed = old._replace(
        stage=jnp.where(is_sound, old.stage, FAILED),
        multipliers=jnp.where(is_sound, multipliers, 0),
        weights=weights,
        direction=jnp.where(is_sound, direction, 0),
        gain=gain,
        shortenings=jnp.zeros_like(old.shortenings),
        inconsistent_for=jnp.where(unmet == 0, 0, old.inconsistent_for + 1),
    )
    return select(is_wanted, aimed, old)


def _with_stage(setting: Setting, old: SqpState, at: Linearisation) -> SqpState:
    """Go on stepping, turn to the probe, or give up."""
    domain, eps, count = setting.domain, setting.eps, setting.num_constraints
    residual = jnp.where(domain.is_real, abs(old.gradient) * old.lengths, 0)
    step, violations = abs(old.direction), _violations(setting, old.values)[1:]
    none = jnp.zeros(count, bool)
    tests = [
        (residual <= eps**0.3 * old.steepest, violations <= at.allowed),
        (step <= eps * (abs(old.position) + 1e-3 * old.reach), ~none),
        (step <= eps**0.6 * (abs(old.position) + old.reach), ~none),
        (step == step, (violations == 0) | ~setting.is_ineq),
    ]
    is_stationary, is_still, is_short, is_inside = jnp.stack(
        [jnp.concatenate(pair) for pair in tests]
    ).all(axis=1)
    # Rounding may hide whether so fine a step helps.
    is_fine = is_short | (abs(old.gain) <= 64 * jnp.finfo(domain.dtype).eps * abs(old.values[0]))
    patience = jnp.where(is_fine, PARAMS.idle_if_fine, PARAMS.idle_if_stationary)
    is_at_rest = (is_still & is_inside) | (old.idle >= patience)
    is_stuck = (old.idle >= PARAMS.most_idle) | (is_still & (old.idle >= 2))
    is_stuck |= old.inconsistent_for > PARAMS.most_inconsistent
    stage = jnp.where(is_stuck, FAILED, STEPPING)
    stage = jnp.where(is_stationary & (is_at_rest | is_stuck), PROBING, stage)
    return old._replace(stage=jnp.maximum(old.stage, stage.astype(jnp.int32)))


def _next_point(setting: Setting, state: SqpState) -> Array:
    """The end of the step, or the probe. A step keeps to any linear equalities exactly."""
    position, is_stepping = state.position, state.stage == STEPPING
    probe = _probe.offset(setting, position, state.lengths)
    probe = jnp.where(_is_at_singular_bound(setting, state, position), 0, probe)
    moved = position + jnp.where(is_stepping, state.direction, probe)
    x = _probe.point_at(setting, jnp.clip(moved, *_bounds(setting, state)), state.x)
    if setting.projection is None:
        return x
    size = len(position)
    held = setting.projection.apply(setting.domain, x[:size, None])[:, 0]
    is_kept = (state.keeps_margin & is_stepping) | ~setting.domain.is_real
    return jnp.concatenate([jnp.where(is_kept, x[:size], held), x[size:]])


def _after_probe(setting: Setting, old: SqpState, probe: Trial) -> SqpState:
    """Converge, give up, or begin again if a variable was held back by a wrong curvature."""
    weights = old.lagrangian_weights
    is_smooth, precision, rounding, negligible = _probe.examine(
        setting, Trial(old.position, old.values, old.jacobian), probe, weights
    )
    domain, value = setting.domain, old.values[0]
    is_held_back = abs(old.gradient) > negligible
    is_held_back &= domain.is_real & ~_is_at_singular_bound(setting, old, old.position)
    has_gained = abs(old.probed_value - value) > precision + 16 * rounding
    is_fresh = is_smooth & has_gained & is_held_back.any()
    stage = jnp.where(is_fresh, STEPPING, jnp.where(is_smooth, CONVERGED, FAILED))
    return old._replace(
        stage=stage.astype(jnp.int32),
        precision=precision,
        probed_value=value,
        probed_multipliers=jnp.where(has_gained, weights[1:], old.probed_multipliers),
        is_fresh=is_fresh,
        reach=jnp.where(is_held_back, PARAMS.second_reach * domain.scale, old.reach),
        direction=jnp.zeros_like(old.direction),
    )
