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
from ._newton import Linearisation, Newton, NewtonState, Solver
from ._protocol import LocalResult, LocalSearch, LocalStart


def with_factor(table: Any, factor: Any, is_noise: Any = False) -> Any:
    xp, width = namespace((table, factor)), table.shape[1]
    flat = xp.append(factor, xp.asarray(is_noise, factor.dtype))
    rows = xp.pad(flat, (0, -len(flat) % width)).reshape(-1, width)
    return xp.concatenate([table, rows.astype(table.dtype)])


def _factor_in(table: Array, size: int) -> tuple[Array, Array]:
    flat = table[-(size**2 // table.shape[1] + 1) :].ravel()
    return flat[: size**2].reshape(size, size), flat[size**2] > 0


class State(NamedTuple):
    inner: _levenberg_marquardt.State
    is_noise: Array  # at its best point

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
        inner = _levenberg_marquardt.init(setting.domain, start.best.x, start.lengths)
        return State(inner, inner.is_done)

    def tell(self, setting: Setting, state: State, at: Linearisation, is_running: Array) -> State:
        factor, is_noise = _factor_in(at.table, setting.domain.layout.size + 1)
        inner = _levenberg_marquardt.tell(setting.domain, state.inner, at.values[0], factor)
        return State(inner, jnp.where(inner.fun < state.inner.fun, is_noise, state.is_noise))

    def optimum(self, setting: Setting, state: State, best: Point) -> tuple[Array, Array]:
        return state.inner.fun, jnp.zeros_like(best.constraints)


@dataclass(frozen=True)
class Fitting(Newton):
    def result(self, setting: Setting, state: NewtonState) -> LocalResult:
        return super().result(setting, state)._replace(is_noise=state.solver.is_noise)


def needs_factor(local: LocalSearch | None) -> bool:
    return isinstance(local, Newton) and isinstance(local.solver, LevenbergMarquardt)
