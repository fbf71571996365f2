"""The parts of a user's space that are not arrays: constants, and values that Python must know.

The search sees a numeric space, with an index in place of each such option and nothing in place of
a constant. The variables inside options lie beside that index. A `SpaceSpec` partitions a point in
this way, and combines it again.
"""

import contextlib
import copy
import functools
import itertools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from .._base import _checks
from .._base._trees import take
from .._base._types import PyTree
from . import _cells
from ._domain import Condition
from ._fidelity import Fidelity, misplaced
from ._variables import Choice, Integer, Range, frozen, full_shape


class Constant(NamedTuple):
    value: object


class Conditional(NamedTuple):
    """A choice with variables inside its options.

    Its numeric form is `{"choice": index, "options": {index: the option's numeric form}}`.
    """

    options: tuple[PyTree, ...]
    specs: tuple["SpaceSpec", ...]

    @property
    def branches(self) -> dict[int, "SpaceSpec"]:
        """The options that hold variables."""
        return {index: spec for index, spec in enumerate(self.specs) if spec.has_variables}


Part = Range | Choice | Conditional | Constant  # what a leaf of the user's space is


@dataclass(frozen=True, eq=False)
class SpaceLeaf:
    """One variable of the numeric space, and the options that must be chosen for it to count."""

    variable: Range | Choice
    condition: Condition


def _is_static(part: Part) -> bool:
    return isinstance(part, Conditional) or (isinstance(part, Choice | Integer) and part.static)


def _kind(variable: Range | Choice) -> str:
    if isinstance(variable, Choice):
        return "choice"
    return "log" if variable.log else "integer" if isinstance(variable, Integer) else "real"


