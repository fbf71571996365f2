"""A host function that several searches share, with its workers and its answers."""

from collections.abc import Callable
from typing import Self

import jax
import numpy as np

from ..._base._types import Arguments, PyTree
from ._function import HostFunction
from ._guarded import Guarded, has_failed
from ._transport import Unanswered
from ._workers import Workers


def _name(call: Arguments) -> bytes:
    return b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(call))


class SharedFunction(HostFunction):
    """Answers each point once, for searches that run in turn with the same space and `args`.

    Each search gets the answers through `convert`, which it may set. `release` ends the workers.
    """

    def __init__(self, host: HostFunction) -> None:
        super().__init__(host.fun, host.workers, None, host.catch, host.timeout)
        self.convert: Callable[[PyTree], object] = lambda answer: answer
        self.answers: dict[bytes, object] = {}
        self._workers: Workers | None = None

    def workers_for(self, guarded: Guarded, args: Arguments, is_noisy: bool) -> Self:  # type: ignore[override]
        self._workers = self._workers or super().workers_for(guarded, args, is_noisy)
        return self

    def one(self, call: Arguments) -> object:
        """Answer a lone call, as `Workers.one` does."""
        answers: list[object] = [Unanswered]
        self.fill(answers, [call])
        return answers[0]

    def fill(self, answers: list[object], calls: list[Arguments]) -> None:
        """Write each answer in its place, and give `Workers.fill` only the calls that are new."""
        assert self._workers is not None
        names = list(map(_name, calls))
        new = {
            name: call for name, call in zip(names, calls, strict=True) if name not in self.answers
        }
        fresh: list[object] = [Unanswered] * len(new)
        if new:
            self._workers.fill(fresh, list(new.values()))
        self.answers.update(zip(new, fresh, strict=True))
        known = map(self.answers.__getitem__, names)
        answers[:] = [answer if has_failed(answer) else self.convert(answer) for answer in known]

    def close(self) -> None:
        """Do nothing: a search has ended, and the next will need the same workers."""

    def release(self) -> None:
        if self._workers is not None:
            self._workers.close()
