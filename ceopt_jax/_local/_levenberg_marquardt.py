"""Levenberg-Marquardt within bounds, as ask and tell.

`state.x` is the point to evaluate, and `tell` takes its sum of squares and its Jacobian. A step
minimises `|J p + r|^2 + damping |D p|^2` over the variables that no bound holds, and is then
projected on the box. It has no branch, and no loop of unknown length.

A poor, lightly damped step gets a second, well damped one from where it landed before it is judged,
as in the watchdog technique of Chamberlain, Powell, Lemarechal and Pedersen (1982). In a curved
valley the second returns to the floor, so steps can be far longer than the valley is wide.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._trees import select, vary, varying_axes
from .._constraints import _tolerance
from .._fits import _linear_model, _normal_equations
from .._fits._linear_model import LinearModel
from .._kernels._fusion import stored_together
from .._space._domain import Domain
from .._tolerances._setting import Setting
from ._protocol import Linearisation, Optimum, Solver


class MarquardtParams(NamedTuple):
    """The solver's constants. Those marked "measured" were chosen on NIST's regression sets."""

    first_damping: float = 1e-2  # Marquardt (1963)
    fastest_fall: float = 0.1  # of the damping after a good step: Marquardt (1963)
    shrink: float = 3.0  # of the step after a failure; More (1978) allows 2 to 10
    poor_ratio: float = 0.25  # of the decrease to its promise, which earns a second step; measured
    # Only a narrow valley brings the damping below this. Elsewhere, second steps cost a fit from
    # random starts up to a fifth more steps.
    valley_damping: float = 1e-3
    second_damping: float = 30.0  # over the curvature along the first step; measured
    tolerance: float = 1e-12  # of the sum of squares: a millionth of a standard error, squared
    roundings: float = 4.0  # the most error of a residual, in eps of its terms; measured
    likely_noise: float = 0.05  # the share of the most that is left as errors cancel; measured
    most_false_gain: float = 0.25  # an undamped step that promises more marks a saddle; a judgement
    # A run that can close only this share of its gap to a better one need not go on. That saves
    # up to a third of the steps of fits with many minima.
    losers_share: float = 0.01
    patience: int = 12  # steps without progress; measured
    progress: float = 0.02  # the share of the Gauss-Newton decrease that counts as such; measured


PARAMS = MarquardtParams()


class Mark(NamedTuple):
    """How things stood at the last step that made progress."""

    fun: Array
    gain: Array  # the decrease that an undamped step promised
    slope: Array  # the most that one variable alone promised


class MarquardtState(NamedTuple):
    x: Array  # the point to evaluate next; once done, `best`
    best: Array  # the point with the least sum of squares so far
    fun: Array  # at `best`
    model: LinearModel  # at `best`
    basis: Array  # (n + 1, n + 1): for the normal equations at `x`
    lengths: Array  # (n,): a typical size for each search coordinate
    damping: Array  # Marquardt's lambda
    curvature: Array  # along the last step from `best`, with its damping
    before: Array  # the sum of squares where that step began
    predicted: Array  # its decrease
    noise: Array  # the likely rounding error of `before`
    mark: Mark
    idle: Array  # steps since then
    is_second: Array  # `x` is the second step of a pair
    precision: Array  # how far `fun` may be from the local minimum; inf unless converged
    is_done: Array

    @property
    def is_converged(self) -> Array:
        return self.precision < jnp.inf


@dataclass(frozen=True)
class LevenbergMarquardt(Solver[MarquardtState]):
    """The solver for residuals within bounds.

    It sees the residuals only as their factor, so its programs do not depend on their number.
    """

    derivative = "factor"

    def init(self, setting: Setting, x: Array, lengths: Array) -> MarquardtState:
        return init(setting.domain, x, lengths)

    def tell(self, setting: Setting, state: MarquardtState, at: Linearisation) -> MarquardtState:
        return tell(setting.domain, state, at.values[0], at.derivative)

    def optimum(self, setting: Setting, state: MarquardtState) -> Optimum:
        precision = jnp.where(state.is_converged, state.precision, 0)
        none = state.x[:0]
        return Optimum(state.is_converged, state.fun, precision, none, state.best, none)


def init(
    domain: Domain, x: Array, lengths: Array, params: MarquardtParams = PARAMS
) -> MarquardtState:
    """Return the state before the first evaluation, which is at `x`.

    `lengths` is the size of the region in each search coordinate. A zero means unknown.
    """
    size, dtype = domain.layout.size, domain.dtype
    x, unknown, no = jnp.asarray(x, dtype), jnp.full((), jnp.inf, dtype), jnp.zeros((), bool)
    x = jnp.concatenate([jnp.clip(x[:size], domain.low, domain.high), x[size:]])
    zero, model = jnp.zeros((), dtype), _linear_model.blank(domain)
    state = MarquardtState(
        x=x,
        best=x,
        fun=unknown,
        model=model,
        basis=model.equations.basis,
        lengths=jnp.where(lengths > 0, jnp.asarray(lengths, dtype), jnp.inf),
        damping=jnp.full((), params.first_damping, dtype),
        curvature=zero,
        before=unknown,
        predicted=unknown,
        noise=zero,
        mark=Mark(unknown, unknown, unknown),
        idle=jnp.zeros((), jnp.int32),
        is_second=no,
        precision=unknown,
        is_done=no,
    )
    return vary(state, varying_axes((domain, state)))


def linearise(domain: Domain, state: MarquardtState, columns: Array) -> tuple[Array, LinearModel]:
    """Return the sum of squares and the model at `state.x`, from the columns of `[J r]` as rows."""
    return _linear_model.of(domain, state.x, columns, state.lengths, state.basis)


def tell(domain: Domain, state: MarquardtState, fun: Array, factor: Array) -> MarquardtState:
    """Take the sum of squares at `state.x`, and the factor of `[J r]` in the user's units."""
    model = linearise(domain, state, factor.T.astype(domain.dtype))[1]
    return step(domain, state, fun.astype(domain.dtype), model)


