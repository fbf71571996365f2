"""The record that describes a problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import ceopt_jax as ce

from .._base._types import PyTree


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Problem:
    """A minimisation problem. Its functions take one point and compute in that point's dtype.

    Attributes:
        name: What `problems.get` calls it.
        description: One line about it.
        fun: The objective. It returns a scalar, or a `ce.Evaluation` where one simulation
            yields the constraints too.
        space: The bounds, as NumPy arrays with the shape of a point.
        ineq: Constraints `ineq(x) <= 0`, or `None`.
        eq: Constraints `eq(x) == 0`, or `None`.
        optimum: The least value known, computed in float64, or `None` where unknown.
        x_optimum: A point that attains it, or `None`. There may be others.
        x0: Where to start, if the problem needs to say.
        max_evals: The budget, if the problem needs more than the default.
        details: A function from a point to named NumPy arrays worth printing or plotting, or
            `None`. It is for reports, and cannot be traced.
    """

    name: str
    description: str
    fun: Callable[[PyTree], PyTree]
    space: ce.Box
    ineq: Callable[[PyTree], PyTree] | None = None
    eq: Callable[[PyTree], PyTree] | None = None
    optimum: float | None = None
    x_optimum: np.ndarray | None = None
    x0: np.ndarray | None = None
    max_evals: int | None = None
    details: Callable[[PyTree], dict[str, np.ndarray]] | None = None

    def solve(self, **options: PyTree) -> ce.Result:
        """Call `ce.minimize` on this problem. `options` go to it, and override the problem's."""
        defaults: dict[str, PyTree] = {"ineq": self.ineq, "eq": self.eq, "x0": self.x0}
        if self.max_evals is not None and "stop" not in options:
            defaults["stop"] = ce.Stop(max_evals=self.max_evals)
        return ce.minimize(self.fun, self.space, **(defaults | options))

    def __repr__(self) -> str:
        return f"<Problem {self.name}: {self.description}>"
