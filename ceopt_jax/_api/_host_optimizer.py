"""An `Optimizer` for the bridges whose functions are all plain Python."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._kernels import _platform
from .._search._plan import ENDED
from ._optimizer import Optimizer


def _beside_python(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        device = _platform.device_beside_python()
        with _platform.running_on(device, _platform.has_float64(device)):
            return method(*arguments, **options)

    return wrapped


class HostOptimizer:
    """It searches in float64 whatever JAX's setting, which it changes only within its methods."""

    @_beside_python
    def __init__(self, space: Any, **options: Any) -> None:
        self._optimizer = Optimizer(space, **options)

    @_beside_python
    def init(self, key: Any) -> Any:
        return self._optimizer.init(key)

    def ask(self, state: Any) -> np.ndarray:
        """A row for each point of the starts that are running. The space is one vector."""
        points = np.asarray(state.pending.points, float)[self._is_running(state)]
        return points.swapaxes(1, 2).reshape(-1, points.shape[1])

    @_beside_python
    def tell(self, state: Any, values: Any) -> Any:
        is_asked = np.repeat(self._is_running(state), state.pending.points.shape[-1])

        def padded(rows: np.ndarray) -> np.ndarray:
            full = np.zeros((len(is_asked), *rows.shape[1:]))
            full[is_asked] = rows
            return full

        return self._optimizer.tell(state, jax.tree.map(padded, values))

    def done(self, state: Any) -> bool:
        return not self._is_running(state).any()

    @_beside_python
    def result(self, state: Any) -> Any:
        return jax.device_get(self._optimizer.result(state))

    @staticmethod
    def _is_running(state: Any) -> np.ndarray:
        return np.asarray(state.pending.counters)[0] != ENDED
