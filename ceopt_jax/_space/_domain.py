"""The flat form of a search space, and the way back to the user's pytree.

A point is one vector: the `Box` and `Integer` variables in the user's units, then the index of
each `Choice`. Methods see only the first part, in search coordinates: the logarithm of a log
variable, and for an integer a real number that rounds to it.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from .._base._checks import namespace
from .._base._trees import STATIC
from .._base._types import EitherArray, PyTree
from . import _steps
from ._variables import Step

# The options that must be chosen for a variable to count, outermost first. Each is the number of a
# choice, and the index of its option.
Condition = tuple[tuple[int, int], ...]
# A settled sample changes about half a discrete variable, but no one variable more often than this,
# or too few samples would be left for the reals.
_CHANGES_PER_SAMPLE, _MOST_MUTATION = 0.5, 0.15


class Leaf(NamedTuple):
    kind: Literal["real", "integer", "choice"]
    shape: tuple[int, ...]
    log: bool = False
    num_options: int = 0
    step: Step = None  # of a variable that is an index on a grid, and so of the kind "integer"
    condition: Condition = ()

    @property
    def size(self) -> int:
        """Entries in the first part of a point."""
        return 0 if self.kind == "choice" else math.prod(self.shape)


@dataclass(frozen=True)
class Layout:
    """The static part of a space."""

    tree: PyTreeDef
    leaves: tuple[Leaf, ...]

    @property
    def choice_names(self) -> list[str]:
        """The path to each choice."""
        named = jax.tree.leaves_with_path(jax.tree.unflatten(self.tree, range(len(self.leaves))))
        return [jax.tree_util.keystr(path) for path, i in named if self.leaves[i].kind == "choice"]

    @functools.cached_property
    def size(self) -> int:
        """Search coordinates. A space of choices alone gets a fixed one, so no array is empty."""
        return max(1, sum(leaf.size for leaf in self.leaves))

    @functools.cached_property
    def option_counts(self) -> tuple[int, ...]:
        return tuple(leaf.num_options for leaf in self.leaves if leaf.kind == "choice")

    @property
    def is_conditional(self) -> bool:
        """Whether some variable counts only under one option of a choice."""
        return any(leaf.condition for leaf in self.leaves)

    @functools.cached_property
    def rows(self) -> tuple[slice, ...]:
        """Where each leaf lies in a point."""
        rows, offsets = [], [0, self.size]
        for leaf in self.leaves:
            is_choice = leaf.kind == "choice"
            rows.append(slice(offsets[is_choice], offsets[is_choice] + (is_choice or leaf.size)))
            offsets[is_choice] = rows[-1].stop
        return tuple(rows)

    @functools.cached_property
    def conditions(self) -> np.ndarray:
        """Levels x entries of a point x 2: the row of a choice, and the option it needs or -1."""
        depth = max(len(leaf.condition) for leaf in self.leaves)
        table = np.full((depth, self.point_size, 2), (0, -1))
        for rows, leaf in zip(self.rows, self.leaves, strict=True):
            for level, (choice, option) in enumerate(leaf.condition):
                table[level, rows] = self.size + choice, option
        return table

    @property
    def has_dependents(self) -> np.ndarray:
        """For each choice, whether some variable counts only under one of its options."""
        choices = [choice for leaf in self.leaves for choice, _ in leaf.condition]
        return np.isin(np.arange(len(self.option_counts)), choices)

    @property
    def branches(self) -> int:
        """With even chances for all options, the rarest variable counts in one point of so many."""
        counts = self.option_counts
        return max(math.prod(counts[c] for c, _ in leaf.condition) for leaf in self.leaves)

    @property
    def point_size(self) -> int:
        return self.size + len(self.option_counts)

    @property
    def num_variables(self) -> int:
        return sum(leaf.size for leaf in self.leaves) + len(self.option_counts)

    @property
    def num_discrete(self) -> int:
        integers = sum(leaf.size for leaf in self.leaves if leaf.kind == "integer")
        return integers + len(self.option_counts)

    @property
    def mutation_rate(self) -> float:
        """How often a sample still changes a discrete variable once the search has settled."""
        return min(_MOST_MUTATION, _CHANGES_PER_SAMPLE / max(1, self.num_discrete))

    def _mask(self, flags: list[bool]) -> np.ndarray:
        mask = np.repeat(flags, [leaf.size for leaf in self.leaves])
        return mask if mask.size else np.zeros(1, bool)

    @property
    def is_integer(self) -> np.ndarray:
        return self._mask([leaf.kind == "integer" for leaf in self.leaves])

    @property
    def is_continuous(self) -> np.ndarray:
        """Per entry of a point."""
        return np.pad(~self.is_integer, (0, len(self.option_counts)))

    @property
    def is_log(self) -> np.ndarray:
        return self._mask([leaf.log for leaf in self.leaves])

    @property
    def positions(self) -> PyTree:
        """The user's pytree, with the position in a point of each entry of each leaf."""
        leaves = [
            np.arange(rows.start, rows.stop).reshape(() if leaf.kind == "choice" else leaf.shape)
            for rows, leaf in zip(self.rows, self.leaves, strict=True)
        ]
        return jax.tree.unflatten(self.tree, leaves)

    def unflatten(self, point: EitherArray, options: Sequence[EitherArray] | None = None) -> PyTree:
        """Return the user's pytree, along any leading axes.

        Without `options`, entries are spreads.
        """
        batch = point.shape[:-1]
        offset, choice, leaves = 0, 0, []
        grids = iter(() if options is None else options[len(self.option_counts) :])
        for leaf in self.leaves:
            if leaf.kind == "choice":
                value = point[..., self.size + choice]
                if options is not None:
                    value = options[choice][value.astype(np.int32)]
                choice += 1
            else:
                value = point[..., offset : offset + leaf.size].reshape(batch + leaf.shape)
                if leaf.step is not None and options is None:
                    value = value * np.broadcast_to(np.asarray(leaf.step, value.dtype), value.shape)
                elif leaf.step is not None:
                    value = _steps.values(next(grids), value)
                elif options is not None and leaf.kind == "integer":
                    is_numpy = isinstance(value, np.ndarray)
                    value = value.astype(np.int64 if is_numpy else jnp.result_type(int))
                offset += leaf.size
            leaves.append(value)
        return jax.tree.unflatten(self.tree, leaves)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Domain:
    """The numbers of a space. Vectors have one entry per search coordinate unless noted."""

    layout: Layout = field(metadata=STATIC)
    point_dtype: np.dtype = field(metadata=STATIC)  # in which the user's functions see a point
    has_guess: bool = field(metadata=STATIC)  # some `x0` may have to set its own spread
    low: Array  # the bounds in the user's units, with infinities made finite
    high: Array
    lower: Array  # the bounds in search coordinates
    upper: Array
    scale: Array  # the width, or its stand-in where a side is open
    centre: Array  # the initial mean and spread
    spread: Array
    widest_spread: Array  # the same, unless a small `x0` may stand for zero
    first: Array  # the point `x0`, or the centre
    placed: Array  # per entry of a point: whether the user gave it in `x0`
    options: tuple[Array, ...]  # of each choice, and then the grid of each variable with a step
    # The points to evaluate after `first`, a row each, and which of their entries are given.
    given: tuple[Array, Array] | None = None

    @property
    def num_given(self) -> int:
        """The points that are evaluated first, `first` among them."""
        return 1 if self.given is None else 1 + len(self.given[0])

    def with_given(self, more: Sequence[tuple[EitherArray, EitherArray]]) -> "Domain":
        if not more:
            return self
        pairs = [*zip(*self.given or (), strict=True), *more]
        points, masks = (namespace(pairs).stack(column) for column in zip(*pairs, strict=True))
        return replace(self, given=(points.astype(self.dtype), masks))

    def scattered(self, count: int) -> np.ndarray:
        """Return points around the centre of a concrete domain, a row each and always the same."""
        layout = self.layout
        draws = np.random.default_rng(0).uniform(-1, 1, (count, layout.size))
        moved = np.clip(self.centre + draws * self.spread, self.lower, self.upper)
        moved = np.where(layout.is_log, np.exp(np.where(layout.is_log, moved, 0)), moved)
        moved = np.clip(np.where(layout.is_integer, np.round(moved), moved), self.low, self.high)
        picks = np.arange(1, count + 1)[:, None] % np.array(layout.option_counts, int)
        return np.asarray(self.canonical(np.hstack([moved, picks]).T).T, self.point_dtype)

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the search and its values, which may be wider than `point_dtype`."""
        return self.low.dtype

    def in_float64(self) -> "Domain":
        """Widen the domain for values in float64. Points stay those that `point_dtype` holds."""

        def widened(vector: Array) -> Array:
            return vector.astype(np.float64) if vector.dtype == self.dtype else vector

        return replace(jax.tree.map(widened, self), options=self.options)

    @property
    def is_open(self) -> Array:
        return self.scale < 0.5 * (self.upper - self.lower)

    @property
    def is_real(self) -> Array:
        """Real and not fixed."""
        return (self.low < self.high) & ~self.layout.is_integer

    def is_active(self, points: EitherArray) -> Array:
        """Return which entries reach the user's functions. `points` is point_size x samples."""
        is_active = namespace(points).ones(points.shape, bool)
        for level in self.layout.conditions:
            needed = level[:, 1:].astype(points.dtype)
            is_active &= (needed < 0) | (points[level[:, 0]] == needed)
        return is_active

    def canonical(self, points: EitherArray) -> Array:
        """Set each inactive entry of `points` to a fixed value, so equal points are equal."""
        if not self.layout.is_conditional:
            return points  # type: ignore[return-value]
        fixed = self.first[:, None].astype(points.dtype)
        return namespace((points, fixed)).where(self.is_active(points), points, fixed)

    def values(self, coordinates: Array) -> Array:
        """Return the user's units, a row per variable, for search coordinates within the bounds."""
        is_log, is_integer = self.layout.is_log[:, None], self.layout.is_integer[:, None]
        values = coordinates
        if is_log.any():
            values = jnp.where(is_log, jnp.exp(jnp.where(is_log, values, 0)), values)
        if is_integer.any():
            values = jnp.where(is_integer, jnp.round(values), values)
        values = self.representable(values)
        if values is coordinates:
            return values
        return jnp.clip(values, self.low[:, None], self.high[:, None])

    def representable(self, values: Array) -> Array:
        if self.point_dtype == self.dtype:
            return values
        if isinstance(values, np.ndarray):
            return values.astype(self.point_dtype).astype(values.dtype)
        narrow = jnp.finfo(self.point_dtype)
        return jax.lax.reduce_precision(values, narrow.nexp, narrow.nmant)

    def coordinates(self, point: Array) -> Array:
        values, is_log = point[: self.layout.size], self.layout.is_log
        if not is_log.any():
            return values
        logs = jnp.log(jnp.where(is_log, values, 1))
        return jnp.clip(jnp.where(is_log, logs, values), self.lower, self.upper)

    def keep_integers_moving(self, mean: Array, std: Array) -> Array:
        """Return `std`, raised where an integer would otherwise stop changing."""
        layout = self.layout
        if not layout.is_integer.any():
            return std
        # Half a step, in units of the normal quantile that leaves the mutation rate outside.
        sigmas = math.sqrt(2) * jax.lax.erf_inv(self.dtype.type(1 - layout.mutation_rate))
        step = jnp.where(layout.is_log, jnp.exp(-jnp.where(layout.is_log, mean, 0)), 1)
        return jnp.where(layout.is_integer, jnp.maximum(std, 0.5 * step / sigmas), std)
