"""The user's functions as an eager call sees them: from a batch of points to a table of values.

There are two kinds. A `TracedEvaluator` runs one compiled program. A `HostEvaluator` calls the
functions from Python, because some came from `on_host` or the space has static variables.
"""

import abc
import contextlib
from collections.abc import Callable
from contextlib import AbstractContextManager

import jax
import numpy as np

from .._base._limits import MAX_ITERATIONS
from .._base._types import EitherArray
from .._local._run import Reply, Request
from .._objective._host._function import HostFunction
from .._objective._host._memory import Memory
from .._results._assembly import Answer, Signature
from .._results._result import Result
from .._search._plan import Plan
from ._devices import Placement
from ._recorder import Recorder


class Evaluator(abc.ABC):
    """A table has a row for the objective, each constraint and any aux, and a column per point."""

    plan: Plan
    placement: Placement  # of the search's state
    signature: Signature
    hosts: tuple[HostFunction, ...]
    recorder: Recorder | None  # with `trials=True`
    memory: Memory | None = None  # of the answers so far, if no point is to be evaluated twice
    device: jax.Device | None = None  # where the result goes; `None` is JAX's default
    unit = 1.0  # in which the search measures the residuals of a fit
    is_watched = True  # an evaluation can be seen, so none may be made in vain
    may_raise = True  # and then the search from before that batch must be kept
    fused_from = MAX_ITERATIONS  # the step at which the fused loop takes over

    @abc.abstractmethod
    def evaluate(
        self, points: EitherArray, keys: EitherArray | None, is_wanted: np.ndarray
    ) -> EitherArray:
        """Evaluate a table for each start that `is_wanted`, at starts x variables x samples."""

    @abc.abstractmethod
    def linearise(self, requests: Request) -> Reply:
        """Evaluate the values and derivatives for the runs of all starts, along the first axis."""

    @abc.abstractmethod
    def measure(self, points: np.ndarray) -> np.ndarray:
        """Evaluate the objective and constraints for each row, without counting that."""

    @abc.abstractmethod
    def complete(self, answer: Answer) -> Result:
        """Return the result so far, with its aux and its trials."""

    def fitted(self, result: Result, must_stop: Callable[[], bool]) -> Result:
        """Add to the last result the residuals and errors of a fit, unless it `must_stop`."""
        return result

    @abc.abstractmethod
    def supervised(self) -> AbstractContextManager[object]:
        """Enclose the whole call, and end any workers afterwards."""

    def computing(self) -> AbstractContextManager[object]:
        """Enclose the search's programs, and none of the user's code."""
        return contextlib.nullcontext()

    def placing(self) -> AbstractContextManager[object]:
        """Enclose the making of arrays for the user."""
        return contextlib.nullcontext() if self.device is None else jax.default_device(self.device)

    def seconds_per_point(self) -> float | None:
        """Return the time of one evaluation, if that is known by now."""
        return None
