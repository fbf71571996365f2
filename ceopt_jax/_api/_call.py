"""The arguments of `minimize`, and their checks."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

from .._answer._result import Result
from .._base import _checks, _limits
from .._kernels import _platform
from .._methods._local import Local
from .._objective._host import HostFunction
from .._objective._problem import Functions
from .._objective._residuals import sum_of_squares
from .._search._options import Options
from .._space._spec import SpaceSpec


@dataclass(frozen=True, kw_only=True)
class Call(Options):
    """The arguments of `minimize`."""

    fun: Callable[..., Any]
    space: Any
    args: Any
    ineq: Callable[..., Any] | None
    eq: Callable[..., Any] | None
    initial_points: Any
    sigma0: Any
    devices: Any
    batch_size: int | None
    progress: bool | None
    callback: Callable[[Result], Any] | None
    checkpoint: str | os.PathLike[str] | None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("fun", "ineq", "eq"):
            if not callable(function := getattr(self, name)) and (
                function is not None or name == "fun"
            ):
                raise TypeError(f"{name}: expected a function, got {function!r}")
        _limits.check_nesting("args", self.args)
        if self.batch_size is not None:
            _checks.count("batch_size", self.batch_size)
        if self.progress is not None:
            _checks.flag("progress", self.progress)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback: expected a function, got {self.callback!r}")
        is_optimiser = hasattr(self.polish, "init") and hasattr(self.polish, "update")
        if not isinstance(self.polish, bool | None) and not is_optimiser:
            raise TypeError(
                f"polish: expected None, True, False or an optax optimiser, got {self.polish!r}"
            )
        if self.polish and self.trials:
            raise ValueError(
                "polish cannot be combined with trials=True, whose table would lack its points. "
                "Leave polish at None, which also uses derivatives"
            )
        if self.polish and self.stochastic:
            raise ValueError(
                "polish cannot be combined with stochastic=True: it would fit the noise of one "
                "key. To polish, average over fixed keys inside fun instead"
            )

        if isinstance(self.method, Local):
            self._refuse_what_local_lacks()

    def _refuse_what_local_lacks(self) -> None:
        for name, is_asked, remedy in (
            ("stochastic=True", self.stochastic, "Average over fixed keys inside fun"),
            ("polish=False", self.polish is False, "Leave polish at None"),
            ("initial_points", self.initial_points, "Give x0, or use jax.vmap over several"),
            ("width", self.width is not None, "Use num_starts for runs side by side"),
        ):
            if is_asked:
                raise ValueError(
                    f"{name} cannot be combined with ce.Local(), which follows derivatives from "
                    f"one point. {remedy}"
                )

    def functions(self, spec: SpaceSpec) -> Functions:
        fun = sum_of_squares(self.fun) if self.is_fit else self.fun
        return Functions(fun, self.ineq, self.eq, self.sign, self.stochastic, spec)

    @property
    def is_for_host(self) -> bool:
        """Whether it has host functions, and float64 in which to search for them."""
        has_hosts = any(isinstance(own, HostFunction) for own in (self.fun, self.ineq, self.eq))
        return has_hosts and _platform.has_float64(_platform.device_beside_python())

    def deadline(self, started: float) -> float:
        """For its workers. Several processes must stay in step, so they wait for every batch."""
        is_shared = self.devices is not None and jax.process_count() > 1
        if self.stop.max_time is None or is_shared or _checks.is_traced(self.stop.max_time):
            return math.inf
        return started + float(self.stop.max_time)

    def refuse_host_features(self) -> None:
        for name, is_asked in (
            ("progress=True", self.progress),
            ("callback", self.callback is not None),
            ("checkpoint", self.checkpoint is not None),
            ("Stop(max_time=...)", self.stop.max_time is not None),
        ):
            if is_asked:
                raise ValueError(
                    f"{name} needs the host, so it cannot be used under jit, vmap or grad. Call "
                    f"minimize outside them: it compiles its own loop"
                )
