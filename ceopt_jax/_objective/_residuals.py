"""A function of residuals as an objective: their sum of squares, with the residuals as its aux."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._aux import AuxStructure
from ._evaluation import Evaluation
from ._host._function import HostFunction
from ._problem import Data, TracedProblem


class Outputs(NamedTuple):
    """The aux of a sum of squares."""

    residuals: Any
    aux: Any  # the user's own


def flatten(residuals: Any, xp: Any = jnp) -> Any:
    return xp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(residuals)])


def _is_number(node: Any) -> bool:
    return np.isscalar(node) or getattr(node, "shape", None) == ()


def _is_vector(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and all(map(_is_number, node))


def _arrays(residuals: Any, xp: Any) -> Any:
    """A list of numbers is one array."""
    if residuals is None:
        raise TypeError("residuals must return an array, got None. Is its return missing?")
    if _is_number(residuals):
        raise ValueError(
            "residuals must return an array with an entry for each observation, such as "
            "model - y, but got a scalar. Leave out the squares and the sum, or call ce.minimize"
        )

    def array(leaf: Any) -> Any:
        try:
            values = xp.asarray(leaf)
        except (TypeError, ValueError):
            raise TypeError(f"residuals must return real numbers, got {leaf!r}") from None
        if values.dtype.kind == "c":
            raise TypeError(
                "residuals must return real numbers, got complex ones. Return (r.real, r.imag)"
            )
        if values.dtype.kind not in "iufV":
            raise TypeError(f"residuals must return real numbers, got {values.dtype} values")
        is_wide = xp is jnp and values.dtype in (np.float32, np.float64)
        return values if is_wide else values.astype(float)

    arrays = jax.tree.map(array, residuals, is_leaf=_is_vector)
    if not sum(leaf.size for leaf in jax.tree.leaves(arrays)):
        raise ValueError("residuals returned no numbers. Are the data empty?")
    return arrays


def _squared(returned: Any, xp: Any) -> Evaluation:
    parts = returned if isinstance(returned, Evaluation) else Evaluation(returned)
    residuals = _arrays(parts.fun, xp)
    leaves = jax.tree.leaves(residuals)
    dtype = max((leaf.dtype for leaf in leaves), key=lambda kind: kind.itemsize)
    residuals = jax.tree.map(lambda leaf: leaf.astype(dtype), residuals)
    with np.errstate(over="ignore"):
        squares = xp.sum(flatten(residuals, xp) ** 2)
    return parts._replace(fun=squares, aux=Outputs(residuals, parts.aux))


class _OnHost:
    """A class, so that workers can unpickle it."""

    def __init__(self, residuals: Callable[..., Any]) -> None:
        self._residuals = residuals
        self.__name__ = getattr(residuals, "__name__", type(residuals).__name__)

    def __call__(self, *arguments: Any) -> Evaluation:
        return _squared(self._residuals(*arguments), np)


# A compiled program knows a host function by its identity.
_hosts: weakref.WeakKeyDictionary[HostFunction, HostFunction] = weakref.WeakKeyDictionary()


def sum_of_squares(residuals: Callable[..., Any]) -> Callable[..., Any]:
    if not isinstance(host := residuals, HostFunction):
        return lambda *arguments: _squared(residuals(*arguments), jnp)
    if host not in _hosts:
        returns = None if host.returns is None else _squared(host.returns, np)
        _hosts[host] = HostFunction(
            _OnHost(host.fun), host.workers, returns, host.catch, host.timeout
        )
    return _hosts[host]


@dataclass(frozen=True, eq=False)
class FitProblem(TracedProblem):
    """Its aux is the user's own, so no table of values holds the residuals."""

    whole: TracedProblem

    @classmethod
    def of(cls, whole: TracedProblem) -> "FitProblem":
        """From a traced `sum_of_squares`."""
        if not whole.aux.size:
            raise TypeError(
                "residuals is on the host, and its shape cannot be learnt from a call here. Give "
                "an example of what it returns, as ce.on_host(residuals, returns=np.zeros(m))"
            )
        residuals, aux = whole.aux.tree.children()
        count, (fun, *outputs) = residuals.num_leaves, whole.jaxpr.outvars
        fields = {
            "jaxpr": whole.jaxpr.replace(outvars=[fun, *outputs[count:]]),
            "aux": AuxStructure(aux, whole.aux.kinds[count:]),
        }
        return cls(**vars(whole) | fields, whole=whole)

    def with_residuals(self, data: Data, point: Array, with_aux: bool) -> tuple[Array, Any]:
        """`values`, and the residuals in the user's structure, from one evaluation."""
        fun, *leaves, constraints = self.whole._outputs(data, point, jnp.zeros(2, jnp.uint32))
        residuals, aux = jax.tree.unflatten(self.whole.aux.tree, leaves)
        columns = [self.aux.columns(aux, fun.dtype)] if with_aux else []
        return jnp.concatenate([fun[None], constraints, *columns]), residuals
