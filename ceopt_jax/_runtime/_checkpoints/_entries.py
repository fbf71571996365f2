"""The entries of a checkpoint, and the parts of the state that they hold.

Named entries are what every later release reads. The rest of the state is saved as scratch
entries, which only a search with the very same state reads, and any other begins afresh.
"""

import hashlib

import jax
import numpy as np

from ..._constraints._feasibility import Point
from ..._search._log import Search

# Raise this when a part of the state changes its meaning and keeps its name and shape.
_SCRATCH_REVISION = 4
_REQUIRED = ("key", "nit", "stall")


def _under(path: str, entry: str, *fields: str, **renamed: str) -> dict[str, str]:
    names = {field: field for field in fields} | renamed
    return {f"{path}.{field}": f"{entry}.{name}".lstrip(".") for field, name in names.items()}


# By the fields that lead to a leaf, the name of its entry. The names are fixed for ever, and only
# the paths follow the code. No class is named, so one can be moved or renamed freely.
_POPULATION, _SAMPLER = "state.population", "state.population.sampler"
_NAMES = {
    **_under("state", "", "key", "nit", "stall", "local_evals"),
    **_under(f"{_POPULATION}.best", "run", *Point._fields),
    **_under(_SAMPLER, "run", probs="probabilities"),
    **_under(f"{_SAMPLER}.convergence", "run", "status"),
    **_under(f"{_SAMPLER}.distribution", "run", "mean", "margin", std="sigma"),
    **_under(f"{_SAMPLER}.distribution", "run", shape="correlation_factor", age="smoothing_clock"),
    **_under(f"{_POPULATION}.penalties.weights", "run", "multipliers", "penalties"),
    **_under(f"{_POPULATION}.average", "noise", "age", "mean", "level"),
    **_under(f"{_POPULATION}.average.leader", "noise", "x", "violation"),
    **_under(f"{_SAMPLER}.observations", "model", "points", "values", "violation", "iterations"),
    **_under(f"{_SAMPLER}.observations", "model", "picks"),
    **_under(_SAMPLER, "model", "elite"),
    **_under(_SAMPLER, "halving", "lowest", "evaluated", "picked", "rung"),
    **_under("state.archive.entries.point", "archive", *Point._fields),
    **_under("state.archive.entries", "archive", "status", "precision", "hits"),
    **_under("state.archive.entries", "archive", "multipliers", "sigma"),
    **_under("state.archive", "count", "runs", "independent", "found_at"),
}


def _named(search: Search) -> tuple[dict[str, np.ndarray], str]:
    """Return the leaves of `search` by entry name, in order, and a signature of all of them."""
    leaves = {}
    for keys, leaf in jax.tree.leaves_with_path(search):
        path = jax.tree_util.keystr(keys, simple=True, separator=".")
        is_logged = path.startswith("log.")
        leaves[path.removeprefix("log.") if is_logged else _NAMES.get(path, f"scratch.{path}")] = (
            leaf
        )
    kinds = [
        (name, leaf.shape[1:], leaf.dtype.name)
        for name, leaf in leaves.items()
        if not name.startswith("history.")
    ]
    return leaves, hashlib.sha256(repr((_SCRATCH_REVISION, kinds)).encode()).hexdigest()


def of(search: Search) -> tuple[dict[str, np.ndarray], str]:
    """Return the entries of a search in NumPy, and their signature."""
    entries, signature = _named(search)
    rows, under_way = entries["nit"], []
    if (places := search.state.places) is not None:
        under_way = [(places.start, places.is_taken & (places.is_waiting | (places.runs is None)))]
        if places.runs is not None:
            under_way.append((places.runs.best, places.is_taken & ~places.is_waiting))
    points = [
        one._replace(violation=np.where(is_used, one.violation, np.inf))  # type: ignore[arg-type]
        for one, is_used in under_way
    ]
    entries = {
        name: array[:, : rows.max()] if name.startswith("history.") else array
        for name, array in entries.items()
    }
    return with_best(entries, *points), signature


