"""The state of the interior-point solver, and its constants."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._tolerances._setting import Setting
from ._iterate import Iterate, Units

# What the next evaluation is for. The start may have to be moved before the solver can begin.
# A run that has failed is at `FAILED` plus its `Obstacle`.
STARTING, BEGINNING, STEPPING, PROBING, LANDING, CONVERGED, FAILED = range(7)
CAUTIOUS = 0.01  # the boldness for a start that is known to lie near its optimum


class InteriorParams(NamedTuple):
    """The solver's constants, chosen on Hock and Schittkowski's problems and CEC 2006."""

    # A bold beginning, in shares of the `Units`.
    push: float = 0.01  # off the bounds, as in Waechter and Biegler (2006)
    first_slack: float = 0.1
    first_barrier: float = 0.1
    first_damping: float = 0.01  # a Hessian may be zero until there are multipliers
    first_radius: float = 2.0
    first_funnel: float = 0.3

    small: float = 30.0  # roundings of the value, within which a gain cannot be seen
    centred: float = 10.0  # barriers for each slack; a gain under that lowers the barrier
    slowest_fall: float = 0.1  # of the barrier
    fastest_fall: float = 1e-3
    lag: float = 0.1  # the least barrier, in slopes, for each span by which constraints are unmet
    last_barrier: float = 0.01  # roundings of the value
    least_centring: float = 1e-4  # of `slack * multiplier`, over the barrier
    most_rise: float = 10.0  # of a multiplier in one step, while its constraint is unmet
    shrink: float = 0.3  # of the radius after a step was refused
    growth: float = 3.0  # of the radius, over a step that was taken
    relaxation: float = 0.1  # of the damping after such a step
    caution: float = 0.01  # the share of an estimated curvature that is relied on
    most_misled: int = 2  # times by the curvature
    most_jammed: int = 6  # steps that come no nearer to the constraints
    most_idle: int = 20  # steps that change nothing beyond rounding
    most_idle_if_misled: int = 12  # along a kink, where no proof of an optimum is to be had


PARAMS = InteriorParams()


class Start(NamedTuple):
    """Where the solver was started, to which it returns if it ends somewhere worse."""

    x: Array
    value: Array  # infinite unless it is feasible
    boldness: Array  # scales the first barrier and the first steps


class Controls(NamedTuple):
    """What shapes the next step."""

    barrier: Array
    damping: Array  # the curvature that is added, for a step of one reach
    radius: Array  # of the longest step, in reaches
    funnel: Array  # the most `missed` that a step may end with; it narrows as the search goes on
    power: Array  # of the norm in `_restoration`; 0 for the user's own problem


class Aim(NamedTuple):
    """The step from `here` to `x`, and what is needed to judge it."""

    slacks: Array  # (m,): at `x`
    multipliers: Array  # (m + 2 n,): at `x`
    weights: Array  # (1 + m,): of the functions, in the Hessian that is wanted there
    gain: Array  # that the whole of Newton's step promised
    length: Array  # the share of it that was taken
    # The rest is at `here`.
    noise: Array  # the rounding error of the value
    logs: Array  # the sum of the slacks' logarithms
    priced: Array  # the gaps of the limits, times the multipliers at `x`
    missed: Array  # the sum of the constraints' gaps beyond rounding, each over its span


class Progress(NamedTuple):
    """What tells whether the steps still achieve anything."""

    value: Array  # with the barrier's part, when that and the gaps last fell beyond rounding
    missed_there: Array
    missed: Array  # when that last fell
    idle: Array  # steps since either
    jammed: Array  # steps in a row that came no nearer to the constraints
    misled: Array  # steps that were refused because the curvature was wrong, less those excused
    probes: Array  # of this point so far
    is_half_passed: Array  # one of them has shown nothing wrong
    doubted: Array  # the value at which a probe last put the curvature in doubt
    restored: Array  # the norm of the violations at which to return to the user's problem

    @property
    def is_misled(self) -> Array:
        """Whether an estimate serves better than the exact Hessian, as it does along a kink."""
        return self.misled >= PARAMS.most_misled


class InteriorState(NamedTuple):
    x: Array  # the point to evaluate next
    point: Array  # the last that was taken
    here: Iterate  # the functions there
    start: Start
    units: Units
    controls: Controls
    aim: Aim
    progress: Progress
    stage: Array

    @property
    def is_done(self) -> Array:
        return self.stage >= CONVERGED


def init(
    setting: Setting, x: Array, lengths: Array, boldness: float, is_exact: bool
) -> InteriorState:
    """Return the state before the first evaluation, which is at `x`."""
    domain, count, size = setting.domain, setting.num_constraints, len(lengths)
    zero, none = jnp.zeros((), domain.dtype), jnp.zeros((), jnp.int32)

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, domain.dtype)

    misled = none - (0 if is_exact else size)  # an estimate has each variable to learn
    duals = zeros(count) + 1, zeros(count + 2 * size)
    here = Iterate(zeros(size), zeros(1 + count), zeros(1 + count, size), zeros(size, size), *duals)
    return InteriorState(
        x=x,
        point=x,
        here=here,
        start=Start(x, zero + jnp.inf, zero + boldness),
        units=Units(jnp.where(domain.is_real, lengths, 1), zeros(count) + 1, zero),
        controls=Controls(zero, zero, zero, zero, zero),
        aim=Aim(*duals, here.weights, zero, zero, zero, zero, zero, zero),
        progress=Progress(
            zero, zero, zero, none, none, misled, none, none > 0, zero + jnp.inf, zero
        ),
        stage=none + STARTING,
    )
