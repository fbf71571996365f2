"""The beginning and the end of a search, which depend on its shapes and not on its functions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._answer import _outcome, _result
from .._answer._outcome import Outcome
from .._answer._result import Answer
from .._base._trees import each, vary, varying_axes
from .._constraints import _projection
from .._kernels._platform import tuned_jit
from .._objective import _evaluation
from .._search import _loop
from .._search._loop import Search
from .._search._plan import Plan
from .._search._state import State
from ._devices import Placement


class Form(NamedTuple):
    """What a result needs to know of the user's functions."""

    ineq: _evaluation.Structure
    eq: _evaluation.Structure
    sign: int


def begin(placement: Placement, plan: Plan) -> Search:
    indices = lax.iota(jnp.int32, placement.padded_starts)
    return vary(
        placement.per_device(_loop.init, placement.local(plan), indices, placement.of_search),
        varying_axes(plan),
    )


def outcomes(placement: Placement, plan: Plan, states: State) -> Outcome:
    def of_each(plan: Plan, states: State) -> Outcome:
        return each(lambda state: _outcome.of(plan, state), states)

    return placement.per_device(of_each, placement.local(plan), states)


def report(
    placement: Placement, form: Form, plan: Plan, search: Search, refined: Outcome | None = None
) -> Answer:
    found = outcomes(placement, plan, search.states) if refined is None else refined
    found, log = placement.collect((found, search.log))
    return _result.assemble(plan, found, log, (form.ineq, form.eq), form.sign)


@functools.lru_cache(maxsize=256)
def compiled(fun: Callable[..., Any], *statics: Any) -> Any:
    """`fun` as a program of its own, with its first arguments fixed."""
    return tuned_jit(functools.partial(fun, *statics), is_small=True)


def projecting(plan: Plan, rows: tuple[int, ...], table: Any) -> Plan:
    """The concrete plan of a search that holds the linear equalities of `rows`."""
    projection = compiled(_projection.build, rows)(plan.domain, jax.device_get(table))
    return dataclasses.replace(plan, projection=jax.device_get(projection))
