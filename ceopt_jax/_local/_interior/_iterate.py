"""A point of the interior-point solver, with its limits and the sizes that it shows.

Every size is worked out from the functions' own derivatives, so it changes with their units.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._kernels._fusion import stored
from ..._kernels._linalg import diagonal, diagonal_matrix, matvec
from ..._tolerances._setting import Setting
from .. import _probe
from .._probe import Trial
from .._protocol import Linearisation
from ._newton import Limits

# Powers of eps: the error of a gradient from differences, and the share of a constraint's span that
# may be rounding inside its function.
BLUR, UNSEEN = 0.6, 0.75
_MARGIN = 2  # roundings inside an inequality, so that the answer violates none at all
_BY_DIFFERENCES = 0.4  # a power of eps in place of 1, since they resolve a point less finely
_NOTICED = 0.25  # a power of eps: the least span of a constraint, over one that the objective sees
_FAR = 0.8  # a limit beyond this power of the largest float stands for none


class Iterate(NamedTuple):
    """An evaluated point in search coordinates, for n variables and m constraints."""

    position: Array  # (n,)
    values: Array  # (1 + m,): the objective, then the constraints
    jacobian: Array  # (1 + m, n)
    hessian: Array  # (n, n): of the Lagrangian
    slacks: Array  # (m,)
    multipliers: Array  # (m + 2 n,): of the constraints, the lower bounds and the upper bounds

    @property
    def trial(self) -> Trial:
        return Trial(self.position, self.values, self.jacobian)

    @property
    def weights(self) -> Array:
        """Those of `values` in the Lagrangian."""
        return jnp.pad(self.multipliers[: len(self.slacks)], (1, 0), constant_values=1)


class Units(NamedTuple):
    """Typical sizes, as they were where the solver last began."""

    sizes: Array  # (n,): of the variables
    spans: Array  # (m,): of the constraints
    slope: Array  # what the objective changes by over those sizes

    @property
    def of_the_objective(self) -> Array:
        """Any unit serves a constant."""
        return jnp.where(self.slope > 0, self.slope, 1)


class Scales(NamedTuple):
    """Typical sizes at one point."""

    work: Array  # what the Lagrangian's terms would change by if each variable doubled
    noise: Array  # the rounding error of its value
    finest: Array  # the same without any offset, and were the optimum a float
    forces: Array  # (n,): the size of the terms that cancel in each variable's slope


def evaluated(
    setting: Setting, x: Array, at: Linearisation, weights: Array
) -> tuple[Trial, Array | None]:
    """Put the functions at `x`, and their Hessian under `weights`, in search coordinates."""
    domain, (position, values, jacobian) = setting.domain, Trial.of(setting, x, at)
    is_absent = (values == -jnp.inf) & np.append(False, setting.is_ineq)  # as with a limit of inf
    values = jnp.where(is_absent, -jnp.finfo(values.dtype).max, values)
    trial = Trial(position, values, jnp.where(is_absent[:, None], 0, jacobian))
    if (hessian := at.hessian) is None:
        return trial, None
    if (is_log := domain.layout.is_log).any():
        stretch = jnp.where(is_log, x[: len(position)], 1)
        hessian = stretch[:, None] * hessian * stretch[None]
        hessian += diagonal_matrix(jnp.where(is_log, matvec(trial.jacobian.T, weights), 0))
    return trial, jnp.where(domain.is_real[None] & domain.is_real[:, None], hessian, 0)


def margins(setting: Setting) -> tuple[Array, Array]:
    """Say how near a step may come to the lower and the upper bounds: to the next float but one."""
    domain = setting.domain
    least = float(jnp.finfo(domain.point_dtype).tiny) ** 0.5 * jnp.minimum(domain.scale, 1)
    lower, upper = (
        jnp.minimum(setting.eps * _probe.sizes(setting, side) + least, domain.scale / 4)
        for side in (domain.lower, domain.upper)
    )
    return lower, upper


def roundings(setting: Setting, at: Iterate) -> Array:
    """Say how far the rounding of the variables moves each constraint."""
    return setting.eps * matvec(abs(at.jacobian[1:]), _probe.sizes(setting, at.position))


def limits(setting: Setting, at: Iterate, has_constraints: Array) -> Limits:
    """Return the bounds at a point, and its constraints if it `has_constraints`."""
    domain, size = setting.domain, len(at.position)
    far, (least_below, least_above) = (
        float(jnp.finfo(domain.point_dtype).max) ** _FAR,
        margins(setting),
    )
    below = jnp.maximum(at.position - domain.lower, least_below)
    above = jnp.maximum(domain.upper - at.position, least_above)
    rows = at.values[1:] + jnp.where(setting.is_ineq, _MARGIN * roundings(setting, at), 0)
    values = stored(jnp.concatenate([rows, -below, -above]))
    applies = [jnp.broadcast_to(has_constraints, rows.shape), domain.is_real, domain.is_real]
    exists = jnp.concatenate(applies) & (values > -far)
    has_slack = exists & np.pad(setting.is_ineq, (0, 2 * size), constant_values=True)
    slacks = jnp.maximum(jnp.pad(at.slacks, (0, 2 * size)), -values)
    return Limits(
        values=jnp.where(exists, values, 0),
        slacks=jnp.where(has_slack, slacks, 1),
        multipliers=jnp.where(exists, at.multipliers, 0),
        exists=exists,
        has_slack=has_slack,
    )


def missed(setting: Setting, at: Iterate, limits: Limits, spans: Array) -> Array:
    """Return the sum of the constraints' gaps beyond rounding, each over its span."""
    gaps = abs(limits.gaps[: len(spans)]) - 2 * _MARGIN * roundings(setting, at)
    return jnp.sum(jnp.maximum(gaps, 0) / spans)


