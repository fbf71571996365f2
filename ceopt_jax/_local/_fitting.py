"""Levenberg-Marquardt as a solver, whose factor travels in further rows of the table of values.

So the programs that step it depend on the number of parameters, and not on that of residuals.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._checks import namespace
from .._constraints._feasibility import Point
from .._least_squares import _levenberg_marquardt
from .._strategy._setting import Setting
from ._newton import Linearisation, Newton, Solver
from ._protocol import LocalSearch, LocalStart


def with_factor(table: Any, factor: Any) -> Any:
    xp, width = namespace((table, factor)), table.shape[1]
    rows = xp.pad(factor.ravel(), (0, -factor.size % width)).reshape(-1, width)
    return xp.concatenate([table, rows.astype(table.dtype)])


def _factor_in(table: Array, size: int) -> Array:
    count = -(-(size**2) // table.shape[1])
    return table[-count:].ravel()[: size**2].reshape(size, size)


class State(NamedTuple):
    inner: _levenberg_marquardt.State

    @property
    def x(self) -> Array:
        return self.inner.x

    @property
    def is_done(self) -> Array:
        return self.inner.is_done

    @property
    def is_converged(self) -> Array:
        return self.inner.is_converged

    @property
    def precision(self) -> Array:
        return jnp.where(self.is_converged, self.inner.precision, 0)


@dataclass(frozen=True)
class LevenbergMarquardt(Solver):
    def init(self, setting: Setting, start: LocalStart) -> State:
        return State(_levenberg_marquardt.init(setting.domain, start.best.x, start.lengths))

    def tell(self, setting: Setting, state: State, at: Linearisation, is_running: Array) -> State:
        factor = _factor_in(at.table, setting.domain.layout.size + 1)
        return State(_levenberg_marquardt.tell(setting.domain, state.inner, at.values[0], factor))

    def optimum(self, setting: Setting, state: State, best: Point) -> tuple[Array, Array]:
        return state.inner.fun, jnp.zeros_like(best.constraints)


def needs_factor(local: LocalSearch | None) -> bool:
    return isinstance(local, Newton) and isinstance(local.solver, LevenbergMarquardt)
