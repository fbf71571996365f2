"""What the search needs from a method. A new method is one file that subclasses these two.

A method knows how to start, sample and refit a distribution over the search coordinates. It knows
nothing of constraints, choices, restarts, devices or compilers.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._space._domain import Domain


class Defaults(NamedTuple):
    """A method's values for the `Stop` and `Penalty` options that the user left out."""

    max_iter: int | None
    max_evals: int | None  # per start
    max_stall: int | None
    atol: float  # for a variable whose range is 1 or more; narrower ones get their share
    rtol: float
    ftol: float
    penalty_factor: float


class Elite(NamedTuple):
    """The samples that a ranking keeps."""

    weights: Array  # one per sample; they sum to 1, or to 0 if no sample is finite
    edge: Array  # the merit that closes the leading group
    order: Any = None  # whatever else the method's own `refit` needs of the ranking


class Kernel(abc.ABC):
    """A method fitted to one problem: a registered dataclass with static sizes and traced numbers.

    Its distribution is a named tuple with at least `mean` and `std`, in search coordinates.
    """

    num_samples: int
    # The distribution's other fields that a checkpoint keeps across releases, by entry name.
    saved_fields: ClassVar[dict[str, str]] = {}

    @property
    @abc.abstractmethod
    def description(self) -> list[Any]:
        """The static settings, as a checkpoint records them."""

    @property
    @abc.abstractmethod
    def num_effective(self) -> float:
        """How many equally weighted samples the elite is worth."""

    @abc.abstractmethod
    def start(self, domain: Domain, mean: Array, std: Array, batches: Array) -> Any:
        """A distribution. `batches` is advice on how many iterations make one generation."""

    @abc.abstractmethod
    def sample(self, dist: Any, domain: Domain, bits: Array, at_mean: Array) -> tuple[Array, Any]:
        """Search coordinates (variables x samples), and the latent variables behind them.

        `bits` holds a random word for each. The samples that `at_mean` marks are the mean itself.
        """

    @abc.abstractmethod
    def rank(self, dist: Any, domain: Domain, latents: Any, merit: Array) -> Elite:
        """`merit` is infinite, and never NaN, for a sample that failed."""

    @abc.abstractmethod
    def refit(self, dist: Any, domain: Domain, latents: Any, elite: Elite) -> Any: ...

    @property
    def wants_restarts(self) -> bool:
        return False

    @property
    def settling_time(self) -> int:
        """Generations that the distribution needs to follow a change in the merit."""
        return 4

    def batches(self, dist: Any) -> Array | int:
        """The iterations that make one generation."""
        return 1

    def widen(self, dist: Any, domain: Domain, factor: Array) -> Any:
        """Advice from the outer loop, which a method is free to ignore."""
        return dist

    def repaired(self, dist: Any, latents: Any, shift: Array) -> Any:
        """The latents of samples that were moved by `shift` before their evaluation."""
        return latents

    def mean(self, dist: Any, domain: Domain) -> Array:
        """Within the bounds."""
        return dist.mean

    def sigma_error(self, old: Any, new: Any, atol: Array, rtol: Array) -> Array:
        """Per variable, in units of its tolerance."""
        return new.std / jnp.maximum(atol + rtol * abs(new.mean), jnp.finfo(atol.dtype).tiny)

    def check_memory(self, count: int, dtype: np.dtype) -> None:  # noqa: B027
        """Refuse `count` distributions at once if they cannot fit."""


class Method(abc.ABC):
    """The settings that a user passes as `method=`. Its hooks are private, like this protocol."""

    @abc.abstractmethod
    def _defaults(self, size: int, dtype: np.dtype) -> Defaults: ...

    @abc.abstractmethod
    def _default_samples(self, size: int, budget: int | None) -> int: ...

    @abc.abstractmethod
    def _kernel(self, size: int, num_samples: int, dtype: np.dtype) -> Kernel: ...

    @property
    def _given_samples(self) -> int | None:
        return None

    @property
    def _widens(self) -> bool:
        """Whether it should fill an accelerator without being asked to."""
        return False

    @property
    def _is_hybrid(self) -> bool:
        """Whether the search may repair its samples, and hand its runs to a local solver."""
        return False

    @property
    def _may_be_guided(self) -> bool:
        """Whether the user has left it to us how to spend a small budget."""
        return self._is_hybrid and self._widens

    def _lanes(self, size: int, width: int, is_noisy: bool) -> tuple[int, int]:
        """The lanes, and the samples of each, for a start with `width` points an iteration."""
        if self._given_samples not in (None, width):
            raise ValueError(
                f"width gives each start {width} samples, but the method's num_samples is "
                f"{self._given_samples}. Leave one of them out"
            )
        return 1, width

    def _num_starts(self, size: int, max_evals: int | None) -> int:
        return 1

    def _check(self) -> Any:
        """Raise for a wrong setting. For traced ones, return whether they are right."""
        return True
