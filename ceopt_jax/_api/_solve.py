"""Checks a call, then runs it: as one pure program if it is traced, else through the driver."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jax import lax

from .._answer import _gradients
from .._answer._result import Result
from .._base import _checks
from .._base._trees import varying_axes
from .._objective import _arguments, _problem
from .._runtime import _devices, _driver
from .._runtime._checkpoint import Checkpoint
from .._runtime._program import Program
from .._search._plan import Options, make_plan
from .._space._read import read_space


@dataclass(frozen=True, kw_only=True)
class Call(Options):
    """The arguments of `minimize`."""

    fun: Callable[..., Any]
    space: Any
    args: Any
    ineq: Callable[..., Any] | None
    eq: Callable[..., Any] | None
    x0: Any
    sigma0: Any
    devices: Any
    batch_size: int | None
    progress: bool | None
    callback: Callable[[Result], Any] | None
    checkpoint: str | os.PathLike[str] | None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.progress is not None:
            _checks.flag("progress", self.progress)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback: expected a function, got {self.callback!r}")
        is_optimiser = hasattr(self.polish, "init") and hasattr(self.polish, "update")
        if not isinstance(self.polish, bool) and not is_optimiser:
            raise TypeError(
                f"polish: expected True, False or an optax optimiser, got {self.polish!r}"
            )
        if self.polish and self.stochastic:
            raise ValueError(
                "polish cannot be combined with stochastic=True: it would fit the noise of one "
                "key. To polish, average over fixed keys inside fun instead"
            )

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


def solve(call: Call) -> Result:
    started = time.monotonic()
    domain, domain_valid = read_space(call.space, call.x0, call.sigma0)
    batch_size = None if call.batch_size is None else _checks.count("batch_size", call.batch_size)
    settings = [vars(part) for part in (call.method, call.stop, call.penalty)]
    is_eager = not (
        _checks.is_traced((domain, domain_valid, call.args, call.key, settings))
        or _checks.is_staging()
    )
    if not is_eager:
        call.refuse_host_features()
    checkpoint = None
    if call.checkpoint is not None:
        checkpoint = Checkpoint(call.checkpoint, _arguments.split(call.args)[1].statics)
    mesh = _devices.mesh_of(call.devices, is_eager)
    sizes = checkpoint.sizes if checkpoint else None
    plan = make_plan(domain, domain_valid, call, mesh.size if mesh else 1, sizes)

    functions = _problem.Functions(call.fun, call.ineq, call.eq, call.sign, call.stochastic)
    problem, data = _problem.trace(functions, call.args, domain, varying_axes(plan), is_eager)
    plan = plan.with_constraints(problem.ineq.size, problem.eq.size)
    if call.polish:
        _gradients.require_differentiable(problem, plan, data, "polish")
    program = Program.of(
        problem, plan, _devices.Placement(mesh, plan.num_starts), batch_size, call.polish
    )

    if is_eager and not _checks.is_traced(data):
        max_time = None if call.stop.max_time is None else float(call.stop.max_time)
        supervision = _driver.Supervision(
            started, max_time, call.progress, call.callback, checkpoint
        )
        return _driver.run(program, plan, data, supervision)
    call.refuse_host_features()
    is_explicit = _devices.has_explicit_axes((plan, data))
    run = _devices.device_by_device(program.solve) if is_explicit else program.solve
    answer = run(*lax.stop_gradient((plan, data)))
    return _gradients.attach(problem, plan, data, answer)