@dataclass(frozen=True, eq=False)
class SpaceSpec:
    """A space that has been read: its structure, and what each of its leaves is."""

    tree: PyTreeDef
    parts: tuple[Part, ...]  # one for each leaf
    names: tuple[str, ...]  # the path to each leaf
    fidelity: tuple[str, Fidelity] | None = None  # with the path to the choice that stands for it

    @property
    def has_statics(self) -> bool:
        return any(map(_is_static, self.parts))

    @property
    def has_constants(self) -> bool:
        return any(isinstance(part, Constant) for part in self.parts)

    @functools.cached_property
    def has_variables(self) -> bool:
        return not all(isinstance(part, Constant) for part in self.parts)

    @property
    def kinds(self) -> tuple[str, ...]:
        """What each leaf of `combine_rows` is."""

        def no_rows(leaf: SpaceLeaf) -> np.ndarray:
            variable = leaf.variable
            if isinstance(variable, Choice):
                return np.zeros((0, *variable.options.shape[1:]), variable.options.dtype)
            return np.zeros((0, *full_shape(variable)))

        kinds: list[str] = []
        blank = jax.tree.map(no_rows, self.numeric_space)
        for name, (part, leaf) in zip(self.names, self._leaves(blank), strict=True):
            if self.fidelity and name == self.fidelity[0]:
                kinds.append("fidelity")
            elif isinstance(part, Conditional):
                kinds += _cells.merged(_cells_of(part, leaf, "", np.True_))[1]
            elif not isinstance(part, Constant):
                kinds.append(_kind(part))
        return tuple(kinds)

    def refuse_statics(self) -> None:
        """Raise if Python must know the value of a variable, which under tracing it cannot."""
        if self.fidelity is not None:
            raise misplaced(self.fidelity[1])
        for name, part in zip(self.names, self.parts, strict=True):
            if isinstance(part, Conditional):
                raise TypeError(
                    f"space{name} has variables inside its options, so Python must know which is "
                    f"chosen, and under jit, vmap or grad it cannot. Make the call outside them, "
                    f"or put the variables beside a ce.Choice(range(n)) and use lax.switch"
                )
            if _is_static(part):
                raise TypeError(
                    f"space{name} is static, so Python must know its value, and under jit, vmap "
                    f"or grad it cannot. Make the call outside them, or use ce.Choice(range(n)) "
                    f"as an index for lax.switch"
                )

    @functools.cached_property
    def numeric_space(self) -> PyTree:
        """The space as the search sees it: a pytree with a `SpaceLeaf` for each variable."""
        return self._walk((), itertools.count())

    def _walk(self, condition: Condition, numbers: Iterator[int]) -> PyTree:
        """Return the numeric form of variables that count under `condition`.

        Choices take `numbers`.
        """

        def numeric(part: Part) -> PyTree:
            if not isinstance(part, Choice | Conditional):
                return None if isinstance(part, Constant) else SpaceLeaf(part, condition)
            number = next(numbers)
            searched = (
                part
                if isinstance(part, Choice) and not part.static
                else Choice(range(len(part.options)))
            )
            leaf = SpaceLeaf(searched, condition)
            if isinstance(part, Choice):
                return leaf
            inner = {
                index: spec._walk((*condition, (number, index)), numbers)
                for index, spec in part.branches.items()
            }
            return {"choice": leaf, "options": inner}

        return jax.tree.unflatten(self.tree, map(numeric, self.parts))

    def in_numpy(self) -> "SpaceSpec":
        """Put NumPy's arrays in the variables, for a process that must not start JAX."""

        def moved(part: Part) -> Part:
            if isinstance(part, Conditional):
                pairs = zip(part.options, part.specs, strict=True)
                options = tuple(None if spec.has_variables else option for option, spec in pairs)
                return Conditional(options, tuple(spec.in_numpy() for spec in part.specs))
            if isinstance(part, Constant) or (isinstance(part, Choice) and part.static):
                return part
            variable = copy.copy(part)
            for name in {"lower", "upper", "options", "_given"} & set(vars(part)):
                vars(variable)[name] = jax.device_get(vars(part)[name])
            return variable

        return SpaceSpec(self.tree, tuple(map(moved, self.parts)), self.names, self.fidelity)

    def _leaves(self, x: PyTree) -> Iterator[tuple[Part, PyTree]]:
        return zip(self.parts, self.tree.flatten_up_to(x), strict=True)

    def _given(self, name: str, value: PyTree) -> list[PyTree]:
        """Return what `value` has for each part."""
        template = jax.tree.unflatten(self.tree, range(len(self.parts)))
        try:
            return list(self.tree.flatten_up_to(_completed(name, template, value)))
        except _UnknownEntry:
            raise
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{name}: expected a number or the structure of the space, {self.tree}, got "
                f"{value!r}"
            ) from error

    def _filled(self, value: PyTree) -> PyTree:
        return jax.tree.map(lambda _: value, self.numeric_space)

    def partition(self, name: str, value: PyTree, has_options: bool = False) -> PyTree:
        """Put something shaped like `x`, such as `x0`, in numbers. What it omits is `None`."""
        if value is None or (self.tree.num_nodes > 1 and is_number(value)):
            return value

        def strip(path: str, part: Part, leaf: PyTree) -> PyTree:
            if isinstance(part, Conditional):
                return (_chosen if has_options else _lengths)(name + path, part, leaf)
            if isinstance(part, Choice) and part.static:
                return _index(name + path, part, leaf) if has_options else None
            return None if isinstance(part, Constant) or leaf is _OMITTED else leaf

        leaves = self._given(name, value)
        return jax.tree.unflatten(self.tree, map(strip, self.names, self.parts, leaves))

    def holds(self, value: PyTree) -> bool:
        """Say whether `value` is one of its points, though it may leave out entries."""

        def fits(part: Part, leaf: PyTree) -> bool:
            if leaf is _OMITTED:
                return True
            if isinstance(part, Constant):
                return leaf is part.value or _is_equal(part.value, leaf)
            if isinstance(part, Conditional):
                return any(spec.holds(leaf) for spec in part.specs)
            if isinstance(part, Choice):
                return any(option is leaf or _is_near(option, leaf) for option in part.options)
            return _is_within(part, leaf)

        try:
            return all(map(fits, self.parts, self._given("", value)))
        except (TypeError, ValueError):
            return False

    def statics(self, x: PyTree) -> tuple[Hashable, ...]:
        """Return the values that Python must know at a concrete point, as its program's key."""

        def static(part: Part, leaf: PyTree) -> Hashable:
            if not isinstance(part, Conditional):
                return frozen(leaf.tolist())
            index = int(leaf["choice"])
            spec = part.specs[index]
            return index, spec.statics(leaf["options"][index]) if spec.has_variables else ()

        return tuple(static(part, leaf) for part, leaf in self._leaves(x) if _is_static(part))

    def combine(
        self, x: PyTree, statics: tuple[Hashable, ...] | None = None, is_plain: bool = False
    ) -> PyTree:
        """Return one point as the user's functions get it. A plain one has Python's numbers."""
        supply: Iterator[PyTree] = iter(self.statics(x) if statics is None else statics)

        def combined(part: Part, leaf: PyTree) -> PyTree:
            if isinstance(part, Constant):
                return part.value
            if isinstance(part, Conditional):
                index, inner = next(supply)
                if not part.specs[index].has_variables:
                    return part.options[index]
                return part.specs[index].combine(leaf["options"][index], inner, is_plain)
            if _is_static(part):
                return part.options[next(supply)] if isinstance(part, Choice) else next(supply)
            if not is_plain or np.ndim(leaf):
                return leaf
            if isinstance(part, Choice):  # whose option float32 may have rounded
                option = part._option(int(np.argmax(np.asarray(part.options, leaf.dtype) == leaf)))
                return option if isinstance(option, int | float) else np.asarray(option).item()
            return leaf.item()

        return jax.tree.unflatten(self.tree, [combined(*pair) for pair in self._leaves(x)])

    def chosen(self, positions: PyTree, x: PyTree) -> PyTree:
        """Return `Layout.positions` with only the option that the numeric point `x` has chosen.

        What is no variable inside that option gets the position -1.
        """

        def of(part: Part, position: PyTree, leaf: PyTree) -> PyTree:
            if not isinstance(part, Conditional):
                return position
            spec = part.specs[index := int(leaf["choice"])]
            if not spec.has_variables:
                return jax.tree.map(lambda _: np.array(-1), part.options[index])
            inner = spec.chosen(position["options"][index], leaf["options"][index])
            leaves = [
                jax.tree.map(lambda _: np.array(-1), one.value) if isinstance(one, Constant) else at
                for one, at in spec._leaves(inner)
            ]
            return jax.tree.unflatten(spec.tree, leaves)

        leaves = map(of, self.parts, self.tree.flatten_up_to(positions), self.tree.flatten_up_to(x))
        return jax.tree.unflatten(self.tree, leaves)

    def combine_rows(self, xs: PyTree, with_constants: bool = False) -> PyTree:
        """Combine points along leading axes. Options come as arrays of objects.

        Without the constants it is a table, in which a conditional choice has its own columns.
        """

        def combined(part: Part, leaf: PyTree) -> PyTree:
            if isinstance(part, Conditional):
                leaf = jax.device_get(leaf)
                if with_constants:
                    return _filled_options(part, leaf)
                return _cells.merged(_cells_of(part, leaf, "", np.True_))[0]
            if isinstance(part, Choice) and part.static:
                return _options_at(part, leaf)
            return part.value if with_constants and isinstance(part, Constant) else leaf

        return jax.tree.unflatten(self.tree, [combined(*pair) for pair in self._leaves(xs)])


