"""The paper's nine records per iteration. They live beside the state, which stays small."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base._types import PyTree
from .._constraints._feasibility import Point
from .._methods._strategy import Summary
from .._space._domain import Domain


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

    x_mean: PyTree
    x_median: PyTree
    x_best: PyTree
    fun_mean: Array
    fun_median: Array
    fun_best: Array
    sigma: PyTree
    sigma_error: Array
    constraint_error: Array


def empty(domain: Domain, length: int) -> History:
    values = jnp.zeros(length, domain.dtype)
    points = jnp.zeros((*values.shape, domain.layout.point_size), values.dtype)
    return History(points, points, points, values, values, values, points, values, values)


def _median(rows: Array, is_elite: Array, take_mean: Array | np.ndarray) -> Array:
    ordered = jnp.sort(jnp.where(is_elite[None], rows, jnp.inf), axis=1)
    count = is_elite.sum()
    low, high = ordered[:, (count - 1) // 2], ordered[:, count // 2]
    return jnp.where(take_mean, low / 2 + high / 2, low)


def row(
    domain: Domain, run: Summary, best: Point, points: Array, fun: Array, weights: Array
) -> History:
    """Record one batch, whose samples have these `weights` in the distribution `run`."""
    # With no finite sample there is no elite, and the records describe the whole batch.
    is_elite = (weights > 0) | (weights.sum() == 0)
    return History(
        x_mean=run.mean_point(domain),
        x_median=_median(points, is_elite, domain.layout.is_continuous),
        x_best=best.x,
        fun_mean=jnp.mean(fun, where=is_elite),
        fun_median=_median(fun[None], is_elite, jnp.ones(1, bool))[0],
        fun_best=best.fun,
        sigma=run.sigma_point(domain),
        sigma_error=run.trend.sigma_error if run.trend else jnp.full((), jnp.inf, fun.dtype),
        constraint_error=best.maxcv,
    )


def padded(history: History, nit: Array) -> History:
    """Repeat the last row of one start's records to their end."""
    position = jnp.minimum(
        jnp.arange(len(history.fun_best), dtype=nit.dtype), jnp.maximum(nit - 1, 0)
    )
    return jax.tree.map(lambda records: records[position], history)


def ending_at(history: History, nit: Array, best: Point) -> History:
    """Put `best` in the last rows, since a local search may have followed the last iteration."""
    is_last = jnp.arange(len(history.fun_best), dtype=nit.dtype) >= nit - 1
    return history._replace(
        x_best=jnp.where(is_last[:, None], best.x[None], history.x_best),
        fun_best=jnp.where(is_last, best.fun, history.fun_best),
        constraint_error=jnp.where(is_last, best.maxcv, history.constraint_error),
    )
