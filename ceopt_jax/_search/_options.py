"""The user's settings for a search, as given."""

from dataclasses import dataclass, replace
from typing import Any, Self

from .._base import _checks
from .._constraints._lagrangian import Penalty
from .._methods._protocol import Method
from .._space._spec import SpaceSpec
from ._stopping import Stop


@dataclass(frozen=True, kw_only=True)
class Options:
    method: Method
    stop: Stop
    penalty: Penalty
    num_starts: int | None
    width: int | None
    history: bool
    x0: Any
    key: Any = 0
    sign: int = 1
    stochastic: bool = False
    polish: Any = False
    trials: bool = False
    workers: int = 1  # that evaluate side by side
    is_saved: bool = False

    def __post_init__(self) -> None:
        for name, kind, expected in (
            ("method", Method, "ce.Adaptive() or another method"),
            ("stop", Stop, "ce.Stop(...)"),
            ("penalty", Penalty, "ce.Penalty(...)"),
        ):
            if not isinstance(getattr(self, name), kind):
                raise TypeError(f"{name}: expected {expected}, got {getattr(self, name)!r}")
        _checks.flag("history", self.history)
        _checks.flag("trials", self.trials)
        _checks.flag("stochastic", self.stochastic)

    @property
    def may_descend(self) -> bool:
        return self.polish is not False and self.method._is_hybrid and not self.stochastic

    def partitioned(self, spec: SpaceSpec) -> Self:
        if self.stop.atol is None:
            return self
        return replace(
            self, stop=replace(self.stop, atol=spec.partition("Stop atol", self.stop.atol))
        )
