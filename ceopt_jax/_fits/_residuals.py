"""A function of residuals as an objective: the sum of their squares, or of a robust loss."""

import itertools
import math
import weakref
from dataclasses import dataclass, replace
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from .._base._trees import present
from .._base._types import EitherArray, PyTree, UserFunction
from .._objective import _arguments
from .._objective._aux import AuxStructure
from .._objective._evaluation import Evaluation
from .._objective._host._function import HostFunction
from .._objective._problem import Data, TracedProblem
from .._objective._tracing import _singularities
from .._objective._tracing._jaxprs import equations
from . import _losses, _masks


class Outputs(NamedTuple):
    """The aux with which the residuals leave the user's function."""

    residuals: PyTree
    aux: PyTree  # the user's


def flatten(residuals: PyTree, xp: ModuleType = jnp) -> Array:
    return xp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(residuals)])


def _is_number(node: object) -> bool:
    return np.isscalar(node) or getattr(node, "shape", None) == ()


def _is_vector(node: object) -> bool:
    return isinstance(node, list) and bool(node) and all(map(_is_number, node))


def _arrays(residuals: PyTree, xp: ModuleType) -> PyTree:
    """Return the checked residuals as arrays of floats.

    A list of numbers is one. A mask hides zeros.
    """
    if residuals is None:
        raise TypeError("residuals must return an array, got None. Is its return missing?")
    if _is_number(residuals):
        raise ValueError(
            "residuals must return an array with an entry for each observation, such as "
            "model - y, but got a scalar. Leave out the squares and the sum, or call ce.minimize"
        )

    def array(leaf: PyTree) -> EitherArray:
        try:
            values = xp.asarray(leaf.filled(0) if np.ma.isMaskedArray(leaf) else leaf)
        except (TypeError, ValueError):
            raise TypeError(f"residuals must return real numbers, got {leaf!r}") from None
        if values.dtype.kind == "c":
            raise TypeError(
                "residuals must return real numbers, got complex ones. Return (r.real, r.imag)"
            )
        if values.dtype.kind not in "iufV":
            raise TypeError(f"residuals must return real numbers, got {values.dtype} values")
        is_wide = xp is jnp and values.dtype in (np.float32, np.float64)
        values = values if is_wide else values.astype(float)
        return np.ma.array(values, mask=leaf.mask) if xp is np and np.ma.is_masked(leaf) else values

    arrays = jax.tree.map(array, residuals, is_leaf=_is_vector)
    if not sum(leaf.size for leaf in jax.tree.leaves(arrays)):
        raise ValueError("residuals returned no numbers. Are the data empty?")
    return arrays


def _as_outputs(returned: PyTree, xp: ModuleType) -> Evaluation:
    """Return what the user returned, with the residuals moved to the aux. The caller sums them."""
    parts = returned if isinstance(returned, Evaluation) else Evaluation(returned)
    residuals = _arrays(parts.fun, xp)
    dtypes = (leaf.dtype for leaf in jax.tree.leaves(residuals))
    dtype = max(dtypes, key=lambda kind: kind.itemsize)
    residuals = jax.tree.map(lambda leaf: leaf.astype(dtype), residuals)
    return parts._replace(fun=0.0, aux=Outputs(residuals, parts.aux))


class _OnHost:
    """A class, so that workers can unpickle it."""

    def __init__(self, residuals: UserFunction) -> None:
        self._residuals = residuals
        self.__name__ = getattr(residuals, "__name__", type(residuals).__name__)

    def __call__(self, *arguments: PyTree) -> Evaluation:
        return _as_outputs(self._residuals(*arguments), np)


class _Traced:
    """Calls a traced function of residuals, and gives zero for those that `_masks` finds hidden."""

    honours_masks = True

    def __init__(self, residuals: UserFunction, args: PyTree) -> None:
        self._residuals = residuals
        leaves = jax.tree.leaves(_arguments.as_tuple(args))
        self._is_masked = list(map(np.ma.is_masked, leaves))

    def __call__(self, x: PyTree, *args: PyTree) -> Evaluation:
        returned = _as_outputs(self._residuals(x, *args), jnp)
        if not any(self._is_masked):
            return returned
        leaves, tree = jax.tree.flatten(args)

        def of_masked(*arrays: Array) -> list[Array]:
            supply, pairs = iter(arrays), zip(leaves, self._is_masked, strict=True)
            whole = jax.tree.unflatten(
                tree, [next(supply) if flag else leaf for leaf, flag in pairs]
            )
            return jax.tree.leaves(_as_outputs(self._residuals(x, *whole), jnp).aux.residuals)

        masks = iter(_masks.hidden(of_masked, list(itertools.compress(leaves, self._is_masked))))
        residuals = jax.tree.map(
            lambda leaf: jnp.where(next(masks), 0, leaf), returned.aux.residuals
        )
        return returned._replace(aux=returned.aux._replace(residuals=residuals))


