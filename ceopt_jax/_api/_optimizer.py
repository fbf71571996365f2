"""Ask and tell: the iteration of `minimize`, with the evaluation left to the caller."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Never

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import _checks, _precision
from .._base._trees import STATIC
from .._base._types import Key, PyTree
from .._constraints._lagrangian import Penalty
from .._kernels._packing import Packed
from .._kernels._random import key_words
from .._methods._adaptive import Adaptive
from .._methods._local import Local
from .._methods._method import Method
from .._objective import _evaluation
from .._objective._evaluation import Evaluation, Structure
from .._planning._call import Call
from .._planning._make_plan import make_plan
from .._planning._solvers import ProblemStructure
from .._planning._stop import Stop
from .._results import _assembly
from .._results._assembly import Signature
from .._results._result import Result
from .._runtime import _finalise
from .._runtime._asking import Asked, Asker
from .._runtime._devices import Placement
from .._search._plan import Plan
from .._space import _fidelity, _parse
from .._space._read import read_space

_Forms = tuple[Structure, Structure]
_UNCONSTRAINED = (Structure.of(None), Structure.of(None))
_FEWEST_LEVELS = 1e3  # of a float, that the first values must span for a search to rank them


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _State:
    key: Array
    pending: Asked
    forms: _Forms | None = field(metadata=STATIC)  # of the constraints; `None` until known


class Optimizer:
    """The search of `minimize` as pure functions, for when you evaluate the points yourself.

    Every method works under `jit`, and the state is a pytree. With the same key and settings,
    the result is that of `minimize(..., polish=False)`; inside your own `jit`, up to rounding.

    Args:
        space: As for `minimize`, and likewise `x0`, `initial_points`, `sigma0`, `num_starts`,
            `num_optima`, `method`, `stop`, `penalty` and `history`.
        width: As for `minimize`, but `None` is narrow on any hardware: the evaluation is yours.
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
        space: PyTree = None,
        *,
        x0: PyTree = None,
        initial_points: Sequence[PyTree] | None = None,
        sigma0: PyTree = None,
        num_starts: int | None = None,
        num_optima: int | None = None,
        width: int | None = None,
        method: Method = Adaptive(),
        stop: Stop = Stop(),
        penalty: Penalty = Penalty(),
        history: bool = False,
        like: Evaluation | None = None,
        **unknown: Never,
    ) -> None:
        _checks.no_keywords(type(self), unknown)
        self._spec = _parse.read(space, x0)
        if self._spec.fidelity is not None:
            raise _fidelity.misplaced(self._spec.fidelity[1])
        if isinstance(method, Local):
            raise ValueError(
                "method: an Optimizer has no local solver. To run ce.Local() on a function that "
                "JAX cannot trace, pass it to ce.minimize as ce.on_host(fun)"
            )
        call = Call(
            x0=x0,
            num_starts=num_starts,
            num_optima=num_optima,
            width=width,
            method=method,
            stop=stop,
            penalty=penalty,
            history=history,
            polish=False,
        )
        if stop.max_time is not None:
            raise ValueError(
                "Stop max_time: an Optimizer is pure; check the clock in your own loop"
            )
        domain, is_valid = read_space(self._spec, x0, sigma0, initial_points)
        self._plan_for = functools.partial(
            make_plan, domain, is_valid, call.partitioned(self._spec)
        )
        self._plan = self._plan_for(ProblemStructure())
        _precision.require_supported(self._plan.domain.dtype)
        self._forms, self._num_starts = None, num_starts
        self._askers: dict[_Forms | None, Asker] = {}
        if like is not None:
            if not isinstance(like, Evaluation):
                raise TypeError(f"like: expected a ce.Evaluation, got {like!r}")
            ineq, eq = _evaluation.constraint_tree(
                "like", (like.ineq, like.eq), self._plan.domain.dtype
            )
            self._forms = Structure.of(ineq), Structure.of(eq)

    def init(self, key: Key = 0) -> _State:
        """Return the first state, from an int or a JAX key."""
        return self._begin(key_words(key), self._forms)

    def ask(self, state: _State) -> tuple[PyTree, _State]:
        """Return the points to evaluate, along every leaf's first axis, and the state for `tell`.

        The samples of the first start come first, then those of the second, and so on.
        """
        xs = _points(self._asker(state.forms).packed, state.pending.points)
        if _checks.is_traced(xs):
            self._spec.refuse_statics()
        return self._spec.combine_rows(xs, with_constants=True), state

    def tell(self, state: _State, values: PyTree) -> _State:
        """Take in the `values` of the points, and return the next state.

        `values` is an array, or an `Evaluation` of arrays, with a row for each point. A start that
        has ended, or that waits for the others' next step, ignores its values.
        """
        parts = _evaluation.told(values)
        self._warn_if_narrowed(state, parts.fun)
        table, forms = _table(self._asker(state.forms).packed, *parts)
        if state.forms is None and forms.value != _UNCONSTRAINED:
            if not _checks.is_traced(state) and state.pending.search().state.nit.max() > 0:
                raise ValueError("values: expected constraints at every tell or at none")
            state = self._begin(state.key, forms.value)
        if forms.value != (state.forms or _UNCONSTRAINED):
            raise ValueError(
                f"values: expected constraints of the form {state.forms}, got {forms.value}"
            )
        pending = self._asker(state.forms).tell(state.pending, table, self._is_eager(table, state))
        return dataclasses.replace(state, pending=pending)

    def done(self, state: _State) -> Array:
        """Say whether every start has ended."""
        return jnp.asarray(state.pending.has_ended)

    def result(self, state: _State) -> Result:
        """Return the result so far."""
        plan, forms = self._asker(state.forms).packed, state.forms or _UNCONSTRAINED
        result = _report(plan, state.pending, Signature(forms[0], forms[1], sign=1))
        if _checks.is_traced(result):
            self._spec.refuse_statics()
        else:
            result = _assembly.trimmed(result)
        return _assembly.combined(result, self._spec, self._num_starts)

    def _asker(self, forms: _Forms | None) -> Asker:
        asker = self._askers.get(forms)
        if asker is None:
            ineq, eq = forms or _UNCONSTRAINED
            asker = Asker(self._plan_for(ProblemStructure(ineq.size, eq.size)))
            if not _checks.is_traced(asker.packed):
                self._askers[forms] = asker
        return asker

    def _is_eager(self, *inputs: PyTree) -> bool:
        """Say whether a step with these inputs runs by itself, outside any trace.

        An eager step is the very program of an eager `minimize`, and so rounds as it does.
        """
        return not (_checks.is_traced((self._plan, inputs)) or _checks.is_staging())

    def _begin(self, key: Array, forms: _Forms | None) -> _State:
        asker, is_eager = self._asker(forms), self._is_eager(key)
        plan = dataclasses.replace(asker.plan, key=key)
        search = _finalise.on_host(_finalise.init, (), plan) if is_eager else _finalise.init(plan)
        return _State(key, asker.begin(search, is_eager), forms)

    def _warn_if_narrowed(self, state: _State, fun: Array) -> None:
        """Warn if the search's dtype cannot tell the values of the first batch apart.

        Later batches may well agree to the last digit, but the first is spread widely.
        """
        dtype = self._plan.domain.dtype
        if not isinstance(fun, np.ndarray) or fun.dtype.itemsize <= dtype.itemsize:
            return
        finite, info = fun[np.isfinite(fun)], np.finfo(dtype)
        if not finite.size or _checks.is_traced(state):
            return
        size, spread = float(np.median(abs(finite))), float(np.ptp(finite))
        is_blurred = 0 < spread < _FEWEST_LEVELS * max(float(info.eps) * size, float(info.tiny))
        is_lost = is_blurred or size > float(info.max)
        if is_lost and state.pending.search().state.nit.max() == 0:
            warnings.warn(
                f"values: {dtype} cannot tell these values apart, so the answer will be wrong. "
                f"Shift or scale them, turn on jax_enable_x64, or use ce.minimize with ce.on_host",
                stacklevel=3,
            )


