"""The descents of a stepped search. Like its iterations, their steps depend on shapes alone."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from .._constraints._sqp import Descent
from .._kernels._packing import Packed, pack
from .._kernels._platform import tuned_jit
from .._search import _loop
from .._search._log import Evaluations, Log
from .._search._plan import Plan
from ._stepping import Carry, Pending, Stepper


class Descending(NamedTuple):
    """Descents whose points await their values."""

    carry: Packed[tuple[Descent, Array, Array]]  # with their points, and each start's iteration
    trials: Evaluations | None
    points: Array  # lanes of all starts x variables x points
    is_going: Array  # for each of those lanes


def _asked(plan: Plan, descents: Descent, nit: Array, trials: Evaluations | None) -> Descending:
    points = _loop.ask_descents(plan, descents)
    carry = pack((descents, points, nit), leading_axes=1)
    return Descending(carry, trials, _loop.by_lane(points), descents.is_going.ravel())


def _begin(packed_plan: Packed[Plan], carry: Packed[Carry]) -> Descending:
    plan, states = packed_plan.unpack(), carry.unpack().states
    return _asked(plan, _loop.begin_descents(plan, states), states.nit, None)


def _tell(packed_plan: Packed[Plan], own: Packed[Any], trials: Any, table: Array) -> Descending:
    plan, (descents, points, nit) = packed_plan.unpack(), own.unpack()
    rows = lax.iota(np.int32, len(nit))
    descents, log = _loop.tell_descents(plan, descents, Log(None, trials), rows, nit, points, table)
    return _asked(plan, descents, nit, log.trials)


def _finish(packed_plan: Packed[Plan], carry: Packed[Carry], own: Packed[Any]) -> Packed[Carry]:
    states, batch, moving = carry.unpack()
    states = _loop.finish_descents(packed_plan.unpack(), states, own.unpack()[0])
    return pack(Carry(states, batch, moving & False), leading_axes=1)


@functools.cache
def _compiled(fun: Callable[..., Any], is_small: bool = True, donated: Any = ()) -> Any:
    return tuned_jit(fun, is_small, donate_argnums=donated)


class Descents:
    """Those of one pause of a search."""

    def __init__(self, stepper: Stepper, pending: Pending) -> None:
        self._stepper, self._pending, trials = stepper, pending, pending.log.trials
        self._earlier_trials = trials and np.array(trials.used)
        self.asked = _compiled(_begin)(stepper.packed_plan, pending.carry)._replace(trials=trials)

    def tell(self, table: Array | np.ndarray) -> None:
        step = _compiled(_tell, self._stepper.plan.is_small, 2)
        self.asked = step(self._stepper.packed_plan, self.asked.carry, self.asked.trials, table)

    def before(self) -> Pending:
        trials = self.asked.trials and self.asked.trials._replace(used=self._earlier_trials)
        return self._pending._replace(log=self._pending.log._replace(trials=trials))

    def after(self) -> Pending:
        """Its points are stale until it has been asked again."""
        carry = _compiled(_finish)(self._stepper.packed_plan, self._pending.carry, self.asked.carry)
        return self._pending._replace(
            carry=carry, log=self._pending.log._replace(trials=self.asked.trials)
        )
