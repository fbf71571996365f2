"""The local solver alone, for those who have a good guess."""

from dataclasses import dataclass

from .._space._domain import Domain
from ._method import Defaults, Method


@dataclass(frozen=True)
class Local(Method):
    """Descends from `x0`, or from the centre, to the nearest local optimum.

    The solver follows the problem: Levenberg-Marquardt for residuals, L-BFGS for many variables,
    and else Newton's method under a barrier. It uses exact derivatives where JAX has them, and else
    differences. An iteration is one step of it.

    `success` means a feasible local optimum, and says nothing of better ones elsewhere. With
    `num_starts=k`, the other starts begin at random within `sigma0` of the first. Integers and
    choices stay where each start begins.

    Examples:
        >>> result = ce.minimize(lambda x: (x**2 - 1) ** 2, ce.Box(-5, 5), x0=-3.0,
        ...                      method=ce.Local())
        >>> round(float(result.x), 4), bool(result.success)
        (-1.0, True)
    """

    def _defaults(self, domain: Domain) -> Defaults:
        return Defaults.to_the_last_digits(domain.point_dtype, None)

    def _default_samples(self, domain: Domain, budget: int | None) -> int:
        return 1

    def _strategy(self, domain: Domain, num_samples: int) -> None:
        return None
