"""The beginning and the end of an eager search, which depend on shapes and not on functions."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base._trees import each
from .._base._types import PyTree
from .._constraints import _projection
from .._kernels._packing import Packed, pack
from .._kernels._platform import tuned_jit
from .._results import _assembly, _outcome
from .._results._assembly import Answer, Signature
from .._results._outcome import Outcome
from .._search import _beginning, _log, _state, loop
from .._search._log import Search
from .._search._plan import Plan
from .._search._state import State
from .._search._steps import wishes
from ._devices import Placement

T = TypeVar("T")


def init(plan: Plan) -> Search:
    """Return every start before its first step."""

    def of(number: Array) -> Search:
        return Search(_beginning.init(plan, number), _log.empty(plan))

    return each(of, lax.iota(jnp.int32, plan.num_starts))


def reviewed(plan: Plan, states: State) -> State:
    """Judge saved starts anew, by the limits of the call that resumes them."""
    return each(functools.partial(_state.reviewed, plan), states)


def outcomes(placement: Placement, plan: Plan, search: Search) -> Outcome:
    def of_each(plan: Plan, states: State) -> Outcome:
        steps = loop.search_round(plan)
        return each(lambda one: _outcome.of(plan, one, wishes(steps, plan, one).any()), states)

    return placement.collect(placement.per_device(of_each, plan, search.state))


def report(
    placement: Placement,
    signature: Signature,
    plan: Plan,
    search: Search,
    settled: Outcome | None = None,
) -> Answer:
    found = outcomes(placement, plan, search) if settled is None else settled
    return _assembly.assemble(plan, found, placement.collect(search.log), signature)


@functools.lru_cache(maxsize=256)
def compiled(fun: Callable[..., T], *statics: Hashable) -> Callable[..., T]:
    """Return `fun` as a program of its own, with its first arguments fixed."""
    return tuned_jit(functools.partial(fun, *statics), is_small=True, is_tiny=True)


def _packed(fun: Callable[..., T], statics: tuple[Hashable, ...], *operands: PyTree) -> Packed[T]:
    return pack(fun(*statics, *operands))


def on_host(fun: Callable[..., T], statics: tuple[Hashable, ...], *operands: PyTree) -> T:
    """Return the outputs of `compiled` in NumPy. Packed, they take fewer kernels to compile."""
    return jax.device_get(compiled(_packed, fun, statics)(*operands)).unpack()


def projecting(plan: Plan, rows: tuple[int, ...], table: Array) -> Plan:
    """Return the concrete plan of a search that holds the linear equalities of `rows`."""
    return plan.with_projection(
        on_host(_projection.build, (rows,), plan.domain, jax.device_get(table))
    )


def collected(placement: Placement, search: Search) -> Search:
    """Return the whole search in NumPy, without any padding."""
    if placement.mesh is not None:
        search = compiled(Placement.collect, placement)(search)
    return jax.device_get(search)
