"""What an objective may return, and its checked, flat form."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from .._base import _border, _checks
from .._base._types import PyTree

_FRONT = "For competing objectives, call ce.pareto"
_SUSPECT = 2**30  # the values of an int32 that has wrapped round mostly lie beyond this


class _Parts(NamedTuple):
    fun: PyTree
    ineq: PyTree = None
    eq: PyTree = None


@jax.tree_util.register_pytree_with_keys_class
class Evaluation(_Parts):
    """What `fun` may return when one simulation gives the objective and the constraints.

    Attributes:
        fun: The objective.
        ineq: Values that must be at most 0: a scalar, an array, or a list or dict of them.
        eq: Values that must be 0, in the same forms.
        aux: Any further outputs, which `Result.aux` and the trials report. It is not one of the
            three parts that an `Evaluation` unpacks to.

    Examples:
        >>> def simulate(x):
        ...     return ce.Evaluation(fun=x**2, ineq=1 - x)
        >>> round(float(ce.minimize(simulate, ce.Box(-5, 5)).x), 3)
        1.0
    """

    aux: PyTree = None

    def __new__(
        cls, fun: PyTree, ineq: PyTree = None, eq: PyTree = None, aux: PyTree = None
    ) -> Self:
        self = super().__new__(cls, fun, ineq, eq)
        self.aux = aux
        return self

    def _replace(self, **changes: PyTree) -> Self:
        return type(self)(**{**self._asdict(), "aux": self.aux, **changes})

    def __repr__(self) -> str:
        text = super().__repr__()
        return text if self.aux is None else f"{text[:-1]}, aux={self.aux!r})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[PyTree, PyTree]], None]:
        names = (*self._fields, "aux")
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, parts: PyTree) -> Self:
        return cls(*parts)


def told(values: PyTree) -> Evaluation:
    """Return what `Optimizer.tell` was given, in arrays of our own that JAX will not wrap round."""

    def array_of(leaf: PyTree) -> Array:
        if _checks.is_traced(leaf):
            return leaf
        kind = getattr(leaf, "dtype", None)
        if kind == np.int32 and abs(np.asarray(leaf, float)).max(initial=0) > _SUSPECT:
            raise _border.TooNarrow(
                f"values: these are at the limit of int32, so they have probably wrapped round. "
                f"Convert the points to floats before computing with them, or {_border.X64}"
            )
        if isinstance(leaf, jax.Array):
            return leaf
        array = _border.copied_numbers(leaf)
        return array.astype(float) if kind is not None and array.dtype.kind in "iu" else array

    parts = values if isinstance(values, Evaluation) else Evaluation(values)
    fun = _checks.real_array("values", parts.fun)
    return Evaluation(*jax.tree.map(array_of, (fun, parts.ineq, parts.eq)))


def real_values(name: str, value: PyTree, dtype: np.dtype, booleans: bool = False) -> Array:
    """Convert `value` to an array of `dtype`, and refuse it unless it is real."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name}: expected real numbers, got {value!r}") from None
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name}: expected real numbers, got a complex value ({array.dtype})")
    if array.dtype == bool and not booleans:
        raise TypeError(
            f"{name}: expected real numbers, got booleans. Write a <= b as a - b, and a == b too"
        )
    return array.astype(dtype)


def require_scalar(value: PyTree) -> None:
    """Refuse an objective's value unless it is one number, and say what to call instead."""
    if value is None:
        raise TypeError("fun must return a real scalar, got None. Is its return missing?")
    if isinstance(value, tuple | dict):
        raise TypeError(
            f"fun must return a real scalar, got a {type(value).__name__} of {len(value)}. "
            f"To return constraints or other outputs too, use ce.Evaluation(fun, ineq, eq). "
            f"{_FRONT}"
        )
    if sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(value)) != 1:
        shape = (len(value),) if isinstance(value, list) else np.shape(value)
        raise ValueError(
            f"fun must return a real scalar, got an array of shape {shape}. If these are "
            f"residuals, return their sum of squares, or call ce.least_squares. If they are for "
            f"many points, write fun for one; the library maps it over the samples. {_FRONT}"
        )


def scalar(value: PyTree, dtype: np.dtype) -> Array:
    require_scalar(value)
    return real_values("fun's value", value, dtype, booleans=True).reshape(())


def constraint_tree(name: str, values: PyTree, dtype: np.dtype) -> PyTree:
    return jax.tree.map(lambda leaf: real_values(name, leaf, dtype), values)


def flatten(tree: PyTree, dtype: np.dtype, batch: tuple[int, ...] = ()) -> Array:
    """Return all leaves along one last axis."""
    rows = [leaf.reshape(*batch, -1) for leaf in jax.tree.leaves(tree) if leaf.size]
    return jnp.concatenate(rows, axis=-1) if rows else jnp.zeros((*batch, 0), dtype)


class Structure(NamedTuple):
    """The structure of the user's constraints, so that multipliers can come back in it."""

    tree: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, constraints: PyTree, batch_axes: int = 0) -> "Structure":
        leaves, tree = jax.tree.flatten(constraints)
        return cls(tree, tuple(leaf.shape[batch_axes:] for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(int(np.prod(shape)) for shape in self.shapes)

    def unflatten(self, flat: Array) -> PyTree:
        leaves, offset = [], 0
        for shape in self.shapes:
            size = int(np.prod(shape))
            leaves.append(flat[..., offset : offset + size].reshape(flat.shape[:-1] + shape))
            offset += size
        return jax.tree.unflatten(self.tree, leaves)