def _options_at(choice: Choice, indices: Array) -> np.ndarray:
    return np.fromiter(choice.options, object)[np.asarray(indices)]


def _filled_options(part: Conditional, rows: PyTree) -> np.ndarray:
    alone = SpaceSpec(jax.tree.structure(0), (part,), ("",))
    options = np.empty(rows["choice"].shape, object)
    for row in np.ndindex(options.shape):
        options[row] = alone.combine(take(rows, row), is_plain=True)
    return options


def _cells_of(
    part: Conditional, rows: PyTree, prefix: str, is_active: np.ndarray | np.bool_
) -> Iterator[_cells.Cells]:
    """Yield the cells that each option of a conditional choice fills."""
    for index, spec in enumerate(part.specs):
        is_chosen = is_active & (rows["choice"] == index)
        numeric = rows["options"].get(index, spec.numeric_space)
        template = jax.tree.unflatten(spec.tree, range(len(spec.parts)))
        paths = (path for path, _ in jax.tree.leaves_with_path(template))
        for path, (inner, leaf) in zip(paths, spec._leaves(numeric), strict=True):
            name = ".".join(
                filter(None, (prefix, jax.tree_util.keystr(path, simple=True, separator=".")))
            )
            if isinstance(inner, Conditional):
                yield from _cells_of(inner, leaf, name, is_chosen)
            elif isinstance(inner, Constant):
                yield _cells.constant(name, is_chosen, inner.value)
            else:
                values = (
                    _options_at(inner, leaf) if isinstance(inner, Choice) and inner.static else leaf
                )
                yield _cells.Cells(name, _kind(inner), is_chosen, values)


