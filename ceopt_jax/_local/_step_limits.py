"""The control of the steps of a run's differences: a longest and a shortest, which it learns.

The values of an objective show where rounding would swamp a step. The residuals of a fit show more:
a step is too long if the secants on its two sides differ. But noise makes them differ too, as from
an ODE solver's tolerance or an inner fit, and then a shorter step only makes it worse.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._objective import _differences
from .._tolerances._setting import Setting

_SATURATED = 0.5  # a nonlinearity beyond this says only that the step is far too long
_VISIBLE = 0.4  # a power of eps: the share of its own length over which a change is clear
_FARTHEST = -0.6  # another: the most that such a step says the length is, over the step
_FASTEST_CHANGE = 0.01, 30  # of the shortest step, from one Jacobian to the next
# Powers of eps: the share of the box that a shortest step may reach, and the nonlinearity over a
# step that still leaves a Jacobian half of its digits.
_LONGEST_SHORTEST, _TOLERATED = 0.25, 0.25
_CLEARLY_WORSE = 1.5  # times the nonlinearity of a longer step, which only noise would bring


class StepLimits(NamedTuple):
    """What a run has learnt of the steps of its differences, for each search coordinate."""

    last_step: Array  # by which the run came to its point; differences close in as such steps do
    longest: Array  # the length over which the functions are straight, as far as is known
    shortest: Array  # the step below which rounding or noise takes over
    refused: Array  # the last steps, if their Jacobian is being taken again; else 0
    nonlinearity: Array  # over those steps


def init(setting: Setting, x: Array, is_fit: bool) -> StepLimits:
    """Return the limits at the start `x`, before any value is known."""
    domain, zeros = setting.domain, jnp.zeros_like(setting.domain.low)
    limits = StepLimits(zeros + jnp.inf, zeros + jnp.inf, zeros, zeros, zeros)
    near_zero = jnp.where(domain.layout.is_log, 0, _differences.NEAR_ZERO * domain.scale)
    return limits if is_fit else _above(setting, x, limits, setting.eps ** (1 / 3) * near_zero)


def _above(setting: Setting, x: Array, old: StepLimits, shortest: Array) -> StepLimits:
    """Set this `shortest` step, which also bounds the length of a variable near 0."""
    longest = jnp.maximum(abs(x[: len(shortest)]), shortest * setting.eps**_FARTHEST)
    return old._replace(longest=longest, shortest=shortest)


def steps(setting: Setting, x: Array, limits: StepLimits) -> Array:
    """Return the steps of the differences at `x`."""
    usual = _differences.usual_steps(setting.domain, x, limits.last_step, limits.longest)
    return jnp.maximum(usual, limits.shortest)


def after_values(
    setting: Setting, x: Array, old: StepLimits, taken: Array, shares: Array
) -> StepLimits:
    """Adapt the limits at the next point `x` to the `_differences.resolution` of the last steps."""
    domain = setting.domain
    change = jnp.where(jnp.isnan(shares), 0, setting.eps**_VISIBLE / shares)
    widths = jnp.where(domain.layout.is_log, x[: len(taken)], domain.high - domain.low)
    shortest = jnp.minimum(
        taken * jnp.clip(change, *_FASTEST_CHANGE), setting.eps**_LONGEST_SHORTEST * widths
    )
    return _above(setting, x, old, shortest)


def after_residuals(
    setting: Setting, x: Array, old: StepLimits, nonlinearity: Array
) -> tuple[StepLimits, Array]:
    """Return the limits after the differences at `x`, and whether those must be taken again."""
    taken, tolerated = steps(setting, x, old), setting.eps**_TOLERATED
    is_curved, is_straight = nonlinearity > tolerated, nonlinearity < tolerated / 4
    longest = jnp.where(is_straight, 2 * old.longest, old.longest)
    longest = jnp.where(is_curved, taken / jnp.where(is_curved, nonlinearity, 1), longest)
    new = old._replace(longest=longest, nonlinearity=nonlinearity)
    is_shortened = steps(setting, x, new) < taken / 2

    # It is noise if a shorter step made it worse, or if it is still there at the shortest of all.
    is_worse = (taken < old.refused / 2) & (old.nonlinearity < _SATURATED)
    is_worse &= nonlinearity > _CLEARLY_WORSE * old.nonlinearity
    usual = _differences.usual_steps(setting.domain, x, jnp.full_like(taken, jnp.inf), None)
    is_lasting = (nonlinearity > _SATURATED) & ~is_shortened & (taken < usual / 2)
    shortest = jnp.where(is_lasting, usual, jnp.where(is_worse, 2 * old.refused, old.shortest))
    is_noise = is_worse | is_lasting
    refused = jnp.where(is_shortened & ~is_noise, taken, 0)
    return new._replace(shortest=shortest, refused=refused), (is_noise | is_shortened).any()
