"""The user's functions, traced into a program of one flat point and explicit data.

Values that the functions close over become data as `args` do, which lets gradients reach them.
Every call traces anew, so it solves the functions as they are now.
"""

import contextlib
import copy
import hashlib
import traceback
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr
from jax.sharding import Mesh

from .._base import _border, _checks
from .._base._trees import has_explicit_axes, vary, varying_axes
from .._base._types import EitherArray, PyTree, UserFunction
from .._space._domain import Domain, Layout
from .._space._spec import SpaceSpec
from . import _arguments, _aux, _evaluation
from ._arguments import Skeleton
from ._aux import AuxStructure
from ._evaluation import Evaluation, Structure
from ._host import _function
from ._tracing import _jaxprs, _overflow
from ._tracing._fingerprint import fingerprint
from ._tracing._jaxprs import equations

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class UserFunctions(NamedTuple):
    fun: UserFunction
    ineq: UserFunction | None
    eq: UserFunction | None
    sign: int
    stochastic: bool
    spec: SpaceSpec
    statics: tuple[Hashable, ...] = ()  # the values for which to trace them


class FitData(NamedTuple):
    """The numbers of a fit that its program takes as data. `_survey` finds all but both ends."""

    f_scale: EitherArray
    unit: EitherArray  # in which the search measures residuals: a power of two, and nearly always 1
    is_observed: EitherArray  # for each residual: it is not zero everywhere, and so not masked
    # False if NaN or a mask in the data leaves nothing to search for.
    has_data: EitherArray | np.bool_
    # The largest residual far from the answer, which is about the largest datum.
    signal: EitherArray | float = 0
    # Of the residuals by their predictor, for the test of `_noise`.
    order: EitherArray | None = None


class Data(NamedTuple):
    """The arrays that a traced program takes besides a point. New values compile nothing."""

    closed_over: list[Array]
    options: tuple[Array, ...]  # as in `Domain`
    args: list[Array]
    fit: FitData | None = None

    def uploaded(
        self, mesh: Mesh | None = None, known: dict[Hashable, Array] | None = None
    ) -> "Data":
        """Put the host's arrays on the default device, or on each device of `mesh`.

        `known` keeps the arrays by their contents, for several programs to share.
        """

        def put(leaf: Array) -> Array:
            if mesh is None:
                return jax.device_put(leaf)
            everywhere = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
            if everywhere.is_fully_addressable:
                return jax.device_put(leaf, everywhere)
            if not isinstance(leaf, np.ndarray):
                return leaf
            return jax.make_array_from_callback(leaf.shape, everywhere, leaf.__getitem__)

        def shared(leaf: Array) -> Array:
            if isinstance(leaf, jax.Array):
                return (
                    leaf if leaf.committed or mesh is None or mesh.is_multi_process else put(leaf)
                )
            if known is None or not np.ndim(leaf):
                return put(leaf)
            name = jax.typeof(leaf), hashlib.sha1(np.asarray(leaf).tobytes()).digest()
            if name not in known:
                known[name] = put(leaf)
            return known[name]

        return jax.tree.map(shared, self)


@dataclass(frozen=True, eq=False)
class TracedProblem:
    jaxpr: Jaxpr
    fingerprint: Hashable  # equal for two problems that compute the same
    sign: int
    ineq: Structure
    eq: Structure
    aux: AuxStructure
    hosts: tuple[_function.HostFunction, ...]  # which the program calls back
    has_effects: bool  # so every evaluation can be seen from outside the program
    size: int  # of a point, without its choices
    longest_array: int  # that the functions work on at one point

    def __call__(self, data: Data, point: Array, key: Array) -> tuple[Array, Array]:
        """Return the minimised objective and all constraints at one point."""
        fun, *_, constraints = self._outputs(data, point, key)
        return fun, constraints

    def values(self, data: Data, point: Array, key: Array, with_aux: bool) -> Array:
        """Return the objective and the constraints as one vector, and then the columns of aux."""
        fun, *aux, constraints = self._outputs(data, point, key)
        columns = [self.aux.columns(aux, fun.dtype)] if with_aux and aux else []
        return jnp.concatenate([fun[None], constraints, *columns])

    def aux_at(self, data: Data, point: Array, key: Array) -> PyTree:
        return jax.tree.unflatten(self.aux.tree, self._outputs(data, point, key)[1:-1])

    def with_jaxpr(self, jaxpr: Jaxpr) -> "TracedProblem":
        """Return the problem that another jaxpr with the same inputs computes."""
        return replace(self, jaxpr=jaxpr)

    def _outputs(self, data: Data, point: Array, key: Array) -> list[Array]:
        inputs = (point, key, *data.options, *data.args)
        inputs = vary(inputs, varying_axes(inputs))
        outputs = jax.core.eval_jaxpr(self.jaxpr, data.closed_over, *inputs)
        return vary(outputs, varying_axes(inputs))