def step(
    domain: Domain,
    state: MarquardtState,
    fun: Array,
    model: LinearModel,
    rival: Array | None = None,
    params: MarquardtParams = PARAMS,
) -> MarquardtState:
    """Judge the point `state.x` by its sum of squares, and choose the next.

    `rival` is the least sum of squares that any run has reached. A state that is done keeps
    its answer, so it can wait for the rest of its batch.
    """
    eps = float(jnp.finfo(domain.point_dtype).eps)
    is_better, is_second, damping = _judge_trial(state, fun, model, eps, params)
    lengths, has_travelled = _travelled(domain, state, fun, is_better, eps)
    here, kept = (state.x, fun, model), (state.best, state.fun, state.model)
    best, best_fun, best_model = select(is_better, here, kept)
    origin, origin_fun, model = select(is_better | is_second, here, kept)
    applied = jnp.where(is_second, params.second_damping * state.curvature, damping)
    solved = _normal_equations.solve(model.equations, applied)
    change = solved.step / _linear_model.scales(model, state.lengths)

    # These are shares of the sum of squares, as the solution's `gain` is.
    floor = max(params.tolerance, eps) + model.error**2  # a decrease that is not worth a step
    most_noise = floor + params.roundings * (eps + model.error)
    likely_noise = floor + params.likely_noise * most_noise

    now, mark = Mark(origin_fun, origin_fun * solved.gain, origin_fun * model.slope), state.mark
    noise = origin_fun * most_noise
    # A falling slope counts too, as it does at the first point and near a singular minimum.
    has_progressed = is_better & (
        ~(mark.fun - fun <= params.progress * mark.gain + origin_fun * likely_noise)
        | ((now.slope < params.progress * mark.slope) & (mark.slope > noise))
    )
    has_progressed |= has_travelled
    is_stalled = ~has_progressed & (state.idle + 1 >= params.patience)

    is_solved = solved.gain <= jnp.where(is_better, floor, likely_noise)
    if rival is not None:
        is_solved |= now.gain <= params.losers_share * (now.fun - rival)
    # Where the Jacobian is singular at the minimum, the undamped step promises what is not there.
    is_stationary = is_stalled & (jnp.maximum(now.slope, mark.fun - now.fun) <= 2 * noise)
    is_stationary &= solved.gain <= params.most_false_gain + most_noise
    is_usable = (model.effects.max() > 0) & jnp.isfinite(origin_fun)
    is_converged = is_usable & ~is_second & ((is_solved & solved.is_resolved) | is_stationary)
    gives_up = ~is_second & (is_stalled | ~is_usable)
    has_progressed, is_converged, gives_up, curvature = stored_together(
        (has_progressed, is_converged, gives_up, solved.curvature)
    )
    is_done = state.is_done | is_converged | gives_up
    # The cap is for those false promises: it is midway, in digits, between rounding and the value.
    precision = noise + origin_fun * jnp.minimum(2 * solved.gain, jnp.sqrt(most_noise))

    return MarquardtState(
        x=jnp.where(is_done, best, _moved(domain, origin, change)),
        best=best,
        fun=best_fun,
        model=best_model,
        basis=solved.basis,
        lengths=lengths,
        damping=damping,
        curvature=jnp.where(is_second, state.curvature, curvature),
        before=jnp.where(is_second, state.before, origin_fun),
        predicted=jnp.where(is_second, state.predicted, origin_fun * solved.decrease),
        noise=jnp.where(is_second, state.noise, origin_fun * likely_noise),
        mark=select(has_progressed, now, mark),
        idle=jnp.where(has_progressed, 0, state.idle + 1),
        is_second=is_second,
        precision=jnp.where(is_converged & ~state.is_done, precision, state.precision),
        is_done=is_done,
    )


