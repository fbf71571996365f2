"""The method of multipliers, which lets a solver for bounds alone take any constraints.

The inner solver minimises the augmented Lagrangian, and the multipliers are updated whenever it has
mostly done so: framework 17.3 of Nocedal and Wright's Numerical Optimization. It needs one gradient
a step and no Jacobian, so its cost grows in proportion to the variables and the constraints.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base._trees import select
from .._constraints._lagrangian import Weights, local_terms
from .._tolerances._setting import Setting
from . import _probe
from ._bfgs import Bfgs, BfgsState
from ._optax import OptaxState
from ._probe import Trial
from ._protocol import InnerSolver, Linearisation, Optimum, Solver

_PROBES = 8  # small steps that size the first penalties
_STIFFNESS = 10.0  # of a penalty's curvature over the objective's, at first
_GROWTH, _WANTED_FALL = 5.0, 0.5  # the penalties grow so unless the error falls so
_MOST_GROWTH = -0.4  # a power of eps; stiffer penalties would drown the objective in rounding
_INNER_TOLERANCE = 0.01  # of the inner residual, as a share of that after the last update
_MOST_UPDATES = 60
_MOST_STEPS = 10_000  # of a run, which is many inner solves
_INNER_STEPS, _INNER_STEPS_PER_VARIABLE = 50, 20  # after which an update comes in any case
_HEADROOM = 1e6  # of a penalty below the largest float, so that its term stays finite
_PROBE_SHARE = 0.01  # of the usual length of a probe, so that only slopes show in the constraints


class MultiplierState(NamedTuple):
    x: Array  # the point to evaluate next
    inner: BfgsState | OptaxState  # the inner solver's state
    lengths: Array  # (n,)
    start: Trial  # the first point, with the gradient of the objective alone
    squares: Array  # (1 + m,): sums over the probes; see `_sized`
    values: Array  # (1 + m,): the objective and the constraints at the last accepted point
    weights: Weights
    growth: Array  # of the penalties so far
    error: Array  # the largest scaled error of a constraint, at the last update
    first_residual: Array  # the inner solver's after that update; 0 until it is known
    steps: Array  # since that update; negative while probing
    updates: Array
    is_met: Array  # the constraints hold, and the multipliers have settled

    @property
    def is_done(self) -> Array:
        return (self.inner.is_done & self.is_met) | (self.updates > _MOST_UPDATES)


@dataclass(frozen=True)
class MethodOfMultipliers(Solver[MultiplierState]):
    inner: InnerSolver = field(default_factory=Bfgs)
    derivative = "gradient"

    def init(self, setting: Setting, x: Array, lengths: Array) -> MultiplierState:
        position = setting.domain.coordinates(x)
        values = jnp.zeros(1 + setting.num_constraints, position.dtype)
        return MultiplierState(
            x=x,
            inner=self.inner.init(setting, x, lengths),
            lengths=jnp.where(setting.domain.is_real, lengths, 1),
            start=Trial(position, values, jnp.zeros_like(position)[None]),
            squares=values,
            values=values,
            weights=Weights(values[1:], values[1:]),
            growth=values[0] + 1,
            error=values[0] + jnp.inf,
            first_residual=values[0],
            steps=jnp.full((), -1 - _PROBES, jnp.int32),
            updates=jnp.zeros((), jnp.int32),
            is_met=jnp.zeros((), bool),
        )

    def tell(self, setting: Setting, state: MultiplierState, at: Linearisation) -> MultiplierState:
        def merit(values: Array) -> Array:
            return values[:1] + local_terms(state.weights, values[1:], setting.is_ineq)[0].sum()

        evaluate = at.evaluate
        merits = at._replace(
            values=merit(at.values), evaluate=evaluate and (lambda x: merit(evaluate(x)))
        )
        inner = self.inner.tell(setting, state.inner, merits)
        values = jnp.where(inner.is_accepted, at.values, state.values)
        stepped = self._updated(setting, state._replace(inner=inner, values=values), at.allowed)
        return select(state.steps < 0, _sized(setting, state, at), stepped)

    def _updated(self, setting: Setting, old: MultiplierState, allowed: Array) -> MultiplierState:
        """Update the multipliers and penalties, if the inner solver has settled for the last."""
        (multipliers, penalties), info = old.weights, jnp.finfo(old.error.dtype)
        updated = local_terms(old.weights, old.values[1:], setting.is_ineq)[1]
        errors = abs(updated - multipliers) / jnp.maximum(penalties, info.tiny)
        is_met = errors <= allowed / 2
        scaled = jnp.where(is_met, 0, errors / _slopes(old))
        is_lagging = (scaled.max() > _WANTED_FALL * old.error) & (penalties < info.max / _HEADROOM)
        is_lagging &= old.growth < setting.eps**_MOST_GROWTH

        residual = self.inner.residual(setting, old.inner)
        first_residual = jnp.where(old.steps == 0, residual, old.first_residual)
        is_settled = old.inner.is_done | (residual <= _INNER_TOLERANCE * first_residual)
        is_settled |= old.steps >= _INNER_STEPS + _INNER_STEPS_PER_VARIABLE * len(old.lengths)
        going = old._replace(
            first_residual=first_residual, steps=old.steps + 1, is_met=is_met.all()
        )
        resumed = going._replace(
            inner=self.inner.resumed(setting, old.inner),
            weights=Weights(updated, jnp.where(is_lagging, _GROWTH * penalties, penalties)),
            growth=jnp.where(is_lagging.any(), _GROWTH * old.growth, old.growth),
            error=scaled.max(),
            steps=jnp.zeros_like(old.steps),
            updates=old.updates + 1,
        )
        new = select(is_settled & ~going.is_met, resumed, going)
        return new._replace(x=new.inner.x)

    def optimum(self, setting: Setting, state: MultiplierState) -> Optimum:
        found = self.inner.optimum(setting, state.inner)
        multipliers = local_terms(state.weights, state.values[1:], setting.is_ineq)[1]
        is_converged = found.is_converged & state.is_met
        return Optimum(
            is_converged, state.values[0], found.precision, multipliers, found.x, state.values[1:]
        )

    def most_steps(self, size: int) -> int:
        return max(self.inner.most_steps(size), _MOST_STEPS)

    def weights(self, state: MultiplierState) -> Weights:
        return state.weights

    @property
    def most_extra_evals(self) -> int:
        return self.inner.most_extra_evals

    def extra_evals(self, state: MultiplierState) -> Array | int:
        return self.inner.extra_evals(state.inner)


def _slopes(state: MultiplierState) -> Array:
    """Return the norm of each constraint's gradient, in units of the lengths; 1 for a flat one."""
    squares = state.squares[1:]
    return jnp.where((squares > 0) & (squares < jnp.inf), jnp.sqrt(squares / _PROBES), 1)


