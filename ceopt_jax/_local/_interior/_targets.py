"""Chooses the point that the interior-point solver asks for next, with its multipliers."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._kernels._elimination import irregular
from ..._kernels._fusion import stored
from ..._kernels._linalg import matvec
from ..._tolerances._setting import Setting
from .. import _probe
from . import _iterate, _newton
from ._judging import Verdict
from ._newton import Step
from ._state import BEGINNING, LANDING, PARAMS, PROBING, STARTING, Aim, InteriorState
from ._steering import Footing

_LEAST_KEPT, _MOST_KEPT = 1e-4, 0.01  # of a slack or a multiplier, by one step
_ROOM = 0.25  # the share of a slack that a probe may use up
_SHORTER = 0.1  # a probe over one that has failed


def aimed(
    setting: Setting,
    state: InteriorState,
    verdict: Verdict,
    footing: Footing,
    step: Step,
    binds: Array,
    is_exact: bool,
) -> InteriorState:
    """Choose the next point for the state's stage. `binds` marks the limits that bind."""
    here, stage, limits, count = state.here, state.stage, footing.limits, setting.num_constraints
    is_landing, is_probing = stage == LANDING, stage == PROBING

    # A step stays within the radius, and leaves each slack a share that falls with the barrier.
    kept = jnp.clip(state.controls.barrier / footing.scales.work, _LEAST_KEPT, _MOST_KEPT)
    used = jnp.max(-step.slacks / limits.slacks) / (1 - kept)
    used = jnp.maximum(used, jnp.max(abs(step.move) / footing.reaches) / state.controls.radius)
    length = stored(jnp.where(is_landing, 1, 1 / jnp.maximum(used, 1)))
    slacks = jnp.maximum(limits.slacks + length * step.slacks, kept * limits.slacks)
    duals = jnp.maximum(limits.multipliers + step.multipliers, kept * limits.multipliers)
    duals = jnp.where(limits.has_slack, duals, limits.multipliers + length * step.multipliers)
    duals = jnp.where((stage <= BEGINNING) | (is_landing & limits.has_slack & ~binds), 0, duals)
    duals = stored(jnp.where(is_probing, limits.multipliers, duals))

    way = jnp.where(
        is_probing, _to_probe(setting, state, footing, step, binds, is_exact), length * step.move
    )
    # A start is pushed off the bounds. A new problem begins where the last one has ended.
    is_pushed = (
        (stage == BEGINNING) & (state.progress.idle == 0) & (state.point == state.start.x).all()
    )
    is_sound = verdict.is_finite & (state.units.slope > 0) & is_exact
    anew = jnp.where(
        is_pushed,
        _pushed(setting, state, footing.lengths, is_sound),
        here.position,
    )
    target = _inside(
        setting, jnp.where(stage == BEGINNING, anew, here.position + way), binds & is_landing
    )
    x = jnp.where(stage == STARTING, state.start.x, _probe.point_at(setting, target, state.x))

    weights = here._replace(multipliers=duals).weights
    if count:
        of_norm = jnp.where(
            verdict.is_taken, jnp.pad(verdict.norm_weights, (1, 0)), state.aim.weights
        )
        weights = jnp.where(state.controls.power > 0, of_norm, weights)
    aim = Aim(
        slacks=jnp.where(is_probing, limits.slacks, slacks)[:count],
        multipliers=duals,
        weights=weights,
        gain=step.gain,
        length=length,
        noise=footing.scales.noise + setting.eps * state.controls.barrier,
        logs=jnp.sum(jnp.log(limits.slacks)),
        priced=jnp.sum(duals * limits.gaps),
        missed=footing.missed,
    )
    return state._replace(x=x, aim=aim)


def _pushed(setting: Setting, state: InteriorState, lengths: Array, is_sound: Array) -> Array:
    """Return the start, moved off the bounds.

    Unless it `is_sound`, it moves a little in any case.
    """
    domain, projection = setting.domain, setting.projection
    position, share = domain.coordinates(state.start.x), state.start.boldness * PARAMS.push
    push = share * state.units.sizes
    nudge = jnp.minimum(push, share * lengths) * irregular(len(position)).astype(push.dtype)
    nudge = jnp.where(is_sound, 0, nudge)
    moved = jnp.clip(position + nudge, domain.lower + push, domain.upper - push)
    if projection is None or domain.layout.is_log.any():
        return moved
    # The way to a point inside keeps to the linear equalities.
    way = projection.anchor - position
    is_held = (projection.basis != 0).any(axis=0) & projection.is_usable
    return jnp.where(
        is_held, position + way / jnp.maximum(jnp.max(abs(way) / push), 1 / share), moved
    )


def _to_probe(
    setting: Setting,
    state: InteriorState,
    footing: Footing,
    step: Step,
    binds: Array,
    is_exact: bool,
) -> Array:
    """Return the way to the next probe, along which a saddle or a flat valley would show.

    A second probe looks on the other side. The first of an estimate moves every variable alike.
    """
    limits, scales, progress, way = footing.limits, footing.scales, state.progress, step.softest
    if not is_exact:
        evenly = step.unit * irregular(len(way)).astype(way.dtype)
        if (projection := setting.projection) is not None:
            basis, unit = projection.basis, projection.unit
            evenly -= unit * matvec(basis.T, matvec(basis, evenly / unit))
        way = jnp.where(progress.is_half_passed, way, evenly)
    # It is a small share of the variables' sizes, and of the value's.
    level = jnp.maximum(scales.work, scales.noise / setting.eps)
    longest = jnp.maximum(jnp.max(abs(way) / footing.reaches), 1 / jnp.sqrt(level))
    way = stored(setting.eps**_probe.LENGTH * way / longest)
    is_bound = np.arange(len(binds)) >= setting.num_constraints
    shares = abs(_newton.across(footing.model.rows, way)) / limits.slacks
    used = jnp.max(jnp.where(limits.has_slack & (is_bound | ~binds), shares, 0))
    passes = progress.is_half_passed.astype(way.dtype)
    cut = _SHORTER ** (progress.probes.astype(way.dtype) - passes)
    return (1 - 2 * passes) * cut * way / jnp.maximum(used / _ROOM, 1)


def _inside(setting: Setting, position: Array, lands_on: Array) -> Array:
    """Return `position` strictly within the bounds, but exactly on those that it `lands_on`."""
    domain, (below, above) = setting.domain, _iterate.margins(setting)
    _, is_low, is_high = _newton.split(lands_on, setting.num_constraints)
    position = jnp.clip(position, domain.lower + below, domain.upper - above)
    return jnp.where(is_low, domain.lower, jnp.where(is_high, domain.upper, position))
