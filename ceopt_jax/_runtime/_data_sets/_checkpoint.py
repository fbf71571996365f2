"""The file in which `ce.map` keeps the results so far. See docs/batches.md."""

import os

import numpy as np

from .._checkpoints import _file
from .._checkpoints._saving import Saver, checked_path
from ._data_set import DataSet
from ._results import Results

FORMAT = _file.Format("ceopt-jax map", 1)

# Other hardware rounds differently, so a few searches may end elsewhere, and more at a point that
# is just as good. These are the shares of the problems in which each field may differ.
_MOST_DIFFERING = {"fun": 0.01, "x": 0.25, "stderr": 0.25, "aux": 0.25}
_ROUNDING = 1e-3


class MapCheckpoint:
    """The file that `ce.map` names as its `checkpoint`. One that exists is read at once."""

    def __init__(self, path: str | os.PathLike[str], data: DataSet) -> None:
        self._path, self._digest = checked_path(path), data.digest()
        self._saver = Saver(self._path, FORMAT)
        self._saved: dict[str, np.ndarray] = {}
        if self._path.exists():
            header, self._saved = _file.read(self._path, FORMAT)
            if header.get("data") != self._digest:
                raise self._refusal("its problems or its where differ")
            if "status" not in self._saved:
                raise _file.damaged(self._path, "it lacks 'status'")

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"checkpoint: {self._path} is from another map: {cause} from this call's. It is left "
            f"as it was; give this map a path of its own"
        )

    def resume(self, first: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the saved rows, if there are any.

        `first` has those of the first block, solved anew. `solve` is known by its results for that
        block, since code would not outlast an upgrade.
        """
        saved, self._saved = self._saved, {}
        if saved and not _is_from_the_same_solve(saved, first):
            raise self._refusal("the results of its solve differ")
        _file.remove_partials(self._path)
        return saved

    def save_if_due(self, results: Results, is_last: bool) -> None:
        if is_last or self._saver.is_due():
            self._saver.save(lambda: ({"data": self._digest}, results.filled()), is_last)


def _is_from_the_same_solve(saved: dict[str, np.ndarray], first: dict[str, np.ndarray]) -> bool:
    """Say whether the saved rows agree with the `first` block, but for rounding."""
    count = min(len(saved["status"]), len(first["status"]))
    for name, rows in first.items():
        if name not in saved:
            if name.partition(".")[0].startswith("_"):  # a later release may add such a field
                continue
            return False
        if saved[name].shape[1:] != rows.shape[1:] or saved[name].dtype != rows.dtype:
            return False
    for field, share in _MOST_DIFFERING.items():
        names = [name for name in first if name.replace("[", ".").partition(".")[0] == field]
        differs = [_differs(saved[name][:count], first[name][:count], field) for name in names]
        if differs and np.any(differs, axis=0).mean() > share:
            return False
    return True


def _differs(old: np.ndarray, new: np.ndarray, field: str) -> np.ndarray:
    """Say for each row whether any entry differs by more than rounding."""
    if old.dtype.kind != "f":
        return (old != new).reshape(len(old), -1).any(axis=1)
    # At a minimum of zero, the value is all rounding.
    floor = np.finfo(old.dtype).eps if field == "fun" else 0
    is_close = np.isclose(old, new, rtol=_ROUNDING, atol=floor, equal_nan=True)
    return ~is_close.reshape(len(old), -1).all(axis=1)
