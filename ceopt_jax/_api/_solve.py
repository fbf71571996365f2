"""Checks a call, then runs it: as one pure program if it is traced, else through the driver."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from jax import lax

from .._answer import _gradients
from .._answer._result import Result
from .._base import _checks, _limits
from .._base._trees import has_explicit_axes, varying_axes
from .._kernels import _platform
from .._objective import _arguments, _direct, _problem
from .._objective._fingerprint import fingerprint
from .._objective._footprint import bytes_per_point
from .._objective._problem import Data, Functions, Problem
from .._runtime import _devices, _driver, _frame
from .._runtime._checkpoints._checkpoint import Checkpoint
from .._runtime._devices import Placement
from .._runtime._program import Program, Settings, program_for
from .._runtime._tasks import CompiledTask, DirectTask, Task, row_evaluator
from .._runtime._team import Team
from .._search._iteration import has_reviews
from .._search._options import Options
from .._search._plan import Plan, make_plan
from .._space._domain import Domain
from .._space._read import read_space
from . import _derivatives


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
        self.functions.check()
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
        if self.polish and self.stochastic:
            raise ValueError(
                "polish cannot be combined with stochastic=True: it would fit the noise of one "
                "key. To polish, average over fixed keys inside fun instead"
            )

    @property
    def functions(self) -> Functions:
        return Functions(self.fun, self.ineq, self.eq, self.sign, self.stochastic)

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
    settings = [vars(part) for part in (call.method, call.stop, call.penalty)]
    inputs = (domain, domain_valid, call.args, call.key, settings)
    is_eager = not (_checks.is_traced(inputs) or _checks.is_staging())
    if not is_eager:
        call.refuse_host_features()
    checkpoint = None if call.checkpoint is None else Checkpoint(call.checkpoint, call.args)
    is_direct = is_eager and _direct.has_host_functions(call.functions)
    functions = _direct.traceable_part(call.functions) if is_direct else call.functions

    def plan_for(domain: Domain, num_devices: int, room: int | None = None) -> Plan:
        saved = checkpoint.shape if checkpoint else None
        return make_plan(domain, domain_valid, call, num_devices, room, saved)

    mesh = _devices.mesh_of(call.devices)
    traced = None
    if functions is not None:
        traced = _problem.trace(functions, call.args, domain, varying_axes(inputs))
    if traced is not None and not is_direct:
        call = replace(call, polish=_derivatives.polish_for(call, domain, *traced))
    if traced is not None and (not is_eager or _checks.is_traced(traced[1])):
        call.refuse_host_features()
        if is_direct:  # the traced part closes over a tracer
            traced = _problem.trace(call.functions, call.args, domain, varying_axes(inputs))
        return _solve_traced(call, plan_for(domain, mesh.size if mesh else 1), mesh, *traced)

    task: Task
    if is_direct:
        is_widened = _platform.has_float64(_platform.device_beside_python())
        plan = plan_for(domain.in_float64() if is_widened else domain, 1)
        plan, task = _direct_task(call, plan, domain, traced, Team(mesh))
    else:
        assert traced is not None
        home = _devices.home_of((traced[1], call.space, call.x0))
        mesh = mesh or _devices.mesh_of(_devices.default_devices(home))
        plan = plan_for(domain, mesh.size if mesh else 1, _room(call, traced[0], mesh, home))
        plan, program = _program(call, plan, mesh, *traced)
        plan = program.with_lines(plan, traced[1])
        task = CompiledTask(program, traced[1], plan, home)
    max_time = None if call.stop.max_time is None else float(call.stop.max_time)
    supervision = _driver.Supervision(
        started, max_time, call.progress, call.callback, checkpoint, Team(mesh)
    )
    return _driver.run(task, plan, supervision)


def _room(call: Call, problem: Problem, mesh: Any, home: list[Any]) -> int | None:
    """The width that suits the hardware. A host function gains nothing from any."""
    if problem.hosts or _devices.room(mesh, home, 1) is None:
        return None
    own = 16 * problem.jaxpr.invars[0].aval.size  # the search's own copies of a point
    # With a `batch_size`, the user has bounded what the functions take.
    return _devices.room(
        mesh, home, own + (0 if call.batch_size else bytes_per_point(problem.jaxpr))
    )


def _program(
    call: Call, plan: Plan, mesh: Any, problem: Problem, data: Data
) -> tuple[Plan, Program]:
    """The plan with the problem's constraints, and the program for both."""
    plan = plan.with_constraints(problem.ineq.size, problem.eq.size)
    use = _derivatives.choose(call, plan, (problem, data), is_whole=True)
    return use.plan, _kept_program(call, use, mesh, problem, data)


def _kept_program(
    call: Call, use: _derivatives.Use, mesh: Any, problem: Problem, data: Data
) -> Program:
    plan, jacobian, lines = use
    gradient = None
    if call.polish:
        gradient = fingerprint(_gradients.trace_gradient(problem, plan, data, "polish"))
    settings = Settings(
        placement=Placement.of(mesh, plan),
        batch_size=None if call.batch_size is None else int(call.batch_size),
        is_small=plan.is_small,
        has_reviews=has_reviews(plan),
        polish=_arguments.hashable(call.polish or False),
        is_forward=jacobian and jacobian.is_forward,
        lines=lines,
    )
    # A program that was kept would keep the tracers that the functions close over.
    is_kept = not _checks.is_traced(data.closed_over)
    return program_for(problem, settings, (gradient, jacobian), is_kept)


def _solve_traced(call: Call, plan: Plan, mesh: Any, problem: Problem, data: Data) -> Result:
    plan, program = _program(call, plan, mesh, problem, data)
    is_explicit = has_explicit_axes((plan, data))
    run = _devices.device_by_device(program.solve) if is_explicit else program.solve
    return _gradients.attach(problem, plan, data, run(*lax.stop_gradient((plan, data))))


def _direct_task(
    call: Call, plan: Plan, domain: Domain, traced: tuple[Problem, Data] | None, team: Team
) -> tuple[Plan, Task]:
    if call.polish:
        raise _gradients.not_differentiable("polish", "it is on the host")
    part = evaluate = None
    if traced is not None:
        use = _derivatives.choose(call, replace(plan, domain=domain), traced, is_whole=False)
        part, program = traced[0], _kept_program(call, use, None, *traced)
        evaluate = row_evaluator(program, traced[1])
    problem = _direct.DirectProblem(call.functions, call.args, domain, part, evaluate)
    plan = plan.with_constraints(problem.ineq.size, problem.eq.size)
    plan = _derivatives.choose(call, plan, None, is_whole=False).plan
    task = DirectTask(problem, plan, team)
    if traced is not None and use.lines:
        table = program.measure_lines(traced[1], domain.first)
        with task.computing():
            plan = _frame.projecting(plan, problem.rows_of(use.lines), table)
    return plan, task
