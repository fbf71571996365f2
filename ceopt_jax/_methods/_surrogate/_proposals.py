"""With a small budget, far more points are drawn than evaluated, and a model picks among them.

The draws come from around the elite of all points so far. The model is a Gaussian process of the
objective and the constraints, and the picks are those with the most expected improvement.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtr
from jax.typing import ArrayLike

from ..._base._trees import vary, varying_axes
from ..._base._types import EitherArray
from ..._kernels import _random, _selection
from ..._kernels._linalg import matvec
from ..._space._domain import Domain
from . import _candidates, _cube, _process, _warping
from ._cube import Cube
from ._params import PARAMS, Effort
from ._plateaus import Plateaus

CAPACITY = 400  # rows; beyond it, the worst points are forgotten
_UNRANKED, _TOO_NEAR = -1e30, -1e31  # scores below any true one, and yet above a closed candidate's
_EXPLORING = 4  # one pick in so many keeps its clearance


class Observations(NamedTuple):
    """The points so far, a row each, with the best first."""

    points: Array
    values: Array  # the objective, then the constraints
    violation: Array
    iterations: Array  # 0 for an empty row
    hyperparameters: _process.Hyperparameters
    picks: Array  # the next points, a column each


class RunningPoints(NamedTuple):
    """Points that are still being evaluated: the last `size` columns."""

    points: EitherArray
    size: EitherArray


def _bits(cube: Cube, key: Array, nit: Array, rows: int, count: int) -> Array:
    """Draw random words from further along the iteration's stream than those of the loop."""
    return _random.words(key, nit, 2 * rows * count, cube.width.dtype).reshape(2, rows, count)[1]


def start(domain: Domain, key: Array, num_points: int, num_constraints: int) -> Observations:
    """Begin with no observations, and `num_points` picks of which the first is `domain.first`."""
    size, cube = domain.layout.point_size, _cube.of(domain)
    bits = _bits(cube, key, jnp.zeros((), jnp.int32), size, num_points)
    return Observations(
        points=jnp.broadcast_to(domain.first, (CAPACITY, size)),
        values=jnp.zeros((CAPACITY, 1 + num_constraints), domain.dtype),
        violation=jnp.full(CAPACITY, jnp.inf, domain.dtype),
        iterations=jnp.zeros(CAPACITY, jnp.int32),
        hyperparameters=_process.prior_mean(cube),
        picks=cube.settle(_candidates.anywhere(cube, bits).at[:, 0].set(domain.first)),
    )


def added(
    old: Observations, points: Array, values: Array, violation: Array, iterations: Array
) -> Observations:
    """Return the observations with these columns. Beyond their capacity, the worst old ones go."""
    rows = points.T, values.T, violation, jnp.broadcast_to(iterations, violation.shape)
    points, values, violation, iterations = (
        jnp.concatenate(pair) for pair in zip(old[:4], rows, strict=True)
    )
    order = jnp.lexsort((_selection.last_if_not_finite(values[:, 0]), violation, iterations == 0))
    order = order[_latest_and_best(iterations[order], CAPACITY)]
    return Observations(points[order], values[order], violation[order], iterations[order], *old[4:])


def is_known(seen: Observations, points: Array) -> Array:
    """Say for each column of `points` whether it has been observed."""
    is_same = hashes(points)[:, None] == hashes(seen.points.T)[None]
    return (is_same & (seen.iterations > 0)[None]).any(axis=1)


def _latest_and_best(iterations: Array, count: int) -> Array:
    """Return `count` rows, in order: those of the latest points, and the first of the rest."""
    is_recent = (iterations[:, None] >= iterations[None]).sum(axis=0) <= PARAMS.num_recent
    others = count - is_recent.sum(dtype=jnp.int32)
    is_kept = is_recent | (jnp.cumsum(~is_recent, dtype=jnp.int32) <= others)
    return _positions(is_kept, count)


def _positions(is_marked: Array, count: int) -> Array:
    """Return the positions of the first `count` marks. If there are fewer, the last is repeated."""
    totals = jnp.cumsum(is_marked, dtype=jnp.int32)
    wanted = jnp.minimum(lax.iota(jnp.int32, count) + 1, totals[-1])
    return (totals[:, None] < wanted[None]).sum(axis=0, dtype=jnp.int32)


def _log_improvement(gap: Array, std: Array) -> Array:
    """Compute the log of the expected improvement, which far below zero follows its asymptote."""
    z = gap / std
    near, far = jnp.maximum(z, -4), jnp.minimum(z, -4)
    exact = jnp.log(near * ndtr(near) + jnp.exp(-(near**2) / 2) / (2 * np.pi) ** 0.5)
    return jnp.log(std) + exact - (far**2 - 16) / 2 - jnp.log(far**2 / 16)


def _log_feasibility(means: Array, stds: Array, num_ineq: int, is_held: Array | None) -> Array:
    is_eq = np.arange(means.shape[1]) >= num_ineq
    if is_held is not None:
        means = jnp.where(is_held[None], 0, means)
    return log_ndtr(-jnp.where(is_eq[None], abs(means), means) / stds).sum(axis=1)


