"""Refuses a traced function whose signed integers wrap round.

Its integer arithmetic is repeated in NumPy's floats at a few corners of the space. So a refusal
rests on a real overflow, and an operation that is not listed here only hides one.

Comparing the function itself at 32 and at 64 bits would be shorter, but would refuse sound ones:
JAX draws other random numbers at 64 bits. It would also compile and run a dear function twice more.
"""

import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn
from jax.lax import DotDimensionNumbers, GatherDimensionNumbers

from ..._base import _border, _checks
from ..._base._trees import present
from ..._base._types import PyTree
from ..._space._domain import Domain
from ._jaxprs import CALLS, Atom, Program, equations, kind_of, opened, rearranged, scan_counts

_LARGEST_FOLLOWED = 2**20  # entries of one array
_MOST_STEPS = 64  # of a scan
_GROWING = {"add", "sub", "mul", "square", "integer_pow", "dot_general", "shift_left"}
_GROWING |= {"reduce_sum", "reduce_prod", "cumsum", "cumprod"}
Known = np.ndarray | None  # the value of an array in floats, or `None` if that is not known


def _bitwise(operation: Callable[..., np.ndarray]) -> Callable[..., Known]:
    return lambda a, b, **_: operation(a.astype(np.int64), b.astype(np.int64))


def _elementwise(operation: Callable[..., np.ndarray]) -> Callable[..., Known]:
    return lambda *operands, **_: operation(*operands)


def _product(
    a: np.ndarray, b: np.ndarray, dimension_numbers: DotDimensionNumbers, **_: object
) -> Known:
    return None if dimension_numbers[1][0] else np.tensordot(a, b, dimension_numbers[0])


def _dynamic_slice(
    array: np.ndarray, *starts: np.ndarray, slice_sizes: tuple[int, ...], **_: object
) -> Known:
    firsts = np.clip(np.array(starts, int), 0, np.subtract(array.shape, slice_sizes))
    return array[tuple(map(slice, firsts, firsts + slice_sizes))]


def _gather(
    array: np.ndarray,
    indices: np.ndarray,
    dimension_numbers: GatherDimensionNumbers,
    slice_sizes: tuple[int, ...],
    **_: object,
) -> Known:
    takes_rows = dimension_numbers.start_index_map == (0,) and slice_sizes == (1, *array.shape[1:])
    is_simple = takes_rows and (array.ndim == 1 or indices.size == 1)
    return array.take(indices.astype(int), axis=0, mode="clip") if is_simple else None


def _selected(which: np.ndarray, *cases: np.ndarray) -> Known:
    index = np.broadcast_to(np.clip(which, 0, len(cases) - 1).astype(int), np.shape(cases[0]))
    return np.take_along_axis(np.stack(cases), index[None], axis=0)[0]


def _running(operation: Callable[..., np.ndarray]) -> Callable[..., Known]:
    return lambda a, axis, reverse: None if reverse else operation(a, axis)


# An overflow that goes into these does no harm if their own result is back in range.
_MODULAR: dict[str, Callable[..., Known]] = {
    "add": _elementwise(np.add),
    "sub": _elementwise(np.subtract),
    "mul": _elementwise(np.multiply),
    "neg": _elementwise(np.negative),
    "square": _elementwise(np.square),
    "integer_pow": lambda a, y: a**y,
    "shift_left": lambda a, b: a * 2**b,
    "reduce_sum": lambda a, axes, **_: a.sum(tuple(axes)),
    "reduce_prod": lambda a, axes, **_: a.prod(tuple(axes)),
    "cumsum": _running(np.cumsum),
    "cumprod": _running(np.cumprod),
    "dot_general": _product,
    "select_n": _selected,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    **dict.fromkeys(("copy", "pvary", "pcast"), lambda a, **_: a),
}
_OTHERS: dict[str, Callable[..., Known]] = {
    "convert_element_type": lambda a, new_dtype, **_: a != 0 if new_dtype == np.bool_ else a // 1,
    "abs": _elementwise(np.abs),
    "sign": _elementwise(np.sign),
    "max": _elementwise(np.maximum),
    "min": _elementwise(np.minimum),
    "div": lambda a, b: np.trunc(a / b),
    "rem": _elementwise(np.fmod),
    "eq": _elementwise(np.equal),
    "ne": _elementwise(np.not_equal),
    "lt": _elementwise(np.less),
    "le": _elementwise(np.less_equal),
    "gt": _elementwise(np.greater),
    "ge": _elementwise(np.greater_equal),
    "and": _bitwise(np.bitwise_and),
    "or": _bitwise(np.bitwise_or),
    "shift_right_logical": lambda a, b: a // 2**b if (a >= 0).all() else None,
    "reduce_max": lambda a, axes, **_: a.max(tuple(axes), initial=-np.inf),
    "reduce_min": lambda a, axes, **_: a.min(tuple(axes), initial=np.inf),
    "iota": lambda shape, dimension, **_: np.indices(shape)[dimension],
}
_ON_BITS = {"and", "or", "xor", "shift_right_logical", "bitcast_convert_type", "random_seed"}


def refuse(jaxpr: Jaxpr, closed_over: list[Array], domain: Domain, args: list[Array]) -> None:
    """Raise if the program's signed integers wrap round at a corner of the space.

    The program takes a point, a key, the options and `args`.
    """
    if not any(_may_grow(equation) for equation in equations(jaxpr)):
        return
    data = [_known(value) for value in (*closed_over, *domain.options, *args)]
    count = len(closed_over)
    with np.errstate(all="ignore"):
        for corner in _corners(domain):
            inputs = [*data[:count], corner, None, *data[count:]]
            for atom, value in zip(jaxpr.outvars, _run(jaxpr, inputs), strict=True):
                _require_in_range(atom, value)


