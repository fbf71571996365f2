"""The last test of a local solver: one more evaluation, a small step from where it came to rest.

For a smooth function, the mean of the derivatives at both ends of a step gives the change between
them. A kink or a wrong derivative breaks that rule. The change of the derivative over the step also
shows how small a derivative must be to count as zero, whatever the units.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels._linalg import dots, matvec
from .._tolerances._setting import Setting
from ._protocol import Linearisation

STEPPING, PROBING, FAILED, CONVERGED = range(4)  # the stages of a solver that ends with a probe
_GOLDEN_ANGLE = 2.39996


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
    is_smooth: Array  # the derivatives told the truth about the step
    precision: Array  # of the value, if it is a minimum
    rounding: Array  # the rounding error of that value
    negligible: Array  # (n,): the derivative of the Lagrangian that counts as zero


def bounds(setting: Setting, lengths: Array, keeps_margin: Array) -> tuple[Array, Array]:
    """The bounds, with a margin once a derivative was infinite on one, as a root's is at zero."""
    domain = setting.domain
    share = jnp.where(keeps_margin & domain.is_real, setting.eps, 0).astype(domain.dtype)
    lower, upper = (share * (lengths / 16 + abs(side)) for side in (domain.lower, domain.upper))
    return domain.lower + lower, domain.upper - upper


def point_at(setting: Setting, position: Array, like: Array) -> Array:
    """The point with these search coordinates, and the discrete variables of the point `like`."""
    domain, size = setting.domain, len(position)
    reals = jnp.where(domain.is_real, domain.values(position[:, None])[:, 0], like[:size])
    return jnp.concatenate([reals, like[size:]])


def sizes(setting: Setting, position: Array) -> Array:
    """Rounding moves each search coordinate by `eps` times this."""
    return jnp.where(setting.domain.layout.is_log, 1, abs(position))


def offset(setting: Setting, position: Array, lengths: Array) -> Array:
    """The step to the probe. With irregular weights, the terms of a difference seldom cancel."""
    weights = 0.7 * np.cos(_GOLDEN_ANGLE * np.arange(1, len(position) + 1))
    reach = 1e-3 * lengths + jnp.minimum(sizes(setting, position), lengths)
    return inwards(setting, position, (setting.eps**0.25 * weights).astype(reach.dtype) * reach)


def inwards(setting: Setting, position: Array, step: Array) -> Array:
    """A small `step` of the real variables, reversed wherever it would leave the bounds."""
    domain = setting.domain
    is_inside = (domain.lower <= position + step) & (position + step <= domain.upper)
    return jnp.where(domain.is_real, jnp.where(is_inside, step, -step), 0)


def examine(setting: Setting, here: Trial, probe: Trial, weights: Array) -> Findings:
    """Compare a probe with the point that it left. `weights` make the Lagrangian of `values`."""
    move, eps = (probe.position - here.position)[None], setting.eps
    turn = abs(probe.jacobian - here.jacobian)
    terms = [
        (here.jacobian + probe.jacobian) * move / 2,
        turn * abs(move),
        abs(probe.jacobian) * sizes(setting, probe.position)[None],
    ]
    expected, curvatures, extents = jnp.stack(terms).sum(axis=2)
    errors, roundings = probe.values - here.values - expected, eps * (extents + abs(here.values))
    error, curvature, rounding = dots(
        *(
            (abs(weights), jnp.where(weights == 0, 0, abs(amounts)))
            for amounts in (errors, curvatures, roundings)
        )
    )
    is_smooth = (error <= 0.1 * curvature + eps**-0.2 * rounding) & jnp.isfinite(curvature)
    return Findings(
        is_smooth=is_smooth,
        precision=jnp.where(is_smooth, 4 * eps**0.5 * curvature, 0),
        rounding=rounding,
        negligible=matvec((0.1 * turn + eps**0.3 * abs(here.jacobian)).T, abs(weights)),
    )
