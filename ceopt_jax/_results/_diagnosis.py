"""What is wrong with a fit, and the words for it."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base._border import X64
from .._base._status import Status
from .._base._types import EitherArray, PyTree
from ._evidence import name_of

_MOST_NAMED = 6
_FARTHEST = 2.0  # standard errors between `x` and the minimum, beyond which the errors mislead
_HUGE_OUTLIER = 1e4  # times the median residual

NO_DATA = (
    "There is no finite data: every residual is masked, NaN or infinite. Nothing was fitted. A "
    "mean over a series with gaps has that effect too, unless it skips them as jnp.nanmean does."
)


class Diagnosis(NamedTuple):
    is_undetermined: Array  # for each entry of the leaves of `stderr`
    is_on_bound: Array
    num_residuals: Array  # that no mask has removed
    degrees_of_freedom: Array
    # A result that release 0.3.0 has pickled lacks these.
    distance: Array | None = None  # from `x` to the minimum of the linear model, in standard errors
    has_data: ArrayLike | None = None  # false if the search was not even begun
    # Of a robust fit: the noise if it is too far above `f_scale`, else 0.
    excess_noise: Array | None = None


class Fit(NamedTuple):
    """The fields of a `Result` that the words for a fit depend on."""

    diagnosis: Diagnosis
    status: Array
    success: Array
    fun: Array
    multipliers: dict[str, PyTree]
    residuals: PyTree
    stderr: PyTree
    covariance: Array


def _names(flags: EitherArray, x: PyTree, root: str = "x") -> str:
    positions = np.flatnonzero(flags)
    names = [name_of(x, position, 0, root) for position in positions[:_MOST_NAMED]]
    if len(positions) > _MOST_NAMED:
        names.append(f"{len(positions) - _MOST_NAMED:,} more")
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(tree))])


def words(text: str, fit: Fit, method: str) -> str:
    """Write the message of one `fit` in NumPy, whose status alone gives `text`."""
    diagnosis, residuals = fit.diagnosis, _flat(fit.residuals)
    is_missing = ~np.isfinite(residuals)
    was_refused = diagnosis.has_data is not None and not diagnosis.has_data
    if was_refused and (is_missing | (residuals == 0)).all():
        return NO_DATA
    if is_missing.any():
        which = _names(is_missing, fit.residuals, "residuals")
        return (
            f"{text} At x, NaN or infinity is in {'every residual' if is_missing.all() else which}"
            f". If the data have NaN there, drop those observations, or mask them with "
            f"jnp.where(jnp.isnan(y), 0, model - y). A mean over masked data must skip them, as "
            f"jnp.nanmean does."
        )
    text += _of_the_errors(diagnosis, fit.stderr)
    if fit.status == Status.STALLED and method != "Local":
        text += " If the residuals have a kink or a jump here, pass polish=False."
    if diagnosis.is_on_bound.any():
        verb = "rests" if diagnosis.is_on_bound.sum() == 1 else "rest"
        names = _names(diagnosis.is_on_bound, fit.stderr)
        text += f" {names} {verb} on a bound, where stderr is infinite."
    elif diagnosis.distance is not None:
        text += _of_the_minimum(fit, residuals, float(diagnosis.distance))
    return text if diagnosis.distance is None else text + _of_the_range(fit, residuals)


def _of_the_errors(diagnosis: Diagnosis, stderr: PyTree) -> str:
    """Say in words why some standard errors are infinite, if any are."""
    if not diagnosis.is_undetermined.any():
        return ""
    count, freedom = int(diagnosis.num_residuals), int(diagnosis.degrees_of_freedom)
    if freedom < 1 and not np.any((_flat(stderr) > 0) & (_flat(stderr) < np.inf)):
        relation = "fewer residuals than" if freedom else "only as many residuals as"
        return (
            f" There are {relation} parameters ({count:,} for {count - freedom:,}), so every "
            f"standard error is infinite. Add data, or fix some parameters."
        )
    if diagnosis.excess_noise:
        return (
            f" The noise is too far above f_scale for this loss to give standard errors. Raise "
            f"f_scale to about {2 * diagnosis.excess_noise:.2g}."
        )
    names = _names(diagnosis.is_undetermined, stderr)
    return f" The data do not determine {names}, so stderr is infinite there."


def _of_the_minimum(fit: Fit, residuals: np.ndarray, distance: float) -> str:
    """Say in words why `x` is not at the minimum that the errors assume, if it is not."""
    if (_flat(fit.multipliers["ineq"]) > 0).any():
        return " An inequality holds x back. The errors ignore it, and so may be too large."
    if not (fit.success and distance > _FARTHEST):
        return ""
    remedy = f", or {X64}" if fit.covariance.dtype == np.float32 else ""
    text = f" The minimum may lie {distance:.2g} standard errors from x, so trust x only that far."
    sizes = abs(residuals)
    if (is_huge := sizes / _HUGE_OUTLIER > np.median(sizes[sizes > 0])).any():
        which = _names(is_huge, fit.residuals, "residuals")
        return f"{text} Rounding hides the rest beside an outlier. Leave out {which}{remedy}."
    return f"{text} If rounding is the cause, shift the variables nearer to zero{remedy}."


def _of_the_range(fit: Fit, residuals: np.ndarray) -> str:
    """Say in words which squares have left the range of a float, if any have.

    Squares can leave the range of a float, and inside `jit` they cannot be made wider.
    """

    def is_lost(squares: np.ndarray, roots: np.ndarray) -> bool:
        is_held = (squares >= np.finfo(squares.dtype).tiny) & (squares < np.inf)
        return bool(np.any((roots > 0) & (roots < np.inf) & ~is_held))

    lost = ["fun"] * is_lost(np.asarray(fit.fun), abs(residuals).max())
    lost += ["covariance"] * is_lost(np.diagonal(fit.covariance), _flat(fit.stderr))
    if not (lost and fit.success):
        return ""
    return f" The squares in {' and '.join(lost)} leave the range of a float. Scale, or {X64}."
