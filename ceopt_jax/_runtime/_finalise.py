"""The beginning and the end of an eager search, which depend on shapes and not on functions."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base._trees import each
from .._constraints import _projection
from .._kernels._packing import pack
from .._kernels._platform import tuned_jit
from .._results import _assembly, _outcome
from .._results._assembly import Answer, Signature
from .._results._outcome import Outcome
from .._search import _descent, _generations
from .._search._plan import Plan
from .._search._state import Search, State
from ._devices import Placement


def init(plan: Plan) -> Search:
    """Every start before its first step. `with_descent` adds the state of local searches."""
    return each(functools.partial(_generations.init, plan), lax.iota(jnp.int32, plan.num_starts))


@jax.jit
def _descents(plan: Plan, states: State) -> _descent.Descent:
    return each(functools.partial(_descent.begin, plan), states)


def with_descent(plan: Plan, search: Search) -> Search:
    """A search on the host, with space for local searches that a slice may end in the middle of."""
    if plan.solver is None or search.descent is not None:
        return search
    shapes = _descents.eval_shape(plan, search.state)
    return search._replace(
        descent=jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    )


def outcomes(placement: Placement, plan: Plan, search: Search) -> Outcome:
    def of_each(plan: Plan, search: Search) -> Outcome:
        return each(functools.partial(_outcome.of, plan), search.state, search.descent)

    return placement.collect(placement.per_device(of_each, plan, search))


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
        search = compiled(Placement.collect, placement)(search)
    return jax.device_get(search)
