"""`vmap` with the batch along the last axis of every array, where each member has a lane.

`jax.vmap` moves the batch to the front. A vector unit then runs along a member's few numbers and
stays mostly idle, and each tiny matrix product becomes a call to a library. Here a traced function
is evaluated anew, one operation at a time, so that every kernel runs along the lanes. An operation
without a rule of its own goes through `jax.vmap`, so the rules bear on speed alone.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from ..._base._trees import vary, varying_axes
from ..._kernels._fusion import stored
from ._jaxprs import ELEMENTWISE, equations, evaluate_one, kind_of, scan_counts

T = TypeVar("T")

# Their parameters name axes from the front, and so stay right beside a last axis of lanes.
_ALONG_AXES = {"squeeze", "concatenate", "stack", "unstack", "split", "rev", "optimization_barrier"}
_REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_DEAR = {"sin", "cos"}  # which XLA takes for cheap, and would repeat for every derivative
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}  # no derivative is taken from here on
# The operations for which XLA calls no library, as it would for a reduction, a product or a sort.
_NEED_NO_LIBRARY = {
    *ELEMENTWISE,
    *_ALONG_AXES,
    *("broadcast_in_dim", "reshape", "transpose", "slice", "dynamic_slice", "pad", "gather"),
    *("iota", "jit", "scan", "pvary", "stop_gradient"),
}

_LONGEST_WRITTEN_OUT, _PARTS = 32, 16  # a longer sum is first added up in so many parts
_LARGEST_SIDE = 16  # a product whose three sizes all exceed this is left to a library


class Value(NamedTuple):
    """An array with a lane for each member, or one that all of them share."""

    array: Array
    has_lanes: bool


@dataclass(frozen=True)
class Lanes:
    """Evaluates programs for `count` members at once, in the form for a CPU or an accelerator."""

    count: int
    is_cpu: bool

    def in_one_kernel(self, fun: Callable[..., T], *operands: object) -> T:
        """Return `fun(*operands)`, which a CPU compiles as one kernel unless it needs a library.

        XLA's threads take longer to hand each other small kernels than to run them. As one, they
        take half the time, and compile a quarter sooner.
        """
        if self.is_cpu and self.count > 1:
            with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
                whole = jax.jit(fun)
                found = equations(whole.trace(*operands).jaxpr.jaxpr)
                if {equation.primitive.name for equation in found} <= _NEED_NO_LIBRARY:
                    return whole(*operands)
        return fun(*operands)

    def evaluate(self, program: ClosedJaxpr, inputs: Sequence[Value]) -> list[Value]:
        """Return the outputs of `program`, which was traced for one member."""
        jaxpr, constants = program.jaxpr, [Value(constant, False) for constant in program.consts]
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))

        def read(atom: Var | Literal) -> Value:
            return Value(atom.val, False) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            outputs = self._outputs(jaxpr, equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def spread(self, value: Value, shape: tuple[int, ...] | None = None) -> Array:
        """Return `value` in every lane, and broadcast to a member's `shape` if that is given."""
        rank = jnp.ndim(value.array) - value.has_lanes
        shape = jnp.shape(value.array)[:rank] if shape is None else shape
        if value.has_lanes and value.array.shape[:-1] == shape:
            return value.array
        axes = (*range(rank), *[len(shape)] * value.has_lanes)
        return lax.broadcast_in_dim(value.array, (*shape, self.count), axes)

    def _outputs(self, jaxpr: Jaxpr, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        """Evaluate one equation: by a rule of its own, or else through `jax.vmap`."""
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.evaluate(params[_CALLS[name]], operands)
        if name == "cond" and params.get("branches_platforms") == (("cpu",), None):
            return self.evaluate(params["branches"][0 if self.is_cpu else 1], operands[1:])
        if name == "pvary":  # inside `shard_map`; a member's data may vary already
            axes = frozenset(params["axes"])
            return [operand._replace(array=vary(operand.array, axes)) for operand in operands]
        if name == "scan":
            return self._scan(equation, operands)
        arrays = [operand.array for operand in operands]
        as_it_is = functools.partial(evaluate_one, jaxpr, equation)
        is_reduction = name in (*_REDUCTIONS, "argmin") and jnp.size(arrays[0])
        if is_reduction and self.is_cpu and self.count > 1:
            return [operands[0]._replace(array=_reduction(equation, arrays[0]))]
        if not any(operand.has_lanes for operand in operands):
            return [Value(array, False) for array in as_it_is(*arrays)]
        outputs = self._by_rule(equation, operands)
        if outputs is None:
            in_axes = [-1 if operand.has_lanes else None for operand in operands]
            outputs = jax.vmap(as_it_is, in_axes, -1)(*arrays)
        return [Value(array, True) for array in jax.tree.leaves(outputs)]

    def _by_rule(self, equation: JaxprEqn, operands: list[Value]) -> Array | list[Array] | None:
        """Return the outputs of an operation on lanes, or `None` if there is no rule for it."""
        name, params, first = equation.primitive.name, equation.params, operands[0].array
        if not all(isinstance(jnp.result_type(one.array), np.dtype) for one in operands):
            return None  # random keys
        shape = getattr(equation.outvars[0].aval, "shape", ()) if equation.outvars else ()
        rank, whole = len(shape), (*shape, self.count)
        if name in ELEMENTWISE or name in _ALONG_AXES:
            arrays = [
                operand.array
                if name in ELEMENTWISE and name != "select_n" and not jnp.ndim(operand.array)
                else self.spread(operand, shape if name in ELEMENTWISE else None)
                for operand in operands
            ]
            outputs = equation.primitive.bind(*vary(arrays, varying_axes(arrays)), **params)
            return _once(outputs) if name in _DEAR and self.is_cpu else outputs
        if name == "broadcast_in_dim":
            return lax.broadcast_in_dim(first, whole, (*params["broadcast_dimensions"], rank))
        if name == "reshape" and params["dimensions"] is None:
            return lax.reshape(first, whole)
        if name == "transpose":
            return lax.transpose(first, (*params["permutation"], rank))
        if name == "slice":
            starts, limits = (*params["start_indices"], 0), (*params["limit_indices"], self.count)
            return lax.slice(first, starts, limits, params["strides"] and (*params["strides"], 1))
        if name == "dynamic_slice" and not any(index.has_lanes for index in operands[1:]) and rank:
            corner = [index.array for index in operands[1:]]
            corner.append(jnp.zeros_like(corner[0]))
            return lax.dynamic_slice(first, corner, whole, allow_negative_indices=False)
        # With one lane, the member's own axes are the long ones.
        is_product = name == "dot_general" and self.count > 1 and jnp.size(first)
        return self._product(equation, operands, shape) if is_product else None

    def _product(
        self, equation: JaxprEqn, operands: list[Value], shape: tuple[int, ...]
    ) -> Array | None:
        """Write a small matrix product as multiplications and a sum, which fuse with others."""
        (summed, batch), sizes = equation.params["dimension_numbers"], []
        dtypes = {jnp.result_type(operand.array) for operand in operands}
        if len(summed[0]) != 1 or dtypes != {kind_of(equation.outvars[0]).dtype}:
            return None
        sides, taken = [], len(batch[0])
        for operand, (axis,), shared in zip(operands, summed, batch, strict=True):
            array = self.spread(operand)
            free = [one for one in range(array.ndim - 1) if one not in (axis, *shared)]
            places = (*range(len(shared)), *range(taken, taken + len(free)), len(shape))
            sides.append((array, axis, (*shared, *free, array.ndim - 1), places))
            sizes.append(math.prod(array.shape[one] for one in free))
            taken, length = taken + len(free), array.shape[axis]
        if min(length, max(sizes)) > _LARGEST_SIDE:
            return None

        def terms(start: int, stop: int) -> Array:
            """Return the terms of the sum from `start` to `stop`, along the first axis."""
            factors = (
                lax.broadcast_in_dim(
                    lax.transpose(lax.slice_in_dim(array, start, stop, axis=axis), (axis, *rest)),
                    (stop - start, *shape, self.count),
                    (0, *(1 + place for place in places)),
                )
                for array, axis, rest, places in sides
            )
            return lax.mul(*factors)

        if not self.is_cpu:
            return lax.reduce_sum(terms(0, length), (0,))
        return _written_out(lax.add, terms, length, 0)

    def _scan(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        """Evaluate a counted loop, whose counter stays shared."""
        params, (num_fixed, num_carried) = equation.params, scan_counts(equation)
        body, carried = params["jaxpr"], slice(num_fixed, num_fixed + num_carried)
        flags = [operand.has_lanes for operand in operands]
        while True:
            reached = _reached(body.jaxpr, flags)
            reached[:num_carried] = map(bool.__or__, reached, flags[carried])
            if reached[:num_carried] == flags[carried]:
                break
            flags[carried] = reached[:num_carried]
        axes = varying_axes([operand.array for operand in operands])

        def arrays(values: list[Value], wanted: list[bool]) -> list[Array]:
            pairs = zip(values, wanted, strict=True)
            return [vary(self.spread(one), axes) if flag else one.array for one, flag in pairs]

        def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            inputs = [*operands[:num_fixed], *map(Value, (*carry, *row), flags[num_fixed:])]
            outputs = arrays(self.evaluate(body, inputs), reached)
            return outputs[:num_carried], outputs[num_carried:]

        given = arrays(operands, flags)
        settings = {name: params[name] for name in ("length", "reverse", "unroll")}
        last, rows = lax.scan(step, given[carried], given[carried.stop :], **settings)
        return list(map(Value, (*last, *rows), reached))


def _reached(jaxpr: Jaxpr, flags: list[bool]) -> list[bool]:
    """Return which outputs may depend on the inputs that `flags` marks."""
    reached = {id(variable) for variable, flag in zip(jaxpr.invars, flags, strict=True) if flag}
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return [id(atom) in reached for atom in jaxpr.outvars]


def _reduction(equation: JaxprEqn, array: Array) -> Array:
    """Reduce `array` in the form for a CPU."""
    name, axes = equation.primitive.name, equation.params["axes"]
    if name == "argmin":
        least = lax.expand_dims(_reduced(lax.min, array, *axes), axes)
        places = lax.broadcasted_iota(equation.params["index_dtype"], array.shape, *axes)
        is_least = (array == least) | jnp.isnan(array)
        return _reduced(lax.min, jnp.where(is_least, places, array.shape[axes[0]]), *axes)
    for axis in sorted(axes, reverse=True):
        array = _reduced(_REDUCTIONS[name], array, axis)
    return array


def _once(array: Array) -> Array:
    return stored(array) if jnp.issubdtype(array.dtype, jnp.floating) else array


def _reduced(combine: Callable[[Array, Array], Array], array: Array, axis: int) -> Array:
    terms = functools.partial(lax.slice_in_dim, array, axis=axis)
    return _written_out(combine, terms, array.shape[axis], axis)


def _written_out(
    combine: Callable[[Array, Array], Array],
    terms: Callable[[int, int], Array],
    length: int,
    axis: int,
) -> Array:
    """Reduce by operations on whole lanes, since XLA's own loop takes a lane at a time.

    `terms(start, stop)` gives those of the `length` terms, along `axis`.
    """
    size = length // _PARTS if length > _LONGEST_WRITTEN_OUT else 1
    whole = length - length % size
    parts = functools.reduce(combine, (terms(i, i + size) for i in range(0, whole, size)))
    total = lax.squeeze(parts, (axis,)) if size == 1 else _reduced(combine, _once(parts), axis)
    if whole == length:
        return total
    return combine(total, _reduced(combine, terms(whole, length), axis))
