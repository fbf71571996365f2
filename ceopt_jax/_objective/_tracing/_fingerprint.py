"""What a trace computes, as a dictionary key: equal keys may share a compiled program.

Whatever is not understood counts by its identity, so a doubt costs a compilation, never a result.
"""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Hashable

import jax
import numpy as np
from jax.extend.core import Jaxpr, Var

from .._arguments import Identity, hashable
from ._jaxprs import Atom, Program, is_program, opened, parameters

# Their other parameters are rules for derivatives, made anew at each trace. A program that takes
# derivatives is known by the trace of those.
_HAS_RULES = ("custom_jvp_call", "custom_vjp_call")
_LARGEST_DIGESTED = 2**16


def fingerprint(jaxpr: Jaxpr) -> Hashable:
    """Return a key that is equal for two programs only if they compute the same."""
    return _Walk().equations(jaxpr)


def _is_from_jax(thing: object) -> bool:
    # Not `__module__`, which a wrapper copies from what it wraps.
    name = thing.__globals__.get("__name__") if hasattr(thing, "__globals__") else thing.__module__
    return str(name).startswith("jax.")


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[Identity, int] = {}

    def equations(self, jaxpr: Jaxpr) -> Hashable:
        """Describe a program by its equations, with its variables numbered in order."""
        numbers: dict[Var, int] = {}

        def define(variable: Var) -> Hashable:
            numbers[variable] = len(numbers)
            return variable.aval

        def read(atom: Atom) -> Hashable:
            return (atom.aval, _digest(atom.val)) if hasattr(atom, "val") else numbers[atom]

        parts: list[Hashable] = [
            tuple(map(define, variables)) for variables in (jaxpr.constvars, jaxpr.invars)
        ]
        for equation in jaxpr.eqns:
            params = parameters(equation)
            if equation.primitive.name in _HAS_RULES:
                params = {name: value for name, value in params.items() if is_program(value)}
            settings = tuple((name, self.value(value)) for name, value in sorted(params.items()))
            inputs, outputs = (
                tuple(map(read, equation.invars)),
                tuple(map(define, equation.outvars)),
            )
            context = getattr(equation.ctx, "threefry_partitionable", None)
            parts.append((equation.primitive, settings, context, inputs, outputs))
        return *parts, tuple(map(read, jaxpr.outvars))

    def value(self, value: object) -> Hashable:
        """Describe a parameter of an equation: by its contents if that is safe."""
        if isinstance(value, tuple | list):
            return type(value), *map(self.value, value)
        if isinstance(value, dict):
            return dict, *map(self.value, value.items())
        if isinstance(value, jax.Array):  # which cannot change
            is_plain = isinstance(value.dtype, np.dtype) and not isinstance(value, jax.core.Tracer)
            is_cheap = is_plain and value.size <= _LARGEST_DIGESTED and value.is_fully_addressable
            return _digest(value) if is_cheap else Identity(value)
        if isinstance(value, float | complex) or (
            hasattr(value, "__array__") and not isinstance(value, type)
        ):
            return _digest(value)
        if is_program(value) or callable(value):
            if (known := self._seen.get(Identity(value))) is not None:
                return "as before", known
            self._seen[Identity(value)] = len(self._seen)
            return self._program(value) if is_program(value) else self._callback(value)
        return hashable(value)

    def _program(self, value: Program) -> Hashable:
        return self.equations(opened(value)), self.value(getattr(value, "consts", ()))

    def _callback(self, value: object) -> Hashable:
        """Identify a callback through the wrappers that JAX makes anew at each trace."""
        if isinstance(value, functools.partial):
            # A callback may write to what it was given, so an equal copy of that is not the same.
            given = (*value.args, *value.keywords.values())
            return self.value(value.func), tuple(value.keywords), tuple(map(hashable, given))
        if isinstance(value, types.FunctionType) and _is_from_jax(value):
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            return value.__code__, self.value(cells)
        if dataclasses.is_dataclass(value) and _is_from_jax(type(value)):
            held = [getattr(value, field.name) for field in dataclasses.fields(value)]
            return type(value), self.value(held)  # type: ignore[return-value]
        return hashable(value)


def _digest(value: object) -> Hashable:
    array = np.asarray(value)
    if array.dtype.hasobject:
        return Identity(value)
    data = array.tobytes()
    return array.dtype, array.shape, data if len(data) <= 64 else hashlib.sha1(data).digest()
