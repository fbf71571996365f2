"""A primal-dual interior-point method, whose step is one evaluation and one linear solve.

It takes Newton's steps under a barrier that falls to the rounding of the value, and is at rest when
they promise no more than that rounding. No choice of units, box or start changes that test. A probe
nearby then shows that the derivatives told the truth and that the point is no saddle. A last step
without the barrier lands on the limits that bind, and gives the others a multiplier of zero.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ..._base._trees import select
from ..._constraints import _tolerance
from ..._kernels._fusion import stored
from ..._kernels._linalg import matvec
from ..._tolerances._setting import Setting
from .. import _probe
from .._protocol import Linearisation, Optimum, Solver
from . import _judging, _newton, _stages, _state, _steering, _targets
from ._iterate import BLUR
from ._state import CONVERGED, FAILED, PARAMS, InteriorState


@dataclass(frozen=True)
class InteriorPoint(Solver[InteriorState]):
    """The solver for a problem whose matrices fit in memory, with or without constraints.

    Unless it `has_hessian`, it estimates the curvature from the gradients.
    """

    boldness: float = 1.0  # of its first steps; less keeps them nearer to the start
    leaves_saddles = True

    def init(self, setting: Setting, x: Array, lengths: Array) -> InteriorState:
        return _state.init(setting, x, lengths, self.boldness, self.has_hessian)

    def tell(self, setting: Setting, old: InteriorState, at: Linearisation) -> InteriorState:
        state, verdict = _judging.judged(setting, old, at)
        state, footing = _steering.steered(setting, state, verdict, self.has_hessian)
        model, limits = footing.model, footing.limits
        if not self.has_hessian:
            model = _stages.doubting(state, verdict, footing)
        binds = stored(_newton.binding(model, limits))
        limits = select(verdict.is_passed, _newton.sharpened(limits, binds, setting.eps), limits)
        barrier = jnp.where(verdict.is_passed, 0, state.controls.barrier)
        aims = limits
        if setting.num_ineq:
            # A barrier's worth of gaps, shared out, so that they cannot keep the barrier up.
            share = barrier / (setting.num_ineq * state.units.of_the_objective)
            aims = _newton.relaxed(limits, share * state.units.spans)
        step = _newton.step(model, aims, barrier)
        if not self.has_hessian:  # along a flat valley, the gradient's error alone promises a gain
            blurred = setting.eps**BLUR * jnp.sum(footing.scales.forces * abs(step.move))
            step = step._replace(gain=jnp.maximum(step.gain - blurred, 0))
        state = _stages.advanced(setting, state, verdict, footing, step, self.has_hessian)
        return _targets.aimed(
            setting, state, verdict, footing._replace(limits=limits), step, binds, self.has_hessian
        )

    def optimum(self, setting: Setting, state: InteriorState) -> Optimum:
        here, is_own = state.here, state.controls.power == 0
        return Optimum(
            is_converged=state.stage == CONVERGED,
            value=here.values[0],
            precision=PARAMS.small * state.aim.noise,
            multipliers=jnp.where(is_own, here.weights[1:], 0),
            x=state.point,
            constraints=here.values[1:],
        )

    def prices(self, setting: Setting, state: InteriorState) -> Array:
        # Constraints that hold variables at zero from both sides may have multipliers of any size,
        # which cancel. What moving those variables can gain is limited by the objective's slope.
        here, prices = state.here, abs(self.optimum(setting, state).multipliers)
        sizes = _probe.sizes(setting, here.position)
        floored = _tolerance.magnitudes(setting.domain, state.point)
        floored = jnp.where(setting.domain.layout.is_log, sizes, floored)
        terms, scales = (matvec(abs(here.jacobian), side) for side in (sizes, floored))
        is_at_zero = 2 * terms[1:] < scales[1:]
        most = scales[0] / jnp.where(is_at_zero, scales[1:], 1)
        return jnp.where(is_at_zero, jnp.minimum(prices, most), prices)

    def obstacle(self, state: InteriorState) -> Array:
        return jnp.maximum(state.stage - FAILED, 0)

    def lagrangian(self, state: InteriorState) -> Array:
        return state.aim.weights
