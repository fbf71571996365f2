"""The descents of a stepped search. Like its iterations, their steps depend on shapes alone."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._constraints._sqp import Descent
from .._kernels._packing import Packed, pack
from .._kernels._platform import tuned_jit
from .._search import _loop
from .._search._plan import Plan
from ._stepping import Carry, Pending, Stepper


class Descending(NamedTuple):
    """Descents whose points await their values."""

    carry: Packed[tuple[Descent, Array]]
    points: Array  # lanes of all starts x variables x points
    is_going: Array  # for each of those lanes


def _asked(plan: Plan, descents: Descent) -> Descending:
    points = _loop.ask_descents(plan, descents)
    carry = pack((descents, points), leading_axes=1)
    return Descending(carry, _loop.by_lane(points), descents.is_going.ravel())


def _begin(packed_plan: Packed[Plan], carry: Packed[Carry]) -> Descending:
    plan = packed_plan.unpack()
    return _asked(plan, _loop.begin_descents(plan, carry.unpack().states))


def _tell(
    packed_plan: Packed[Plan], own: Packed[tuple[Descent, Array]], table: Array
) -> Descending:
    plan = packed_plan.unpack()
    return _asked(plan, _loop.tell_descents(plan, *own.unpack(), table))


def _finish(
    packed_plan: Packed[Plan], carry: Packed[Carry], own: Packed[tuple[Descent, Array]]
) -> Packed[Carry]:
    states, batch, moving = carry.unpack()
    states = _loop.finish_descents(packed_plan.unpack(), states, own.unpack()[0])
    return pack(Carry(states, batch, moving & False), leading_axes=1)


@functools.cache
def _compiled(fun: Callable[..., Any], is_small: bool) -> Any:
    return tuned_jit(fun, is_small)


def begin(stepper: Stepper, pending: Pending) -> Descending:
    return _compiled(_begin, True)(stepper.packed_plan, pending.carry)


def tell(stepper: Stepper, descending: Descending, table: Array | np.ndarray) -> Descending:
    return _compiled(_tell, stepper.plan.is_small)(stepper.packed_plan, descending.carry, table)


def finish(stepper: Stepper, pending: Pending, descending: Descending) -> Pending:
    """The search after these descents. Its points are stale until it has been asked again."""
    carry = _compiled(_finish, True)(stepper.packed_plan, pending.carry, descending.carry)
    return pending._replace(carry=carry)
