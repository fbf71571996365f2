"""The types that several packages share.

An `Array` in a signature or a field is JAX's while a search is traced. Outside a trace it may be
NumPy's, where each eager JAX operation would compile.
"""

from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import Any, Protocol, TypeAlias

import numpy as np
from jax import Array

# Nested containers whose structure the user chooses, such as a space, a point of it, or `args`.
# No static type can describe that, so this is the one place where `Any` is allowed.
PyTree: TypeAlias = Any
UserFunction: TypeAlias = Callable[..., PyTree]  # an objective, a constraint or residuals
Arguments: TypeAlias = tuple[PyTree, ...]  # of one call of such a function
Index: TypeAlias = (
    int | slice | Sequence[int] | np.ndarray | Array | EllipsisType | tuple["Index", ...] | None
)
EitherArray: TypeAlias = Array | np.ndarray  # for code that the host runs too, in NumPy
Key: TypeAlias = int | np.integer | EitherArray  # a seed, or a JAX key of either style
# Whether input has passed its checks. Concrete input raises if it fails, which traced input cannot.
Validity: TypeAlias = bool | np.bool_ | Array


class OptaxOptimizer(Protocol):
    """An optax `GradientTransformation`, named without importing optax, which is slow to load."""

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def update(self) -> Callable[..., tuple[PyTree, PyTree]]: ...