def _travelled(
    domain: Domain, state: MarquardtState, fun: Array, is_better: Array, eps: float
) -> tuple[Array, Array]:
    """Grow the lengths to any longer step that went well on an open side, and say if one has.

    They are only a guess there, and the answer may lie many orders of magnitude farther out.
    """
    step = abs(state.x - state.best)[: domain.layout.size]
    is_hidden = abs(fun - state.fun) <= state.noise
    is_good = is_better | (is_hidden & (state.model.slope > eps**0.5))
    has_grown = is_good & domain.is_open & ~domain.layout.is_log & (step > state.lengths)
    return jnp.where(has_grown, step, state.lengths), has_grown.any()


def _judge_trial(
    state: MarquardtState, fun: Array, model: LinearModel, eps: float, params: MarquardtParams
) -> tuple[Array, Array, Array]:
    """Say whether `state.x` is best and whether it earns a second step, with the next damping."""
    is_finite = jnp.isfinite(fun) & ~jnp.isnan(model.slope) & ~state.is_done
    is_better = is_finite & (fun < state.fun)
    # Rounding decides the fate of a step that promised less than it, so that step was too short.
    is_short = state.predicted <= state.noise
    ratio = (state.before - jnp.where(is_better, fun, state.fun)) / state.predicted
    ratio = jnp.where(jnp.isinf(state.before), 0.5, ratio)  # the first point changes no damping
    is_second = is_finite & (ratio < params.poor_ratio) & ~is_short & ~state.is_second
    is_second &= state.damping < params.valley_damping
    damping = jnp.where(is_second, state.damping, _next_damping(state, ratio, is_short, params))
    least = _normal_equations.least_damping(eps)
    return stored_together((is_better, is_second, jnp.clip(damping, least, 1 / least)))


def is_flat(setting: Setting, state: MarquardtState) -> Array:
    """Say whether some variable has no effect at the best point, beyond rounding."""
    domain = setting.domain
    sizes = jnp.where(domain.layout.is_log, 1, _tolerance.magnitudes(domain, state.best))
    return (domain.is_real & (state.model.effects * sizes < setting.eps)).any()


def _next_damping(
    state: MarquardtState, ratio: Array, is_short: Array, params: MarquardtParams
) -> Array:
    """Adapt the damping by Nielsen's rule (1999) after a success, and else by Hebden's (1973)."""
    fall = jnp.where(is_short, 0, 1 - (2 * jnp.minimum(ratio, 1) - 1) ** 3)
    lowered = state.damping * jnp.maximum(fall, params.fastest_fall)
    raised = state.damping + (params.shrink - 1) * state.curvature
    return jnp.where((ratio > 0) | is_short, lowered, raised)


def _moved(domain: Domain, point: Array, change: Array) -> Array:
    x = point[: domain.layout.size]
    # A product keeps the digits that a round trip through the logarithm would lose.
    moved = jnp.where(domain.layout.is_log, x * jnp.exp(change), x + change)
    moved = jnp.clip(domain.representable(moved), domain.low, domain.high)
    return jnp.concatenate(
        [jnp.where(domain.is_real & ~jnp.isnan(moved), moved, x), point[len(x) :]]
    )
