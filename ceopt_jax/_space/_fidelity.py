"""The leaf of a space that says how long to train."""

import math
from dataclasses import dataclass

import numpy as np

from .._base import _checks

REDUCTION = 3  # from one rung to the next, as in Hyperband (Li et al., 2018)
_MOST_RUNGS = 5  # each compiles the function once more


@dataclass(frozen=True)
class Fidelity:
    """The effort of one evaluation, such as epochs or steps. It reaches `fun` as a Python int.

    Many points are evaluated with little effort, and the best third go on to about three times as
    much. `Stop(max_evals=n)` allows the total effort of `n` evaluations at `high`, and the answer
    is always an evaluation at `high`.

    Args:
        low: The least effort that says something about a point.
        high: The effort that counts.

    Examples:
        >>> space = {"x": ce.Box(-5, 5), "steps": ce.Fidelity(1, 9)}
        >>> result = ce.minimize(lambda p: (p["x"] - 2) ** 2 + 1 / p["steps"], space,
        ...                      stop=ce.Stop(max_evals=20))
        >>> round(float(result.x["x"]), 1), result.x["steps"]
        (2.0, 9)
    """

    low: int
    high: int

    def __post_init__(self) -> None:
        low, high = (
            _checks.count("Fidelity low", self.low),
            _checks.count("Fidelity high", self.high),
        )
        if low > high:
            raise ValueError(f"Fidelity low = {low} is above high = {high}")
        vars(self).update(low=low, high=high)


def misplaced(fidelity: Fidelity) -> TypeError:
    """Return the error for a `Fidelity` anywhere but in the space of an eager call."""
    return TypeError(
        f"space: {fidelity} works only as a leaf of the space of ce.minimize or ce.maximize, "
        f"outside any Choice, and not under jit, vmap or grad"
    )


def rungs(fidelity: Fidelity) -> list[int]:
    """Return the fidelities that are used: from `low` to `high`, in equal ratios."""
    low, high = fidelity.low, fidelity.high
    count = min(1 + max(round(math.log(high / low, REDUCTION)), 1), _MOST_RUNGS)
    return sorted({low, high, *map(round, np.geomspace(low, high, count)[1:-1].tolist())})
