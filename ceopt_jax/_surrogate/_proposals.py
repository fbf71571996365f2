"""With a small budget, far more points are drawn than evaluated, and a model picks among them.

The draws come from around the elite of all points so far. The model is a Gaussian process of the
objective and the constraints, and the picks are those with the most expected improvement.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtr

from .._base._trees import vary, varying_axes
from .._kernels import _random, _selection
from .._kernels._linalg import matvec
from .._space._domain import Domain
from . import _candidates, _process, _warping
from ._params import PARAMS

CAPACITY = 400  # rows; beyond it, the worst points are forgotten
_STREAM = 1  # the island whose random numbers it takes


class Observations(NamedTuple):
    """The points so far, a row each, with the best first."""

    points: Array
    values: Array  # the objective, then the constraints
    violation: Array
    iterations: Array  # 0 for an empty row
    hyperparameters: _process.Hyperparameters
    picks: Array  # the next points, a column each


def _in_units(domain: Domain, points: Array) -> Array:
    units = jax.vmap(domain.coordinates)(points) - domain.centre[None]
    units /= _candidates.widths(domain)[None]
    return jnp.concatenate([units, points[:, domain.layout.size :]], axis=1)


def _bits(domain: Domain, key: Array, nit: Array, rows: int, count: int) -> Array:
    return _random.words(key, nit, rows * count, domain.dtype, _STREAM).reshape(rows, count)


def start(domain: Domain, key: Array, num_points: int, num_constraints: int) -> Observations:
    """No observations yet, and `num_points` picks of which the first is `domain.first`."""
    size = domain.layout.point_size
    bits = _bits(domain, key, jnp.zeros((), jnp.int32), size, num_points)
    return Observations(
        points=jnp.broadcast_to(domain.first, (CAPACITY, size)),
        values=jnp.zeros((CAPACITY, 1 + num_constraints), domain.dtype),
        violation=jnp.full(CAPACITY, jnp.inf, domain.dtype),
        iterations=jnp.zeros(CAPACITY, jnp.int32),
        hyperparameters=_process.prior_mean(size, domain.dtype),
        picks=_candidates.anywhere(domain, bits).at[:, 0].set(domain.first),
    )


def _added(
    old: Observations, points: Array, values: Array, violation: Array, nit: Array
) -> Observations:
    rows = points.T, values.T, violation, jnp.full(len(violation), nit)
    points, values, violation, iterations = (
        jnp.concatenate(pair) for pair in zip(old[:4], rows, strict=True)
    )
    keys = (_selection.last_if_not_finite(values[:, 0]), violation, iterations == 0)
    order = jnp.lexsort(keys)[:CAPACITY]
    return Observations(points[order], values[order], violation[order], iterations[order], *old[4:])


def _modelled_rows(seen: Observations, nit: Array) -> Array:
    is_recent = seen.iterations > jnp.maximum(nit - PARAMS.num_recent // seen.picks.shape[1], 0)
    rank = lax.iota(jnp.int32, CAPACITY)
    return jnp.sort(jnp.argsort(jnp.where(is_recent, -1, rank))[: PARAMS.num_modelled])


def _log_improvement(gap: Array, std: Array) -> Array:
    """The logarithm of the expected improvement, which far below zero follows its asymptote."""
    z = gap / std
    near, far = jnp.maximum(z, -4), jnp.minimum(z, -4)
    exact = jnp.log(near * ndtr(near) + jnp.exp(-(near**2) / 2) / (2 * np.pi) ** 0.5)
    return jnp.log(std) + exact - (far**2 - 16) / 2 - jnp.log(far**2 / 16)


def _log_feasibility(means: Array, stds: Array, num_ineq: int, is_held: Array | None) -> Array:
    is_eq = np.arange(means.shape[1]) >= num_ineq
    if is_held is not None:
        means = jnp.where(is_held[None], 0, means)
    return log_ndtr(-jnp.where(is_eq[None], abs(means), means) / stds).sum(axis=1)


def _is_among(points: Array, others: Array, is_used: Array) -> Array:
    is_same = is_used[None]
    for own, theirs in zip(points.T, others.T, strict=True):
        is_same &= own[:, None] == theirs[None]
    return is_same.any(axis=1)


def learn(
    domain: Domain,
    old: Observations,
    points: Array,
    values: Array,
    violation: Array,
    key: Array,
    nit: Array,
    progress: Array,
    *,
    num_ineq: int,
    is_noisy: bool,
    repair: Callable[[Array], Array] | None = None,
    is_held: Array | None = None,
) -> tuple[Observations, Array, Array]:
    """Take in the columns of iteration number `nit`, which counts from 1, and pick the next.

    `violation` is 0 for a feasible point and infinite for a failed one. `progress` is the share
    of the budget that is spent. `repair` moves whole points, as columns, onto the linear
    equalities, and `is_held` marks the constraints that it makes hold.

    Also returns the elite as rows, best first, and its spread in search coordinates.
    """
    size, total, num_picks = domain.layout.size, domain.layout.point_size, old.picks.shape[1]
    is_choice = np.arange(total) >= size
    seen = _added(old, points, values, violation, nit)
    rows = _modelled_rows(seen, nit)
    points, table, is_used = seen.points[rows], seen.values[rows], seen.iterations[rows] > 0
    units = _in_units(domain, points)
    objective = _warping.objective(table[:, 0], is_used)
    constraints = jax.vmap(_warping.constraint, (1, None), 1)(table[:, 1:], is_used)
    values = jnp.column_stack([objective, constraints])
    fitted, process = _process.fit(seen.hyperparameters, units, objective, is_used, is_choice)

    smoothed = objective - process.noise * matvec(process.inverse, objective)
    is_feasible = seen.violation[rows] == 0
    order = lax.iota(jnp.int32, PARAMS.num_modelled)
    if is_noisy:
        order = jnp.argsort(jnp.where(is_feasible, smoothed, jnp.inf))
    count = jnp.maximum(is_used.sum(dtype=jnp.int32), 1)
    elite = order[jnp.minimum(lax.iota(jnp.int32, PARAMS.num_elite), count - 1)]
    offsets = units[elite, :size] - units[elite[0], :size][None]
    spread = jnp.sqrt(jnp.mean(offsets**2, axis=0))
    # A variable that the elite merely inherited has no spread of its own.
    spread = jnp.maximum(spread, 0.3 * jnp.sqrt(jnp.mean(spread**2)) + 1e-7)
    spread *= _candidates.widths(domain)

    bits = _bits(domain, key, nit, 2 * total + 4, PARAMS.num_candidates)
    is_early = (seen.iterations > 0).sum() < min(max(total + 2, 7), 12)
    is_early |= seen.violation[0] == jnp.inf
    columns = _candidates.around(domain, points[elite], spread, bits, is_early)
    candidates = (repair(columns) if repair else columns).T
    at = _in_units(domain, candidates)
    prediction = _process.predict(process, values, at, is_choice)
    is_new = ~_is_among(candidates, seen.points, seen.iterations > 0) | is_noisy
    best = jnp.min(jnp.where(is_feasible, smoothed, jnp.inf))
    trust = 1 - (1 - PARAMS.caution) * progress

    is_near = _process.clearances(process, at, is_choice) <= PARAMS.clearance
    is_near &= (nit > PARAMS.clearance_from) & (num_picks > 2)

    def pick(carry: tuple[Array, Array, Array], turn: Array) -> tuple[Any, Array]:
        """A pick counts as known, so the next one goes elsewhere."""
        variances, is_open, earlier = carry
        std = jnp.sqrt(jnp.maximum(variances, 1e-12))
        stds = std[:, None] * prediction.signals[None]
        gap = jnp.where(best < jnp.inf, best, prediction.means[:, 0].max()) - prediction.means[:, 0]
        scores = _log_improvement(gap, trust * stds[:, 0])
        if values.shape[1] > 1:
            scores += _log_feasibility(prediction.means[:, 1:], stds[:, 1:], num_ineq, is_held)
        scores = jnp.where(is_early | ~jnp.isfinite(scores), -1e30, scores)
        scores = jnp.where(is_near & (turn % 4 == 0), -1e31, scores)
        index = _selection.argmin(jnp.where(is_open, -scores, jnp.inf))
        shared = _process.correlations(process, at, at[index][None], is_choice)[:, 0]
        shared -= matvec(prediction.explained, prediction.known[index])
        shared -= matvec(earlier, earlier[index])
        shared /= jnp.sqrt(jnp.maximum(variances[index], 0) + process.noise)
        is_open &= (candidates != candidates[index][None]).any(axis=1)
        return (variances - shared**2, is_open, earlier.at[:, turn].set(shared)), candidates[index]

    first = prediction.variances, is_new, jnp.zeros((len(at), num_picks), domain.dtype)
    picks = lax.scan(pick, vary(first, varying_axes(first)), lax.iota(jnp.int32, num_picks))[1].T
    return seen._replace(hyperparameters=fitted, picks=picks), points[elite], spread