def with_best(entries: dict[str, np.ndarray], *more: Point) -> dict[str, np.ndarray]:
    """Return the entries with the best point of each start, wherever it is held, under `best`."""
    groups = [point._asdict() for point in more]
    for group in ("archive", "run"):
        if f"{group}.x" in entries:
            index = np.s_[:, None] if group == "run" else np.s_[:]
            groups.insert(
                0, {name: entries[f"{group}.{name}"][index] for name in Point._fields[:4]}
            )
    columns = {
        name: np.concatenate([group[name] for group in groups], axis=1)
        for name in Point._fields[:4]
    }
    best = np.lexsort((columns["fun"], columns["violation"]))[:, 0]
    starts = np.arange(len(best))
    return entries | {f"best.{name}": column[starts, best] for name, column in columns.items()}


def restore(fresh: Search, entries: dict[str, np.ndarray], signature: str | None) -> Search:
    """Return `fresh` with the saved entries in it.

    Raises `KeyError` for one that is absent or unfit.
    """
    leaves, expected = _named(fresh)
    is_same = signature == expected
    if not is_same:
        entries = entries | _archive_for(leaves, entries)
    for name, blank in leaves.items():
        if not is_same and (name.startswith("scratch.") or name not in (*entries, *_REQUIRED)):
            continue
        saved = entries[name]
        if name.startswith("history.") and saved.ndim == blank.ndim:
            padding = [(0, 0), (0, blank.shape[1] - saved.shape[1])] + [(0, 0)] * (saved.ndim - 2)
            saved = np.pad(saved, padding)
        if saved.shape != blank.shape or not np.can_cast(saved.dtype, blank.dtype, "same_kind"):
            raise KeyError(f"{name} of the right shape and dtype")
        leaves[name] = saved.astype(blank.dtype)
    search = jax.tree.unflatten(jax.tree.structure(fresh), leaves.values())
    return search if is_same else _consistent(search)


def _archive_for(
    blanks: dict[str, np.ndarray], entries: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Fit the saved archive to the rows of this search, keeping the best point in any case."""
    names = [name for name in blanks if name.startswith("archive.")]
    archive = {name: blanks[name].copy() for name in names}
    for start, x in enumerate(entries["best.x"]):
        count = entries["archive.x"].shape[1] if "archive.x" in entries else 0
        rows = [
            {name: entries[name][start, row] for name in names if name in entries}
            for row in range(count)
        ]
        # A population that is resumed keeps its own best point, and hands that over later.
        is_kept = "run.x" in blanks and "run.x" in entries
        if not (is_kept and np.array_equal(entries["run.x"][start], x)):
            best = {f"archive.{name}": entries[f"best.{name}"][start] for name in Point._fields[:4]}
            rows.append(best)
        rows.sort(key=lambda row: (row["archive.violation"], row["archive.fun"]))
        distinct: dict[bytes, dict[str, np.ndarray]] = {}
        for row in (row for row in rows if row["archive.violation"] < np.inf):
            distinct.setdefault(np.asarray(row["archive.x"], float).tobytes(), row)
        for place, row in zip(
            range(archive["archive.x"].shape[1]), distinct.values(), strict=False
        ):
            for name, value in row.items():
                archive[name][start, place] = value
    return archive


def _consistent(search: Search) -> Search:
    """Make what begins afresh agree with the saved entries."""
    state, population = search.state, search.state.population
    if population is not None and (penalties := population.penalties) is not None:
        # A fresh population scales its penalties from its first samples, and would lose the saved.
        is_scaled = (penalties.weights.penalties[:, 0] > 0) & (state.nit > 0)
        population = population._replace(penalties=penalties._replace(is_scaled=is_scaled))
    archive = state.archive._replace(hits=state.archive.entries.hits[:, 0])
    if state.is_unsearched is not None:  # of which the file says nothing, so its verdict stands
        state = state._replace(is_unsearched=state.is_unsearched & False)
    return search._replace(state=state._replace(population=population, archive=archive))
