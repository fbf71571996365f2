"""The user's functions, traced once into a program of one flat point and explicit data.

Values that the functions close over become data as `args` do, which lets gradients reach them.
"""

import contextlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._base import _checks
from .._base._trees import vary, varying_axes
from .._runtime._devices import has_explicit_axes
from .._space._domain import Domain, Layout
from . import _arguments, _evaluation, _host
from ._arguments import Identity, Skeleton, hashable
from ._evaluation import Evaluation, Form

# Each cached problem owns its compiled programs, so this bounds the memory that they hold.
_CACHE_SIZE = 32
_cache: OrderedDict[Any, tuple["Problem", list[Any]]] = OrderedDict()
_cache_lock = threading.Lock()

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Functions(NamedTuple):
    fun: Callable[..., Any]
    ineq: Callable[..., Any] | None
    eq: Callable[..., Any] | None
    sign: int
    stochastic: bool


class Data(NamedTuple):
    closed_over: list[Any]
    options: tuple[Any, ...]
    args: list[Any]


@dataclass(frozen=True, eq=False)
class Problem:
    jaxpr: Any
    sign: int
    ineq: Form
    eq: Form
    hosts: tuple[_host.HostFunction, ...]
    has_callbacks: bool  # so every evaluation is seen outside the program
    longest_array: int  # that the functions work on at one point
    programs: dict[Any, Any] = field(default_factory=dict)

    def __call__(self, data: Data, point: Array, key: Array) -> tuple[Array, Array]:
        """The minimised objective and all constraints at one point."""
        inputs = (point, key, *data.options, *data.args)
        inputs = vary(inputs, varying_axes(inputs))
        fun, constraints = jax.core.eval_jaxpr(self.jaxpr, data.closed_over, *inputs)
        return vary((fun, constraints), varying_axes(inputs))


def trace(
    functions: Functions, args: Any, domain: Domain, axes: frozenset[Any], is_eager: bool
) -> tuple[Problem, Data]:
    """`axes` are those of an enclosing `shard_map` along which the search is known to vary."""
    for name in ("fun", "ineq", "eq"):
        function = getattr(functions, name)
        if not callable(function) and (function is not None or name == "fun"):
            raise TypeError(f"{name}: expected a function, got {function!r}")
    arrays, skeleton = _arguments.split(args)
    axes |= varying_axes(arrays)
    inputs = vary((domain.first, np.zeros(2, np.uint32), domain.options, arrays), axes)
    key = (
        tuple(map(_identity, functions)),
        skeleton.key,
        domain.layout,
        tuple(map(_kind, jax.tree.leaves(inputs))),
        axes,
        jax.sharding.get_abstract_mesh(),
        jax.dtypes.canonicalize_dtype(float),
    )
    with _cache_lock:
        entry = _cache.pop(key, None)
    if entry is None:
        _probe_hosts(functions, skeleton, domain, arrays, is_eager)
        entry = _trace(functions, skeleton, domain.layout, inputs)
    problem, closed_over = entry
    if has_explicit_axes(closed_over):
        raise ValueError(
            "fun, ineq or eq closes over a traced array on a mesh with explicit axes. Pass the "
            "array in args, or make the mesh with jax.sharding.Mesh, whose axes are automatic"
        )
    if varying_axes(closed_over) - axes:
        return trace(functions, args, domain, axes | varying_axes(closed_over), is_eager)
    if not _checks.is_traced(closed_over):
        with _cache_lock:
            _cache[key] = entry
            while len(_cache) > _CACHE_SIZE:
                _cache.popitem(last=False)
    return problem, Data(closed_over, inputs[2], inputs[3])


def _kind(leaf: Any) -> Any:
    kind = jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type, kind.sharding.mesh


