"""What the iteration needs from a method. A new method is one file that provides this."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from .._kernels._selection import Elite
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


class Kernel(Protocol):
    """A method fitted to one problem: a pytree with static sizes and traced numbers.

    Its distribution is a named tuple with at least `std`, in search coordinates, and `batches`,
    the iterations that make one generation.
    """

    @property
    def description(self) -> list[Any]:
        """The static settings, as a checkpoint records them."""

    @property
    def num_samples(self) -> int: ...

    @property
    def restarts(self) -> bool: ...

    @property
    def num_effective(self) -> float:
        """How many equally weighted samples the elite is worth."""

    @property
    def settling_time(self) -> int:
        """Generations that the distribution needs to follow a change in the merit."""

    def start(self, domain: Domain, mean: Array, std: Array, batches: Array) -> Any: ...

    def sample(
        self, dist: Any, domain: Domain, bits: Array, at_mean: Array, always: Array
    ) -> tuple[Array, Any]:
        """Search coordinates (variables x samples) and notes for `refit`.

        The samples that `at_mean` marks are the mean itself. `always` is for `_cpu.own_pass`.
        """

    def refit(
        self, dist: Any, domain: Domain, notes: Any, merit: Array, always: Array
    ) -> tuple[Any, Elite]: ...

    def widen(self, dist: Any, domain: Domain, factor: Array) -> Any:
        """Advice from the outer loop, which a method is free to ignore."""

    def mean(self, dist: Any, domain: Domain) -> Array: ...

    def sigma_error(self, old: Any, new: Any, atol: Array, rtol: Array) -> Array:
        """Per variable, in units of its tolerance."""