# A compiled program knows a host function by its identity.
_hosts: weakref.WeakKeyDictionary[HostFunction, HostFunction] = weakref.WeakKeyDictionary()


def as_objective(residuals: UserFunction, args: PyTree) -> UserFunction:
    """Return the function in the form of an objective, whose aux is `Outputs`."""
    if not isinstance(host := residuals, HostFunction):
        return _Traced(residuals, args)
    if host not in _hosts:
        returns = None if host.returns is None else _as_outputs(host.returns, np)
        _hosts[host] = HostFunction(
            _OnHost(host.fun), host.workers, returns, host.catch, host.timeout
        )
    return _hosts[host]


@dataclass(frozen=True, eq=False)
class FitProblem(TracedProblem):
    """A traced problem whose objective is the loss of residuals, which no table holds."""

    whole: TracedProblem  # the trace of `as_objective`
    loss: str

    @classmethod
    def of(cls, whole: TracedProblem, loss: str) -> "FitProblem":
        """Make the problem of minimising a `loss` from the trace of `as_objective`."""
        if not whole.aux.size:
            raise TypeError(
                "residuals is on the host, and its shape cannot be learnt from a call here. Give "
                "an example of what it returns, as ce.on_host(residuals, returns=np.zeros(m))"
            )
        residuals, aux = whole.aux.tree.children()
        fields: dict[str, PyTree] = {
            "aux": AuxStructure(aux, whole.aux.kinds[residuals.num_leaves :]),
            "fingerprint": (whole.fingerprint, loss),
        }
        return cls(**vars(whole) | fields, whole=whole, loss=loss)

    @property
    def _residuals(self) -> AuxStructure:
        tree = self.whole.aux.tree.children()[0]
        return AuxStructure(tree, self.whole.aux.kinds[: tree.num_leaves])

    @property
    def num_residuals(self) -> int:
        return sum(math.prod(shape) for shape, _ in self._residuals.kinds)

    @property
    def is_closed_form(self) -> bool:
        """Whether it can be evaluated anywhere, even outside the bounds, at no risk or cost."""
        has_loop = any(equation.primitive.name == "while" for equation in equations(self.jaxpr))
        return not (has_loop or self.hosts or self.has_effects)

    def blank_residuals(self) -> PyTree:
        """Return zeros in the structure of the residuals."""
        tree, kinds = self._residuals
        return jax.tree.unflatten(tree, [jnp.zeros(*kind) for kind in kinds])

    def with_jaxpr(self, jaxpr: Jaxpr) -> TracedProblem:
        return replace(self.whole, jaxpr=jaxpr)

    def softened(self, data: Data, residuals: PyTree) -> Array:
        """Return the vector whose sum of squares the search minimises."""
        flat, fit = flatten(residuals), present(data.fit)
        f_scale, unit = (jnp.asarray(number, flat.dtype) for number in (fit.f_scale, fit.unit))
        return _losses.softened(self.loss, flat, f_scale) * (1 / unit)

    def _parts(
        self, data: Data, point: Array, is_guarded: bool
    ) -> tuple[Array, PyTree, PyTree, Array]:
        """Return the objective, the residuals, the user's aux and the constraints."""
        whole = self.whole
        if is_guarded:
            whole = whole.with_jaxpr(_singularities.guarded(whole.jaxpr))
        _, *leaves, constraints = whole._outputs(data, point, jnp.zeros(2, jnp.uint32))
        residuals, aux = jax.tree.unflatten(whole.aux.tree, leaves)
        fun = jnp.sum(self.softened(data, residuals) ** 2).astype(constraints.dtype)
        return fun, residuals, aux, constraints

    def _outputs(self, data: Data, point: Array, key: Array) -> list[Array]:
        fun, _, aux, constraints = self._parts(data, point, is_guarded=False)
        return [fun, *jax.tree.leaves(aux), constraints]

    def with_residuals(
        self, data: Data, point: Array, with_aux: bool, is_guarded: bool = False
    ) -> tuple[Array, PyTree]:
        """Return `values`, and the residuals in the user's structure, from one evaluation.

        One that `is_guarded` is for forward mode alone: see `_singularities`.
        """
        fun, residuals, aux, constraints = self._parts(data, point, is_guarded)
        columns = [self.aux.columns(aux, fun.dtype)] if with_aux else []
        return jnp.concatenate([fun[None], constraints, *columns]), residuals