def hashes(points: Array) -> Array:
    """Hash each column to a word, so that comparing all pairs does not grow with the dimension."""
    words = lax.bitcast_convert_type(jnp.where(points == 0, 0, points), jnp.uint32)
    words = jnp.moveaxis(words, 1, -1).reshape(-1, points.shape[1])
    words += np.arange(len(words), dtype=np.uint32)[:, None] * np.uint32(0x9E3779B9)
    for factor in (0x85EBCA6B, 0xC2B2AE35):  # the finaliser of MurmurHash3
        words = (words ^ (words >> 15)) * np.uint32(factor)
    return (words ^ (words >> 16)).sum(axis=0, dtype=jnp.uint32)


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
    is_last: Array | bool = False,
) -> tuple[Observations, Array, Array]:
    """Take in the columns of iteration number `nit`, which counts from 1, and pick the next.

    `violation` is 0 for a feasible point and infinite for a failed one. `progress` is the share
    of the budget that is spent. `repair` moves whole points, as columns, onto the linear
    equalities, and `is_held` marks the constraints that it makes hold.

    Also returns the elite as rows, best first, and its spread in search coordinates.
    """
    cube = _cube.of(domain, repair)
    seen = added(old, domain.canonical(points), values, violation, nit)
    seen, elite, spread = propose(
        cube,
        seen,
        key,
        nit,
        progress,
        num_ineq=num_ineq,
        is_noisy=is_noisy,
        is_held=is_held,
        is_last=is_last,
    )
    return seen, elite, (spread * cube.width)[: domain.layout.size]


def _spread(cube: Cube, elite: Array) -> Array:
    """Measure the spread of the `elite` around its best point, in shares of the width."""
    units, is_active = cube.units(elite), cube.is_active(elite)
    is_real = cube.is_free & ~cube.is_choice & is_active[:, 0]
    offsets = jnp.where(is_active & is_real[:, None], units - units[:, :1], 0)
    squares = jnp.sum(offsets**2, axis=1) / jnp.maximum(is_active.sum(axis=1), 1).astype(
        units.dtype
    )
    usual = jnp.sqrt(squares.sum() / jnp.maximum(is_real.sum(), 1).astype(units.dtype))
    # A variable that the elite merely inherited has no spread of its own.
    return jnp.maximum(jnp.sqrt(squares), PARAMS.inherited_spread * usual + 1e-7)


class _Model(NamedTuple):
    """What is believed of the candidates."""

    process: _process.Process
    at: Array  # the candidates, in units
    prediction: _process.Prediction  # of the objective and the constraints
    best: Array  # the feasible value to improve on, or infinity
    plateaus: Plateaus


def _scores(
    model: _Model, variances: Array, boldness: Array, num_ineq: int, is_held: Array | None
) -> Array:
    """Return the logarithm of the expected improvement, times the chance of being feasible."""
    means = model.prediction.means
    stds = jnp.sqrt(jnp.maximum(variances, 1e-12))[:, None] * model.prediction.signals[None]
    gaps = jnp.where(model.best < jnp.inf, model.best, means[:, 0].max()) - means[:, 0]
    scores = _log_improvement(gaps, boldness * stds[:, 0])
    if means.shape[1] > 1:
        scores += _log_feasibility(means[:, 1:], stds[:, 1:], num_ineq, is_held)
    return scores