def trace(
    functions: UserFunctions, args: PyTree, domain: Domain, axes: frozenset[Hashable]
) -> tuple[TracedProblem, Data]:
    """Trace the user's functions at one point, and return the program with the data that it reads.

    `axes` are those of an enclosing `shard_map` along which the search is known to vary.
    """
    arrays, skeleton = _arguments.split(args)
    axes |= varying_axes(arrays)
    if domain.point_dtype != jax.dtypes.canonicalize_dtype(domain.point_dtype):
        raise _border.TooNarrow(
            f"space: it needs float64, in which JAX cannot trace a function. Make the call outside "
            f"jit with ce.on_host for all functions, or {_border.X64}"
        )
    _probe_hosts(functions, skeleton, domain, arrays)
    options, arrays = jax.tree.map(_narrowed, (domain.options, arrays))
    inputs = vary((domain.first, np.zeros(2, np.uint32), options, arrays), axes)
    problem, closed_over = _trace(functions, skeleton, domain.layout, inputs)
    if has_explicit_axes(closed_over):
        raise ValueError(
            "fun, ineq or eq closes over a traced array on a mesh with explicit axes. Pass the "
            "array in args, or make the mesh with jax.sharding.Mesh, whose axes are automatic"
        )
    if varying_axes(closed_over) - axes:
        return trace(functions, args, domain, axes | varying_axes(closed_over))
    _require_held(problem.jaxpr, args, domain, hasattr(functions.fun, "honours_masks"))
    _overflow.refuse(problem.jaxpr, closed_over, domain, arrays)
    return problem, Data(closed_over, inputs[2], inputs[3])


def _narrowed(leaf: Array) -> Array:
    return _border.narrowed(leaf) if isinstance(leaf, np.ndarray) else leaf


def _require_held(jaxpr: Jaxpr, args: PyTree, domain: Domain, honours_masks: bool) -> None:
    """Refuse options and `args` that the trace reads, if JAX's dtypes would change them.

    What only a host function reads need not suit JAX.
    """
    needed = _jaxprs.needed_for(jaxpr, jaxpr.outvars)[1]
    is_used = [id(variable) in needed for variable in jaxpr.invars[2:]]
    for name, options, used in zip(
        domain.layout.choice_names, domain.options, is_used, strict=False
    ):
        if used and isinstance(options, np.ndarray):
            _border.require_options_held(f"space{name}", options)
    _arguments.require_held(args, is_used[len(domain.options) :], honours_masks)


def _without_mesh(leaf: Array) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _probe_hosts(
    functions: UserFunctions, skeleton: Skeleton, domain: Domain, arrays: list[Array]
) -> None:
    """Call each host function once, to learn the shape of its answer."""
    if _checks.is_traced((domain, arrays)):
        return
    for position, function in enumerate(functions[:3]):
        if isinstance(function, _function.HostFunction):
            x = domain.layout.unflatten(domain.first, jax.device_get(domain.options))
            x = functions.spec.combine(x, functions.statics)
            is_noisy = functions.stochastic and position == 0
            seed = (np.zeros(2, np.uint32),) if is_noisy else ()
            function.probe((x, *seed, *skeleton.fill(arrays)))


