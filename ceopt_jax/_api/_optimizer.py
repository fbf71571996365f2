"""Ask and tell: the iteration of `minimize`, with the evaluation left to the caller."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._answer import _outcome, _result
from .._answer._result import Result
from .._base import _checks
from .._base._trees import STATIC, each, select
from .._constraints._lagrangian import Penalty
from .._kernels import _cpu
from .._kernels._random import key_words
from .._methods._adaptive import Adaptive
from .._methods._classic import Classic
from .._objective import _evaluation
from .._objective._evaluation import Evaluation, Form
from .._search import _iteration, _loop
from .._search._iteration import Batch, Values
from .._search._loop import Search
from .._search._plan import Options, Plan, make_plan
from .._search._stopping import Stop
from .._space._read import read_space


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _State:
    key: Array
    search: Search
    batch: Batch  # the points that await their values
    forms: tuple[Form, Form] | None = field(
        metadata=STATIC
    )  # of the constraints; `None` until they are known


class Optimizer:
    """The search of `minimize` as pure functions, for when you evaluate the points yourself.

    Every method works under `jit`, and the state is a pytree. With the same key and settings,
    the result is that of `minimize`; inside your own `jit`, up to rounding.

    Args:
        space: As for `minimize`, and likewise `x0`, `sigma0`, `num_starts`, `method`, `stop`,
            `penalty` and `history`.
        like: An `Evaluation` for one point, showing the shapes of the constraints. Without it,
            the first `tell` adds them to the state, which `lax.scan` and `lax.while_loop` do
            not allow.

    Examples:
        >>> optimizer = ce.Optimizer(ce.Box(-5, 5))
        >>> state = optimizer.init(0)
        >>> while not optimizer.done(state):
        ...     xs, state = optimizer.ask(state)
        ...     state = optimizer.tell(state, (xs - 2) ** 2)
        >>> round(float(optimizer.result(state).x), 4)
        2.0
    """

    def __init__(
        self,
        space: Any,
        *,
        x0: Any = None,
        sigma0: Any = None,
        num_starts: int | None = None,
        method: Adaptive | Classic = Adaptive(),
        stop: Stop = Stop(),
        penalty: Penalty = Penalty(),
        history: bool = False,
        like: Evaluation | None = None,
    ) -> None:
        options = Options(
            method=method, stop=stop, penalty=penalty, num_starts=num_starts, history=history
        )
        if stop.max_time is not None:
            raise ValueError(
                "Stop max_time: an Optimizer is pure; check the clock in your own loop"
            )
        self._plan = make_plan(*read_space(space, x0, sigma0), options)
        self._forms = None
        if like is not None:
            if not isinstance(like, Evaluation):
                raise TypeError(f"like: expected a ce.Evaluation, got {like!r}")
            ineq, eq = _evaluation.constraint_tree(
                "like", (like.ineq, like.eq), self._plan.domain.dtype
            )
            self._forms = Form.of(ineq), Form.of(eq)

    def init(self, key: Any = 0) -> Any:
        """The first state, from an int or a JAX key."""
        return _run(_begin, self._plan, key_words(key), forms=self._forms)

    def ask(self, state: Any) -> tuple[Any, Any]:
        """The points to evaluate, along a leading axis of every leaf, and the state for `tell`.

        The samples of the first start come first, then those of the second, and so on.
        """
        return _ask(self._plan, state), state

    def tell(self, state: Any, values: Any) -> Any:
        """The next state. `values` is an array, or an `Evaluation` of arrays, with a row per point.

        Starts that have ended ignore their values.
        """
        parts = values if isinstance(values, Evaluation) else Evaluation(values)
        fun = _checks.real_array("values", parts.fun)
        nit, is_constrained = state.search.states.nit, jax.tree.leaves((parts.ineq, parts.eq))
        if is_constrained and state.forms is None and not _checks.is_traced(nit) and nit.max() > 0:
            raise ValueError("values: expected constraints at every tell or at none")
        return _run(_tell, self._plan, state, fun, parts.ineq, parts.eq)

    def done(self, state: Any) -> Array:
        """Whether every start has ended."""
        return _done(self._plan, state)

    def result(self, state: Any) -> Result:
        """The result so far."""
        result = _report(self._plan, state)
        return result if _checks.is_traced(result) else _result.trimmed(result)


_UNCONSTRAINED = (Form.of(None), Form.of(None))


def _fitted(plan: Plan, forms: tuple[Form, Form] | None) -> Plan:
    plan = lax.optimization_barrier(plan)  # as in `minimize`, the settings are not constants
    return plan.with_constraints(*(form.size for form in forms or _UNCONSTRAINED))


def _begin(plan: Plan, key: Array, forms: tuple[Form, Form] | None) -> _State:
    plan = dataclasses.replace(_fitted(plan, forms), key=key)
    search = _loop.init(plan, lax.iota(jnp.int32, plan.num_starts))
    return _State(key, search, _loop.ask(plan, search.states), forms)


@functools.cache
def _jitted(fun: Callable[..., _State], is_small: bool | None, statics: tuple[str, ...]) -> Any:
    options = {} if is_small is None else _cpu.compiler_options(is_small, has_long_arrays=False)
    return jax.jit(fun, static_argnames=statics, compiler_options=options)


def _run(fun: Callable[..., _State], plan: Plan, *arguments: Any, **statics: Any) -> _State:
    """An eager step compiles as an eager `minimize` does, and so rounds as it does."""
    is_traced = _checks.is_traced((plan, arguments)) or _checks.is_staging()
    jitted = _jitted(fun, None if is_traced else plan.is_small, tuple(statics))
    return jitted(plan, *arguments, **statics)


@jax.jit
def _ask(plan: Plan, state: _State) -> Any:
    rows = state.batch.points.swapaxes(1, 2).reshape(-1, plan.domain.layout.point_size)
    return plan.domain.layout.unflatten(rows, plan.domain.options)


def _read_values(plan: Plan, fun: Any, ineq: Any, eq: Any) -> tuple[Values, tuple[Form, Form]]:
    dtype, shape = plan.domain.dtype, (plan.num_starts, plan.method.num_samples)
    count = shape[0] * shape[1]
    fun = _evaluation.real_values("values", fun, dtype, booleans=True)
    constraints = _evaluation.constraint_tree("constraint values", (ineq, eq), dtype)
    for leaf in (fun, *jax.tree.leaves(constraints)):
        if leaf.shape[:1] != (count,) or fun.size != count:
            raise ValueError(
                f"values: expected one row for each of the {count} points, got shape {leaf.shape}"
            )
    flat = _evaluation.flatten(constraints, dtype, (count,))
    forms = Form.of(constraints[0], batch_axes=1), Form.of(constraints[1], batch_axes=1)
    return Values(fun.reshape(shape), flat.reshape(*shape, flat.shape[-1]).swapaxes(1, 2)), forms


def _tell(plan: Plan, state: _State, fun: Any, ineq: Any, eq: Any) -> _State:
    values, forms = _read_values(plan, fun, ineq, eq)
    if state.forms is None and forms != _UNCONSTRAINED:
        state = dataclasses.replace(_begin(plan, state.key, forms), batch=state.batch)
    if forms != (state.forms or _UNCONSTRAINED):
        raise ValueError(f"values: expected constraints of the form {state.forms}, got {forms}")
    plan, before = _fitted(plan, state.forms), state.search.states
    moving, rows = _loop.running(plan, before), lax.iota(jnp.int32, plan.num_starts)
    states, history = _loop.tell(plan, state.search, state.batch, values, moving, rows)
    states = select(moving, states, before)
    if _iteration.has_reviews(plan):
        states = _loop.review(plan, states, before.nit)
    return _State(state.key, Search(states, history), _loop.ask(plan, states), state.forms)


@jax.jit
def _done(plan: Plan, state: _State) -> Array:
    return ~_loop.running(_fitted(plan, state.forms), state.search.states).any()


@jax.jit
def _report(plan: Plan, state: _State) -> Result:
    plan = _fitted(plan, state.forms)
    outcomes = each(lambda own: _outcome.of(plan, own), state.search.states)
    return _result.assemble(plan, outcomes, state.search.history, state.forms or _UNCONSTRAINED, 1)[
        0
    ]