def _kind(atom: Atom) -> str:
    dtype = getattr(atom.aval, "dtype", None)
    return dtype.kind if isinstance(dtype, np.dtype) else "V"


def _may_grow(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _GROWING and _kind(equation.outvars[0]) == "i"


def _known(value: PyTree) -> np.ndarray | None:
    if _checks.is_traced(value) or not getattr(value, "is_fully_addressable", True):
        return None
    dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
    is_whole = isinstance(dtype, np.dtype) and dtype.kind in "ib"
    return np.asarray(value, float) if is_whole and np.size(value) <= _LARGEST_FOLLOWED else None


def _corners(domain: Domain) -> list[np.ndarray | None]:
    """List a few extreme points of the discrete variables, or `None` if none is known."""
    layout = domain.layout
    if _checks.is_traced((domain.low, domain.high)) or not layout.num_discrete:
        return [None]
    sizes = (_known(options) for options in domain.options[: len(layout.option_counts)])
    rows = [
        np.zeros(1) if options is None else options.reshape(len(options), -1).sum(axis=1)
        for options in sizes
    ]
    # Reals count as zero, since their bounds may be stand-ins for infinity.
    low, high = (
        np.append(np.where(layout.is_integer, bound, 0), [pick(row) for row in rows]).astype(float)
        for bound, pick in ((domain.low, np.argmin), (domain.high, np.argmax))
    )
    is_odd = np.arange(len(low)) % 2 == 1
    return [high, low, np.where(is_odd, low, high), np.where(is_odd, high, low), (low + high) // 2]


def _require_in_range(atom: Atom, value: np.ndarray | None) -> None:
    """Raise if a known value of a signed integer lies beyond its dtype."""
    if value is None or _kind(atom) != "i" or not value.size:
        return
    dtype = kind_of(atom).dtype
    is_out = (value > np.iinfo(dtype).max) | (value < np.iinfo(dtype).min)
    if is_out.any():
        wider = "" if jax.config.read("jax_enable_x64") else f", or {_border.X64}"
        raise _border.TooNarrow(
            f"Integer arithmetic in fun, ineq or eq reaches {value[is_out][0]:.4g} within the "
            f"space, where {dtype} wraps round. Convert to floats first, with .astype(float)"
            f"{wider}. For a hash that is meant to wrap, use uint32"
        )


def _inner(program: Program, inputs: list[Known]) -> list[Known]:
    consts = getattr(program, "consts", ())
    return _run(opened(program), [*map(_known, consts), *inputs])


def _run(jaxpr: Jaxpr, inputs: list[Known]) -> list[Known]:
    """Follow the values that are known through a program, to its outputs."""
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(atom: Atom) -> Known:
        return _known(atom.val) if hasattr(atom, "val") else known.get(atom)

    for equation in jaxpr.eqns:
        values = list(map(read, equation.invars))
        if not values or any(value is not None for value in values):
            known.update(zip(equation.outvars, _outputs(equation, values), strict=False))
    return list(map(read, jaxpr.outvars))


def _outputs(equation: JaxprEqn, values: list[Known]) -> list[Known]:
    """Repeat one equation in floats. Outputs that cannot be followed are left out."""
    name, params = equation.primitive.name, equation.params
    if name in CALLS or name in ("custom_jvp_call", "custom_vjp_call"):
        return _inner(params.get("jaxpr") or params["call_jaxpr"], values)
    if name == "cond" and values[0] is not None:
        branches = params["branches"]
        return _inner(branches[int(np.clip(values[0], 0, len(branches) - 1))], values[1:])
    if name == "scan":
        return _scan(equation, values)
    if not equation.outvars:
        return []
    output, result = equation.outvars[0], None
    is_known = all(value is not None for value in values)
    is_followed = is_known and math.prod(getattr(output.aval, "shape", ())) <= _LARGEST_FOLLOWED
    if (
        is_followed
        and len(values) == 1
        and (result := rearranged(equation, present(values[0]))) is not None
    ):
        return [result]
    if is_followed and _kind(output) in "ib" and (rule := _MODULAR.get(name, _OTHERS.get(name))):
        result = rule(*values, **params)
    is_hashing = name in _ON_BITS or _kind(output) == "u"
    if not is_hashing and (result is None or name not in _MODULAR):
        for atom, value in zip(equation.invars, values, strict=True):
            _require_in_range(atom, value)
    return [] if result is None else [np.asarray(result, float).reshape(kind_of(output).shape)]


def _scan(equation: JaxprEqn, values: list[Known]) -> list[Known]:
    """Return the carry, if all steps could be followed."""
    params, (fixed, carried) = equation.params, scan_counts(equation)
    program, length = params["jaxpr"], params["length"]
    carry, rows = values[fixed : fixed + carried], values[fixed + carried :]
    is_short = length * len(program.eqns) <= _MOST_STEPS**2
    steps = range(length)[:: -1 if params["reverse"] else 1][: _MOST_STEPS if is_short else 1]
    for step in steps:
        sliced = [None if row is None else np.asarray(row[step]) for row in rows]
        outputs = _inner(program, [*values[:fixed], *carry, *sliced])
        for atom, value in zip(equation.outvars[carried:], outputs[carried:], strict=True):
            _require_in_range(atom, value)
        carry = outputs[:carried]
    return carry if len(steps) == length else []
