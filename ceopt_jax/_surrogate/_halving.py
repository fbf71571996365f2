"""Successive halving (Jamieson and Talwalkar, 2016) over the picks of the surrogate search.

A bracket evaluates a batch at one rung, and the best third of each batch at the next. As in
Hyperband (Li et al., 2018), the brackets that begin at each rung share the budget. Here the cheap
ones come first: they find the region, and the dear ones correct what short training gets wrong.
One model takes in all rungs, with the rung as an ordered variable, and picks for the highest.
"""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._space._domain import Domain
from .._space._fidelity import REDUCTION
from . import _cube, _proposals
from ._params import PARAMS
from ._proposals import Observations

Batch = tuple[int, int]  # the index of a rung, and a number of points
LARGEST_BATCH = PARAMS.num_candidates // 3  # so that the model has something to pick among


def sizes(rungs: list[int], width: int) -> list[int]:
    """Of the batch at each rung."""
    return [width * REDUCTION**depth for depth in reversed(range(len(rungs)))]


def brackets(rungs: list[int], width: int, max_evals: int) -> Iterator[list[Batch]]:
    """Together they cost at most `max_evals` evaluations at the highest rung."""
    batches, left = list(enumerate(sizes(rungs, width))), max_evals * rungs[-1]
    for first in range(len(rungs) - 1):
        cost = sum(rungs[rung] * size for rung, size in batches[first:])
        share = left / (len(rungs) - first)
        for _ in range(min(max(round(share / cost), 1), left // cost)):
            left -= cost
            yield batches[first:]
    for count in range(left // rungs[-1], 0, -width):
        yield [(len(rungs) - 1, min(count, width))]


def aligned(fun: np.ndarray, rungs: np.ndarray) -> np.ndarray:
    """Each value's gap to the best of its rung, since effort alone shifts them all."""
    gaps = np.where(np.isfinite(fun), fun / 2, np.inf)
    for rung in np.unique(rungs[gaps < np.inf]):
        gaps[rungs == rung] -= gaps[rungs == rung].min()
    return gaps


@functools.partial(jax.jit, static_argnames=("entry", "num_ineq"))
def propose(
    domain: Domain,
    seen: Observations,
    key: Array,
    nit: Array,
    progress: Array,
    *,
    entry: int,
    num_ineq: int,
) -> tuple[Observations, Array]:
    """`seen` with new picks, the best first, and the elite's spread. `entry` holds the rung."""
    cube, size = _cube.of(domain), domain.layout.size
    is_rung = np.arange(domain.layout.point_size) == entry
    highest = domain.layout.option_counts[entry - size] - 1
    cube = cube._replace(
        width=jnp.where(is_rung, max(highest, 1), cube.width),
        is_free=cube.is_free & ~is_rung,
        is_choice=cube.is_choice & ~is_rung,
        settle=lambda points: domain.canonical(jnp.where(is_rung[:, None], highest, points)),
    )
    seen, _, spread = _proposals.propose(
        cube, seen, key, nit, progress, num_ineq=num_ineq, is_noisy=False, is_restricted=True
    )
    return seen, (spread * cube.width)[:size]