def _chosen(name: str, part: Conditional, wanted: PyTree) -> PyTree:
    """Return the numeric form of the first option that `wanted` can be. A constant comes first."""
    options = {index: spec._filled(None) for index, spec in part.branches.items()}
    order = sorted(range(len(part.specs)), key=options.__contains__)
    found = (index for index in order if wanted is not _OMITTED and part.specs[index].holds(wanted))
    if (index := next(found, None)) is None and wanted is not _OMITTED and wanted is not None:
        raise ValueError(f"{name} = {wanted!r} fits none of the options {list(part.options)}")
    if index in options and wanted is not None:
        options[index] = part.specs[index].partition(name, wanted, has_options=True)
    return {"choice": index, "options": options}


def _lengths(name: str, part: Conditional, given: PyTree) -> PyTree:
    """Return a spread or a tolerance: a number, a result's `sigma`, or shaped like some options."""
    if isinstance(given, dict) and set(given) == {"choice", "options"}:
        return given
    is_shared = given is None or given is _OMITTED or is_number(given)
    shared = given if is_shared and given is not _OMITTED else None
    options, is_used = {i: spec._filled(shared) for i, spec in part.branches.items()}, is_shared
    for index, spec in () if is_shared else part.branches.items():
        with contextlib.suppress(ValueError):
            options[index], is_used = spec.partition(name, given), True
    if not is_used:
        raise ValueError(f"{name}: expected a number or the structure of an option, got {given!r}")
    return {"choice": None, "options": options}


_OMITTED = object()


class _UnknownEntry(ValueError):
    pass


def is_number(value: object) -> bool:
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()


def _completed(name: str, template: PyTree, value: PyTree) -> PyTree:
    """Mark as omitted the entries of dicts that `template` has and `value` lacks."""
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
    whole.update(
        {k: _completed(name, entry, value.get(k, _OMITTED)) for k, entry in template.items()}
    )
    return whole


def _is_equal(option: object, wanted: PyTree) -> bool:
    try:
        is_alike = isinstance(option, bool) == isinstance(wanted, bool)
        return is_alike and bool(np.all(option == wanted))
    except (TypeError, ValueError):
        return False


def _is_near(option: object, wanted: PyTree) -> bool:
    """Say whether `wanted` is this option, which may have come back from a search in float32."""
    is_array = isinstance(option, np.ndarray | np.generic | jax.Array)
    if is_array and hasattr(wanted, "dtype") and wanted.dtype.kind == "f":
        option = np.asarray(option, wanted.dtype)
    return _is_equal(bool(option) if isinstance(option, np.bool_) else option, wanted)


def _is_within(variable: Range, wanted: PyTree) -> bool:
    value = np.asarray(_checks.real_array("", wanted))
    kind = value.dtype if value.dtype.kind == "f" else float
    lower, upper = (np.asarray(bound, kind) for bound in (variable.lower, variable.upper))
    is_inside = (lower <= value) & (value <= upper)
    is_inside &= (value % 1 == 0) | (not isinstance(variable, Integer))
    return (
        value.dtype != bool and value.shape in ((), full_shape(variable)) and bool(is_inside.all())
    )


def _index(name: str, choice: Choice, wanted: PyTree) -> int | None:
    for matches in (lambda option: option is wanted, lambda option: _is_equal(option, wanted)):
        for index, option in enumerate(choice.options):
            if matches(option):
                return index
    if wanted is _OMITTED or wanted is None:
        return None
    raise ValueError(f"{name} = {wanted!r} is not among the options {list(choice.options)}")