def _call(name: str, function: UserFunction, *arguments: PyTree) -> PyTree:
    """Call a user's function, and give the remedy if JAX cannot trace it."""
    try:
        return function(*arguments)
    except Exception as error:
        hints = ("JAX arrays are immutable", "Shapes must be 1D sequences of concrete values")
        is_hinted = isinstance(error, TypeError) and any(hint in str(error) for hint in hints)
        frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
        is_in_ma = any(frame.f_globals.get("__name__") == "numpy.ma.core" for frame in frames)
        if "masked arrays" in str(error) or (is_in_ma and isinstance(error, _UNTRACEABLE)):
            raise TypeError(
                f"{name} closes over a NumPy masked array, whose mask JAX cannot trace. Pass it "
                f"in the args of ce.least_squares, or wrap the function as ce.on_host({name})"
            ) from error
        causes = (error, error.__cause__, error.__context__)
        if not is_hinted and not any(isinstance(cause, _UNTRACEABLE) for cause in causes):
            raise
        raise TypeError(
            f"JAX cannot trace {name}: it uses NumPy, math or a Python `if` on x or on a number in "
            f"args. Write it with jax.numpy and jnp.where, or wrap it as ce.on_host({name}). "
            f"An Integer or a Choice that sets a shape needs static=True"
        ) from error


def _constraints(
    name: str, function: UserFunction | None, returned: PyTree, dtype: np.dtype, *arguments: PyTree
) -> PyTree:
    if function is not None:
        values = _call(name, function, *arguments)
        if values is None:
            raise TypeError(f"{name} must return real numbers, got None. Is its return missing?")
        returned = values if returned is None else (returned, values)
    return _evaluation.constraint_tree(f"{name}'s value", returned, dtype)


def _trace(
    functions: UserFunctions, skeleton: Skeleton, layout: Layout, inputs: tuple[PyTree, ...]
) -> tuple[TracedProblem, list[Array]]:
    """Trace the functions as one program, and return the arrays that they close over too."""
    structures: list[PyTree] = []

    def flat(
        point: Array, words: Array, options: tuple[Array, ...], arrays: list[Array]
    ) -> tuple[PyTree, ...]:
        x = functions.spec.combine(layout.unflatten(point, options), functions.statics)
        args, dtype = skeleton.fill(arrays), point.dtype
        key = (
            (jax.random.wrap_key_data(words, impl="threefry2x32"),) if functions.stochastic else ()
        )
        returned = _call("fun", functions.fun, x, *key, *args)
        if not isinstance(returned, Evaluation):
            returned = Evaluation(returned)
        fun = _evaluation.scalar(returned.fun, dtype)
        ineq = _constraints("ineq", functions.ineq, returned.ineq, dtype, x, *args)
        eq = _constraints("eq", functions.eq, returned.eq, dtype, x, *args)
        aux = _aux.arrays(returned.aux)
        structures.extend([Structure.of(ineq), Structure.of(eq), AuxStructure.of(aux)])
        return fun if functions.sign > 0 else -fun, aux, _evaluation.flatten((ineq, eq), dtype)

    outside_any_mesh: contextlib.AbstractContextManager[object] = contextlib.nullcontext()
    if has_explicit_axes(inputs) or jax.sharding.get_abstract_mesh().explicit_axes:
        # The program will run inside a `shard_map`, where types that name this mesh are wrong.
        outside_any_mesh = jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
        inputs = jax.tree.map(_without_mesh, inputs)
    with _function.recording() as hosts, outside_any_mesh:
        closed = jax.make_jaxpr(flat)(*inputs)
    jaxpr = _jaxprs.with_copied_arrays(_jaxprs.at_full_precision(closed.jaxpr))
    sizes = (getattr(value.aval, "size", 0) for one in equations(jaxpr) for value in one.invars)
    problem = TracedProblem(
        size=layout.size,
        jaxpr=jaxpr,
        fingerprint=(fingerprint(jaxpr), functions.sign, *structures),
        sign=functions.sign,
        ineq=structures[0],
        eq=structures[1],
        aux=structures[2],
        hosts=tuple(dict.fromkeys(hosts)),
        has_effects=bool(closed.effects),
        longest_array=max(sizes, default=0),
    )
    return problem, [
        constant if isinstance(constant, jax.Array) else copy.deepcopy(constant)
        for constant in closed.consts
    ]
