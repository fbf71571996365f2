"""Brings the contents of an older checkpoint up to the current format."""

import numpy as np

from ..._base._status import Status
from ..._base._types import PyTree
from ._entries import with_best

# Format 1 named its entries after the fields of the state. By their beginning, the new names:
_FROM_1 = {
    "states.run.dist.mean": "run.mean",
    "states.run.dist.std": "run.sigma",
    "states.run.dist.shape": "run.correlation_factor",
    "states.run.dist.age": "run.smoothing_clock",
    "states.run.odds": "run.probabilities",
    "states.run.watch.verdict": "run.status",
    "states.run.record.": "run.",
    "states.run.lagrangian.weights.": "run.",
    "states.ledger.summary.mean": "earlier.mean",
    "states.ledger.summary.std": "earlier.sigma",
    "states.ledger.summary.odds": "earlier.probabilities",
    "states.ledger.summary.weights.": "earlier.",
    "states.ledger.status": "earlier.status",
    "states.ledger.margin": "earlier.votes",
    "states.ledger.past.": "earlier.",
    "states.shortlist.trail.feasible": "noise.x",
    "states.shortlist.trail.has_feasible": "noise.is_feasible",
    "states.shortlist.trail.": "noise.",
    "states.shortlist.": "noise.",
    "states.": "",
}
_FROM_3 = {
    "descent_evals": "local_evals",
    "noise.points": "optima.x",
    "noise.levels": "optima.fun",
    "noise.statuses": "optima.status",
}
_GONE_IN_5 = ("earlier.", "polished.", "optima.", "scratch.")
_VECTORS = ("x", "constraints", "multipliers")
_ARCHIVED = (*_VECTORS, "fun", "maxcv", "violation", "precision", "status", "hits")
_ABSENT_IN_2: dict[str, PyTree] = {
    "trials": False,
    "initial_points": None,
    "list of options and constants": [],
}


def migrated(
    header: dict[str, PyTree], arrays: dict[str, np.ndarray]
) -> tuple[dict[str, PyTree], dict[str, np.ndarray]]:
    """Bring a header and its arrays from any format up to the current one."""
    if header["version"] < 2:
        header, arrays = _from_1(header, arrays)
    if header["version"] < 3:
        header = header | {"guide": None, "problem": header["problem"] | _ABSENT_IN_2}
    if header["version"] < 4:
        header, arrays = _from_3(header, arrays)
    if header["version"] < 5:
        header, arrays = header | {"scratch": None}, _from_4(arrays)
    return header, arrays


def _from_4(old: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Bring the entries of format 4 up to format 5.

    Format 4 had islands of runs, and kept in three places what the archive keeps.
    """
    starts = np.arange(len(old["nit"]))
    if old["run.fun"].ndim == 2:  # the population goes on from the best island
        island = np.lexsort((old["run.fun"], old["run.violation"]))[:, 0]
        by_island = (name for name in old if name.startswith(("run.", "noise.")))
        old = old | {name: old[name][starts, island] for name in by_island}
    if "polished.x" in old:
        old["polished.status"] = np.where(old["polished.is_converged"], Status.FUN_CONVERGED, 0)
    if "optima.x" in old:
        is_used = old["optima.fun"] < np.inf
        old["optima.maxcv"] = old["optima.violation"] = np.where(is_used, 0, np.inf)

    def rows(group: str, name: str) -> np.ndarray:
        """Return a field of one group as starts x rows, with zeros if that format lacked it."""
        shape = old[f"{group}.fun"].reshape(len(starts), -1).shape
        like = old.get(f"{group}.{name}", old.get(f"earlier.{name}", old.get(f"run.{name}")))
        rest = () if name not in _VECTORS else (old["run.x"].shape[-1] if name == "x" else 0,)
        if like is not None and name in _VECTORS:
            rest = like.shape[-1:]
        return old.get(f"{group}.{name}", np.zeros(shape + rest)).reshape(shape + rest)

    new = {name: array for name, array in old.items() if not name.startswith(_GONE_IN_5)}
    groups = [group for group in ("earlier", "polished", "optima") if f"{group}.x" in old]
    for name in _ARCHIVED if groups else ():
        joined = np.concatenate([rows(group, name) for group in groups], axis=1)
        if joined.size or name not in _VECTORS:
            new[f"archive.{name}"] = joined
    for name, former in (
        ("runs", "runs"),
        ("independent", "independent"),
        ("found_at", "last_seen"),
    ):
        if f"earlier.{former}" in old:
            new[f"count.{name}"] = old[f"earlier.{former}"]
    return with_best(new)


def _from_3(
    header: dict[str, PyTree], arrays: dict[str, np.ndarray]
) -> tuple[dict[str, PyTree], dict[str, np.ndarray]]:
    """Bring a checkpoint of format 3 up to format 4."""
    entries = {
        _FROM_3.get(name, name.replace(".excess", ".violation")): array
        for name, array in arrays.items()
    }
    if (votes := entries.pop("earlier.votes", None)) is not None:
        for name in ("hits", "runs", "independent", "last_seen"):
            entries[f"earlier.{name}"] = np.maximum(votes, 0)
    if (is_feasible := entries.pop("noise.is_feasible", None)) is not None:
        entries["noise.violation"] = np.where(is_feasible, 0, np.inf)
    if "model.points" in entries:
        entries["model.elite"] = entries.get("optima.x", entries["model.points"][:, :3])
    method = {"model": "Surrogate", "grid": "Grid", None: "Adaptive"}[header["guide"]]
    return header | {"method": method, "problem": header["problem"] | {"num_optima": 0}}, entries


def _from_1(
    header: dict[str, PyTree], arrays: dict[str, np.ndarray]
) -> tuple[dict[str, PyTree], dict[str, np.ndarray]]:
    """Bring a checkpoint of format 1 up to format 2."""

    def renamed(name: str) -> str:
        old = next((old for old in _FROM_1 if name.startswith(old)), None)
        return name if old is None else _FROM_1[old] + name.removeprefix(old)

    entries = {renamed(name): array for name, array in arrays.items()}
    if (exploring := arrays.get("states.ledger.schedule.scouting")) is not None:
        # A run that explored had a sigma of zero in places, which would pass for convergence.
        sigma = np.where(
            entries["run.sigma"] > 0, entries["run.sigma"], arrays["probe.sigma0"][None]
        )
        entries["run.sigma"] = np.where(exploring[:, None] > 0, sigma, entries["run.sigma"])
    problem = header["problem"] | {"width": header["problem"]["num_samples"]}
    return header | {"problem": problem}, entries
