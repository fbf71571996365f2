"""When a search is saved and by whom, and how it is taken up again."""

import contextlib
import hashlib
import json
from collections.abc import Iterator

import numpy as np

from ..._base._types import PyTree
from ..._planning._call import Call
from ..._planning._sizes import Saved
from ..._search._log import Evaluations, Search
from ..._space._domain import Domain
from ..._space._spec import SpaceSpec
from .. import _finalise
from .._evaluator import Evaluator
from .._processes import Processes
from . import _calls, _entries, _file, _identity
from ._migration import migrated
from ._saving import Contents, Saver, checked_path

_TRIALS = [f"trials.{name}" for name in (*Evaluations._fields, "used")]


class Checkpoint:
    """The file that a call names as its `checkpoint`. One that exists is read at once."""

    def __init__(self, call: Call, spec: SpaceSpec) -> None:
        self._path, self._call, self._spec = checked_path(call.checkpoint), call, spec
        self._saved = None
        if self._path.exists():
            with self._reading():
                self._saved = migrated(*_file.read(self._path, _file.SEARCH))
        self._description: dict[str, PyTree] = {}
        self._probes: dict[str, np.ndarray] = {}
        self._saver = Saver(self._path, _file.SEARCH)

    @property
    def saved(self) -> Saved | None:
        """The saved starts, width and method."""
        if self._saved is None:
            return None
        try:
            saved = self._saved[0]["problem"]
            return Saved(int(saved["num_starts"]), int(saved["width"]), self._saved[0]["method"])
        except (KeyError, TypeError, ValueError) as error:
            raise _file.damaged(self._path, f"no size {error}") from error

    @property
    def unit(self) -> float | None:
        """The unit in which a saved fit measured its residuals."""
        return None if self._saved is None else float(self._saved[0].get("unit", 1))

    def probes(self, domain: Domain) -> list[tuple[np.ndarray, np.ndarray]] | None:
        """Return the points that a saved search tried first, because its first calls failed."""
        if self._saved is None:
            return None
        with self._reading():
            return _identity.saved_probes(domain, self._saved[0]["problem"])

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except KeyError as error:
            raise _file.damaged(self._path, f"it lacks {error}") from error

    def is_due(self) -> bool:
        return self._saver.is_due()

    def resume(self, evaluator: Evaluator, processes: Processes, fresh: Search) -> Search:
        """Return the saved search, or `fresh` if there is no file yet."""
        self._description = _identity.describe(evaluator, self._call, self._spec)
        self._probes = _identity.probes(evaluator) | {
            "probe.sigma0": np.asarray(evaluator.plan.domain.widest_spread)
        }
        search, nit = fresh, -1
        if self._saved is not None:
            (header, entries), self._saved = self._saved, None
            with self._reading():
                if evaluator.memory is not None:
                    _calls.restore(
                        evaluator.memory, entries, header.get("aux", []), evaluator.plan.width
                    )
                self._check(evaluator, header["problem"], entries)
                search = _entries.restore(fresh, entries, header.get("scratch"))
                with evaluator.computing():
                    state = _finalise.on_host(_finalise.reviewed, (), evaluator.plan, search.state)
                search, nit = search._replace(state=state), int(entries["nit"].max())
                if evaluator.recorder is not None:
                    trials = Evaluations._make(entries[name] for name in _TRIALS[:3])
                    evaluator.recorder.restore(trials)
        highest, lowest = processes.largest([nit, -nit])
        if highest != -lowest:
            raise ValueError(f"checkpoint: {self._path} must be one file that all processes see")
        name = json.dumps([str(self._path.resolve()), self._description])
        self._saver.is_writer = processes.may_write(hashlib.sha256(name.encode()).hexdigest())
        if self._saver.is_writer:
            _file.remove_partials(self._path)
        return search

    def _check(
        self, evaluator: Evaluator, saved: dict[str, PyTree], entries: dict[str, np.ndarray]
    ) -> None:
        """Refuse a saved search that is not of this call's problem."""

        def refuse(name: str) -> ValueError:
            return ValueError(
                f"checkpoint: {self._path} is from another problem: its {name} differs from this "
                f"call's. It is left as it was; give this problem a path of its own"
            )

        if name := _identity.difference(saved, self._description):
            raise refuse(name)
        if not _identity.has_same_spread(evaluator.plan.domain, entries["probe.sigma0"]):
            raise refuse("sigma0")
        if not _identity.has_same_functions(evaluator, entries, self._probes):
            raise refuse("objective or a constraint")
        if (
            evaluator.plan.history_length
            and (rows := entries["history.fun_best"].shape[1]) > evaluator.plan.history_length
        ):
            raise ValueError(
                f"checkpoint: {self._path} holds {rows} iterations of history, more than the "
                f"limits of this call allow. Raise them"
            )

    def save(self, evaluator: Evaluator, search: Search, is_last: bool) -> None:
        self._saver.save(lambda: self._contents(evaluator, search), is_last)

    def _contents(self, evaluator: Evaluator, search: Search) -> Contents:
        """Collect the header and the arrays of the file."""
        entries, signature = _entries.of(_finalise.collected(evaluator.placement, search))
        if evaluator.recorder is not None:
            entries |= dict(zip(_TRIALS, evaluator.recorder.by_start(), strict=True))
        header: dict[str, PyTree] = {
            "problem": self._description,
            "scratch": signature,
            "method": evaluator.plan.method,
            "unit": evaluator.unit,
        }
        if evaluator.memory is not None:
            calls, header["aux"] = _calls.of(evaluator.memory)
            entries |= calls | _identity.evaluated_probes(evaluator)
        return header, self._probes | entries
