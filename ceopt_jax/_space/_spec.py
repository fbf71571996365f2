"""The parts of a user's space that are not arrays: constants, and values that Python must know.

The search sees a numeric space, with an index in place of each such option and nothing in place of
a constant. A `SpaceSpec` puts them back.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base import _checks, _limits
from ._scipy_bounds import as_variables, is_variable
from ._variables import Box, Choice, Integer


class Constant(NamedTuple):
    value: Any


def _is_static(part: Any) -> bool:
    return isinstance(part, Choice | Integer) and part.static


def _kind(variable: Any) -> str:
    if isinstance(variable, Choice):
        return "choice"
    return "log" if variable.log else "integer" if isinstance(variable, Integer) else "real"


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


@dataclass(frozen=True, eq=False)
class SpaceSpec:
    tree: Any
    parts: tuple[Any, ...]  # a variable or a `Constant` for each leaf
    names: tuple[str, ...]

    @property
    def has_statics(self) -> bool:
        return any(map(_is_static, self.parts))

    @property
    def has_constants(self) -> bool:
        return any(isinstance(part, Constant) for part in self.parts)

    @property
    def kinds(self) -> tuple[str, ...]:
        """What each leaf of `combine_rows` is."""
        return tuple(_kind(part) for part in self.parts if not isinstance(part, Constant))

    def refuse_statics(self) -> None:
        for name, part in zip(self.names, self.parts, strict=True):
            if _is_static(part):
                raise TypeError(
                    f"space{name} is static, so Python must know its value, and under jit, vmap "
                    f"or grad it cannot. Make the call outside them, or use ce.Choice(range(n)) "
                    f"as an index for lax.switch"
                )

    @property
    def numeric_space(self) -> Any:
        def numeric(part: Any) -> Any:
            if isinstance(part, Choice) and part.static:
                return Choice(range(len(part.options)))
            return None if isinstance(part, Constant) else part

        return jax.tree.unflatten(self.tree, map(numeric, self.parts))

    def _leaves(self, x: Any) -> Any:
        return zip(self.parts, self.tree.flatten_up_to(x), strict=True)

    def partition(self, name: str, value: Any, has_options: bool = False) -> Any:
        """Something shaped like `x`, such as `x0`, in numbers. What it omits is `None`."""
        if value is None or (self.tree.num_nodes > 1 and _is_number(value)):
            return value
        template = jax.tree.unflatten(self.tree, range(len(self.parts)))
        try:
            leaves = self.tree.flatten_up_to(_completed(name, template, value))
        except _UnknownEntry:
            raise
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{name}: expected a number or the structure of the space, {self.tree}, got "
                f"{value!r}"
            ) from error

        def strip(path: str, part: Any, leaf: Any) -> Any:
            if isinstance(part, Choice) and part.static:
                return _index(name + path, part, leaf) if has_options else None
            return None if isinstance(part, Constant) or leaf is _OMITTED else leaf

        return jax.tree.unflatten(self.tree, map(strip, self.names, self.parts, leaves))

    def statics(self, x: Any) -> tuple[Any, ...]:
        """Of one concrete point of the numeric space, as a key."""
        return tuple(_frozen(leaf.tolist()) for part, leaf in self._leaves(x) if _is_static(part))

    def combine(
        self, x: Any, statics: tuple[Any, ...] | None = None, is_plain: bool = False
    ) -> Any:
        """One point as the user's functions get it. A plain one has Python's numbers."""
        supply = iter(self.statics(x) if statics is None else statics)

        def combined(part: Any, leaf: Any) -> Any:
            if isinstance(part, Constant):
                return part.value
            if _is_static(part):
                return part.options[next(supply)] if isinstance(part, Choice) else next(supply)
            if not is_plain or np.ndim(leaf):
                return leaf
            if isinstance(part, Choice):  # whose option float32 may have rounded
                option = part._option(int(np.argmax(np.asarray(part.options, leaf.dtype) == leaf)))
                return option if isinstance(option, int | float) else np.asarray(option).item()
            return leaf.item()

        return jax.tree.unflatten(self.tree, [combined(*pair) for pair in self._leaves(x)])

    def combine_rows(self, xs: Any, with_constants: bool = False) -> Any:
        """Points along leading axes. Options come as arrays of objects."""

        def combined(part: Any, leaf: Any) -> Any:
            if isinstance(part, Choice) and part.static:
                return np.fromiter(part.options, object)[np.asarray(leaf)]
            return part.value if with_constants and isinstance(part, Constant) else leaf

        return jax.tree.unflatten(self.tree, [combined(*pair) for pair in self._leaves(xs)])


_OMITTED = object()


class _UnknownEntry(ValueError):
    pass


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()


def _completed(name: str, template: Any, value: Any) -> Any:
    if value is _OMITTED:
        return jax.tree.map(lambda _: _OMITTED, template)
    if type(template) in (list, tuple) and type(value) is type(template):
        pairs = zip(template, value, strict=True)
        return type(value)(_completed(name, *pair) for pair in pairs)
    if not isinstance(template, dict) or not isinstance(value, dict):
        return value
    if unknown := [key for key in value if key not in template]:
        raise _UnknownEntry(f"{name}: the space has no entry {unknown[0]!r}, only {list(template)}")
    whole = template.copy()
    whole.update({k: _completed(name, own, value.get(k, _OMITTED)) for k, own in template.items()})
    return whole


def _index(name: str, choice: Choice, wanted: Any) -> int | None:
    def is_equal(option: Any) -> bool:
        try:
            return isinstance(option, bool) == isinstance(wanted, bool) and bool(
                np.all(option == wanted)
            )
        except (TypeError, ValueError):
            return False

    for matches in (lambda option: option is wanted, is_equal):
        for index, option in enumerate(choice.options):
            if matches(option):
                return index
    if wanted is _OMITTED or wanted is None:
        return None
    raise ValueError(f"{name} = {wanted!r} is not among the options {list(choice.options)}")


def _is_model(node: Any) -> bool:
    """As Equinox and Flax both call theirs."""
    return any(kind.__name__ == "Module" for kind in type(node).__mro__)


def _like(x0: Any) -> tuple[list[Any], Any]:
    """Unbounded reals for the floats of `x0`. In a model, only its arrays of floats count."""
    named, tree = jax.tree_util.tree_flatten_with_path(x0)
    models = [path for path, node in jax.tree.leaves_with_path(x0, _is_model) if _is_model(node)]

    def part(path: Any, leaf: Any) -> Any:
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


def _holds_no_variable(node: Any) -> bool:
    return not any(map(is_variable, jax.tree.leaves(node, is_leaf=is_variable)))


def read(space: Any, x0: Any) -> SpaceSpec:
    for name, given in (("space", space), ("x0", x0)):
        _limits.check_nesting(name, given)
    if space is None:
        if x0 is None:
            raise TypeError("space: expected variables such as ce.Box(lower, upper), or else an x0")
        is_vector = isinstance(x0, list) and all(map(_is_number, x0))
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
    names = tuple(jax.tree_util.keystr(path) for path, _ in named)
    return SpaceSpec(tree, tuple(part for _, part in named), names)


def _part(path: Any, leaf: Any) -> Any:
    if is_variable(leaf):
        return leaf
    if (path and isinstance(path[-1], jax.tree_util.DictKey)) or not jax.tree.leaves(leaf):
        return Constant(leaf)
    raise TypeError(
        f"space{jax.tree_util.keystr(path)}: expected ce.Box(lower, upper), ce.Integer or "
        f"ce.Choice, got {leaf!r}" + ("" if path else ". For a starting point, pass it as x0=")
    )
