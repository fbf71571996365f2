"""The beginning and the end of an eager search, which depend on shapes and not on functions."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._answer import _assembly, _outcome
from .._answer._assembly import Answer, Signature
from .._answer._outcome import Outcome
from .._base._trees import each
from .._constraints import _projection
from .._kernels._packing import pack
from .._kernels._platform import tuned_jit
from .._search import _loop, _state
from .._search._loop import Search
from .._search._plan import Plan
from ._devices import Placement


def init(plan: Plan) -> Search:
    """Without the state of any local search, which `with_refinement` adds."""
    return each(lambda number: _loop.init(plan, number), lax.iota(jnp.int32, plan.num_starts))


@jax.jit
def _refinements(plan: Plan, states: _state.State) -> _state.Refinement:
    return each(lambda state: _state.begin_refinement(plan, state), states)


def with_refinement(plan: Plan, search: Search) -> Search:
    """A search on the host, with room for local searches that a slice may end in the middle of."""
    if plan.local is None or search.refinement is not None:
        return search
    shapes = _refinements.eval_shape(plan, search.state)
    return search._replace(
        refinement=jax.tree.map(lambda own: np.zeros(own.shape, own.dtype), shapes)
    )


def outcomes(placement: Placement, plan: Plan, search: Search) -> Outcome:
    def of_each(plan: Plan, search: Search) -> Outcome:
        return each(lambda *own: _outcome.of(plan, *own), search.state, search.refinement)

    return placement.collect(placement.per_device(of_each, placement.local(plan), search))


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
def compiled(fun: Callable[..., Any], *statics: Any) -> Any:
    """`fun` as a program of its own, with its first arguments fixed."""
    return tuned_jit(functools.partial(fun, *statics), is_small=True, is_tiny=True)


def _packed(fun: Callable[..., Any], statics: tuple[Any, ...], *operands: Any) -> Any:
    return pack(fun(*statics, *operands))


def on_host(fun: Callable[..., Any], statics: tuple[Any, ...], *operands: Any) -> Any:
    """The outputs of `compiled` in NumPy. Packed, they take fewer kernels to compile."""
    return jax.device_get(compiled(_packed, fun, statics)(*operands)).unpack()


def projecting(plan: Plan, rows: tuple[int, ...], table: Any) -> Plan:
    """The concrete plan of a search that holds the linear equalities of `rows`."""
    return plan.with_setting(
        projection=on_host(_projection.build, (rows,), plan.domain, jax.device_get(table))
    )


def collected(placement: Placement, search: Search) -> Search:
    """The whole search in NumPy, without any padding."""
    if placement.mesh is not None:
        search = compiled(Placement.collect_search, placement)(search)
    return jax.device_get(search)
