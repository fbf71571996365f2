"""What the user asked for: the arguments of a public call, and the checks on them."""

import inspect
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike, DTypeLike

from .._base import _checks, _limits, _precision
from .._base._types import Key, OptaxOptimizer, PyTree, UserFunction
from .._constraints._lagrangian import Penalty
from .._fits._losses import LOSSES
from .._fits._residuals import as_objective
from .._methods._adaptive import Adaptive
from .._methods._local import Local
from .._methods._method import Method
from .._methods._surrogate._screening import Surrogate
from .._objective import _arguments
from .._objective._host import _workers
from .._objective._host._function import HostFunction
from .._objective._problem import FitData, UserFunctions
from .._space._spec import SpaceSpec
from ._stop import Stop

_MOST_OPTIMA = 10_000


@dataclass(frozen=True, kw_only=True)
class Call:
    """The arguments of `minimize`, with the same meanings. `make_plan` decides all the rest."""

    fun: UserFunction | None = None  # an `Optimizer` has none
    space: PyTree = None
    args: PyTree = ()
    ineq: UserFunction | None = None
    eq: UserFunction | None = None
    x0: PyTree = None
    initial_points: PyTree = None
    sigma0: PyTree = None
    key: Key = 0
    num_starts: int | None = None
    num_optima: int | None = None
    width: int | None = None
    method: Method = Adaptive()
    stop: Stop = Stop()
    penalty: Penalty = Penalty()
    history: bool = False
    trials: bool = False
    devices: Sequence[jax.Device] | Mesh | None = None
    batch_size: int | None = None
    stochastic: bool = False
    polish: bool | OptaxOptimizer | None = None
    progress: bool | None = None
    callback: Callable[..., object] | None = None
    checkpoint: str | os.PathLike[str] | None = None
    loss: str = "linear"  # these three are for `least_squares`
    f_scale: ArrayLike = 1.0
    absolute_sigma: bool = False

    # These say which public function was called.
    sign: int = 1  # -1 for `maximize`
    is_fit: bool = False  # `fun` returns residuals, whose sum of squares is the objective
    in_float64: bool = False  # its host functions get float64 points, whatever JAX's setting
    # The callback sees every iteration, and only the status tells of a search that was cut short.
    is_stepwise: bool = False
    evals_for_errors: int = 0  # of a fit, which have been taken out of `stop.max_evals`

    def __post_init__(self) -> None:
        self._check_types()
        self._refuse_conflicts()

    @classmethod
    def of(
        cls, function: Callable[..., object], arguments: dict[str, PyTree], **more: PyTree
    ) -> Self:
        """Return the call of the public `function`, whose local variables are its `arguments`."""
        arguments = dict(arguments)
        _checks.no_keywords(function, arguments.pop("unknown"))
        name = "residuals" if "residuals" in arguments else "fun"
        if not callable(fun := arguments.pop(name)):
            raise TypeError(f"{name}: expected a function, got {fun!r}")
        return cls(fun=fun, **arguments, **more)

    def _check_types(self) -> None:
        """Refuse an argument of the wrong kind."""
        for name, kind, expected in (
            ("method", Method, "ce.Adaptive() or another method"),
            ("stop", Stop, "ce.Stop(...)"),
            ("penalty", Penalty, "ce.Penalty(...)"),
        ):
            if not isinstance(getattr(self, name), kind):
                raise TypeError(f"{name}: expected {expected}, got {getattr(self, name)!r}")
        for name in ("ineq", "eq", "callback"):
            if (function := getattr(self, name)) is not None and not callable(function):
                raise TypeError(f"{name}: expected a function, got {function!r}")
        for name in ("history", "trials", "stochastic", "absolute_sigma"):
            _checks.flag(name, getattr(self, name))
        if self.progress is not None:
            _checks.flag("progress", self.progress)
        if self.batch_size is not None:
            _checks.count("batch_size", self.batch_size)
        if self.num_optima is not None:
            count = _checks.count("num_optima", self.num_optima)
            _limits.at_most("num_optima", count, _MOST_OPTIMA, "Ask for fewer")
        _checks.one_of("loss", self.loss, tuple(LOSSES))
        _limits.check_nesting("args", self.args)
        is_optimiser = hasattr(self.polish, "init") and hasattr(self.polish, "update")
        if not isinstance(self.polish, bool | None) and not is_optimiser:
            raise TypeError(
                f"polish: expected None, True, False or an optax optimiser, got {self.polish!r}"
            )

    def _refuse_conflicts(self) -> None:
        """Refuse arguments that cannot be combined, and say what to do instead."""
        if self.num_optima is not None and self.stochastic:
            raise ValueError(
                "num_optima cannot be combined with stochastic=True, whose noise would pass "
                "for optima. Average over fixed keys inside fun instead"
            )
        if self.stop.agreeing_runs is not None and (self.stochastic or not self.has_restarts):
            cause = "no two runs agree under noise" if self.stochastic else "this one has one run"
            raise ValueError(
                f"Stop agreeing_runs needs the default method with its restarts, and without "
                f"stochastic=True: {cause}. Leave it out"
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
        for name, is_asked, remedy in (
            ("stochastic=True", self.stochastic, "Average over fixed keys inside fun"),
            ("polish=False", self.polish is False, "Leave polish at None"),
            ("initial_points", self.initial_points, "Give x0, or use jax.vmap over several"),
            ("width", self.width is not None, "Use num_starts for runs side by side"),
        ):
            if isinstance(self.method, Local) and is_asked:
                raise ValueError(
                    f"{name} cannot be combined with ce.Local(), which follows derivatives from "
                    f"one point. {remedy}"
                )

    def refuse_host_features(self) -> None:
        """Raise for whatever needs Python between steps, which a traced call does not have."""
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

    def functions(self, spec: SpaceSpec) -> UserFunctions:
        """Return the objective and the constraints, for the space that `spec` describes."""
        assert self.fun is not None
        fun = as_objective(self.fun, self.args) if self.is_fit else self.fun
        return UserFunctions(fun, self.ineq, self.eq, self.sign, self.stochastic, spec)

    def fit_data(self, dtype: DTypeLike, num_residuals: int) -> FitData:
        """Return what is known of a fit before any residual has been seen."""
        f_scale, unseen = _checks.cast(self.f_scale, dtype), np.zeros(num_residuals, bool)
        return FitData(f_scale, np.ones((), dtype), unseen, np.True_, np.zeros((), dtype))

    def explained(self, error: TypeError) -> TypeError:
        """Make a clearer error, if this one arose because a function refuses its arguments."""
        count = len(_arguments.as_tuple(self.args))
        for name in ("fun", "ineq", "eq") if "argument" in str(error) else ():
            function, takes_key = getattr(self, name), self.stochastic and name == "fun"
            name = "residuals" if self.is_fit and name == "fun" else name
            try:
                signature = inspect.signature(getattr(function, "fun", function))
            except (TypeError, ValueError):
                continue
            try:
                signature.bind(*range(1 + takes_key + count))
            except TypeError as cause:
                remedy = "Every function gets all of args, so accept them, if only as *_"
                if "missing" in str(cause):
                    remedy = "x holds all parameters, so unpack it inside, and pass data in args"
                called = ", ".join(["x", *["key"] * takes_key, *["*args"] * bool(count)])
                return TypeError(
                    f"{name} is called as {name}({called}), but takes {signature}. {remedy}"
                )
        return error

    def partitioned(self, spec: SpaceSpec) -> Self:
        """Return the call with its `atol` in the numeric form of the space."""
        if self.stop.atol is None:
            return self
        atol = spec.partition("Stop atol", self.stop.atol)
        return replace(self, stop=replace(self.stop, atol=atol))

    def deadline(self, started: float) -> float:
        """Say when to stop waiting for workers.

        Several processes stay in step, so they always wait.
        """
        is_shared = self.devices is not None and jax.process_count() > 1
        if self.stop.max_time is None or is_shared or _checks.is_traced(self.stop.max_time):
            return math.inf
        return started + float(self.stop.max_time)

    @property
    def hosts(self) -> list[HostFunction]:
        """Those of the functions that came from `on_host`."""
        return [part for part in (self.fun, self.ineq, self.eq) if isinstance(part, HostFunction)]

    @property
    def is_for_host(self) -> bool:
        """Whether it has host functions, and float64 in which to search for them."""
        return bool(self.hosts) and _precision.has_float64_beside_python()

    @property
    def workers(self) -> int:
        """How many evaluations its host functions can make at once."""
        return max((_workers.count_of(host.workers) for host in self.hosts), default=1)

    @property
    def asked_width(self) -> int | None:
        """The points of an iteration, if `width` or the number of workers implies them."""
        return self.width or (self.workers if self.workers > 1 else None)

    @property
    def has_limit(self) -> bool:
        """Whether the user has limited the iterations or the evaluations."""
        return self.stop.max_iter is not None or self.stop.max_evals is not None

    @property
    def has_restarts(self) -> bool:
        return isinstance(self.method, Adaptive) and bool(self.method.restarts)

    @property
    def may_use_derivatives(self) -> bool:
        """Whether the search may take derivatives that the user has not demanded."""
        has_solver = self.has_restarts or isinstance(self.method, Surrogate | Local)
        return self.polish is not False and has_solver and not self.stochastic
