"""Numbers the points of a finite space. Those that differ only in inactive variables are one."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import _checks
from ._domain import Condition, Domain, Layout, Leaf


def count(domain: Domain) -> float:
    """Count the points: infinity if a variable is real, a bound is traced, or it passes 2**64."""
    if _checks.is_traced((domain.low, domain.high)):
        return math.inf
    widths = np.asarray(domain.high, float) - np.asarray(domain.low, float) + 1
    if np.any((domain.low < domain.high) & ~domain.layout.is_integer):
        return math.inf
    layout = domain.layout

    def under(condition: Condition) -> float:
        total: float = 1
        for rows, leaf, branches in _members(layout, condition):
            if leaf.kind == "choice":
                total *= leaf.num_options + sum(under(branch) - 1 for branch in branches)
            else:
                free = widths[rows][widths[rows] > 1]
                total *= math.prod(map(int, free)) if len(free) <= 64 else math.inf
            total = total if total <= 2**64 else math.inf
        return total

    return under(())


def points_at(domain: Domain, indices: Array) -> Array:
    """Make a canonical column for each index below `count`, which must fit in int32."""
    low = domain.low

    def fill(points: Array, condition: Condition, rest: Array) -> Array:
        for rows, leaf, branches in _members(domain.layout, condition):
            total = _size(domain, rows, leaf, branches)
            digit, rest = rest % total, rest // total
            if leaf.kind != "choice":
                widths = _widths(domain, rows)
                digits = digit[None] // _places(widths)[:, None] % widths[:, None]
                points = points.at[rows].set(low[rows][:, None] + digits.astype(low.dtype))
                continue
            if branches:
                starts = _starts(domain, leaf, branches)
                option = jnp.sum(digit[None] >= starts[:, None], axis=0, dtype=jnp.int32) - 1
                for branch in branches:
                    points = fill(points, branch, digit - starts[option])
                digit = option
            points = points.at[rows].set(digit[None].astype(low.dtype))
        return points

    blank = jnp.broadcast_to(domain.first[:, None], (len(domain.first), len(indices)))
    return domain.canonical(fill(blank, (), indices))


def index_of(domain: Domain, point: Array) -> Array:
    """Return the inverse of `points_at`, for one point."""

    def under(condition: Condition) -> Array:
        index, place = jnp.zeros((), jnp.int32), jnp.ones((), jnp.int32)
        for rows, leaf, branches in _members(domain.layout, condition):
            if leaf.kind != "choice":
                digits = (point[rows] - domain.low[rows]).astype(jnp.int32)
                digit = jnp.sum(digits * _places(_widths(domain, rows)), dtype=jnp.int32)
            else:
                option = digit = jnp.asarray(point[rows.start]).astype(jnp.int32)
                if branches:
                    inner = (
                        jnp.where(option == branch[-1][1], under(branch), 0) for branch in branches
                    )
                    digit = sum(inner, _starts(domain, leaf, branches)[option])
            index, place = index + digit * place, place * _size(domain, rows, leaf, branches)
        return index

    return under(())


def size(domain: Domain, condition: Condition = ()) -> Array:
    """Return `count` as an int32, for a domain that may be traced."""
    sizes = (_size(domain, *member) for member in _members(domain.layout, condition))
    return jnp.asarray(math.prod(sizes, start=jnp.ones((), jnp.int32)))


def _members(layout: Layout, condition: Condition) -> Iterator[tuple[slice, Leaf, list[Condition]]]:
    """Yield the leaves directly under `condition`, in the order of a point.

    With each come those of its options that hold further variables.
    """
    inner = sorted({leaf.condition[: len(condition) + 1] for leaf in layout.leaves} - {condition})
    for rows, leaf in sorted(
        zip(layout.rows, layout.leaves, strict=True), key=lambda pair: pair[0].start
    ):
        if leaf.condition == condition:
            number = rows.start - layout.size if leaf.kind == "choice" else None
            yield rows, leaf, [branch for branch in inner if branch and branch[-1][0] == number]


def _widths(domain: Domain, rows: slice) -> Array:
    return jnp.round(domain.high[rows] - domain.low[rows]).astype(jnp.int32) + 1


def _places(widths: Array) -> Array:
    return jnp.cumprod(widths, dtype=jnp.int32) // widths


def _size(domain: Domain, rows: slice, leaf: Leaf, branches: list[Condition]) -> Array | int:
    if leaf.kind != "choice":
        return jnp.prod(_widths(domain, rows), dtype=jnp.int32)
    return leaf.num_options + sum(size(domain, branch) - 1 for branch in branches)


def _starts(domain: Domain, leaf: Leaf, branches: list[Condition]) -> Array:
    """Return the first index of each option."""
    sizes = jnp.ones(leaf.num_options, jnp.int32)
    for branch in branches:
        sizes = sizes.at[branch[-1][1]].set(size(domain, branch))
    return jnp.cumsum(sizes, dtype=jnp.int32) - sizes