def _sized(setting: Setting, old: MultiplierState, at: Linearisation) -> MultiplierState:
    """Take in the first point or a probe. After the last probe, choose the first penalties.

    Along an irregular step, a function changes by about the norm of its gradient times the step's
    root mean square. So a few steps give the norms without a Jacobian. A penalty then gets the size
    at which it curves the merit `_STIFFNESS` times as much as the objective does.
    """
    trial, number = Trial.of(setting, old.x, at), old.steps + _PROBES + 1
    start, lengths = select(number == 0, trial, old.start), old.lengths
    move = (trial.position - start.position) / lengths
    turn = (trial.jacobian[0] - start.jacobian[0]) * lengths
    size = jnp.where(number == 0, 1, jnp.sqrt(jnp.mean(move**2)))
    changes = jnp.append(jnp.sqrt(jnp.mean(turn**2)), trial.values[1:] - start.values[1:]) / size
    new = old._replace(squares=old.squares + jnp.where(jnp.isfinite(changes), changes**2, 0))

    # A linear objective has no curvature, and turns by its slope over one length instead.
    slope = jnp.sqrt(jnp.mean((start.jacobian[0] * lengths) ** 2))
    curvature = jnp.fmax(jnp.sqrt(new.squares[0] / _PROBES), slope)
    curvature = jnp.where((curvature > 0) & (curvature < jnp.inf), curvature, 1)
    is_last = number == _PROBES
    penalties = jnp.where(is_last, _STIFFNESS * curvature / _slopes(new) ** 2, 0)
    directions = np.random.default_rng(0).normal(size=(_PROBES, len(lengths))).astype(size.dtype)
    offset = jnp.asarray(directions)[jnp.clip(number, 0, _PROBES - 1)] * lengths
    offset = _probe.inwards(
        setting, start.position, _PROBE_SHARE * setting.eps**_probe.LENGTH * offset
    )
    return new._replace(
        x=_probe.point_at(setting, start.position + jnp.where(is_last, 0, offset), old.x),
        start=start,
        weights=old.weights._replace(penalties=penalties),
        steps=old.steps + 1,
    )
