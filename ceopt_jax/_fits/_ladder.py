"""The Jacobian behind a fit's errors, from differences whose steps suit the function.

Neither the bounds nor the size of a variable say how fast the residuals curve, nor how precisely
they are computed. So each variable climbs a ladder of steps, from a few roundings upwards. The
error of rounding falls from rung to rung and that of truncation grows, and the agreement of
neighbouring rungs measures both. The rung with the least error is kept.

The arrays may be NumPy's or JAX's. A table has the residuals and then the equalities as its rows.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._base._checks import namespace
from .._base._types import EitherArray
from .._objective import _differences
from .._space._domain import Domain

MOST_ROUNDS = 24
USUAL_ROUNDS = 10
_WORST_ERROR = 0.1  # of a column that says anything; a jump, for one, has no derivative
_RUNGS_FOR_ALL_DIGITS = 8  # so that the best step is never far from a rung
_LEAST_STEP = 16  # times the least normal float, below which a step would be flushed to zero
_WORST_GAP = 0.5  # between two rungs; beyond it they share no digit, and say nothing of each other
_GOOD_ERROR, _CLEAR_RISE = _WORST_ERROR / 10, 4  # past a good rung, such a rise is truncation
_ENOUGH, _ROUNDINGS = 1e-9, 10  # an error, and one in eps, that no further rung need beat
_LEAP = -0.4  # a power of eps, by which a step grows that has changed nothing at all


class Ladder(NamedTuple):
    """The search for good steps. Vectors have an entry per variable, and Jacobians a column."""

    steps: Array  # to try next; 0 for a variable that is done
    last_steps: Array
    last: Array  # the Jacobian from those
    gap: Array  # by what share that differs from the one before
    best_steps: Array
    best: Array  # the Jacobian from those; zero while no rung has been borne out
    error: Array  # its relative error
    rounds: Array | np.int32

    @property
    def is_going(self) -> Array:
        return (self.steps > 0).any() & (self.rounds < MOST_ROUNDS)

    @property
    def accuracy(self) -> Array:
        """The relative error of each column of `best`. One of zeros counts as exact."""
        return namespace(self).where(self.error < _WORST_ERROR, self.error, 0)


def _ratio(domain: Domain) -> float:
    """Return the ratio of neighbouring steps, a power of two."""
    return 2.0 ** round(np.finfo(domain.point_dtype).nmant / _RUNGS_FOR_ALL_DIGITS)


def first(domain: Domain, x: EitherArray, num_rows: int, rounds: int = MOST_ROUNDS) -> Ladder:
    """Return the foot of the ladder at the point `x`.

    If few `rounds` are paid for, it begins higher.
    """
    xp, size, info = namespace((domain, x)), domain.layout.size, np.finfo(domain.point_dtype)
    eps, is_free = float(info.eps), domain.is_real & domain.is_active(x[:, None])[:size, 0]
    share = max(eps ** (1 / 3) / _ratio(domain) ** (rounds - 2), eps)
    sizes = xp.where(x[:size] == 0, eps**2 * domain.scale, abs(x[:size]))
    steps = xp.where(is_free, xp.maximum(share * sizes, _LEAST_STEP * float(info.tiny)), 0)
    blank, unknown = xp.zeros((num_rows, size), steps.dtype), xp.full_like(steps, np.inf)
    return Ladder(steps, 0 * steps, blank, unknown, 0 * steps, blank, unknown, np.int32(0))


def climbed(
    domain: Domain, old: Ladder, points: EitherArray, table: EitherArray, num_residuals: int
) -> Ladder:
    """Return the ladder one rung higher. `table` has the values at the `points` of its `steps`."""
    xp, ratio = namespace((old, points, table)), _ratio(domain)
    eps = float(np.finfo(domain.point_dtype).eps)
    new = _differences.jacobian(domain.layout, points, table)

    def largest(rows: EitherArray) -> Array:
        return xp.max(abs(rows), axis=0, initial=0)

    def share(part: Array, whole: Array) -> Array:
        return xp.where(whole > 0, part / xp.where(whole > 0, whole, 1), xp.where(part > 0, 1, 0))

    blocks = np.s_[:num_residuals], np.s_[num_residuals:]
    gap = xp.maximum(*(share(largest((new - old.last)[i]), largest(old.last[i])) for i in blocks))
    is_judged = (gap < _WORST_GAP) & (largest(old.last) > 0) & xp.isfinite(new).all(axis=0)
    # Changes within the rounding of the residuals may agree, and yet miss most of the rows.
    change = old.last_steps * largest(old.last[blocks[0]])
    floor = xp.where(change > 0, share(eps * largest(table[blocks[0], 0]), change), 0)
    error = xp.minimum(old.gap / ratio, gap) + gap / ratio**2 + floor
    error = xp.where(is_judged & (old.steps > 0), error, np.inf)

    is_better = error < xp.minimum(old.error, _WORST_ERROR)
    is_past_best = (old.error < _GOOD_ERROR) & (error > _CLEAR_RISE * old.error)
    # A host function may compute in float64 at points of float32.
    is_done = is_past_best | (error <= max(_ENOUGH, _ROUNDINGS * float(np.finfo(domain.dtype).eps)))
    steps = old.steps * xp.where(largest(new) == 0, eps**_LEAP, ratio).astype(old.steps.dtype)
    lengths = xp.maximum(abs(points[: len(steps), 0]), domain.scale)
    is_done |= steps > xp.minimum(lengths, (domain.high - domain.low) / 4)
    return Ladder(
        steps=xp.where(is_done, 0, steps),
        last_steps=old.steps,
        last=new,
        gap=xp.where(is_judged, gap, np.inf),
        best_steps=xp.where(is_better, old.last_steps, old.best_steps),
        best=xp.where(is_better[None], old.last, old.best),
        error=xp.where(is_better, error, old.error),
        rounds=old.rounds + 1,
    )
