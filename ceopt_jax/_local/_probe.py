"""The last test of a local solver: one more evaluation, a small step from where it came to rest.

For a smooth function, the mean of the derivatives at both ends of a step gives the change between
them. A kink or a wrong derivative breaks that rule. The change of the derivative over the step also
shows how small a derivative must be to count as zero, whatever the units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._kernels._elimination import irregular
from .._kernels._linalg import dots, matvec
from .._tolerances._setting import Setting
from ._protocol import Linearisation

STEPPING, PROBING, FAILED, CONVERGED = range(4)  # the stages of a solver that ends with a probe
NEAR_ZERO = 1e-3  # the share of its length that stands for the size of a variable near zero
_UNEXPLAINED = 0.3  # the share of the curvature that a smooth change may miss by; 0.25 for x**4
LENGTH = 0.25  # of a probe, as a power of eps: its square, the curvature, is far above rounding
_STRIDE = 0.7  # of that length, for the longest of its irregular steps
_HIDDEN = -0.2  # a power of eps: the roundings of a value that may hide inside its function
_MARGIN_PARTS = 16  # of its length, one of which stands for the size of a bound at zero


class Trial(NamedTuple):
    """An evaluated point, in search coordinates."""

    position: Array  # (n,)
    values: Array  # (1 + m,)
    jacobian: Array  # (1 + m, n)

    @classmethod
    def of(cls, setting: Setting, x: Array, at: Linearisation) -> "Trial":
        domain = setting.domain
        stretch = jnp.where(domain.layout.is_log, x[: domain.layout.size], 1)
        return cls(domain.coordinates(x), at.values, at.derivative * stretch[None])


class Findings(NamedTuple):
    """What a probe shows of the Lagrangian."""

    is_smooth: Array  # the derivatives told the truth about the step
    change: Array  # of the value
    rounding: Array  # the rounding error of the value
    bend: Array  # the change of the slope along the step
    curvature: Array  # the same, were no term to cancel another
    least_curvatures: Array  # (n,): lower bounds on the Hessian's diagonal, if it is convex


def bounds(setting: Setting, lengths: Array, keeps_margin: Array) -> tuple[Array, Array]:
    """Return the bounds, with a margin once a derivative was infinite on one, as a root's is."""
    domain = setting.domain
    share = jnp.where(keeps_margin & domain.is_real, setting.eps, 0).astype(domain.dtype)
    lower, upper = (
        share * (lengths / _MARGIN_PARTS + abs(side)) for side in (domain.lower, domain.upper)
    )
    return domain.lower + lower, domain.upper - upper


def point_at(setting: Setting, position: Array, like: Array) -> Array:
    """Make the point with these search coordinates, and the discrete variables of `like`."""
    domain, size = setting.domain, len(position)
    reals = jnp.where(domain.is_real, domain.values(position[:, None])[:, 0], like[:size])
    return jnp.concatenate([reals, like[size:]])


def sizes(setting: Setting, position: Array) -> Array:
    """Return the size of each search coordinate, of which rounding moves it by `eps`."""
    return jnp.where(setting.domain.layout.is_log, 1, abs(position))


def offset(setting: Setting, position: Array, lengths: Array, least: Array) -> Array:
    """Return the step to a probe, for variables of at `least` some size."""
    weights = _STRIDE * irregular(len(position))
    reach = least + jnp.minimum(sizes(setting, position), lengths)
    return inwards(setting, position, (setting.eps**LENGTH * weights).astype(reach.dtype) * reach)


def inwards(setting: Setting, position: Array, step: Array) -> Array:
    """Return a small `step` of the real variables, reversed wherever it would leave the bounds."""
    domain = setting.domain
    is_inside = (domain.lower <= position + step) & (position + step <= domain.upper)
    return jnp.where(domain.is_real, jnp.where(is_inside, step, -step), 0)


def examine(setting: Setting, here: Trial, probe: Trial, weights: Array) -> Findings:
    """Compare a probe with the point that it left. `weights` make the Lagrangian of `values`."""
    eps, move = setting.eps, probe.position - here.position
    weighted = jnp.where(weights == 0, 0, weights * (probe.values - here.values))
    turns = weights[:, None] * (probe.jacobian - here.jacobian)
    turn, slope = turns.sum(axis=0), matvec(here.jacobian.T, weights)
    forces = matvec(abs(probe.jacobian).T, abs(weights))
    expected, bend, curvature, extent = dots(
        (slope + turn / 2, move),
        (turn, move),
        (abs(turns).sum(axis=0), abs(move)),
        (forces, sizes(setting, probe.position)),
    )
    levels = jnp.where(weights == 0, 0, abs(weights * here.values))
    change, rounding = weighted.sum(), eps * (extent + levels.sum())
    is_true = abs(change - expected) <= _UNEXPLAINED * curvature + eps**_HIDDEN * rounding
    spread = jnp.maximum(jnp.sum(abs(turn * move)), float(jnp.finfo(turn.dtype).tiny))
    return Findings(
        is_smooth=is_true & jnp.isfinite(curvature),
        change=change,
        rounding=rounding,
        bend=bend,
        curvature=curvature,
        least_curvatures=turn * (turn / spread),
    )