@jax.jit
def _points(packed: Packed[Plan], points: Array) -> PyTree:
    domain = packed.unpack().domain
    rows = points.swapaxes(1, 2).reshape(-1, domain.layout.point_size)
    return domain.layout.unflatten(rows, domain.options)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    value: _Forms


@jax.jit
def _table(packed: Packed[Plan], fun: Array, ineq: PyTree, eq: PyTree) -> tuple[Array, _Static]:
    """Return the values as `Asker.tell` takes them, and the forms of the constraints."""
    plan = packed.unpack()
    dtype, shape = (
        plan.domain.dtype,
        (plan.num_starts, plan.width),
    )
    count = shape[0] * shape[1]
    fun = _evaluation.real_values("values", fun, dtype, booleans=True)
    constraints = _evaluation.constraint_tree("constraint values", (ineq, eq), dtype)
    for leaf in (fun, *jax.tree.leaves(constraints)):
        if leaf.shape[:1] != (count,) or fun.size != count:
            raise ValueError(
                f"values: expected one row for each of the {count} points, got shape {leaf.shape}"
            )
    table = _evaluation.flatten((fun, constraints), dtype, (count,)).reshape(*shape, -1)
    ineq, eq = (Structure.of(one, batch_axes=1) for one in constraints)
    return table.swapaxes(1, 2), _Static((ineq, eq))


@functools.partial(jax.jit, static_argnames="signature")
def _report(packed: Packed[Plan], pending: Asked, signature: Signature) -> Result:
    plan = packed.unpack()
    return _finalise.report(
        Placement(None, plan.num_starts), signature, plan, pending.search()
    ).result
