"""Where and how often a checkpoint is written, and what happens if that fails."""

import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..._base import _checks
from . import _file

_SAVE_SECONDS = 2.0
_WORK_PER_SAVE = 100  # a large file is saved less often, so that saving takes about 1% of the time
_LAST_SAVE_PAUSES = (0.1, 0.4, 1.5)  # there is no later save to make up for this one

Contents = tuple[dict[str, object], dict[str, np.ndarray]]  # a header, and arrays by name


def checked_path(given: object) -> Path:
    """Return the path that the user gave as `checkpoint`, if a file can be there."""
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"checkpoint: expected a path, got {given!r}")
    path = Path(given).expanduser()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"checkpoint: the folder {path.parent} does not exist")
    if path.is_dir():
        raise IsADirectoryError(f"checkpoint: {path} is a folder; name a file in it")
    return path


class Saver:
    """Writes one file again and again. Of several processes, only one `is_writer`."""

    def __init__(self, path: Path, file_format: _file.Format) -> None:
        self._path, self._format = path, file_format
        self.is_writer, self._is_failing = True, False
        self._due = (
            0.0  # the first save is due at once, so a path that cannot be written shows early
        )

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, collect: Callable[[], Contents], is_last: bool) -> None:
        """Write what `collect` gives. A write that fails costs a warning, and never the search."""
        began = time.monotonic()
        header, arrays = collect()
        for pause in (0, *(_LAST_SAVE_PAUSES if is_last else ())) if self.is_writer else ():
            time.sleep(pause)
            try:
                _file.write(self._path, header, arrays, self._format)
            except OSError as error:
                is_given_up = pause == _LAST_SAVE_PAUSES[-1]
                if is_given_up or not self._is_failing:
                    outlook = "The result is not saved" if is_given_up else "It will be tried again"
                    _checks.warn(f"{error.strerror}. {outlook}.")
                self._is_failing = True
            else:
                self._is_failing = False
                break
        now = time.monotonic()
        cost = now - began if self._due else 0  # the first save may also compile
        self._due = now + max(_SAVE_SECONDS, _WORK_PER_SAVE * cost)
