"""The entries of a checkpoint, and the parts of the state that they hold.

Named entries are what every later release reads. The rest of the state is saved as numbered
scratch entries, which only a release with the very same state reads, and others begin afresh.
"""

import hashlib
from typing import Any

import jax
import numpy as np

from ..._search._loop import Search
from ..._search._plan import Plan
from ..._search._state import Lane

# Raise this when a part of the state changes its meaning and keeps its name and shape.
_SCRATCH_REVISION = 1

_ADDED_LATER = ("run.margin", "descent_evals")  # in an older file, these had their first values

_POINT = {"x": "x", "fun": "fun", "maxcv": "maxcv", "excess": "excess"}
_WEIGHTS = {"multipliers": "multipliers", "penalties": "penalties"}


def _under(entry: str, path: str, names: dict[str, str]) -> dict[str, str]:
    return {f"{entry}.{name}": f"{path}.{field}" for name, field in names.items()}


# By entry name, the path in a start's state. The names are fixed; a path follows the code.
_PATHS = {
    "key": "key",
    "nit": "nit",
    "stall": "stall",
    "descent_evals": "descent_evals",
    "run.mean": "lanes.run.dist.mean",
    "run.sigma": "lanes.run.dist.std",
    "run.probabilities": "lanes.run.probs",
    "run.status": "lanes.run.convergence.verdict",
    **_under("run", "lanes.run.record", _POINT),
    **_under("run", "lanes.run.lagrangian.weights", _WEIGHTS),
    "earlier.mean": "findings.summary.mean",
    "earlier.sigma": "findings.summary.std",
    "earlier.probabilities": "findings.summary.probs",
    "earlier.status": "findings.status",
    "earlier.votes": "findings.votes",
    **_under("earlier", "findings.incumbent", _POINT),
    **_under("earlier", "findings.summary.weights", _WEIGHTS),
    **_under(
        "model",
        "archive",
        {name: name for name in ("points", "values", "iterations", "picks")}
        | {"excess": "violation"},
    ),
    "noise.points": "shortlist.points",
    "noise.levels": "shortlist.levels",
    "noise.statuses": "shortlist.statuses",
    "noise.age": "shortlist.trail.age",
    "noise.mean": "shortlist.trail.mean",
    "noise.level": "shortlist.trail.level",
    "noise.x": "shortlist.trail.feasible",
    "noise.is_feasible": "shortlist.trail.has_feasible",
}


def _named(plan: Plan, search: Search) -> tuple[dict[str, Any], str]:
    """The leaves of `search` by entry name, in order, and the signature of the scratch entries."""
    paths = _PATHS | _under("run", "lanes.run.dist", plan.method.saved_fields)
    names = {f"states.{path}": name for name, path in paths.items()}
    leaves: dict[str, Any] = {}
    scratch: list[Any] = []
    for keys, leaf in jax.tree.leaves_with_path(search):
        path = jax.tree_util.keystr(keys, simple=True, separator=".")
        if path.startswith("log."):
            leaves[path.removeprefix("log.")] = leaf
        elif path in names:
            leaves[names[path]] = leaf
        else:
            leaves[f"scratch.{len(scratch)}"] = leaf
            scratch.append((path, leaf.shape[1:], leaf.dtype.name))
    return leaves, hashlib.sha256(repr((_SCRATCH_REVISION, scratch)).encode()).hexdigest()


def of(plan: Plan, search: Search) -> tuple[dict[str, np.ndarray], str]:
    entries, signature = _named(plan, search)
    used = {"history": entries["nit"].max(), "trials": np.max(entries.get("trials.used", 0))}
    return {
        name: array[:, : used[name.split(".")[0]]] if _has_rows(name) else array
        for name, array in entries.items()
    }, signature


def _has_rows(name: str) -> bool:
    return name.startswith(("history.", "trials.")) and name != "trials.used"


def restore(plan: Plan, fresh: Search, entries: dict[str, np.ndarray], signature: Any) -> Search:
    """`fresh` with the saved entries in it. Raises `KeyError` for one that is absent or unfit."""
    leaves, own_signature = _named(plan, fresh)
    has_scratch = signature == own_signature
    for name, blank in leaves.items():
        is_foreign = name.startswith("scratch.") and not has_scratch
        if is_foreign or (name in _ADDED_LATER and name not in entries):
            continue
        saved = entries[name]
        if _has_rows(name) and saved.ndim == blank.ndim:
            room = [(0, 0), (0, blank.shape[1] - saved.shape[1])] + [(0, 0)] * (saved.ndim - 2)
            saved = np.pad(saved, room)
        if saved.shape != blank.shape or not np.can_cast(saved.dtype, blank.dtype, "same_kind"):
            raise KeyError(f"{name} of the right shape and dtype")
        leaves[name] = saved.astype(blank.dtype)
    search = jax.tree.unflatten(jax.tree.structure(fresh), leaves.values())
    return search if has_scratch else _without_scratch(search)


def _without_scratch(search: Search) -> Search:
    """Make what begins afresh agree with the saved entries."""
    states = search.states
    (run, course), findings = states.lanes, states.findings
    if run.lagrangian is not None:
        # A fresh run scales its penalties from its first samples, and would discard the saved.
        waited: Any = np.where(run.lagrangian.weights.penalties[..., 0] > 0, 0, -1).astype(np.int32)
        run = run._replace(lagrangian=run.lagrangian._replace(waited=waited))
    if course is not None:
        schedule = course.schedule._replace(scouting=0 * course.schedule.scouting)
        course = course._replace(schedule=schedule)
    if findings is not None:
        # A search that had ended on agreement stays ended.
        votes = np.asarray(findings.votes)
        hits: Any = np.maximum(votes, 0)
        findings = findings._replace(hits=hits, is_swept=hits > 0)
        if findings.front is not None:
            findings = findings._replace(front=findings.front._replace(point=findings.incumbent))
    return search._replace(states=states._replace(lanes=Lane(run, course), findings=findings))
