"""Derivatives that stay finite where a value passes through infinity or zero on its way.

At `dose = 0`, the model `1 / (1 + (e / dose) ** b)` is exactly 0 for all `e` and `b`. Its
derivatives are then 0 too, but the chain rule multiplies infinity by zero and gives NaN.
"""

import functools
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Primitive

from ..._base._types import PyTree
from ._jaxprs import kind_of

# They can turn an infinity into a finite value, or have an infinite slope at zero.
_ABSORBING = {"div", "pow", "integer_pow", "sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1"}
_ABSORBING |= {"logistic", "tanh", "atan", "erf", "erfc", "max", "min"}


@jax.custom_jvp
def _settled(value: jax.Array, is_singular: jax.Array) -> jax.Array:
    """Return `value`, whose derivative is zero wherever it `is_singular` and would be NaN."""
    return value


@_settled.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return primals[0], jnp.where(primals[1] & jnp.isnan(tangents[0]), 0, tangents[0])


class _Guarded:
    """Stands for a primitive in a jaxpr that is only evaluated, and never compiled as it is."""

    def __init__(self, primitive: Primitive) -> None:
        self._primitive = primitive

    def __getattr__(self, name: str) -> object:
        return getattr(self._primitive, name)

    def bind(self, *operands: Array, **params: PyTree) -> Array | list[Array]:
        if self._primitive.name in ("jit", "pjit"):
            inner = params["jaxpr"]
            return jax.core.eval_jaxpr(guarded(inner.jaxpr), inner.consts, *operands)
        value = self._primitive.bind(*operands, **params)
        vanishes = abs(value) < float(jnp.finfo(value.dtype).tiny) ** 0.5
        return _settled(value, functools.reduce(jnp.logical_or, map(jnp.isinf, operands), vanishes))


def _needs_guard(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in ("jit", "pjit"):
        return any(map(_needs_guard, equation.params["jaxpr"].eqns))
    if name not in _ABSORBING or (name == "integer_pow" and equation.params["y"] >= 0):
        return False
    if name == "div" and hasattr(equation.invars[1], "val"):  # by a constant, so it only scales
        return False
    return bool(jnp.issubdtype(kind_of(equation.outvars[0]).dtype, jnp.floating))


def guarded(jaxpr: Jaxpr) -> Jaxpr:
    """Guard the jaxpr for `eval_jaxpr` under forward mode. The bodies of loops stay as they are."""
    equations = [
        equation.replace(primitive=cast(Primitive, _Guarded(equation.primitive)))
        if _needs_guard(equation)
        else equation
        for equation in jaxpr.eqns
    ]
    return jaxpr.replace(eqns=equations)
