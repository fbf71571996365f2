"""Reads SciPy's ways of writing bounds, and refuses what could be read two ways."""

from typing import TypeGuard

import jax
import numpy as np

from .._base import _checks
from .._base._types import EitherArray, PyTree
from ._fidelity import Fidelity
from ._variables import Box, Choice, Range, full_shape

Variable = Range | Choice | Fidelity


def is_variable(node: object) -> TypeGuard[Variable]:
    return isinstance(node, Variable)


def as_variables(space: PyTree, x0: PyTree) -> PyTree:
    """Return `space` as a pytree of variables."""
    if hasattr(space, "lb") and hasattr(space, "ub"):
        return _stretched(Box(space.lb, space.ub), x0)
    sequence = isinstance(space, list | tuple) or hasattr(space, "__array__")
    if sequence and not any(map(is_variable, jax.tree.leaves(space, is_leaf=is_variable))):
        return _stretched(_from_pairs(space, x0), x0)
    return space


def _stretched(box: Box, x0: PyTree) -> Box:
    """Return the box in the shape of `x0`. As in SciPy, one pair of bounds serves every entry."""
    if x0 is None or full_shape(box) not in ((), (1,)):
        return box
    start = _checks.real_array("x0", x0)
    return Box(box.lower, box.upper, shape=start.shape) if start.size > 1 else box


def _from_pairs(space: PyTree, x0: PyTree) -> Box:
    """Read SciPy's `(min, max)` pairs, unless they could be a lower and an upper bound."""
    rows = space if isinstance(space, list | tuple | jax.Array) else np.asarray(space)
    if _checks.is_traced(rows):
        table: EitherArray = _checks.real_array("space", rows)
    else:
        table = np.array(rows, dtype=object)
    example = "ce.Box(lower, upper)"
    if table.ndim and len(table) == 2 and table.size <= 12 and not _checks.is_traced(table):
        example = "ce.Box({}, {})".format(*(np.asarray(side).tolist() for side in table))
    if table.ndim != 2 or table.shape[1] != 2:
        start = "a starting point, pass it as x0=. For " if x0 is None else ""
        raise ValueError(
            f"space: expected variables or a sequence of (min, max) pairs, got shape "
            f"{table.shape}. For {start}lower and upper bounds, write {example}"
        )
    surely_pairs = isinstance(space, list) and all(isinstance(row, tuple) for row in space)
    if len(table) == 2 and not surely_pairs and _could_be_lower_and_upper(table):
        raise ValueError(
            f"space: with two variables, this could be (lower, upper) or (min, max) pairs. "
            f"Write {example} for the first, or a list of tuples for the second"
        )
    return Box(_side(table[:, 0], -np.inf), _side(table[:, 1], np.inf))


def _side(bounds: PyTree, missing: float) -> PyTree:
    if _checks.is_traced(bounds):
        return bounds
    return [missing if bound is None else bound for bound in bounds]


def _could_be_lower_and_upper(table: EitherArray) -> bool:
    if _checks.is_traced(table):
        return True
    lower = _checks.real_array("space", _side(table[0], -np.inf))
    upper = _checks.real_array("space", _side(table[1], np.inf))
    same_either_way = table[0, 1] is not None and table[0, 1] == table[1, 0]
    return bool(np.all(lower <= upper)) and not same_either_way
