"""Judges the point that the interior-point solver has just had evaluated."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base._trees import select
from ..._constraints import _feasibility
from ..._kernels._fusion import stored, stored_together
from ..._kernels._linalg import matvec
from ..._tolerances._setting import Setting
from .. import _probe
from .._protocol import Linearisation
from . import _curvature, _iterate, _restoration
from ._iterate import Iterate
from ._state import BEGINNING, LANDING, PARAMS, PROBING, STARTING, STEPPING, InteriorState, Progress

# The shares of its promise that a step must keep. The first is Armijo's, as in Nocedal and Wright.
_OF_THE_VALUE, _OF_THE_LAGRANGIAN, _OF_THE_GAPS = 1e-4, 0.1, 0.01
_HIDDEN = 10  # roundings of the value, by which it may seem to change
_NEARER = 0.9  # the share of the gaps that counts as progress
_SHORTEST_PROBE = 1e4  # roundings of the value; a probe that curves less is not shortened
_WILDEST = 100  # times its promise; a step that rises by more says nothing of the curvature here


class Verdict(NamedTuple):
    """What an evaluation has shown."""

    move: Array  # (n,): from the last point that was taken
    missed: Array  # as in `Aim`, at the end of that
    norm_weights: Array  # (m,): of the constraints there, in `_restoration`
    least_curvatures: Array  # (n,): as in `_probe.Findings`
    undercut: Array  # by how much a tolerated violation could lower the value
    has_values: Array  # that are finite
    is_finite: Array  # and so are the derivatives
    is_taken: Array  # the point has become `here`
    is_feasible: Array  # `here`, whether it is new or not
    is_lower: Array  # the step lowered the objective, and not only the violations
    is_small: Array  # it promised no more than rounding hides
    # The rest is false unless the point is a probe.
    is_smooth: Array  # the derivatives told the truth about it, and it is no lower
    is_passed: Array  # and no further probe is needed
    may_shorten: Array  # a shorter probe could still show something


def judged(
    setting: Setting, old: InteriorState, at: Linearisation
) -> tuple[InteriorState, Verdict]:
    """Judge the evaluated point, take it if it is good enough, and return the verdict too."""
    last, aim, stage, is_exact = old.here, old.aim, old.stage, at.hessian is not None
    trial, norm_weights, is_misleading = _trial(setting, old, at)
    move, change = trial.position - last.position, trial.values[0] - last.values[0]
    has_values = jnp.isfinite(trial.values).all()
    is_finite = stored(has_values & jnp.isfinite(trial.jacobian).all(axis=0).all())
    missed, priced, is_lower, is_nearer = _of_a_step(setting, old, trial)

    found = _probe.examine(setting, last.trial, trial.trial, last.weights)
    expected = jnp.sum(move * matvec(last.hessian, move))
    # The first probe of an estimate does not keep to the constraints that bind.
    is_downhill = found.change < -PARAMS.small * aim.noise
    is_downhill &= is_exact | old.progress.is_half_passed
    is_smooth = (stage == PROBING) & is_finite & found.is_smooth & ~is_downhill
    is_passed = is_smooth & old.progress.is_half_passed
    if is_exact:  # a Hessian that is too stiff would hide a gain, and a true one needs one probe
        is_smooth &= expected <= 4 * found.curvature + aim.noise
        is_regular = abs(found.bend - expected) <= expected / 2
        is_passed = is_smooth & (old.progress.is_half_passed | is_regular)

    was_feasible, is_feasible = (
        (_feasibility.violations(side.values[1:], setting.num_ineq) <= at.allowed).all()
        for side in (last, trial)
    )
    is_landed = is_feasible & (change <= 2 * PARAMS.small * aim.noise)
    is_taken = (stage <= BEGINNING) | ((stage == STEPPING) & (is_lower | is_nearer))
    is_taken |= ((stage == PROBING) & is_downhill) | ((stage == LANDING) & is_landed)
    is_taken = stored(is_taken & is_finite)
    verdict = Verdict(
        move=move,
        missed=missed,
        norm_weights=norm_weights,
        least_curvatures=found.least_curvatures,
        undercut=jnp.sum(at.allowed * abs(aim.weights[1:])),
        has_values=has_values,
        is_finite=is_finite,
        is_taken=is_taken,
        is_feasible=jnp.where(is_taken, is_feasible, was_feasible),
        is_lower=is_lower,
        is_small=aim.gain <= PARAMS.small * aim.noise,
        is_smooth=is_smooth,
        is_passed=is_passed,
        may_shorten=(stage == PROBING)
        & ~(is_finite & (found.curvature < _SHORTEST_PROBE * aim.noise)),
    )
    verdict = stored_together(verdict)

    here = select(is_taken, trial, last)
    here = here._replace(multipliers=jnp.where(stage == LANDING, aim.multipliers, here.multipliers))
    # A step that was refused has taught an estimate something too, and may bring one into use.
    is_telling = (stage == STEPPING) & is_finite & (old.controls.power == 0)
    is_telling &= change + priced <= _WILDEST * aim.length * aim.gain
    is_estimated = old.progress.is_misled | (not is_exact)
    progress = _progress(old, verdict, here.values[0], setting.eps)
    misleads = is_telling & is_misleading & ~is_taken & ~old.progress.is_misled
    progress = stored_together(
        progress._replace(misled=progress.misled + misleads.astype(jnp.int32))
    )
    hessian = jnp.where(stored(is_telling & is_estimated), trial.hessian, here.hessian)
    here = here._replace(hessian=jnp.where(misleads & progress.is_misled & is_exact, 0, hessian))
    first = jnp.where(is_feasible & has_values, trial.values[0], jnp.inf)
    return old._replace(
        point=jnp.where(is_taken | (stage == STARTING), old.x, old.point),
        here=here,
        start=old.start._replace(value=jnp.where(stage == STARTING, first, old.start.value)),
        progress=progress,
    ), verdict


def _trial(setting: Setting, old: InteriorState, at: Linearisation) -> tuple[Iterate, Array, Array]:
    """Return the evaluated point in the present problem, and the weights that `_restoration` gives.

    Last comes whether the curvature that was assumed fails to explain the step.
    """
    aim, last, power = old.aim, old.here, old.controls.power
    evaluated, exact = _iterate.evaluated(setting, old.x, at, aim.weights)
    move = evaluated.position - last.position
    turn = stored(matvec((evaluated.jacobian - last.jacobian).T, aim.weights))
    blur = setting.eps**_iterate.BLUR * matvec(abs(evaluated.jacobian).T, abs(aim.weights))
    hessian = _curvature.learnt(last.hessian, move, turn, blur)
    hessian = jnp.where(old.stage > STEPPING, last.hessian, hessian)
    hessian = jnp.where((old.stage <= BEGINNING) | (power > 0), 0, hessian)
    used = last.hessian if exact is None else (last.hessian + exact) / 2
    is_misleading = _curvature.is_misleading(used, move, turn, blur)
    if exact is not None:
        is_misleading |= jnp.isnan(exact).any()  # as from the unused branch of a `where`
        hessian = jnp.where(old.progress.is_misled & (power == 0), hessian, exact)
    # Too little curvature costs steps, but fools no test.
    hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
    trial = Iterate(*evaluated, hessian, aim.slacks, aim.multipliers)
    if not setting.num_constraints:
        return trial, aim.slacks, is_misleading
    posed, weights = _restoration.posed(setting, trial, old.units.spans, power)
    values, jacobian, hessian = map(stored, select(power > 0, posed[1:4], trial[1:4]))
    return trial._replace(values=values, jacobian=jacobian, hessian=hessian), weights, is_misleading


def _of_a_step(
    setting: Setting, old: InteriorState, trial: Iterate
) -> tuple[Array, Array, Array, Array]:
    """Measure a step: `Aim.missed`, the change of `Aim.priced`, and if it is lower or nearer.

    To be lower, it must stay within the funnel of Gould and Toint (2010) and lower the barrier
    function. A curved constraint can hide a gain from that, so a fall of the Lagrangian counts too.
    """
    aim, controls, noise = old.aim, old.controls, old.aim.noise
    limits = _iterate.limits(setting, trial, controls.power == 0)
    missed = _iterate.missed(setting, trial, limits, old.units.spans)
    logs = jnp.sum(jnp.log(limits.slacks)) - aim.logs
    priced = jnp.sum(limits.multipliers * limits.gaps) - aim.priced
    missed, logs, priced = stored_together((missed, logs, priced))

    rise = trial.values[0] - old.here.values[0] - controls.barrier * logs
    is_lower = rise <= _HIDDEN * noise - _OF_THE_VALUE * aim.length * aim.gain
    is_lower |= rise + priced <= -_OF_THE_LAGRANGIAN * aim.length * aim.gain
    # Terms that cancel inside a function can make its rounding far larger than it looks.
    is_lower |= (aim.gain <= PARAMS.small * noise) & (rise <= noise / setting.eps**0.5)
    is_nearer = missed < (1 - _OF_THE_GAPS * aim.length) * aim.missed
    # A run that is to keep to its basin climbs no jump, which is a rise that neither end's slope
    # explains. An optimum may lie on its edge.
    slopes = (
        jnp.stack([old.here.jacobian[0], trial.jacobian[0]])
        * (trial.position - old.here.position)[None]
    )
    jump = trial.values[0] - old.here.values[0] - slopes.max(axis=0).sum()
    is_nearer &= (jump <= noise / setting.eps**0.5) | (old.start.boldness == 1)
    return missed, priced, is_lower & (missed <= controls.funnel), is_nearer


def _progress(old: InteriorState, verdict: Verdict, value: Array, eps: float) -> Progress:
    """Update the progress for a `verdict` that leaves the solver at a point with this `value`."""
    last, aim, is_taken = old.progress, old.aim, verdict.is_taken
    # Along a kink, steps can go on for ever that each gain a little more than rounding.
    least = jnp.where(last.is_misled, aim.noise / eps**0.5, _HIDDEN * aim.noise)
    power = old.controls.power
    least = jnp.where(power > 0, _restoration.SLOW * value / jnp.maximum(power, 1), least)
    # The barrier and the violations can keep the value from falling for a while, so they count.
    level = value + PARAMS.centred * len(aim.multipliers) * old.controls.barrier
    price = 2 * jnp.max(abs(aim.multipliers[: len(aim.slacks)]) * old.units.spans, initial=0)
    has_changed = is_taken & (
        level + price * (verdict.missed - last.missed_there) < last.value - least
    )
    has_neared = is_taken & (verdict.missed < _NEARER * last.missed - eps**_iterate.UNSEEN)
    # A long step that gains may leave the constraints for a while.
    left = jnp.where(is_taken, verdict.missed, aim.missed)
    is_travelling = is_taken & (aim.length >= 0.5)
    is_travelling &= abs(left - aim.missed) > _OF_THE_GAPS * aim.missed
    is_jammed = (old.stage == STEPPING) & ~verdict.is_feasible & (left > _NEARER * aim.missed)
    going = last._replace(
        value=jnp.where(has_changed, level, last.value),
        missed_there=jnp.where(has_changed, verdict.missed, last.missed_there),
        missed=jnp.where(has_neared | (is_taken & verdict.is_feasible), left, last.missed),
        idle=jnp.where(has_changed | has_neared, 0, last.idle + 1),
        jammed=jnp.where(is_jammed & ~is_travelling, last.jammed + 1, 0),
    )
    is_first_norm = old.controls.power == _restoration.FIRST_POWER
    fresh = last._replace(
        value=jnp.full_like(value, jnp.inf),
        missed=jnp.full_like(value, jnp.inf),
        idle=0 * last.idle,
        jammed=0 * last.idle,
        restored=jnp.where(is_first_norm, _restoration.RESTORED * value, 0),
    )
    return select(old.stage <= BEGINNING, fresh, going)
