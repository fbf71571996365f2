"""`Classic` with the wider ranges that MATLAB scripts may use."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from jax import Array

import ceopt_jax as ce


@dataclass(frozen=True)
class PortedClassic(ce.Classic):
    _RANGES: ClassVar[dict[str, tuple[Callable[[Array], Array], str]]] = ce.Classic._RANGES | {
        "elite_fraction": (lambda share: (share > 0) & (share <= 1), "a number in (0, 1]"),
        "beta": (lambda beta: (beta >= 0) & (beta < math.inf), "a number of at least 0"),
    }

    @property
    def _given_samples(self) -> None:
        return None

    def _default_samples(self, domain: object, budget: int | None) -> int:
        """Choose the samples of an iteration.

        A `MaxFcount` under `Nsamp` buys one smaller batch.
        """
        return min(int(self.num_samples), budget or int(self.num_samples))
