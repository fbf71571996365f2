"""Why a search ended."""

import enum

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """The codes of `Result.status`. 1 to 6 are the paper's exit flags.

    Attributes:
        RUNNING: Not ended yet: seen by callbacks and by `Optimizer.result`.
        MAX_ITER: The iteration limit came first.
        STALLED: The best point stopped improving, without convergence.
        MAX_EVALS: The budget of evaluations came first.
        FUN_CONVERGED: The objective's values agree within `ftol`.
        SIGMA_CONVERGED: Sigma met `atol` and `rtol`.
        TARGET_REACHED: A feasible point met `target`.
        INFEASIBLE: No point met the constraints.
        NO_FINITE_VALUE: The objective was NaN or infinite at every point.
        OUT_OF_TIME: `max_time` passed.
        INTERRUPTED: Ctrl-C or the callback stopped the search.
        INVALID_INPUT: A traced bound, `x0`, `sigma0` or option is wrong.
        UNBOUNDED: The search ran to the end of the floating-point range.
        EXHAUSTED: Every point of a finite space was tried, so `x` is the optimum.
        SKIPPED: The `where` of `map` left this problem out.
    """

    RUNNING = 0
    MAX_ITER = 1
    STALLED = 2
    MAX_EVALS = 3
    FUN_CONVERGED = 4
    SIGMA_CONVERGED = 5
    TARGET_REACHED = 6
    INFEASIBLE = 7
    NO_FINITE_VALUE = 8
    OUT_OF_TIME = 9
    INTERRUPTED = 10
    INVALID_INPUT = 11
    UNBOUNDED = 12
    EXHAUSTED = 13
    SKIPPED = 14


class Obstacle(enum.IntEnum):
    """What kept a local solver from converging, as far as it can tell."""

    UNKNOWN = 0
    NO_DERIVATIVE = 1
    FLAT = 2
    KINK = 3


def code(condition: Array, status: Array | int, otherwise: Array | int) -> Array:
    """Return `status` where `condition` holds and `otherwise` elsewhere, as an int32 array."""
    return jnp.where(condition, jnp.asarray(status, jnp.int32), jnp.asarray(otherwise, jnp.int32))


def is_converged(status: Array) -> Array:
    return (status == int(Status.FUN_CONVERGED)) | (status == int(Status.SIGMA_CONVERGED))


MESSAGES = {
    Status.RUNNING: "The search is still running.",
    Status.MAX_ITER: "The iteration limit came before convergence. Raise Stop(max_iter=...).",
    Status.STALLED: (
        "The best point stopped improving, but no run converged to it. Use restarts, raise "
        "Stop(max_stall=...), or loosen the tolerances if the objective is noisy."
    ),
    Status.MAX_EVALS: (
        "The budget is spent, and x is the best point found. Raise Stop(max_evals=...) to go on."
    ),
    Status.EXHAUSTED: "Every point of the space was tried, and x is the best.",
    Status.FUN_CONVERGED: "Converged: the objective's values agree within ftol.",
    Status.SIGMA_CONVERGED: "Converged: sigma is within atol and rtol.",
    Status.TARGET_REACHED: "The target value was reached.",
    Status.INFEASIBLE: (
        "Infeasible: no point met the constraints, and x is the least violation found. Check the "
        "constraints, or raise Stop(max_evals=...) or Stop(ctol=...)."
    ),
    Status.NO_FINITE_VALUE: (
        "No finite value was found: the objective was NaN or infinite at every point. Check it, "
        "or give an x0 at which it is finite."
    ),
    Status.OUT_OF_TIME: "The time ran out; x is the best so far. Raise Stop(max_time=...).",
    Status.INTERRUPTED: "The search was interrupted; x is the best so far.",
    Status.INVALID_INPUT: (
        "Invalid input: a traced bound, x0, sigma0 or option is wrong. Make the same call outside "
        "jit and vmap to see which. If it is only x0, the search began at the nearest point inside."
    ),
    Status.UNBOUNDED: (
        "The objective seems unbounded: the search ran to the end of the floating-point range. "
        "Check its sign, or add bounds."
    ),
    Status.SKIPPED: "This problem was not solved, since where left it out.",
}
NOT_REACHED = "This problem was not solved, since the map was stopped before it. Resume the map."

_LOCAL_OPTIMUM = "Converged to a local optimum without looking for a better one."
LOCAL_MESSAGES = MESSAGES | {
    Status.FUN_CONVERGED: _LOCAL_OPTIMUM,
    Status.SIGMA_CONVERGED: _LOCAL_OPTIMUM,
    Status.STALLED: (
        "The local solver's steps stopped gaining before it had proof of an optimum. Try another "
        "x0, or the default method."
    ),
    Status.INFEASIBLE: (
        "Infeasible: the local solver met the constraints nowhere on its way, and x is the least "
        "violation found. Try another x0, or the default method."
    ),
    Status.NO_FINITE_VALUE: (
        "No finite value was found: the objective is NaN or infinite where the local solver began. "
        "Check it, or give an x0 at which it is finite."
    ),
}
OBSTACLE_MESSAGES = {
    Obstacle.UNKNOWN: LOCAL_MESSAGES[Status.STALLED],
    Obstacle.NO_DERIVATIVE: (
        "The local solver could not begin: a derivative is NaN or infinite at x0, and beside it "
        "too. Check the functions with jax.grad, or use the default method."
    ),
    Obstacle.FLAT: (
        "The local solver could not begin: the objective has no slope at x0, and none beside it. "
        "Try another x0, or the default method."
    ),
    Obstacle.KINK: (
        "The local solver stopped where the functions do not follow their derivatives, as at a "
        "kink, a jump or noise. The default method needs no derivatives."
    ),
}
