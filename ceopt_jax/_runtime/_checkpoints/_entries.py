"""The entries of a checkpoint, and the parts of the state that they hold.

Named entries are what every later release reads. The rest of the state is saved as numbered
scratch entries, which only a release with the very same state reads, and others begin afresh.
"""

import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ..._constraints._feasibility import Point
from ..._search._loop import Search
from ..._wrappers._augmented_lagrangian import OuterState
from ..._wrappers._exploration import Exploration
from ..._wrappers._restarts import RestartState, Run

# Raise this when a part of the state changes its meaning and keeps its name and shape.
_SCRATCH_REVISION = 2
_REQUIRED = ("key", "nit", "stall", "run.x", "run.fun", "run.maxcv", "run.violation")


def _under(path: str, entry: str, *fields: str, **renamed: str) -> dict[str, str]:
    names = {field: field for field in fields} | renamed
    return {f"{path}.{field}": f"{entry}.{name}".lstrip(".") for field, name in names.items()}


# By the type that holds a leaf and the fields that lead to it, the name of its entry. The names
# are fixed; the rest follows the code.
_NAMES = {
    **_under("State", "", "key", "nit", "steps", "stall", "local_evals"),
    **_under("Record.best", "run", *Point._fields),
    **_under("SamplerState", "run", probs="probabilities"),
    **_under("SamplerState.convergence", "run", "status"),
    **_under("SamplerState.distribution", "run", "mean", "margin", std="sigma"),
    **_under("SamplerState.distribution", "run", shape="correlation_factor", age="smoothing_clock"),
    **_under("OuterState.weights", "run", "multipliers", "penalties"),
    **_under("Archive", "earlier", "runs", "independent", "hits", "last_seen"),
    **_under(
        "Archive.best", "earlier", "mean", "status", "precision", std="sigma", probs="probabilities"
    ),
    **_under("Archive.best.best", "earlier", *Point._fields),
    **_under("Archive.best.weights", "earlier", "multipliers", "penalties"),
    **_under("Rows", "optima", "x", "fun", "precision", "status", "hits", "last_seen"),
    **_under("Polished.result.best", "polished", *Point._fields),
    **_under("Polished.result", "polished", "has_run", "is_converged", "precision", "multipliers"),
    **_under("Observations", "model", "points", "values", "violation", "iterations", "picks"),
    **_under("SurrogateState", "model", "elite"),
    **_under("Average", "noise", "age", "mean", "level"),
    **_under("Average.leader", "noise", "x", "violation"),
}


def _leaves(node: Any, paths: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """In the order of a pytree, each with its path from every named tuple above it."""
    if not hasattr(node, "_fields"):
        yield from ((paths, leaf) for leaf in jax.tree.leaves(node))
        return
    for field, child in zip(node._fields, node, strict=True):
        yield from _leaves(
            child, tuple(f"{path}.{field}" for path in (*paths, type(node).__name__))
        )


def _named(search: Search) -> tuple[dict[str, Any], str]:
    """The leaves of `search` by entry name, in order, and the signature of the scratch entries."""
    leaves: dict[str, Any] = {}
    scratch: list[Any] = []
    for paths, leaf in _leaves(search):
        name = next((_NAMES[path] for path in paths if path in _NAMES), None)
        if paths[0].startswith("Search.log."):
            name = paths[0].removeprefix("Search.log.")
        if name is None:
            name = f"scratch.{len(scratch)}"
            scratch.append((paths[0], leaf.shape[1:], leaf.dtype.name))
        leaves[name] = leaf
    return leaves, hashlib.sha256(repr((_SCRATCH_REVISION, scratch)).encode()).hexdigest()


def of(search: Search) -> tuple[dict[str, np.ndarray], str]:
    entries, signature = _named(search)
    rows = entries["nit"].max()
    return {
        name: array[:, :rows] if name.startswith("history.") else array
        for name, array in entries.items()
    }, signature


def restore(fresh: Search, entries: dict[str, np.ndarray], signature: Any) -> Search:
    """`fresh` with the saved entries in it. Raises `KeyError` for one that is absent or unfit."""
    leaves, own_signature = _named(fresh)
    has_scratch = signature == own_signature
    for name, blank in leaves.items():
        if not has_scratch and (name.startswith("scratch.") or name not in (*entries, *_REQUIRED)):
            continue
        saved = entries[name]
        if name.startswith("history.") and saved.ndim == blank.ndim:
            room = [(0, 0), (0, blank.shape[1] - saved.shape[1])] + [(0, 0)] * (saved.ndim - 2)
            saved = np.pad(saved, room)
        if saved.shape != blank.shape or not np.can_cast(saved.dtype, blank.dtype, "same_kind"):
            raise KeyError(f"{name} of the right shape and dtype")
        leaves[name] = saved.astype(blank.dtype)
    search = jax.tree.unflatten(jax.tree.structure(fresh), leaves.values())
    return search if has_scratch else _without_scratch(search, "run.mean" in entries)


def _without_scratch(node: Any, has_distribution: bool) -> Any:
    """Make what begins afresh agree with the saved entries."""
    if not hasattr(node, "_fields"):
        return node
    node = node._make(_without_scratch(child, has_distribution) for child in node)
    if isinstance(node, OuterState):
        # A fresh run scales its penalties from its first samples, and would discard the saved.
        waited: Any = np.where(np.asarray(node.weights.penalties)[..., 0] > 0, 0, -1).astype(
            np.int32
        )
        return node._replace(waited=waited)
    if isinstance(node, Exploration) and has_distribution:
        return node._replace(is_on=node.is_on & False)
    if isinstance(node, Run) and has_distribution:
        return node._replace(is_exploring=node.is_exploring & False)
    if isinstance(node, RestartState) and node.front is not None:
        return node._replace(front=node.archive.best.best)
    return node