def reaches(setting: Setting, sizes: Array, position: Array) -> Array:
    """Return the length in which a step of each variable is measured."""
    domain = setting.domain
    widths = jnp.where(domain.is_real, domain.upper - domain.lower, 1)
    return jnp.minimum(sizes + _probe.sizes(setting, position), widths)


def natural_sizes(setting: Setting, at: Iterate, lengths: Array) -> Array:
    """Find the least change of each variable that moves some function by that function's size.

    `lengths` limit it within a closed box, and stand in where no function shows a size.
    """
    domain, slopes, bends = setting.domain, abs(at.jacobian), abs(diagonal(at.hessian))
    x = jnp.minimum(_probe.sizes(setting, at.position), domain.upper - domain.lower)
    # The objective may have any offset, so its value counts only if it shows no curvature.
    curved = jnp.sum(jnp.where(bends > 0, slopes[0] * (slopes[0] / bends), 0) + bends * x * x)
    levels = jnp.append(jnp.where(curved > 0, curved, abs(at.values[0])), abs(at.values[1:]))
    terms = stored(matvec(slopes, x))
    spans = terms + levels
    slopes = jnp.concatenate([(slopes[0] + jnp.sqrt(bends) * jnp.sqrt(spans[0]))[None], slopes[1:]])
    if setting.num_constraints:
        is_far = np.append(False, setting.is_ineq) & (at.values < -2 * terms)
        widest = jnp.where(domain.is_open, jnp.inf, lengths)
        least = _least_spans(slopes, jnp.where(is_far, 0, spans), widest, setting.eps)
        spans = jnp.where(spans > 0, jnp.maximum(spans, least), 0)
    changes = spans[:, None] / slopes
    sizes = jnp.where(changes > 0, changes, jnp.inf).min(axis=0)
    sizes = jnp.where(sizes < jnp.inf, jnp.maximum(sizes, x), lengths)
    most = jnp.where(domain.is_open, lengths / setting.eps**2, lengths)
    return jnp.where(domain.is_real, jnp.minimum(sizes, most), 1)


def _least_spans(slopes: Array, spans: Array, widest: Array, eps: float) -> Array:
    """Find for each function a span so large that the objective would notice a move across it.

    Beside the origin, `x - y` has a tiny span. Steps of that size would gain less than rounding
    hides, and pass for convergence. Other functions judge a variable that the objective lacks.
    """
    changes = jnp.where(slopes > 0, spans[:, None] / slopes, 0)
    noticed = jnp.minimum(jnp.where(changes[0] > 0, changes[0], changes.max(axis=0)), widest)
    least = jnp.where(slopes > 0, slopes * noticed[None], jnp.inf).min(axis=1)
    return jnp.where(least < jnp.inf, eps**_NOTICED * least, 0)


def scales(setting: Setting, at: Iterate, units: Units, is_exact: bool) -> Scales:
    """Return the sizes at a point, from which convergence is judged.

    They would all vanish at a minimum of zero at the origin. So a variable counts as no nearer to
    it than a small share of its size in `units`, which is all that the start decides.
    """
    eps, x, sizes = setting.eps, _probe.sizes(setting, at.position), units.sizes
    forces, bends = matvec(abs(at.jacobian).T, abs(at.weights)), abs(diagonal(at.hessian))
    linear = jnp.sum(forces * x + eps**0.5 * jnp.minimum(forces * sizes, units.slope))
    # The multipliers of a constant objective tend to zero, and would take every size with them.
    linear += jnp.where(units.slope > 0, 0, 1).astype(linear.dtype)
    floor = eps * jnp.minimum(bends * sizes * sizes, units.slope).sum()
    quadratic, level = jnp.sum(bends * x * x) + floor, abs(at.values[0]) + linear
    work = stored(linear + quadratic + float(jnp.finfo(x.dtype).tiny))
    noise, finest = (
        eps * (level + eps ** (1 if is_exact else _BY_DIFFERENCES) * quadratic),
        eps * jnp.minimum(level + eps * floor, work),
    )
    return Scales(work, stored(noise), stored(finest), forces)
