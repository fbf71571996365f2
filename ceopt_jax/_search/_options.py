"""The user's settings for a search, as given."""

from dataclasses import dataclass, replace
from typing import Any, Self

from .._base import _checks, _limits
from .._constraints._lagrangian import Penalty
from .._methods._adaptive import Adaptive
from .._methods._local import Local
from .._methods._protocol import Method
from .._methods._surrogate import Surrogate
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
    num_optima: int | None = None
    is_fit: bool = False  # the objective is a sum of squares, whose residuals are known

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
        if self.num_optima is not None:
            _limits.at_most(
                "num_optima", _checks.count("num_optima", self.num_optima), 10_000, "Ask for fewer"
            )
            if self.stochastic:
                raise ValueError(
                    "num_optima cannot be combined with stochastic=True, whose noise would pass "
                    "for optima. Average over fixed keys inside fun instead"
                )

    @property
    def asked_width(self) -> int | None:
        return self.width or (self.workers if self.workers > 1 else None)

    @property
    def has_restarts(self) -> bool:
        return isinstance(self.method, Adaptive) and bool(self.method.restarts)

    @property
    def may_use_derivatives(self) -> bool:
        """Unasked, that is: for local searches, and to hold linear equalities."""
        has_solver = self.has_restarts or isinstance(self.method, Surrogate | Local)
        return self.polish is not False and has_solver and not self.stochastic

    def partitioned(self, spec: SpaceSpec) -> Self:
        if self.stop.atol is None:
            return self
        return replace(
            self, stop=replace(self.stop, atol=spec.partition("Stop atol", self.stop.atol))
        )
