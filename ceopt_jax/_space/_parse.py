"""Reads the user's `space`, or an `x0` in its place, into a `SpaceSpec`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath, PyTreeDef

from .._base import _checks, _limits
from .._base._types import PyTree
from . import _fidelity
from ._fidelity import Fidelity
from ._scipy_bounds import Variable, as_variables, is_variable
from ._spec import Conditional, Constant, Part, SpaceSpec, is_number
from ._variables import Box, Choice

_Named = tuple[KeyPath, Part | Fidelity]


def _is_model(node: object) -> bool:
    """Say whether it is a `Module`, as Equinox and Flax both call their models."""
    return any(kind.__name__ == "Module" for kind in type(node).__mro__)


def _like(x0: PyTree) -> tuple[list[_Named], PyTreeDef]:
    """Make unbounded reals for the floats of `x0`. In a model, only its arrays of floats count."""
    named, tree = jax.tree_util.tree_flatten_with_path(x0)
    models = [path for path, node in jax.tree.leaves_with_path(x0, _is_model) if _is_model(node)]

    def part(path: KeyPath, leaf: object) -> Part | Fidelity:
        if not isinstance(leaf, int | float | np.number | np.ndarray | jax.Array):
            return Constant(leaf)
        dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
        is_in_model = any(path[: len(model)] == model for model in models)
        is_float = jnp.issubdtype(dtype, np.floating) and (
            hasattr(leaf, "dtype") or not is_in_model
        )
        if is_float or (jnp.issubdtype(dtype, np.integer) and not is_in_model):
            return Box(-np.inf, np.inf, shape=np.shape(leaf))
        return Constant(leaf)

    return [(path, part(path, leaf)) for path, leaf in named], tree


def _holds_no_variable(node: object) -> bool:
    return not any(map(is_variable, jax.tree.leaves(node, is_leaf=is_variable)))


def read(space: PyTree, x0: PyTree) -> SpaceSpec:
    """Sort the leaves of the space into variables and constants, and refuse what is neither."""
    for name, given in (("space", space), ("x0", x0)):
        _limits.check_nesting(name, given)
    if space is None:
        if x0 is None:
            raise TypeError("space: expected variables such as ce.Box(lower, upper), or else an x0")
        is_vector = isinstance(x0, list) and all(map(is_number, x0))
        named, tree = _like(_checks.real_array("x0", x0) if is_vector else x0)
    else:
        named, tree = jax.tree_util.tree_flatten_with_path(
            as_variables(space, x0), lambda node: is_variable(node) or _holds_no_variable(node)
        )
        if isinstance(space, dict) and space and _holds_no_variable(space):
            name, value = next(iter(space.items()))
            raise TypeError(
                f"space[{name!r}] = {value!r} is a constant, as all entries are. Expected a "
                f"variable: ce.Box(lower, upper), ce.Integer or ce.Choice. For a starting point, "
                f"pass it as x0="
            )
        named = [(path, _part(path, leaf)) for path, leaf in named]
    return _spec_of(named, tree)


def _spec_of(named: list[_Named], tree: PyTreeDef) -> SpaceSpec:
    """Return the spec from each leaf's path and part.

    A `Fidelity` becomes a choice of its rungs.
    """
    names = tuple(jax.tree_util.keystr(path) for path, _ in named)
    found = [
        (name, part)
        for name, (_, part) in zip(names, named, strict=True)
        if isinstance(part, Fidelity)
    ]
    if len(found) > 1:
        raise ValueError(f"space: expected one Fidelity, got {found[0][0]} and {found[1][0]}")
    if found and all(isinstance(part, Constant | Fidelity) for _, part in named):
        raise ValueError("space: expected a variable to search beside the Fidelity")
    parts = (
        Choice(_fidelity.rungs(part), static=True) if isinstance(part, Fidelity) else part
        for _, part in named
    )
    return SpaceSpec(tree, tuple(parts), names, next(iter(found), None))


def _variable(name: str, variable: Variable) -> Part | Fidelity:
    if not isinstance(variable, Choice) or not variable.static:
        return variable
    if all(_is_constant(name, option) for option in variable.options):
        return variable
    return Conditional(
        variable.options, tuple(_option(name, option) for option in variable.options)
    )


def _is_constant(name: str, option: PyTree) -> bool:
    """Say whether an option holds no variable, and refuse one that JAX cannot see."""
    _limits.check_nesting(f"an option of space{name}", option)
    try:
        leaves = jax.tree.leaves(option, is_leaf=is_variable)
    except ValueError:  # a dict whose keys cannot be sorted
        return True
    for leaf in leaves:
        is_partial = isinstance(leaf, functools.partial)
        held = (*leaf.args, *leaf.keywords.values()) if is_partial else ()
        attributes = {} if hasattr(leaf, "__name__") else getattr(leaf, "__dict__", {})
        if any(map(is_variable, (*held, *attributes.values()))):
            raise TypeError(
                f"space{name}: an option holds a variable inside a {type(leaf).__name__}, which "
                f"is not a pytree. Put it in a dict, and build the object in your function"
            )
    return not any(map(is_variable, leaves))


def _option(name: str, option: PyTree) -> SpaceSpec:
    """Read one option of a conditional choice as a space.

    The entries of a dict are parts of their own, so that options can share a column.
    """

    def is_leaf(node: object) -> bool:
        is_open = node is option and isinstance(node, dict) and all(type(k) is str for k in node)
        return is_variable(node) or (not (is_open and node) and _is_constant(name, node))

    def part(path: KeyPath, leaf: object) -> Part | Fidelity:
        if isinstance(leaf, Fidelity):
            raise _fidelity.misplaced(leaf)
        inner = name + jax.tree_util.keystr(path)
        return _variable(inner, leaf) if is_variable(leaf) else Constant(leaf)

    named, tree = jax.tree_util.tree_flatten_with_path(option, is_leaf)
    return _spec_of([(path, part(path, leaf)) for path, leaf in named], tree)


def _part(path: KeyPath, leaf: object) -> Part | Fidelity:
    if is_variable(leaf):
        return _variable(jax.tree_util.keystr(path), leaf)
    if (path and isinstance(path[-1], jax.tree_util.DictKey)) or not jax.tree.leaves(leaf):
        return Constant(leaf)
    raise TypeError(
        f"space{jax.tree_util.keystr(path)}: expected ce.Box(lower, upper), ce.Integer or "
        f"ce.Choice, got {leaf!r}" + ("" if path else ". For a starting point, pass it as x0=")
    )
