"""Levenberg-Marquardt within bounds, as ask and tell.

`state.x` is the point to evaluate, and `tell` takes its sum of squares and its factor from
`compress`. A step minimises `|J p + r|^2 + damping |D p|^2` over the variables that no bound
holds, and is then projected on the box.

A poor step gets a second, well damped one from where it landed before it is judged, as in the
watchdog technique of Chamberlain, Powell, Lemarechal and Pedersen (1982). In a curved valley the
second returns to the floor, so steps can be far longer than the valley is wide.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base._trees import select, vary, varying_axes
from .._fits._compression import column_norms
from .._kernels._gram_schmidt import solve_damped
from .._kernels._linalg import matvec
from .._space._domain import Domain
from .._tolerances._setting import Setting
from ._protocol import Linearisation, Optimum, Solver


class MarquardtParams(NamedTuple):
    """The solver's constants. Those marked "measured" were chosen on NIST's regression sets."""

    first_damping: float = 1e-2  # Marquardt (1963)
    fastest_fall: float = 0.1  # of the damping after a good step: Marquardt (1963)
    shrink: float = 3.0  # of the step after a failure; More (1978) allows 2 to 10
    poor_ratio: float = (
        0.25  # of the decrease to its prediction, which earns a second step; measured
    )
    second_damping: float = 30.0  # over the curvature along the first step; measured
    rank_exponent: float = (
        0.75  # singular values below eps to this power are rounding: 50 eps in float32
    )
    tolerance: float = 1e-12  # of the sum of squares: a millionth of a standard error, squared
    roundings: float = 4.0  # the most error of a residual, in eps of its terms; measured
    likely_noise: float = 0.05  # the share of the most that is left as errors cancel; measured
    most_false_gain: float = 0.25  # an undamped step that promises more marks a saddle; a judgement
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
    factor: Array  # at `best`
    lengths: Array  # (n,): a typical size for each search coordinate
    damping: Array  # Marquardt's lambda
    curvature: Array  # along the last step from `best`, with its damping
    before: Array  # the sum of squares where that step began
    predicted: Array  # its decrease
    noise: Array  # the likely rounding error of `before`
    mark: Array  # a `Mark`, as one vector
    idle: Array  # steps since then
    is_second: Array  # `x` is the second step of a pair
    precision: Array  # how far `fun` may be from the local minimum; inf unless converged
    is_done: Array

    @property
    def is_converged(self) -> Array:
        return self.precision < jnp.inf


@dataclass(frozen=True)
class LevenbergMarquardt(Solver):
    """The solver for residuals within bounds.

    It sees the residuals only as their factor, so its programs do not depend on their number.
    """

    derivative = "factor"

    def init(self, setting: Setting, x: Array, lengths: Array) -> MarquardtState:
        return init(setting.domain, x, lengths)

    def tell(
        self, setting: Setting, state: MarquardtState, at: Linearisation, is_running: Array
    ) -> MarquardtState:
        return tell(setting.domain, state, at.values[0], at.derivative)

    def optimum(self, setting: Setting, state: MarquardtState) -> Optimum:
        precision = jnp.where(state.is_converged, state.precision, 0)
        return Optimum(state.is_converged, state.fun, precision, state.x[:0])


def init(
    domain: Domain, x: Array, lengths: Array, params: MarquardtParams = PARAMS
) -> MarquardtState:
    """The state before the first evaluation, which is at `x`.

    `lengths` is the size of the region in each search coordinate. A zero means unknown.
    """
    size, dtype = domain.layout.size, domain.dtype
    x, unknown, no = jnp.asarray(x, dtype), jnp.full((), jnp.inf, dtype), jnp.zeros((), bool)
    x = x.at[:size].set(jnp.clip(x[:size], domain.low, domain.high))
    state = MarquardtState(
        x=x,
        best=x,
        fun=unknown,
        factor=jnp.zeros((size + 1, size + 1), dtype),
        lengths=jnp.where(lengths > 0, jnp.asarray(lengths, dtype), jnp.inf),
        damping=jnp.full((), params.first_damping, dtype),
        curvature=jnp.zeros((), dtype),
        before=unknown,
        predicted=unknown,
        noise=jnp.zeros((), dtype),
        mark=jnp.full(len(Mark._fields), jnp.inf, dtype),
        idle=jnp.zeros((), jnp.int32),
        is_second=no,
        precision=unknown,
        is_done=no,
    )
    return vary(state, varying_axes((domain, state)))


def tell(
    domain: Domain,
    state: MarquardtState,
    fun: Array,
    factor: Array,
    params: MarquardtParams = PARAMS,
) -> MarquardtState:
    """Take the values at `state.x`, with the Jacobian in the user's units.

    A state that is done keeps its answer, so it can wait for the rest of its batch.
    """
    fun, factor = fun.astype(domain.dtype), factor.astype(domain.dtype)
    ridge = float(jnp.finfo(domain.point_dtype).eps) ** params.rank_exponent
    is_finite = jnp.isfinite(fun) & jnp.all(jnp.isfinite(factor)) & ~state.is_done
    is_better = is_finite & (fun < state.fun)
    # Rounding decides the fate of a step that promised less than it, so that step was too short.
    is_short = state.predicted <= state.noise
    ratio = (state.before - jnp.where(is_better, fun, state.fun)) / state.predicted
    ratio = jnp.where(jnp.isinf(state.before), 0.5, ratio)  # the first point changes no damping
    is_second = is_finite & (ratio < params.poor_ratio) & ~is_short & ~state.is_second
    damping = jnp.where(is_second, state.damping, _next_damping(state, ratio, is_short, params))
    damping = jnp.clip(damping, ridge**2, ridge**-2)

    here, kept = (state.x, fun, factor), (state.best, state.fun, state.factor)
    best, best_fun, best_factor = select(is_better, here, kept)
    origin, origin_fun, origin_factor = select(is_better | is_second, here, kept)
    model = _linearise(domain, origin, origin_factor, params)
    applied = jnp.where(is_second, params.second_damping * state.curvature, damping)
    step = _step(model, state.lengths, applied, ridge)

    now, mark = (
        Mark(origin_fun, origin_fun * step.gain, origin_fun * model.slope),
        Mark(*state.mark),
    )
    noise, likely_noise = origin_fun * model.noise, model.floor + params.likely_noise * model.noise
    # A falling slope counts too, as it does at the first point and near a singular minimum.
    has_progressed = is_better & (
        ~(mark.fun - fun <= params.progress * mark.gain + origin_fun * likely_noise)
        | ((now.slope < params.progress * mark.slope) & (mark.slope > noise))
    )
    idle = jnp.where(has_progressed, 0, state.idle + 1)
    is_stalled = idle >= params.patience

    is_solved = step.gain <= jnp.where(is_better, model.floor, likely_noise)
    # Where the Jacobian is singular at the minimum, the undamped step promises what is not there.
    is_stationary = is_stalled & (jnp.maximum(now.slope, mark.fun - now.fun) <= 2 * noise)
    is_stationary &= step.gain <= params.most_false_gain + model.noise
    is_usable = model.has_slope & jnp.isfinite(origin_fun)
    is_converged = is_usable & ~is_second & (is_solved | is_stationary)
    is_done = state.is_done | (~is_second & (is_converged | is_stalled | ~is_usable))
    # The cap is for those false promises: it is midway, in digits, between rounding and the value.
    precision = noise + origin_fun * jnp.minimum(2 * step.gain, jnp.sqrt(model.noise))

    return MarquardtState(
        x=jnp.where(is_done, best, _moved(domain, origin, step.change)),
        best=best,
        fun=best_fun,
        factor=best_factor,
        lengths=state.lengths,
        damping=damping,
        curvature=jnp.where(is_second, state.curvature, step.curvature),
        before=jnp.where(is_second, state.before, origin_fun),
        predicted=jnp.where(is_second, state.predicted, origin_fun * step.decrease),
        noise=jnp.where(is_second, state.noise, origin_fun * likely_noise),
        mark=jnp.where(has_progressed, jnp.stack(now), state.mark),
        idle=idle,
        is_second=is_second,
        precision=jnp.where(is_converged & ~state.is_done, precision, state.precision),
        is_done=is_done,
    )


def _next_damping(
    state: MarquardtState, ratio: Array, is_short: Array, params: MarquardtParams
) -> Array:
    """Nielsen's rule (1999) after a success, and a step of Hebden's (1973) after a failure."""
    fall = jnp.where(is_short, 0, 1 - (2 * jnp.minimum(ratio, 1) - 1) ** 3)
    lowered = state.damping * jnp.maximum(fall, params.fastest_fall)
    raised = state.damping + (params.shrink - 1) * state.curvature
    return jnp.where((ratio > 0) | is_short, lowered, raised)


class _LinearModel(NamedTuple):
    """The linear model with unit columns. Values are shares of the sum of squares."""

    matrix: Array  # zero in the columns of variables that cannot move
    residuals: Array
    effects: Array  # the change of the residuals for a unit of each search coordinate, over |r|
    has_slope: Array
    slope: Array  # as in `Mark`
    floor: Array  # a decrease that is not worth a step
    noise: Array  # the most rounding error of the sum of squares


def _linearise(
    domain: Domain, point: Array, factor: Array, params: MarquardtParams
) -> _LinearModel:
    x, finfo = point[: domain.layout.size], jnp.finfo(domain.point_dtype)
    norms = jnp.maximum(column_norms(factor), jnp.finfo(factor.dtype).tiny)
    unit = factor / norms[None]
    cosines = matvec(unit[:, :-1].T, unit[:, -1])
    is_held = jnp.where(cosines > 0, x <= domain.low, x >= domain.high)
    is_live = domain.is_real & (norms[:-1] > jnp.finfo(factor.dtype).tiny)
    is_free = is_live & ~is_held
    effects = jnp.where(is_live, norms[:-1] / norms[-1], 0)

    # A residual is a difference of terms about as large as each parameter times its derivative.
    eps = float(finfo.eps)
    error = jnp.minimum(eps * jnp.sqrt(jnp.sum(jnp.where(x == 0, 0, effects * x) ** 2)), 1)
    floor = max(params.tolerance, eps) + error**2
    return _LinearModel(
        matrix=jnp.where(is_free[None], unit[:, :-1], 0),
        residuals=unit[:, -1],
        effects=effects * jnp.where(domain.layout.is_log, x, 1),
        has_slope=jnp.any(is_live),
        slope=jnp.max(jnp.where(is_free, cosines**2, 0)),
        floor=floor,
        noise=floor + params.roundings * (eps + error),
    )


class _Step(NamedTuple):
    change: Array  # in search coordinates
    decrease: Array
    curvature: Array
    gain: Array  # the decrease without damping


def _step(model: _LinearModel, lengths: Array, damping: Array, ridge: float) -> _Step:
    # `D` is Marquardt's, the norms of the columns, but for a floor: without it a variable with
    # little effect would leap out of the region.
    scales = jnp.maximum(model.effects, 1 / lengths)
    weights = jnp.where(scales > 0, jnp.minimum(model.effects * lengths, 1), 0)
    matrices = jnp.stack([model.matrix * jnp.nan_to_num(weights)[None], model.matrix])
    ridges = jnp.stack([jnp.sqrt(damping), jnp.full_like(damping, ridge)])
    steps, decreases, roots = jax.vmap(solve_damped, (0, None, 0))(
        matrices, model.residuals, ridges
    )
    step = steps[0]
    curvature = jnp.sum(step**2) / jnp.sum(matvec(roots[0], step) ** 2)
    return _Step(step / scales, decreases[0], jnp.fmax(curvature, damping), decreases[1])


def _moved(domain: Domain, point: Array, change: Array) -> Array:
    x = point[: domain.layout.size]
    # A product keeps the digits that a round trip through the logarithm would lose.
    moved = jnp.where(domain.layout.is_log, x * jnp.exp(change), x + change)
    moved = jnp.clip(domain.representable(moved), domain.low, domain.high)
    return point.at[: len(x)].set(jnp.where(domain.is_real & ~jnp.isnan(moved), moved, x))