def _without_mesh(leaf: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _identity(function: Any) -> Any:
    """The function, with the floats, arrays and functions that its names refer to just now.

    `jit` would go on using the old values after such a name is rebound, as in a notebook.
    """
    code = getattr(function, "__code__", None)
    if code is None:
        return hashable(function)
    seen = [function.__globals__.get(name) for name in code.co_names]
    for cell in function.__closure__ or ():
        try:
            seen.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            continue
    captured = (
        value if type(value) is float else Identity(value)
        for value in seen
        if isinstance(value, float | np.ndarray | jax.Array) or callable(value)
    )
    return hashable(function), *captured


def _probe_hosts(
    functions: Functions, skeleton: Skeleton, domain: Domain, arrays: list[Any], is_eager: bool
) -> None:
    if _checks.is_traced((domain, arrays)):
        return
    for position, function in enumerate(functions[:3]):
        if isinstance(function, _host.HostFunction):
            x = domain.layout.unflatten(domain.first, jax.device_get(domain.options))
            is_noisy = functions.stochastic and position == 0
            seed = (np.zeros(2, np.uint32),) if is_noisy else ()
            function.probe((x, *seed, *skeleton.fill(arrays)), is_eager and not is_noisy)


def _call(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        is_assignment = isinstance(error, TypeError) and "JAX arrays are immutable" in str(error)
        causes = (error, error.__cause__, error.__context__)
        if not is_assignment and not any(isinstance(cause, _UNTRACEABLE) for cause in causes):
            raise
        raise TypeError(
            f"JAX cannot trace {name}: it uses NumPy, math or a Python `if` on x or on a number in "
            f"args. Write it with jax.numpy and jnp.where, or wrap it as ce.on_host({name})"
        ) from error


def _constraints(
    name: str, function: Callable[..., Any] | None, returned: Any, dtype: np.dtype, *arguments: Any
) -> Any:
    if function is not None:
        values = _call(name, function, *arguments)
        if values is None:
            raise TypeError(f"{name} must return real numbers, got None. Is its return missing?")
        returned = values if returned is None else (returned, values)
    return _evaluation.constraint_tree(f"{name}'s value", returned, dtype)


def _trace(
    functions: Functions, skeleton: Skeleton, layout: Layout, inputs: tuple[Any, ...]
) -> tuple[Problem, list[Any]]:
    forms = []

    def flat(point: Array, words: Array, options: Any, arrays: list[Any]) -> tuple[Array, Array]:
        x, args, dtype = layout.unflatten(point, options), skeleton.fill(arrays), point.dtype
        key = (
            (jax.random.wrap_key_data(words, impl="threefry2x32"),) if functions.stochastic else ()
        )
        returned = _call("fun", functions.fun, x, *key, *args)
        if not isinstance(returned, Evaluation):
            returned = Evaluation(returned)
        fun = _evaluation.scalar(returned.fun, dtype)
        ineq = _constraints("ineq", functions.ineq, returned.ineq, dtype, x, *args)
        eq = _constraints("eq", functions.eq, returned.eq, dtype, x, *args)
        forms.extend([Form.of(ineq), Form.of(eq)])
        return fun if functions.sign > 0 else -fun, _evaluation.flatten((ineq, eq), dtype)

    outside_any_mesh: Any = contextlib.nullcontext()
    if has_explicit_axes(inputs) or jax.sharding.get_abstract_mesh().explicit_axes:
        # The program will run inside a `shard_map`, where types that name this mesh are wrong.
        outside_any_mesh = jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
        inputs = jax.tree.map(_without_mesh, inputs)
    with _host.recording() as hosts, outside_any_mesh:
        closed = jax.make_jaxpr(flat)(*inputs)
    equations = list(_equations(closed.jaxpr))
    sizes = (getattr(value.aval, "size", 0) for equation in equations for value in equation.invars)
    problem = Problem(
        jaxpr=closed.jaxpr,
        sign=functions.sign,
        ineq=forms[0],
        eq=forms[1],
        hosts=tuple(dict.fromkeys(hosts)),
        has_callbacks=any("callback" in equation.primitive.name for equation in equations),
        longest_array=max(sizes, default=0),
    )
    return problem, list(closed.consts)


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for param in jax.tree.leaves(list(equation.params.values())):
            if hasattr(param, "eqns"):
                yield from _equations(param)
