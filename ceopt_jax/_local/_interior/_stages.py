"""Decides what the interior-point solver's next evaluation is for, or that it has ended."""

import jax.numpy as jnp
from jax import Array

from ..._base._status import Obstacle, code
from ..._base._trees import select
from ..._kernels._fusion import stored
from ..._tolerances._setting import Setting
from . import _curvature, _restoration
from ._judging import Verdict
from ._newton import Model, Step
from ._state import (
    BEGINNING,
    CAUTIOUS,
    CONVERGED,
    FAILED,
    LANDING,
    PARAMS,
    PROBING,
    STARTING,
    STEPPING,
    InteriorState,
)
from ._steering import Footing

_MOST_PROBES = 8
_STUCK = 0.7  # a gain that falls no further than to this share is the gradient's own rounding
_SHORT_STEP = 0.3  # as a power of eps, in reaches; a longer step that gains nothing is on a plateau


def _is_doubted(state: InteriorState, verdict: Verdict, footing: Footing) -> Array:
    """Say whether an estimated curvature is to be tested, which is of use once for each value."""
    change = abs(state.progress.doubted - state.here.values[0])
    return verdict.is_smooth & ~verdict.is_passed & (change > PARAMS.small * footing.scales.noise)


def doubting(state: InteriorState, verdict: Verdict, footing: Footing) -> Model:
    """Soften an estimated model after its first probe, to no more than that has shown."""
    model, is_doubted = footing.model, _is_doubted(state, verdict, footing)
    softer = _curvature.doubted(model.hessian, verdict.least_curvatures)
    return model._replace(hessian=jnp.where(is_doubted, softer, model.hessian))


def _is_at_rest(
    setting: Setting, state: InteriorState, footing: Footing, step: Step, is_exact: bool
) -> Array:
    """Say whether an undamped step under the last barrier promises nothing that counts."""
    noise, controls = footing.scales.noise, state.controls
    # Gradients can place a minimum more finely than values with an offset can.
    finest = PARAMS.small * jnp.minimum(noise, setting.eps * footing.scales.work)
    is_fine = step.gain <= finest * (1 if is_exact else PARAMS.caution)
    is_stuck = (step.gain <= PARAMS.small * noise) & (step.gain >= _STUCK * state.aim.gain)
    is_stuck &= jnp.max(abs(step.move) / footing.reaches) <= setting.eps**_SHORT_STEP
    is_plain = footing.is_last_barrier & (controls.damping == 0) & (controls.power == 0)
    return (
        (state.stage == STEPPING) & is_plain & (is_fine | (is_stuck & (state.progress.idle >= 2)))
    )


def advanced(
    setting: Setting,
    old: InteriorState,
    verdict: Verdict,
    footing: Footing,
    step: Step,
    is_exact: bool,
) -> InteriorState:
    """Move the state to its next stage, given the `step` from `here`. Later rules override."""
    here, progress, start, power = old.here, old.progress, old.start, old.controls.power
    small, begins = PARAMS.small * footing.scales.noise, old.stage <= BEGINNING
    is_probing = (old.stage == PROBING) & ~verdict.is_taken
    if not is_exact:
        is_doubted = _is_doubted(old, verdict, footing)
        goes_on = is_doubted & ~(step.gain <= small)
        here = here._replace(
            hessian=jnp.where(goes_on, doubting(old, verdict, footing).hessian, here.hessian)
        )
        doubted = jnp.where(is_doubted, here.values[0], progress.doubted)
        progress = progress._replace(idle=jnp.where(goes_on, 0, progress.idle), doubted=doubted)
        is_probing &= ~goes_on

    at_a_kink = FAILED + Obstacle.KINK
    most_idle = jnp.where(progress.is_misled, PARAMS.most_idle_if_misled, PARAMS.most_idle)
    stage = code(
        progress.idle >= most_idle,
        code(progress.is_misled & is_exact, at_a_kink, FAILED),
        STEPPING,
    )
    is_at_rest = verdict.is_feasible & _is_at_rest(setting, old, footing, step, is_exact)
    # The exact Hessian has the last word, however it has served on the way.
    stage = code(is_at_rest & ~progress.is_misled, PROBING, stage)
    may_probe = (verdict.is_smooth | verdict.may_shorten) & (progress.probes < _MOST_PROBES)
    stage = code(
        is_probing, code(verdict.is_passed, LANDING, code(may_probe, PROBING, at_a_kink)), stage
    )
    stage = code(jnp.isfinite(step.gain), stage, FAILED)
    if setting.num_constraints:
        is_damped = begins | (old.controls.damping * setting.eps**0.5 > step.gain)
        gain = jnp.where(is_damped, jnp.inf, step.gain)
        is_restored = verdict.is_feasible | (here.values[0] < progress.restored)
        is_jammed = progress.jammed >= PARAMS.most_jammed
        power = _restoration.next_power(
            power, gain / here.values[0], progress.idle, is_restored, is_jammed
        )
        stage = code(power != old.controls.power, BEGINNING, stage)
        stage = code(power > _restoration.LAST_POWER, FAILED, stage)
    is_sloping = verdict.is_finite & ((old.units.slope > 0) | (setting.num_constraints > 0))
    obstacle = code(verdict.is_finite, Obstacle.FLAT, Obstacle.NO_DERIVATIVE)
    stage = code(begins & ~is_sloping, FAILED + obstacle, stage)
    stage = code(old.stage == LANDING, CONVERGED, stage)

    # The barrier may have pushed a good start over a ridge.
    is_astray = here.values[0] > start.value + small + verdict.undercut
    is_astray &= (old.stage == LANDING) & (start.boldness > CAUTIOUS)
    start = start._replace(boldness=jnp.where(is_astray, CAUTIOUS, start.boldness))
    must_move = (old.stage == STARTING) & verdict.has_values
    if is_exact:  # an estimate cannot see a saddle, so its start is moved off any symmetry
        must_move &= ~is_sloping | _is_beside_a_bound(setting, old)
    stage = stored(code(is_astray, STARTING, code(must_move, BEGINNING, stage)))
    progress = progress._replace(
        misled=jnp.where(is_at_rest, 0, progress.misled),
        probes=jnp.where(is_probing, progress.probes + 1, 0),
        is_half_passed=is_probing & (progress.is_half_passed | verdict.is_smooth),
    )
    return old._replace(
        here=here,
        start=start,
        units=select(
            must_move & ~verdict.is_finite, old.units._replace(sizes=footing.lengths), old.units
        ),
        controls=old.controls._replace(power=power),
        progress=progress,
        stage=stage,
    )


def _is_beside_a_bound(setting: Setting, state: InteriorState) -> Array:
    domain, position = setting.domain, state.here.position
    gaps = jnp.minimum(position - domain.lower, domain.upper - position)
    return (domain.is_real & (gaps < state.start.boldness * PARAMS.push * state.units.sizes)).any()
