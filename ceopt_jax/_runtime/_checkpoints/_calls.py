"""The entries that hold what functions called from Python have answered."""

import jax
import numpy as np

from ..._base._types import PyTree
from ..._objective._host._memory import RAISED, Memory
from ..._results._tables import plain


def _encoded(aux: PyTree) -> PyTree:
    """Return an aux in JSON's types.

    Nothing is pickled, so any other object becomes its description.
    """
    if isinstance(aux, np.ndarray | np.generic | jax.Array) and aux.dtype.kind in "biuf":
        return {"array": np.asarray(aux).tolist(), "dtype": aux.dtype.name}
    if type(aux) is dict:
        return {"dict": [_encoded(item) for item in aux.items()]}
    if type(aux) in (list, tuple):
        return {type(aux).__name__: list(map(_encoded, aux))}
    return {"value": plain(aux)}


def _decoded(saved: dict[str, PyTree]) -> PyTree:
    if "array" in saved:
        return np.array(saved["array"], saved["dtype"])[()]
    for kind in (dict, list, tuple):
        if kind.__name__ in saved:
            return kind(map(_decoded, saved[kind.__name__]))
    return saved["value"]


def of(memory: Memory) -> tuple[dict[str, np.ndarray], list[PyTree]]:
    """Return the entries, and the list of aux for the header."""
    entries: dict[str, np.ndarray] = {
        "calls.digests": np.frombuffer(b"".join(memory.rows), np.uint8).reshape(-1, 16),
        "calls.values": np.frombuffer(b"".join(memory.rows.values())),
        "calls.count": memory.calls,
    }
    if memory.timed_out:
        entries["calls.timed_out"] = np.stack(list(memory.timed_out.values()))
    return entries, list(map(_encoded, memory.auxes))


def restore(
    memory: Memory, entries: dict[str, np.ndarray], auxes: list[PyTree], width: int
) -> None:
    """Fill a host function's `memory` from the entries of a checkpoint."""
    if "calls.count" not in entries:  # in formats 1 and 2, every point was a call
        memory.calls = entries["nit"].astype(np.int64) * width
        return
    names = entries["calls.digests"]
    rows = entries["calls.values"].reshape(len(names), -1) if len(names) else ()
    memory.rows = {name.tobytes(): row.tobytes() for name, row in zip(names, rows, strict=True)}
    memory.calls, memory.auxes = entries["calls.count"].copy(), list(map(_decoded, auxes))
    memory.raised = {
        name.tobytes() for name, row in zip(names, rows, strict=True) if row[-1] == RAISED
    }
    if "calls.timed_out" in entries:
        memory.note_timed_out(entries["calls.timed_out"])
    memory.first_points = list(entries["probe.points"][memory.knows(entries["probe.points"])])
