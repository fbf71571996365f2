"""The user's limits and tolerances."""

import math
from dataclasses import dataclass

import numpy as np
from jax import Array

from .._base import _checks
from .._base._types import PyTree, Validity


@dataclass(frozen=True, kw_only=True)
class Stop:
    """When to stop. Whatever is `None` takes the method's default.

    Args:
        max_iter: Iterations per start, over all its restarts.
        max_evals: Evaluations in total, shared evenly among the starts and never exceeded.
            Giving either of these two limits lifts the default of the other; `math.inf` is none.
            A larger limit also makes `Adaptive` look for longer before it trusts its answer.
        max_stall: End a start once its best point has not improved for this many iterations.
        target: End a start once a feasible point is at least this good.
        agreeing_runs: End a start once this many independent runs have reached its best value. A
            few give a quick answer that is less sure, between `Local` and the default of 10 or
            more. Where runs seldom agree, a value that has stood for long still ends the search.
        atol: Absolute tolerance on sigma: a number, or one per variable, shaped like `x`.
        rtol: Relative tolerance on sigma. With both zero, the test is off.
        ftol: A run has converged once its leading values stay within `ftol * max(1, |f|)`.
            Zero turns the test off. The default is purely relative, so scale does not matter.
        ctol: The violation that still counts as feasible. A number is absolute. The default is
            1e-6 in float64 and 1e-4 in float32; less for a constraint whose terms are under 1,
            and more for an equality so large that rounding alone would exceed it.
        max_time: Seconds, compilation included. Not under `jit`, `vmap` or `grad`.
    """

    max_iter: float | None = None
    max_evals: float | None = None
    max_stall: float | None = None
    target: float | None = None
    agreeing_runs: int | None = None
    atol: PyTree = None
    rtol: float | None = None
    ftol: float | None = None
    ctol: float | None = None
    max_time: float | None = None

    def __post_init__(self) -> None:
        for name in ("max_iter", "max_evals", "max_stall"):
            self._limit(name)
        if self.agreeing_runs is not None:
            _checks.count("Stop agreeing_runs", self.agreeing_runs)
        if np.isscalar(self.atol):
            check_atol(_checks.real_array("Stop atol", self.atol))
        self._check()

    def _limit(self, name: str) -> int | None:
        value = getattr(self, name)
        if isinstance(value, float) and value == math.inf:
            return 2**63
        return None if value is None else _checks.count(f"Stop {name}", value)

    def _check(self) -> Validity:
        """Raise for a wrong setting. For traced ones, return whether they are right."""
        tolerance = (lambda t: (t >= 0) & (t < np.inf), "a finite number of at least 0")
        checks = {
            "target": (lambda t: t == t, "a number"),
            "rtol": tolerance,
            "ftol": tolerance,
            "ctol": tolerance,
            "max_time": (lambda t: t > 0, "a positive number of seconds"),
        }
        return _checks.all_hold(
            _checks.number(f"Stop {name}", getattr(self, name), *check)
            for name, check in checks.items()
            if getattr(self, name) is not None
        )


def check_atol(atol: Array) -> Validity:
    message = "Stop atol{at}: expected a finite number of at least 0, got {0}"
    return _checks.require(lambda t: (t >= 0) & (t < np.inf), message, atol)
