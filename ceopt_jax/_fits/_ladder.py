"""The Jacobian behind a fit's errors, from differences whose steps suit the function.

Neither the bounds nor the size of a variable say how fast the residuals curve, nor how precisely
they are computed. So each variable climbs a ladder of steps, from a few roundings upwards. The
error of rounding falls from rung to rung and that of truncation grows, and the agreement of
neighbouring rungs measures both. The rung with the least error is kept.

The arrays may be NumPy's or JAX's. A table has the residuals and then the equalities as its rows.
"""

from typing import Any, NamedTuple

import numpy as np

from .._base._checks import namespace
from .._objective import _differences
from .._space._domain import Domain

MOST_ROUNDS = 24
USUAL_ROUNDS = 10
_WORST_ERROR = 0.1  # of a column that says anything; a jump, for one, has no derivative


class Ladder(NamedTuple):
    """The search for good steps. Vectors have an entry per variable, and Jacobians a column."""

    steps: Any  # to try next; 0 for a variable that is done
    last_steps: Any
    last: Any  # the Jacobian from those
    gap: Any  # by what share that differs from the one before
    best_steps: Any
    best: Any  # the Jacobian from those; zero while no rung has been borne out
    error: Any  # its relative error
    rounds: Any

    @property
    def is_going(self) -> Any:
        return (self.steps > 0).any() & (self.rounds < MOST_ROUNDS)

    @property
    def accuracy(self) -> Any:
        """The relative error of each column of `best`. One of zeros counts as exact."""
        return namespace(self).where(self.error < _WORST_ERROR, self.error, 0)


def _ratio(domain: Domain) -> float:
    """The ratio of neighbouring steps, so that eight of them span the digits of a float."""
    return 2.0 ** round(np.finfo(domain.point_dtype).nmant / 8)


def first(domain: Domain, x: Any, num_rows: int, rounds: int = MOST_ROUNDS) -> Ladder:
    """The foot of the ladder at the point `x`. If few `rounds` are paid for, it begins higher."""
    xp, size, info = namespace((domain, x)), domain.layout.size, np.finfo(domain.point_dtype)
    eps, is_free = float(info.eps), domain.is_real & domain.is_active(x[:, None])[:size, 0]
    share = max(eps ** (1 / 3) / _ratio(domain) ** (rounds - 2), eps)
    sizes = xp.where(x[:size] == 0, eps**2 * domain.scale, abs(x[:size]))
    steps = xp.where(is_free, xp.maximum(share * sizes, 16 * float(info.tiny)), 0)
    blank, unknown = xp.zeros((num_rows, size), steps.dtype), xp.full_like(steps, np.inf)
    return Ladder(steps, 0 * steps, blank, unknown, 0 * steps, blank, unknown, np.int32(0))


def climbed(domain: Domain, old: Ladder, points: Any, table: Any, num_residuals: int) -> Ladder:
    """The ladder one rung higher. `table` has the values at the `points` of its `steps`."""
    xp, ratio = namespace((old, points, table)), _ratio(domain)
    eps = float(np.finfo(domain.point_dtype).eps)
    new = _differences.jacobian(domain.layout, points, table)

    def largest(rows: Any) -> Any:
        return xp.max(abs(rows), axis=0, initial=0)

    def share(part: Any, whole: Any) -> Any:
        return xp.where(whole > 0, part / xp.where(whole > 0, whole, 1), xp.where(part > 0, 1, 0))

    blocks = np.s_[:num_residuals], np.s_[num_residuals:]
    gap = xp.maximum(*(share(largest((new - old.last)[i]), largest(old.last[i])) for i in blocks))
    is_judged = (gap < 0.5) & (largest(old.last) > 0) & xp.isfinite(new).all(axis=0)
    # Changes within the rounding of the residuals may agree, and yet miss most of the rows.
    change = old.last_steps * largest(old.last[blocks[0]])
    floor = xp.where(change > 0, share(eps * largest(table[blocks[0], 0]), change), 0)
    error = xp.minimum(old.gap / ratio, gap) + gap / ratio**2 + floor
    error = xp.where(is_judged & (old.steps > 0), error, np.inf)

    is_better = error < xp.minimum(old.error, _WORST_ERROR)
    is_past_best = (old.error < _WORST_ERROR / 10) & (error > 4 * old.error)
    # A host function may compute in float64 at points of float32.
    is_done = is_past_best | (error <= max(1e-9, 10 * float(np.finfo(domain.dtype).eps)))
    steps = old.steps * xp.where(largest(new) == 0, eps**-0.4, ratio).astype(old.steps.dtype)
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
