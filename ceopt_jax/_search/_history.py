"""The paper's nine records per iteration. They live beside the state, which stays small."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base._trees import select
from .._constraints._feasibility import Point, better
from . import _lanes, _run, _state
from ._plan import Plan
from ._run import Run
from ._state import State


class History(NamedTuple):
    """Records with a row per iteration. Points have the structure of `x`.

    An eager call returns `nit` rows. Under `jit` or `vmap` there is a row for every iteration
    that the limits allow, and those past `nit` repeat the last one; so too in `Result.starts`.

    Attributes:
        x_mean: The mean of the distribution.
        x_median: The median of the elite, per variable.
        x_best: The best point so far.
        fun_mean: The mean of the objective over the elite.
        fun_median: Its median.
        fun_best: The objective at `x_best`.
        sigma: The spread of the distribution.
        sigma_error: The weighted RMS norm of the sigma test, which passes at 1 or less.
        constraint_error: The violation at `x_best`.
    """

    x_mean: Any
    x_median: Any
    x_best: Any
    fun_mean: Array
    fun_median: Array
    fun_best: Array
    sigma: Any
    sigma_error: Array
    constraint_error: Array


def empty(plan: Plan, num_starts: int) -> History | None:
    if not plan.history_length:
        return None
    values = jnp.zeros((num_starts, plan.history_length), plan.domain.dtype)
    points = jnp.zeros((*values.shape, plan.domain.layout.point_size), values.dtype)
    return History(points, points, points, values, values, values, points, values, values)


def _median(rows: Array, is_elite: Array, take_mean: Any) -> Array:
    ordered = jnp.sort(jnp.where(is_elite[None], rows, jnp.inf), axis=1)
    count = is_elite.sum()
    low, high = ordered[:, (count - 1) // 2], ordered[:, count // 2]
    return jnp.where(take_mean, low / 2 + high / 2, low)


def row(plan: Plan, state: State, points: Array, fun: Array, weights: Array) -> History:
    """In a wide search, that of the lane with the best point."""
    run = state.lanes.run
    is_real = _lanes.numbers(plan) < plan.num_lanes
    own = _lane_row(plan, *_lanes.best(plan, (run, points, fun, weights), run.record, is_real))
    best = _state.best(state)
    if plan.is_wide:
        sure = _lanes.each(plan, lambda run: _run.is_sure(plan, run), run) & is_real
        leading = own, *_lanes.best(plan, (run.record, sure), run.record, is_real)
        rows, records, sure = _lanes.gather(plan, jax.tree.map(lambda leaf: leaf[None], leading))
        own, record, sure = _lanes.best(plan, (rows, records, sure), records, sure)
        best = select(sure, better(record, best), best)
    return own._replace(x_best=best.x, fun_best=best.fun, constraint_error=best.maxcv)


def _lane_row(plan: Plan, run: Run, points: Array, fun: Array, weights: Array) -> History:
    summary = _run.summarise(plan, run)
    # With no finite sample there is no elite, and the records describe the whole batch.
    is_elite = (weights > 0) | (weights.sum() == 0)
    return History(
        x_mean=_run.mean_point(plan, summary),
        x_median=_median(points, is_elite, plan.domain.layout.is_continuous),
        x_best=run.record.x,
        fun_mean=jnp.mean(fun, where=is_elite),
        fun_median=_median(fun[None], is_elite, jnp.ones(1, bool))[0],
        fun_best=run.record.fun,
        sigma=_run.sigma_point(plan, summary),
        sigma_error=run.convergence.sigma_error,
        constraint_error=run.record.maxcv,
    )


def write(history: History, rows: History, starts: Array, nit: Array, is_new: Array) -> History:
    """Store the `rows` of those `starts` that have just made their iteration number `nit`."""
    position = jnp.where(is_new, nit - 1, history.fun_best.shape[1])
    return jax.tree.map(
        lambda all, new: all.at[starts, position].set(new, mode="drop"), history, rows
    )


def padded(history: History, nit: Array) -> History:
    """One start's records, with the last row repeated to the end."""
    position = jnp.minimum(
        jnp.arange(len(history.fun_best), dtype=nit.dtype), jnp.maximum(nit - 1, 0)
    )
    return jax.tree.map(lambda records: records[position], history)


def ending_at(history: History, nit: Array, best: Point) -> History:
    """A descent may have followed the last iteration."""
    is_last = jnp.arange(len(history.fun_best), dtype=nit.dtype) >= nit - 1
    return history._replace(
        x_best=jnp.where(is_last[:, None], best.x[None], history.x_best),
        fun_best=jnp.where(is_last, best.fun, history.fun_best),
        constraint_error=jnp.where(is_last, best.maxcv, history.constraint_error),
    )
