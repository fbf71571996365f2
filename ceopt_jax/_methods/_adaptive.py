"""The default method. docs/methods.md says how the search is built around its sampler."""

import math
from dataclasses import dataclass
from typing import Literal

from .._base import _checks
from .._base._types import Validity
from .._space._domain import Domain
from ._gaussian import Gaussian
from ._method import Defaults, Description, Method
from ._sampler import CrossEntropy

_LARGEST_AUTO_FULL = 100
_EVALS_PER_VARIABLE = 30_000
_LARGEST_DEFAULT_BUDGET = 2_000_000
_SMALL_BUDGET_ITERATIONS = 25
_STALL, _STALL_PER_VARIABLE = 200, 20  # iterations; learning a shape can bring no gain for long
_MORE_SAMPLES = 1.3  # than CMA-ES takes, and then a multiple of 4, which fills a vector unit


@dataclass(frozen=True)
class Adaptive(Method):
    """The default method: a population that learns its shape, and local searches beside it.

    Each round runs the population for a while, and then many local searches side by side.
    An iteration of the population draws `x = mean + std * (A z)` for normal `z`, and refits:

        mean += std * (A sum_i w_i z_i)
        A    += A (c_1 (p p' - I) + c_mu sum_i w_i (z_i z_i' - I)) / 2

    where `w` are weights by rank and `p` is the recent path of the mean. The path, the weights
    and the step-size control come from CMA-ES (Hansen, "The CMA Evolution Strategy: A Tutorial").

    Args:
        num_samples: Points per iteration and start. `None` chooses from the dimension and budget.
        covariance: `"full"` learns correlations, at a cost cubic in the dimension; `"diagonal"`
            is linear. `"auto"` is full up to 100 variables.
        restarts: Whether a start goes on, with local searches and new populations, until the
            answer is known or the budget ends. Without them it ends with its first population.

    Examples:
        >>> method = ce.Adaptive(covariance="diagonal")
        >>> result = ce.minimize(lambda x: (x - 2) ** 2, ce.Box(-5, 5), method=method)
        >>> round(float(result.x), 4)
        2.0
    """

    num_samples: int | None = None
    covariance: Literal["auto", "full", "diagonal"] = "auto"
    restarts: bool = True

    def __post_init__(self) -> None:
        self._check()

    def _check(self) -> Validity:
        if self.num_samples is not None:
            _checks.count("Adaptive num_samples", self.num_samples, minimum=2)
        _checks.one_of("Adaptive covariance", self.covariance, ("auto", "full", "diagonal"))
        _checks.flag("Adaptive restarts", self.restarts)
        return True

    def _defaults(self, domain: Domain) -> Defaults:
        size = domain.layout.num_variables
        budget = min(_EVALS_PER_VARIABLE * size, _LARGEST_DEFAULT_BUDGET)
        max_stall = None if self.restarts else _STALL + _STALL_PER_VARIABLE * size
        return Defaults.to_the_last_digits(domain.point_dtype, budget, max_stall)

    def _default_samples(self, domain: Domain, budget: int | None) -> int:
        fewest = 4 + int(3 * math.log(domain.layout.num_variables))  # as in CMA-ES
        usual = 4 * math.ceil(_MORE_SAMPLES * fewest / 4)
        if budget is None:
            return usual
        return min(usual, budget, max(fewest, budget // _SMALL_BUDGET_ITERATIONS))

    def _is_full(self, domain: Domain) -> bool:
        is_auto_full = self.covariance == "auto" and domain.layout.size <= _LARGEST_AUTO_FULL
        return (is_auto_full or self.covariance == "full") and domain.layout.size > 1

    def _strategy(self, domain: Domain, num_samples: int) -> CrossEntropy:
        return CrossEntropy(Gaussian(num_samples, domain.layout.size, self._is_full(domain)))

    def _describe(self, domain: Domain, num_samples: int) -> Description:
        shape = "full" if self._is_full(domain) else "diagonal"
        return ["Adaptive", shape, bool(self.restarts)], ()
