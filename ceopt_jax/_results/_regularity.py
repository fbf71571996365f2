"""Where the answer has no derivative, so that NaN can stand there and not a plausible number.

A repeated limit or a tie between optima harms only the parameters that break it, so each is judged
by itself. All masks here are 0 where a derivative exists, and NaN where it does not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels._linalg import matvec
from . import _kkt
from ._kkt import KktSystem, Solution, Verdict


class Masks(NamedTuple):
    of_fun: Any  # per parameter, for the optimal value
    of_x: Any  # per parameter, for the optimal point
    variables: Array  # per variable: NaN where the optimum leaves it open


def masks(
    conditions: Callable[[Any], KktSystem], parameters: Any, solution: Solution, verdict: Verdict
) -> Masks:
    here, size, dtype = conditions(parameters), len(solution.x), solution.x.dtype
    inverse = _kkt.invert(_kkt.jacobian(here, solution), _kkt.lengths_at(here.domain, solution.x))
    faint = 10 * float(jnp.finfo(dtype).eps) ** 0.5
    # Arbitrary mixtures stand for whole subspaces: a cancellation by chance is not a concern.
    mixtures = np.random.default_rng(0).normal(size=(3, len(inverse.scale))).astype(dtype)
    mixtures += np.sign(mixtures)
    openness = matvec(inverse.vectors**2, inverse.is_null.astype(dtype))

    # At a minimum, the Jacobian has one negative eigenvalue for each independent limit.
    rank = solution.binds.sum().astype(dtype) - openness[size:].sum()
    negatives = (~inverse.is_null & (inverse.values < 0)).sum().astype(dtype)
    is_minimum = verdict.is_optimum & (negatives < rank + 0.5)

    _, pull_back = jax.vjp(lambda moved: _kkt.residual(conditions(moved), solution), parameters)
    usual = [pull_back(inverse.scale * mixture)[0] for mixture in mixtures[1:]]

    def mask(*directions: Array) -> Any:
        """NaN for the parameters that move the residual along any of `directions`."""

        def of_leaf(first: Array, second: Array, *moves: Array) -> Array:
            is_moved = sum(map(abs, moves)) > faint * (abs(first) + abs(second))
            return jnp.where(is_minimum & ~is_moved, jnp.zeros_like(first), jnp.nan)

        return jax.tree.map(of_leaf, *usual, *(pull_back(one)[0] for one in directions))

    # No step can follow a drift of the residual into the Jacobian's null space.
    null = inverse.scale * matvec(inverse.vectors, jnp.where(inverse.is_null, mixtures[0], 0))
    # A limit without force binds on one side of a parameter only, if that changes its multiplier.
    is_loose = jnp.pad(verdict.is_weak, (size, 0)) & (openness < faint)
    loose = inverse.times(jnp.where(is_loose, mixtures[0] / inverse.scale, 0))
    variables = jnp.where(openness[:size] < faint, jnp.zeros_like(solution.x), jnp.nan)
    return Masks(mask(null), mask(null, loose), variables)
