"""When a define-by-run objective asks for each parameter, as far as its trials show.

A parameter that some trials lack is explained by one parent, such as a category or a number of
layers: it is active if the parent is, and lies in certain intervals.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_MOST_EDGES = 16


class Conditions(NamedTuple):
    """A row for each parameter."""

    parents: np.ndarray
    edges: np.ndarray  # the parent's values at which it turns from active to inactive, or back
    lineage: np.ndarray  # marks itself and its ancestors

    def is_active(self, points: Array) -> Array:
        is_past = points[self.parents][:, None] > self.edges[:, :, None]
        is_off = is_past.sum(axis=1) % 2 == 1
        return ~jnp.any(self.lineage[:, :, None] & is_off[None], axis=1)


def _edges(parent: np.ndarray, is_present: np.ndarray) -> np.ndarray | None:
    """Return the values of a parent at which its child comes into play or leaves it.

    `None` unless the parent's value decides, in every trial, whether the child is present.
    """
    has_parent = ~np.isnan(parent)
    on, off = parent[has_parent & is_present], parent[has_parent & ~is_present]
    if (is_present & ~has_parent).any() or not off.size or np.isin(on, off).any():
        return None
    values = np.unique(parent[has_parent])
    is_on = np.isin(values, on)
    edges = (values[1:] + values[:-1])[is_on[1:] != is_on[:-1]] / 2
    # Any pattern fits values that are all different, so there only one threshold is believed.
    most = _MOST_EDGES - 1 if len(values) < has_parent.sum() else 1
    if len(edges) > most:
        return None
    return edges if is_on[0] else np.append(-np.inf, edges)


def infer(table: np.ndarray, is_discrete: np.ndarray, is_asked: np.ndarray) -> Conditions:
    """Learn from the trials which parameter brings each other one into play.

    `table` has a column for each trial, with NaN for a parameter that the trial lacks. A parameter
    that no parent explains is always active, as is one that `is_asked` marks.
    """
    size, is_present = len(table), ~np.isnan(table)
    parents, lineage = np.zeros(size, np.int32), np.eye(size, dtype=bool)
    edges, counts = np.full((size, _MOST_EDGES), np.inf), is_present.sum(axis=1)
    # A parent is in more trials than its child, so this order meets it first.
    for child in np.argsort(-counts):
        if is_asked[child] or not counts[child]:
            continue
        rules = [
            (not is_discrete[parent], len(found), parent, found)
            for parent in np.flatnonzero(counts > counts[child])
            if (found := _edges(table[parent], is_present[child])) is not None
        ]
        if rules:
            _, count, parents[child], found = min(rules)
            edges[child, :count] = found
            lineage[child] |= lineage[parents[child]]
    return Conditions(parents, edges, lineage)
