"""Which residuals a NumPy masked array hides, as followed through the trace of the function.

The function sees NaN in place of each masked entry. A mask stays with its entry through arithmetic,
comparisons and any rearranging, as in NumPy. Where entries are pooled, as in a sum, the result is
masked if they make it NaN. But such a result masks nothing that it is spread over: that stays NaN,
and the fit is refused. No step depends on the parameters at which the function is tried.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from .._base._trees import vary, varying_axes
from .._objective._tracing._jaxprs import (
    CALLS,
    ELEMENTWISE,
    evaluate_one,
    has_rules,
    inner_programs,
    kind_of,
    scan_counts,
)

# The mark of a number says what it has read of the masked arrays. That of a result is the highest
# of its operands'.
_NOTHING = 0
_REPLACED = 1  # only masked entries, which the function has found with `isnan`
_OBSERVED = 2  # an entry that is not masked
_MASKED = 3
_POOLED = 4  # masked entries, in a sum or the like

# By name, the operands whose entries they move. Any others are indices.
_MOVING = {
    **dict.fromkeys(("reshape", "squeeze", "transpose", "rev", "slice", "split"), (0,)),
    **dict.fromkeys(("broadcast_in_dim", "tile", "unstack", "gather", "dynamic_slice"), (0,)),
    **dict.fromkeys(("pad", "dynamic_update_slice"), (0, 1)),
    **dict.fromkeys(("concatenate", "stack"), None),
    "scatter": (0, 2),
}
_COPIES = {"copy", "copy_p", "pvary", "stop_gradient", "real", "imag", "complex", "conj"}


class _Marked(NamedTuple):
    value: Array
    marks: Array | None  # for each entry; `None` if none has read a masked array

    @property
    def all_marks(self) -> Array:
        return jnp.zeros(jnp.shape(self.value), jnp.int32) if self.marks is None else self.marks

    def written_out(self) -> "_Marked":
        return _Marked(self.value, self.all_marks)


def hidden(fun: Callable[..., list[Array]], arrays: Sequence[Array]) -> list[Array]:
    """Mark, in each output of `fun(*arrays)`, the entries that NaN in those arrays hides."""
    program = jax.make_jaxpr(fun)(*arrays)
    inputs = [
        _Marked(array, jnp.where(jnp.isnan(array), jnp.int32(_MASKED), _OBSERVED))
        for array in lax.stop_gradient(arrays)
    ]
    outputs = _followed(program.jaxpr, lax.stop_gradient(program.consts), inputs)
    return [(one.all_marks != _NOTHING) & (one.all_marks != _OBSERVED) for one in outputs]


def _followed(jaxpr: Jaxpr, consts: Sequence[Array], inputs: Sequence[_Marked]) -> list[_Marked]:
    """Return the outputs of a program, with their marks."""
    given = (*(_Marked(value, None) for value in consts), *inputs)
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

    def read(atoms: Sequence) -> list[_Marked]:
        return [_Marked(one.val, None) if isinstance(one, Literal) else known[one] for one in atoms]

    for equation in jaxpr.eqns:
        known.update(
            zip(equation.outvars, _step(jaxpr, equation, read(equation.invars)), strict=True)
        )
    return read(jaxpr.outvars)


def _called(program: ClosedJaxpr | Jaxpr, *inputs: _Marked) -> list[_Marked]:
    closed = program if isinstance(program, ClosedJaxpr) else ClosedJaxpr(program, ())
    outputs = _followed(closed.jaxpr, closed.consts, inputs)
    return vary([output.written_out() for output in outputs], varying_axes(inputs))


def _step(jaxpr: Jaxpr, equation: JaxprEqn, operands: list[_Marked]) -> list[_Marked]:
    """Return the outputs of one equation."""
    name, params = equation.primitive.name, equation.params
    evaluate = functools.partial(evaluate_one, jaxpr, equation)
    if all(operand.marks is None for operand in operands):
        return [_Marked(value, None) for value in evaluate(*(one.value for one in operands))]
    operands = [operand.written_out() for operand in operands]
    if name == "scan":
        return _scanned(equation, operands)
    if name == "cond":
        branches = [functools.partial(_called, branch) for branch in params["branches"]]
        outputs = lax.switch(operands[0].value, branches, *operands[1:])
        return [
            _Marked(one.value, jnp.maximum(one.all_marks, operands[0].all_marks)) for one in outputs
        ]
    if (name in CALLS or has_rules(equation)) and len(inner_programs(equation)) == 1:
        return _called(next(one for one in params.values() if hasattr(one, "eqns")), *operands)
    values, marks = zip(*operands, strict=True)
    results = evaluate(*values)
    if name in ELEMENTWISE or name in _COPIES:
        return [_Marked(results[0], _elementwise(equation, values, marks, results[0].shape))]
    if name in _MOVING:
        return list(map(_Marked, results, _moved(equation, values, marks)))
    filled = evaluate(*map(_filled, values, marks))
    return [_Marked(*pair) for pair in zip(results, map(_pooled, results, filled), strict=True)]


def _spread(marks: Array, size: int) -> Array:
    """Return the marks of an array that is to fill so many entries."""
    return marks if marks.size >= size else jnp.where(marks == _POOLED, _NOTHING, marks)


def _elementwise(
    equation: JaxprEqn, values: Sequence[Array], marks: Sequence[Array], shape: tuple[int, ...]
) -> Array:
    name, (first, *others) = equation.primitive.name, equation.invars
    marks = [jnp.broadcast_to(_spread(one, int(np.prod(shape))), shape) for one in marks]
    if name == "is_finite" or (name in ("eq", "ne") and others[0] is first):
        return jnp.where(marks[0] >= _MASKED, _REPLACED, marks[0])
    if name == "select_n":  # which reads only the case that it picks
        marks = [marks[0], lax.select_n(values[0], *marks[1:])]
    return functools.reduce(jnp.maximum, marks)


def _moved(equation: JaxprEqn, values: Sequence[Array], marks: Sequence[Array]) -> list[Array]:
    """Move the marks as the equation moves their values."""
    name, params = equation.primitive.name, equation.params
    moved = _MOVING[name] or range(len(values))
    operands = [marks[i] if i in moved else value for i, value in enumerate(values)]
    if name in ("broadcast_in_dim", "tile"):
        operands[0] = _spread(operands[0], kind_of(equation.outvars[0]).size)
    if name != "gather":
        operands = vary(operands, varying_axes(operands))
        return jax.tree.leaves(equation.primitive.bind(*operands, **params))
    found = equation.primitive.bind(*operands, **params | {"fill_value": _NOTHING})
    of_indices = lax.expand_dims(marks[1].max(axis=-1), params["dimension_numbers"].offset_dims)
    return [jnp.maximum(found, of_indices)]


def _filled(value: Array, marks: Array) -> Array:
    if not jnp.issubdtype(jnp.result_type(value), jnp.inexact):
        return value
    return jnp.where(marks >= _MASKED, 1, value)


def _pooled(result: Array, filled: Array) -> Array | None:
    """Mark a result, given what it would be with numbers in place of the masked entries."""
    if not jnp.issubdtype(result.dtype, jnp.inexact):
        return None
    is_lost = jnp.isnan(result) & ~jnp.isnan(filled)
    is_spread = is_lost.all() & (result.size > 1)  # as by a dense matrix
    return jnp.where(is_lost & ~is_spread, jnp.int32(_POOLED), _NOTHING)


def _scanned(equation: JaxprEqn, operands: list[_Marked]) -> list[_Marked]:
    """Follow the marks through a counted loop.

    A state that is a number is not masked, whatever it has met.
    """
    params, (num_fixed, num_carried) = equation.params, scan_counts(equation)
    fixed, rest = operands[:num_fixed], vary(operands[num_fixed:], varying_axes(operands))

    def kept(state: _Marked) -> _Marked:
        is_number = ~jnp.isnan(state.value) & (state.all_marks >= _MASKED)
        return _Marked(state.value, jnp.where(is_number, _REPLACED, state.all_marks))

    def step(carry: list[_Marked], row: list[_Marked]) -> tuple[list[_Marked], list[_Marked]]:
        outputs = _called(params["jaxpr"], *fixed, *carry, *row)
        return list(map(kept, outputs[:num_carried])), outputs[num_carried:]

    last, rows = lax.scan(
        step, rest[:num_carried], rest[num_carried:], params["length"], params["reverse"]
    )
    return [*last, *rows]
