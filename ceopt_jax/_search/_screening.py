"""With a small budget, far more points are drawn than evaluated, and a model picks among them.

The draws come from around the elite of all points so far. The model is a Gaussian process of the
objective and the constraints, and the picks are those with the most expected improvement.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtr

from .._base._trees import vary, varying_axes
from .._constraints import _feasibility
from .._kernels import _random, _sampling, _selection
from .._kernels._linalg import matvec
from .._methods import _surrogate
from . import _survey
from ._guides import LARGEST_SCREENED
from ._plan import Plan

_MODELLED, _RECENT = 96, 24  # the best points and the latest, which the model is fitted to
_CANDIDATES, _ELITE = 768, 10
_GLOBAL_SHARE = 0.1
_SCALES = (0.08, 2.0)  # of a step, as multiples of the elite's spread
_OFFSET = 0.25  # of the logarithm that warps values, as a share of the median's gap to the best
_CAUTION = 0.5  # how much of the model's uncertainty counts at the end of the budget
_PESSIMISM = 0.5  # deviations above the mean value, which is expected far from any point
_STRIDE = 0.15  # of the box: the size of the steps that ignore how close the elite lies
_FAR, _FAR_FROM = 0.1, 8  # after so many iterations, a pick in each keeps this far from all points
_STREAM = 1  # the lane whose random numbers it takes


class Archive(NamedTuple):
    """The points so far, a row each, with the best first."""

    points: Array
    values: Array  # the objective, then the constraints
    excess: Array
    iterations: Array  # 0 for an empty row
    settings: _surrogate.Settings
    picks: Array  # the next points, a column each


class Belief(NamedTuple):
    points: Array  # in the order of the model's values, which noise does not sway
    std: Array


def _is_choice(plan: Plan) -> np.ndarray:
    layout = plan.domain.layout
    return np.arange(layout.point_size) >= layout.size


def _lengths(plan: Plan) -> Array:
    return jnp.where(plan.domain.scale > 0, plan.domain.scale, 1)


def _in_units(plan: Plan, points: Array) -> Array:
    domain = plan.domain
    units = (jax.vmap(domain.coordinates)(points) - domain.centre[None]) / _lengths(plan)[None]
    return jnp.concatenate([units, points[:, domain.layout.size :]], axis=1)


def _bits(plan: Plan, key: Array, nit: Array, rows: int, count: int) -> Array:
    return _random.words(key, nit, rows * count, plan.domain.dtype, _STREAM).reshape(rows, count)


def _anywhere(plan: Plan, bits: Array) -> Array:
    """Points as columns: evenly over the box, or around `x0` where the user has narrowed it."""
    domain, size, no = plan.domain, plan.domain.layout.size, jnp.zeros((), bool)
    survey = _survey.Survey(domain.first, jnp.int32(-1), no, jnp.ones((), domain.dtype))
    points = _survey.draw(domain, survey, bits)
    steps = domain.spread[:, None] * _sampling.normal(bits[:size], jnp.zeros(bits.shape[1], bool))
    near = jnp.clip(domain.centre[:, None] + steps, domain.lower[:, None], domain.upper[:, None])
    is_narrowed = domain.spread < 0.25 * domain.scale
    return points.at[:size].set(jnp.where(is_narrowed[:, None], domain.values(near), points[:size]))


def start(plan: Plan, key: Array) -> Archive:
    domain, size = plan.domain, plan.domain.layout.point_size
    bits = _bits(plan, key, jnp.zeros((), jnp.int32), size, plan.method.num_samples)
    return Archive(
        points=jnp.broadcast_to(domain.first, (LARGEST_SCREENED, size)),
        values=jnp.zeros((LARGEST_SCREENED, 1 + plan.lagrangian.size), domain.dtype),
        excess=jnp.full(LARGEST_SCREENED, jnp.inf, domain.dtype),
        iterations=jnp.zeros(LARGEST_SCREENED, jnp.int32),
        settings=_surrogate.first_settings(size, domain.dtype),
        picks=_anywhere(plan, bits).at[:, 0].set(domain.first),
    )


def _added(old: Archive, new: _feasibility.Point, nit: Array) -> Archive:
    values = jnp.concatenate([new.fun[None], new.constraints]).T
    rows = new.x.T, values, new.excess, jnp.full(len(values), nit)
    points, values, excess, iterations = (
        jnp.concatenate(pair) for pair in zip(old[:4], rows, strict=True)
    )
    keys = (_selection.last_if_not_finite(values[:, 0]), excess, iterations == 0)
    order = jnp.lexsort(keys)[:LARGEST_SCREENED]
    return Archive(points[order], values[order], excess[order], iterations[order], *old[4:])


def _modelled_rows(plan: Plan, archive: Archive, nit: Array) -> Array:
    is_recent = archive.iterations > jnp.maximum(nit - _RECENT // plan.method.num_samples, 0)
    rank = lax.iota(jnp.int32, LARGEST_SCREENED)
    return jnp.sort(jnp.argsort(jnp.where(is_recent, -1, rank))[:_MODELLED])


def _median(values: Array, is_used: Array) -> Array:
    return jnp.sort(jnp.where(is_used, values, jnp.inf))[is_used.sum() // 2]


def _warped_objective(fun: Array, is_used: Array) -> Array:
    """A logarithm, so that a few dreadful values do not hide the differences among the good."""
    is_finite = is_used & jnp.isfinite(fun)
    gaps = jnp.where(is_finite, fun / 2 - jnp.min(jnp.where(is_finite, fun, jnp.inf)) / 2, 0)
    typical = _median(gaps, gaps > 0)
    logs = jnp.log1p(jnp.minimum(gaps / (_OFFSET * jnp.where(typical < jnp.inf, typical, 1)), 1e4))
    logs = jnp.where(is_finite, logs, logs.max() + 1)
    count = jnp.maximum(is_used.sum().astype(fun.dtype), 1)
    logs = jnp.where(is_used, logs - jnp.sum(jnp.where(is_used, logs, 0)) / count, 0)
    return jnp.where(is_used, logs - _PESSIMISM * jnp.sqrt(jnp.sum(logs**2) / count), 0)


def _warped_constraint(values: Array, is_used: Array) -> Array:
    """Zero stays zero."""
    typical = _median(abs(values), is_used & (abs(values) > 0) & (abs(values) < jnp.inf))
    scaled = jnp.clip(values / jnp.where(typical < jnp.inf, typical, 1), -1e3, 1e3)
    return jnp.where(is_used, jnp.arcsinh(jnp.where(jnp.isnan(scaled), 10, scaled)), 0)


def _candidates(plan: Plan, elite: Array, spread: Array, bits: Array, is_early: Array) -> Array:
    """Each changes some variables of one of the `elite`, or else lies anywhere."""
    domain, size, total = plan.domain, plan.domain.layout.size, plan.domain.layout.point_size
    anywhere = _anywhere(plan, bits[:total])
    lots, (parent, scale, share, kind) = jnp.split(_random.uniform(bits[total:]), [total])
    origins = elite[(0.999 * len(elite) * parent**1.5).astype(jnp.int32)].T
    lots = jnp.where(
        jnp.pad(domain.low < domain.high, (0, total - size), constant_values=True)[:, None], lots, 2
    )
    is_changed = lots <= jnp.maximum(lots.min(axis=0), 3 * share**2)[None]

    here = jax.vmap(domain.coordinates, 1, 1)(origins)
    std = spread[:, None] * (_SCALES[0] * (_SCALES[1] / _SCALES[0]) ** scale)[None]
    strides = _STRIDE * _lengths(plan)[:, None] * (0.3 + scale[None])
    std = jnp.where(kind[None] > 0.6, jnp.maximum(std, strides), std)
    whole = jnp.where(domain.layout.is_log[:, None], 1 / jnp.maximum(origins[:size], 1), 1)
    std = jnp.where(domain.layout.is_integer[:, None], jnp.maximum(std, 0.9 * whole), std)
    steps = std * _sampling.normal(bits[:size], jnp.zeros(bits.shape[1], bool))
    moved = domain.values(jnp.clip(here + steps, domain.lower[:, None], domain.upper[:, None]))
    moved = jnp.where(kind[None] > 0.9, anywhere, anywhere.at[:size].set(moved))
    is_global = is_early | (kind < _GLOBAL_SHARE)
    points = jnp.where(is_global[None], anywhere, jnp.where(is_changed, moved, origins))
    if plan.projection is not None:
        points = points.at[:size].set(plan.projection.apply(domain, points[:size]))
    return points.T


def _log_improvement(gap: Array, std: Array) -> Array:
    """The logarithm of the expected improvement, which far below zero follows its asymptote."""
    z = gap / std
    near, far = jnp.maximum(z, -4), jnp.minimum(z, -4)
    exact = jnp.log(near * ndtr(near) + jnp.exp(-(near**2) / 2) / (2 * np.pi) ** 0.5)
    return jnp.log(std) + exact - (far**2 - 16) / 2 - jnp.log(far**2 / 16)


def _log_feasibility(plan: Plan, means: Array, stds: Array) -> Array:
    is_eq = ~plan.lagrangian.is_ineq
    if plan.projection is not None:
        means = jnp.where(plan.projection.holds(len(is_eq))[None], 0, means)
    return log_ndtr(-jnp.where(is_eq[None], abs(means), means) / stds).sum(axis=1)


def learn(
    plan: Plan, old: Archive, evaluated: _feasibility.Point, key: Array, nit: Array
) -> tuple[Archive, Belief]:
    """Take in the points of iteration number `nit`, and pick those of the next."""
    domain, is_choice, total = plan.domain, _is_choice(plan), plan.domain.layout.point_size
    archive = _added(old, evaluated, nit)
    rows = _modelled_rows(plan, archive, nit)
    points, table, is_used = (
        archive.points[rows],
        archive.values[rows],
        archive.iterations[rows] > 0,
    )
    units = _in_units(plan, points)
    objective = _warped_objective(table[:, 0], is_used)
    constraints = jax.vmap(_warped_constraint, (1, None), 1)(table[:, 1:], is_used)
    values = jnp.column_stack([objective, constraints])
    settings, process = _surrogate.fit(archive.settings, units, objective, is_used, is_choice)

    smoothed = objective - process.noise * matvec(process.inverse, objective)
    is_feasible = archive.excess[rows] == 0
    order = lax.iota(jnp.int32, _MODELLED)
    if plan.repeats:
        order = jnp.argsort(jnp.where(is_feasible, smoothed, jnp.inf))
    count = jnp.maximum(is_used.sum(dtype=jnp.int32), 1)
    elite = order[jnp.minimum(lax.iota(jnp.int32, _ELITE), count - 1)]
    offsets = units[elite, : domain.layout.size] - units[elite[0], : domain.layout.size][None]
    spread = jnp.sqrt(jnp.mean(offsets**2, axis=0))
    # A variable that the elite merely inherited has no spread of its own.
    spread = jnp.maximum(spread, 0.3 * jnp.sqrt(jnp.mean(spread**2)) + 1e-7) * _lengths(plan)

    bits = _bits(plan, key, nit, 2 * total + 4, _CANDIDATES)
    is_early = (archive.iterations > 0).sum() < min(max(total + 2, 7), 12)
    is_early |= archive.excess[0] == jnp.inf
    candidates = _candidates(plan, points[elite], spread, bits, is_early)
    at = _in_units(plan, candidates)
    prediction = _surrogate.predict(process, values, at, is_choice)
    is_new = ~_is_among(candidates, archive.points, archive.iterations > 0) | (plan.repeats > 0)
    best = jnp.min(jnp.where(is_feasible, smoothed, jnp.inf))
    progress = nit.astype(domain.dtype) / plan.rules.last_iteration.astype(domain.dtype)
    trust = 1 - (1 - _CAUTION) * progress

    is_near = _surrogate.clearances(process, at, is_choice) <= _FAR
    is_near &= (nit > _FAR_FROM) & (plan.method.num_samples > 2)

    def pick(carry: tuple[Array, Array, Array], turn: Array) -> tuple[Any, Array]:
        """A pick counts as known, so the next one goes elsewhere."""
        variances, is_open, earlier = carry
        std = jnp.sqrt(jnp.maximum(variances, 1e-12))
        stds = std[:, None] * prediction.signals[None]
        gap = jnp.where(best < jnp.inf, best, prediction.means[:, 0].max()) - prediction.means[:, 0]
        scores = _log_improvement(gap, trust * stds[:, 0])
        if plan.is_constrained:
            scores += _log_feasibility(plan, prediction.means[:, 1:], stds[:, 1:])
        scores = jnp.where(is_early | ~jnp.isfinite(scores), -1e30, scores)
        scores = jnp.where(is_near & (turn % 4 == 0), -1e31, scores)
        index = _selection.argmin(jnp.where(is_open, -scores, jnp.inf))
        shared = _surrogate.correlations(process, at, at[index][None], is_choice)[:, 0]
        shared -= matvec(prediction.explained, prediction.known[index])
        shared -= matvec(earlier, earlier[index])
        shared /= jnp.sqrt(jnp.maximum(variances[index], 0) + process.noise)
        is_open &= (candidates != candidates[index][None]).any(axis=1)
        return (variances - shared**2, is_open, earlier.at[:, turn].set(shared)), candidates[index]

    turns = lax.iota(jnp.int32, plan.method.num_samples)
    first = prediction.variances, is_new, jnp.zeros((_CANDIDATES, len(turns)), domain.dtype)
    picks = lax.scan(pick, vary(first, varying_axes(first)), turns)[1].T
    return archive._replace(settings=settings, picks=picks), Belief(points[elite], spread)


def _is_among(points: Array, others: Array, is_used: Array) -> Array:
    is_same = is_used[None]
    for own, theirs in zip(points.T, others.T, strict=True):
        is_same &= own[:, None] == theirs[None]
    return is_same.any(axis=1)
