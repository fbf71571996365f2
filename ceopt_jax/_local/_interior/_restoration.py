"""The problem that the solver turns to when its steps come no nearer to the constraints.

It then minimises a norm of the violations, within the bounds. That begins as their root sum of
squares, each over its constraint's span. If that has a minimum above zero, the problem is
infeasible here, and ever higher powers in the user's units lead to the least `maxcv`.
"""

import jax.numpy as jnp
from jax import Array

from ..._kernels._fusion import stored
from ..._kernels._linalg import matmul, matvec
from ..._tolerances._setting import Setting
from ._iterate import Iterate

FIRST_POWER, _GROWTH, LAST_POWER = 2, 4, 512  # the last is within about 0.1% of the largest
RESTORED = 0.1  # the share of the first norm at which the solver returns to the user's problem
# A norm is at its minimum once it can gain no more than the first share, over its power, or if it
# has changed by less than the second for some steps. The first norm decides, and so gets more.
SETTLED, SLOW = 1e-3, 0.02
_MOST_IDLE_AT_FIRST, _MOST_IDLE = 8, 4


def posed(setting: Setting, at: Iterate, spans: Array, power: Array) -> tuple[Iterate, Array]:
    """Make that norm the point's objective, and return each constraint's weight in it too.

    `at.hessian` must be that of the constraints alone, under such weights.
    """
    rows, unit = at.jacobian[1:], jnp.where(power > FIRST_POWER, 1, 1 / spans)
    amounts = unit * jnp.where(setting.is_ineq, jnp.maximum(at.values[1:], 0), at.values[1:])
    power = jnp.maximum(power, FIRST_POWER)
    worst = stored(abs(amounts).max())
    largest = jnp.where(worst > 0, worst, 1)
    shares = abs(amounts) / largest
    raised = stored(jnp.where((shares > 0) | ~setting.is_ineq, shares ** (power - 2), 0))
    total = jnp.maximum(jnp.sum(raised * shares * shares), 1)
    norm = stored(worst * total ** (1 / power))
    firmness = stored(raised / total * (norm / largest) * (unit / largest))
    weights = firmness * amounts
    # This leaves out a term of the norm's Hessian that vanishes at its minimum.
    hessian = at.hessian + matmul(rows.T, ((power - 1) * firmness * unit)[:, None] * rows)
    return at._replace(
        values=jnp.append(norm, at.values[1:]),
        jacobian=jnp.concatenate([matvec(rows.T, weights)[None], rows]),
        hessian=hessian,
    ), weights


def next_power(
    power: Array, gain: Array, idle: Array, is_restored: Array, is_jammed: Array
) -> Array:
    """Return the power from now on, or 0 for the user's problem.

    `gain` is a share of the present norm.
    """
    most_idle = jnp.where(power > FIRST_POWER, _MOST_IDLE, _MOST_IDLE_AT_FIRST)
    is_settled = (gain * power <= SETTLED) | (idle >= most_idle)
    restoring = jnp.where(is_restored, 0, jnp.where(is_settled, _GROWTH * power, power))
    return jnp.where(power > 0, restoring, jnp.where(is_jammed, FIRST_POWER, power))
