"""The settings that a user passes as `method=`. A new method is one file that subclasses this."""

import abc
from typing import ClassVar, NamedTuple

import numpy as np

from .._base._types import PyTree, Validity
from .._space._domain import Domain
from ._strategy import Strategy

Description = tuple[list[str | int], PyTree]  # of a method: its static settings, and its numbers


class Defaults(NamedTuple):
    """A method's values for the `Stop` and `Penalty` options that the user left out."""

    max_iter: int | None
    max_evals: int | None  # per start
    max_stall: int | None
    atol: float  # for a variable whose range is 1 or more; narrower ones get their share
    rtol: float
    ftol: float
    penalty_factor: float

    @classmethod
    def to_the_last_digits(
        cls, dtype: np.dtype, max_evals: int | None, max_stall: int | None = None
    ) -> "Defaults":
        eps = float(np.finfo(dtype).eps)
        atol, ftol = (1e-7, 4 * eps) if dtype == np.float32 else (1e-11, 1e-13)
        return cls(None, max_evals, max_stall, atol, 2 * eps, ftol, penalty_factor=4)


class Method(abc.ABC):
    """The base of what users pass as `method=`. Its hooks are private, like the class itself."""

    _name: ClassVar[str] = ""  # for `Result.method`, if not that of the class

    @abc.abstractmethod
    def _defaults(self, domain: Domain) -> Defaults: ...

    @abc.abstractmethod
    def _default_samples(self, domain: Domain, budget: int | None) -> int: ...

    @abc.abstractmethod
    def _strategy(self, domain: Domain, num_samples: int) -> Strategy | None: ...

    @property
    def _given_samples(self) -> int | None:
        given = getattr(self, "num_samples", None)
        return None if given is None else int(given)

    def _distinct_samples(self, num_samples: int, point: np.ndarray) -> int:
        """Say how many points of a batch are worth evaluating, if it holds this one."""
        return num_samples

    def _describe(self, domain: Domain, num_samples: int) -> Description:
        """Return the static settings and the numbers, as a checkpoint records them."""
        return [type(self).__name__], ()

    def _check(self) -> Validity:
        """Raise for a wrong setting. For traced ones, return whether they are right."""
        return True
