"""What an objective may return, and its checked, flat form."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Evaluation(NamedTuple):
    """What `fun` may return when one simulation gives the objective and the constraints.

    Attributes:
        fun: The objective.
        ineq: Values that must be at most 0: a scalar, an array, or a list or dict of them.
        eq: Values that must be 0, in the same forms.

    Examples:
        >>> def simulate(x):
        ...     return ce.Evaluation(fun=x**2, ineq=1 - x)
        >>> round(float(ce.minimize(simulate, ce.Box(-5, 5)).x), 3)
        1.0
    """

    fun: Any
    ineq: Any = None
    eq: Any = None


def real_values(name: str, value: Any, dtype: np.dtype, booleans: bool = False) -> Array:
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


def require_scalar(value: Any) -> None:
    if value is None:
        raise TypeError("fun must return a real scalar, got None. Is its return missing?")
    if isinstance(value, tuple | dict):
        raise TypeError(
            f"fun must return a real scalar, got a {type(value).__name__} of {len(value)}. "
            f"To return constraints too, use ce.Evaluation(fun, ineq, eq)"
        )
    if sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(value)) != 1:
        shape = (len(value),) if isinstance(value, list) else np.shape(value)
        raise ValueError(
            f"fun must return a real scalar, got an array of shape {shape}. Write it for "
            f"one point; the library maps it over the samples"
        )


def scalar(value: Any, dtype: np.dtype) -> Array:
    require_scalar(value)
    return real_values("fun's value", value, dtype, booleans=True).reshape(())


def constraint_tree(name: str, values: Any, dtype: np.dtype) -> Any:
    return jax.tree.map(lambda leaf: real_values(name, leaf, dtype), values)


def flatten(tree: Any, dtype: np.dtype, batch: tuple[int, ...] = ()) -> Array:
    """All leaves along one last axis."""
    rows = [leaf.reshape(*batch, -1) for leaf in jax.tree.leaves(tree) if leaf.size]
    return jnp.concatenate(rows, axis=-1) if rows else jnp.zeros((*batch, 0), dtype)


class Form(NamedTuple):
    """The structure of the user's constraints, so that multipliers can come back in it."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, constraints: Any, batch_axes: int = 0) -> "Form":
        leaves, tree = jax.tree.flatten(constraints)
        return cls(tree, tuple(leaf.shape[batch_axes:] for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(int(np.prod(shape)) for shape in self.shapes)

    def unflatten(self, flat: Any) -> Any:
        leaves, offset = [], 0
        for shape in self.shapes:
            size = int(np.prod(shape))
            leaves.append(flat[..., offset : offset + size].reshape(flat.shape[:-1] + shape))
            offset += size
        return jax.tree.unflatten(self.tree, leaves)