def _greedily(
    cube: Cube,
    model: _Model,
    choose: Callable[[Array, Array, Array, Array], Array],
    names: Array,
    is_open: Array,
    turns: tuple[ArrayLike, int],
) -> Array:
    """Pick a candidate for each turn. A pick counts as known, so the next goes elsewhere.

    `choose` takes the turn, the variances that are left, which candidates are still open, and
    which lie on the plateau of a known point.
    """
    process, at, prediction, _, plateaus = model

    def pick(turn: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        variances, is_open, is_stale, earlier, picked = carry
        index = choose(turn, variances, is_open, is_stale)
        is_stale |= plateaus.are_shared(at, at[:, index, None])[:, 0]
        shared = _process.correlations(cube, process, at, at[:, index, None])[:, 0]
        shared -= matvec(prediction.explained, prediction.known[index])
        shared -= matvec(earlier, earlier[index])
        shared /= jnp.sqrt(jnp.maximum(variances[index], 0) + process.noise)
        is_open &= names != names[index]
        earlier, picked = earlier.at[:, turn].set(shared), picked.at[turn].set(index)
        return variances - shared**2, is_open, is_stale, earlier, picked

    blanks = jnp.zeros((len(names), turns[1]), at.dtype), jnp.zeros(turns[1], jnp.int32)
    is_stale = (plateaus.are_shared(at, process.points) & process.is_used[None]).any(axis=1)
    first = prediction.variances, is_open, is_stale, *blanks
    return lax.fori_loop(turns[0], np.int32(turns[1]), pick, vary(first, varying_axes(first)))[-1]


def _is_repeat(table: Array, is_used: Array) -> Array:
    """Return which rows have the very values of an earlier one."""
    names, is_finite = hashes(table.T), is_used & jnp.isfinite(table[:, 0])
    is_same = (names[:, None] == names[None]) & is_finite[:, None] & is_finite[None]
    return jnp.tril(is_same, -1).any(axis=1)


def propose(
    cube: Cube,
    seen: Observations,
    key: Array,
    nit: Array,
    progress: Array,
    *,
    num_ineq: int,
    is_noisy: bool,
    is_held: Array | None = None,
    pending: RunningPoints | None = None,
    is_restricted: Array | bool = False,
    is_last: Array | bool = False,
) -> tuple[Observations, Array, Array]:
    """Return `seen` with new picks, the elite as rows, and its spread in shares of the width.

    `is_restricted` says that the cube holds some variables fixed which varied in `seen`. If the
    batch `is_last`, no pick is spent on exploring, since nothing could follow it up.
    """
    effort = Effort.for_batch(seen.picks.shape[1])
    rows = _latest_and_best(seen.iterations, effort.modelled)
    count = (seen.iterations > 0).sum(dtype=jnp.int32)
    points, table, is_used = seen.points[rows].T, seen.values[rows], seen.iterations[rows] > 0
    is_feasible, dtype = seen.violation[rows] == 0, points.dtype
    objective = _warping.objective(table[:, 0], is_used)
    constraints = jax.vmap(_warping.constraint, (1, None), 1)(table[:, 1:], is_used)
    # A plateau looks like a function without noise, of which the model would be far too sure.
    is_repeat = _is_repeat(table, is_used & (not is_noisy))
    repeats = is_repeat.sum().astype(dtype) / jnp.maximum(is_used.sum(), 1).astype(dtype)
    fitted, process = _process.fit(
        cube,
        seen.hyperparameters,
        cube.units(points),
        objective,
        is_used,
        PARAMS.tie_noise * repeats,
        effort.fit_steps,
    )

    # Without noise, what the model cannot explain is roughness, from which a pick may gain too.
    levels, roughness, order = (
        objective,
        process.noise,
        _positions(is_used & ~is_repeat, PARAMS.num_parents),
    )
    if is_noisy:
        levels, roughness = (
            objective - process.noise * matvec(process.inverse, objective),
            0 * roughness,
        )
        order = jnp.argsort(jnp.where(is_feasible, levels, jnp.inf))[order]
    ranked = points[:, order]
    elite = ranked[:, : PARAMS.num_elite]
    spread = _spread(cube, elite)

    bits = _bits(cube, key, nit, _candidates.num_words(cube) + 1, effort.candidates)
    is_early = count < jnp.clip(cube.is_free.sum(dtype=jnp.int32) + 2, *PARAMS.num_initial)
    is_early |= seen.violation[0] == jnp.inf
    candidates = _candidates.around(cube, ranked, spread, bits[1:], is_early)
    skipped = 0 if pending is None else pending.points.shape[1]
    if pending is not None:
        candidates = candidates.at[:, :skipped].set(pending.points)
    at, names = cube.units(candidates), hashes(candidates)
    values = jnp.column_stack([objective, constraints])
    best = jnp.min(jnp.where(is_feasible, levels, jnp.inf))
    prediction = _process.predict(cube, process, values, at)
    # Where the best value is out of reach, only the most uncertain points could hope to beat it.
    best = jnp.where(is_restricted, jnp.maximum(best, prediction.means[:, 0].min()), best)
    plateaus = Plateaus.among(process.points, table[:, 0], is_used & is_feasible & (not is_noisy))
    model = _Model(process, at, prediction, best, plateaus)

    is_near = _process.clearances(cube, process, at) <= PARAMS.clearance
    is_near &= (count > PARAMS.clearance_from) & ~jnp.asarray(is_last)
    boldness = PARAMS.boldness[0] + (PARAMS.boldness[1] - PARAMS.boldness[0]) * progress
    luck = -PARAMS.temperature * jnp.log(1e-9 - jnp.log(_random.uniform(bits[0])))  # Gumbel's
    waiting = np.int32(0) if pending is None else pending.size

    def choose(turn: Array, variances: Array, is_open: Array, is_stale: Array) -> Array:
        scores = _scores(model, variances + roughness, boldness, num_ineq, is_held) + luck
        scores = jnp.where(
            is_stale, scores + PARAMS.plateau_aversion * jnp.log1p(-plateaus.chance), scores
        )
        scores = jnp.where(is_early | ~jnp.isfinite(scores), _UNRANKED, scores)
        scores = jnp.where(
            is_near & ((count + waiting + turn - skipped) % _EXPLORING == 0), _TOO_NEAR, scores
        )
        index = _selection.argmin(jnp.where(is_open, -scores, jnp.inf)[skipped:])
        return jnp.where(turn < skipped, turn, skipped + index)

    turns = skipped - waiting, skipped + seen.picks.shape[1]
    picked = _greedily(cube, model, choose, names, ~is_known(seen, candidates) | is_noisy, turns)
    picks = candidates[:, picked[skipped:]]
    return seen._replace(hyperparameters=fitted, picks=picks), elite.T, spread
