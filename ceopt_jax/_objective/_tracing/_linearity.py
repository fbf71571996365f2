"""Which constraints are linear in the real variables, as read from the traced program.

Each number has a degree: constant, linear, or anything else. An operation that is not listed here
makes anything else of all but constants, so a doubt never claims linearity.
"""

import functools

import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn

from ._jaxprs import CALLS, Atom, Program, kind_of, opened, rearranged, scan_counts

CONSTANT, LINEAR, OTHER = 0, 1, 2

_ELEMENTWISE_SUMS = {"add", "add_any", "sub", "neg", "copy", "copy_p", "pvary", "pcast", "reshard"}
# By name, how many leading operands they are linear in. The rest are indices.
_REARRANGING = {
    **dict.fromkeys(("reshape", "squeeze", "expand_dims", "broadcast_in_dim", "transpose"), 1),
    **dict.fromkeys(("slice", "rev", "split", "unstack", "tile", "reduce_sum", "cumsum"), 1),
    **dict.fromkeys(("gather", "dynamic_slice"), 1),
    **dict.fromkeys(("pad", "dynamic_update_slice"), 2),
}
_FLOATS = (np.dtype(np.float32), np.dtype(np.float64))
_UNROUNDED = (None, lax.Precision.HIGHEST, (lax.Precision.HIGHEST,) * 2)
Degree = int | np.integer | np.ndarray  # one for a whole array, or an array of its shape


def linear_rows(jaxpr: Jaxpr, is_real: np.ndarray) -> np.ndarray:
    """Mark the constraints that are linear in the variables that `is_real` marks.

    The program takes a point first, and gives the constraints last.
    """
    point = np.where(is_real, LINEAR, OTHER)
    degrees = _run(jaxpr, [point, *[CONSTANT] * (len(jaxpr.invars) - 1)])[-1]
    return np.broadcast_to(degrees == LINEAR, kind_of(jaxpr.outvars[-1]).shape)


def _run(program: Program, inputs: list[Degree]) -> list[Degree]:
    """Follow the degrees of the inputs through a program, to those of its outputs."""
    jaxpr = opened(program)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Atom) -> Degree:
        return CONSTANT if hasattr(atom, "val") else known.get(atom, CONSTANT)

    for equation in jaxpr.eqns:
        degrees = [read(atom) for atom in equation.invars]
        if not any(np.any(degree) for degree in degrees):
            continue
        outputs = _rule(equation, degrees)
        if not isinstance(outputs, list):
            outputs = [outputs] * len(equation.outvars)
        for variable, degree in zip(equation.outvars, outputs, strict=True):
            degree = np.minimum(degree, OTHER)
            is_mixed = degree.size > 0 and degree.min() != degree.max()
            known[variable] = (
                np.broadcast_to(degree, kind_of(variable).shape)
                if is_mixed
                else degree.max(initial=0)
            )
    return [read(atom) for atom in jaxpr.outvars]


def _rule(equation: JaxprEqn, degrees: list[Degree]) -> Degree | list[Degree]:
    """Work out the degrees of an equation's outputs from those of its operands."""
    name, params = equation.primitive.name, equation.params
    highest = [np.max(degree, initial=0) for degree in degrees]
    if params.get("precision") not in _UNROUNDED:
        return OTHER
    if name in CALLS:
        return _run(params.get("jaxpr") or params["call_jaxpr"], degrees)
    if name == "scan":
        return _scan(equation, highest)
    if any(getattr(variable.aval, "dtype", None) not in _FLOATS for variable in equation.outvars):
        return OTHER
    if name in _ELEMENTWISE_SUMS:
        return functools.reduce(np.maximum, degrees)
    if name == "mul":
        return degrees[0] + degrees[1]
    if name == "div":
        return degrees[0] + OTHER * degrees[1]
    if name == "select_n":
        return functools.reduce(np.maximum, degrees[1:]) + OTHER * degrees[0]
    if name == "convert_element_type":
        return degrees[0]
    if name in ("dot_general", "conv_general_dilated"):
        return sum(highest)
    if name in ("scatter", "scatter-add", "scatter_add"):
        return max(highest) + OTHER * highest[1]
    if name in ("concatenate", "stack"):
        pairs = zip(degrees, equation.invars, strict=True)
        whole = [np.broadcast_to(np.int8(degree), kind_of(atom).shape) for degree, atom in pairs]
        return getattr(np, name)(whole, params.get("dimension", params.get("axis")))
    if name in _REARRANGING:
        first = np.asarray(degrees[0])
        if first.ndim and (followed := rearranged(equation, first)) is not None:
            return followed
        return max(highest) + OTHER * max(highest[_REARRANGING[name] :], default=0)
    return OTHER


def _scan(equation: JaxprEqn, degrees: list[Degree]) -> list[Degree]:
    """Follow the degrees through a loop, in which those of the carry rise until they settle."""
    params = equation.params
    fixed, carried = scan_counts(equation)
    carry = slice(fixed, fixed + carried)
    while True:
        outputs = [np.max(degree, initial=0) for degree in _run(params["jaxpr"], degrees)]
        raised = list(map(max, degrees[carry], outputs))
        if raised == degrees[carry]:
            return raised + outputs[len(raised) :]
        degrees[carry] = raised
