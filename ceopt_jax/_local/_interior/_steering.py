"""Sets the barrier and the damping, and with them the model that the next step minimises."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base._trees import select
from ..._kernels._fusion import stored, stored_together
from ..._kernels._linalg import diagonal, diagonal_matrix, matvec
from ..._tolerances._setting import Setting
from . import _iterate, _restoration
from ._iterate import Scales, Units
from ._judging import Verdict
from ._newton import Limits, Model
from ._state import BEGINNING, PARAMS, STEPPING, Controls, InteriorState

_BEND = 0.01  # the share of the curvature that stands for a slope, at a start that has none
_WHOLE, _SHORT = 0.9, 0.1  # lengths of a step
_BLIND = 0.1  # the most boldness of a first step without a Hessian
_LEFT_BY_A_WHOLE_STEP = 10  # about one part in so many of its gain
_LEAST_BARRIER = 0.75  # a power of the least float, so that it can still be divided by a slack


class Footing(NamedTuple):
    """All that the step from `here` is worked out from."""

    model: Model
    limits: Limits
    scales: Scales
    reaches: Array  # (n,): the length in which a step of each variable is measured
    missed: Array  # as in `Aim`
    is_last_barrier: Array
    lengths: Array  # (n,): the sizes of the variables before this step


def steered(
    setting: Setting, old: InteriorState, verdict: Verdict, is_exact: bool
) -> tuple[InteriorState, Footing]:
    """Set the controls that follow from the `verdict`, and return the footing for a step too."""
    here, begins = old.here, old.stage <= BEGINNING
    units = stored_together(select(begins, _units(setting, old), old.units))
    reaches = stored(_iterate.reaches(setting, units.sizes, here.position))
    first_slacks = old.start.boldness * PARAMS.first_slack * units.spans
    here = here._replace(slacks=jnp.where(begins, first_slacks, here.slacks))
    limits = _iterate.limits(setting, here, old.controls.power == 0)
    missed = stored(_iterate.missed(setting, here, limits, units.spans))

    first = _first_controls(old, units, missed, is_exact)
    centred = jnp.where(limits.has_slack, first.barrier / limits.slacks, 0)
    multipliers = jnp.where(begins, centred, limits.multipliers)
    here = here._replace(slacks=limits.slacks[: len(first_slacks)], multipliers=multipliers)
    if not is_exact:
        guess = diagonal_matrix(PARAMS.caution * units.slope / reaches / reaches)
        here = here._replace(hessian=here.hessian + jnp.where(begins, guess, 0))
    scales = _iterate.scales(setting, here, units, is_exact)

    count = limits.has_slack.astype(missed.dtype).sum()
    going = _next_controls(setting, old, verdict, reaches, count, scales.work)
    controls = select(begins, first, going)
    least = jnp.maximum(
        PARAMS.last_barrier * scales.finest, jnp.finfo(count.dtype).tiny ** _LEAST_BARRIER
    )
    barrier = jnp.maximum(jnp.where(count > 0, controls.barrier, 0), least)
    controls = stored_together(controls._replace(barrier=barrier))
    weakest = PARAMS.least_centring * controls.barrier / limits.slacks
    multipliers = jnp.where(limits.has_slack, jnp.maximum(multipliers, weakest), multipliers)
    limits = limits._replace(multipliers=stored(multipliers))

    state = old._replace(here=here, units=units, controls=controls)
    model = _model(setting, state, limits, scales, reaches)
    is_last = controls.barrier <= 2 * least
    return state, Footing(model, limits, scales, reaches, missed, is_last, old.units.sizes)


def _units(setting: Setting, state: InteriorState) -> Units:
    """Return the units for a beginning at `here`.

    Restoration keeps the sizes and spans that it had.
    """
    here, old, is_own = state.here, state.units, state.controls.power == 0
    sizes = stored(jnp.where(is_own, _iterate.natural_sizes(setting, here, old.sizes), old.sizes))
    reaches = _iterate.reaches(setting, sizes, here.position)
    spans = matvec(abs(here.jacobian[1:]), reaches) + abs(here.values[1:])
    slopes = abs(here.jacobian[0]) + _BEND * abs(diagonal(here.hessian)) * reaches
    return Units(sizes, jnp.where(is_own & (spans > 0), spans, old.spans), (slopes * reaches).max())


def _first_controls(state: InteriorState, units: Units, missed: Array, is_exact: bool) -> Controls:
    boldness, power = state.start.boldness, state.controls.power
    own = boldness**2 * PARAMS.first_barrier * units.of_the_objective
    of_a_norm = _restoration.SETTLED * state.here.values[0] / jnp.maximum(power, 1)
    return Controls(
        barrier=jnp.where(power == 0, own, of_a_norm),
        damping=(PARAMS.first_damping if is_exact else 1) * units.of_the_objective,
        radius=PARAMS.first_radius * jnp.minimum(boldness, 1 if is_exact else _BLIND),
        funnel=jnp.maximum(PARAMS.first_funnel, 2 * missed),
        power=power,
    )


def _next_controls(
    setting: Setting,
    state: InteriorState,
    verdict: Verdict,
    reaches: Array,
    count: Array,
    work: Array,
) -> Controls:
    """Return the controls after this `verdict`, where `count` limits have a slack."""
    (barrier, damping, radius, funnel, power), aim = state.controls, state.aim
    is_step, unit = state.stage == STEPPING, state.units.of_the_objective
    is_taken, is_refused = is_step & verdict.is_taken, is_step & ~verdict.is_taken

    left = jnp.where(aim.length > _WHOLE, aim.gain / _LEFT_BY_A_WHOLE_STEP, aim.gain)
    is_centred = (aim.length > _SHORT) & (left <= PARAMS.centred * count * barrier)
    fall = jnp.clip(jnp.sqrt(barrier / work), PARAMS.fastest_fall, PARAMS.slowest_fall)
    unmet = verdict.missed - setting.eps**_iterate.UNSEEN
    lowered = jnp.clip(PARAMS.lag * unit * unmet, fall * barrier, barrier)

    # A refusal adds the curvature along the step, as in Hebden (1973), within reason.
    move, tiny = verdict.move / reaches, float(jnp.finfo(work.dtype).tiny)
    along = aim.length * aim.gain / jnp.maximum(jnp.sum(move * move), tiny)
    raised = damping + jnp.minimum(along, damping / PARAMS.relaxation + unit)
    relaxed = jnp.where(is_taken & ~verdict.is_small, PARAMS.relaxation * damping, 0)
    shrunk = jnp.maximum(PARAMS.shrink * abs(move).max(), setting.eps**2)
    shrunk = jnp.where(verdict.is_finite, shrunk, PARAMS.shrink * shrunk)
    grown = jnp.clip(PARAMS.growth * abs(move).max(), radius, 1 / setting.eps)
    # Along a kink, steps would go to and fro across the constraints for as long as it let them.
    widest = jnp.where(state.progress.is_misled, jnp.minimum(funnel, aim.missed), funnel)
    narrowed = jnp.maximum((widest + verdict.missed) / 2, setting.eps**0.5)
    return Controls(
        barrier=jnp.where(is_taken & (is_centred | verdict.is_small), lowered, barrier),
        damping=jnp.where(is_refused, raised, relaxed),
        radius=jnp.where(is_refused, shrunk, grown),
        funnel=jnp.where(is_taken & ~verdict.is_lower, narrowed, funnel),
        power=power,
    )


def _model(
    setting: Setting, state: InteriorState, limits: Limits, scales: Scales, reaches: Array
) -> Model:
    """Build the quadratic model at `here` that the next step minimises."""
    here, controls, units = state.here, state.controls, state.units
    count, tiny = len(here.slacks), float(jnp.finfo(reaches.dtype).tiny)
    # With the barrier's share, no variable without an effect is pushed far from a bound.
    added = (controls.damping + controls.barrier) / reaches / reaches
    # A variable that has no curvature turns by its slope over some length instead.
    turns = scales.forces * jnp.maximum(scales.forces / scales.work, 1 / reaches)
    stiffness = jnp.maximum(abs(diagonal(here.hessian)) + turns + added, tiny)
    usual = abs(limits.multipliers[:count]) + units.of_the_objective / units.spans
    return Model(
        gradient=here.jacobian[0],
        hessian=here.hessian,
        damping=added,
        rows=here.jacobian[1:],
        stiffness=stored(jnp.where(setting.domain.is_real, stiffness, jnp.inf)),
        give=(abs(limits.gaps[:count]) + _iterate.roundings(setting, here))
        / (PARAMS.most_rise * usual),
    )
