"""Runs a call: as one pure program if it is traced, else through the driver."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax import lax

from .._answer import _gradients, _result
from .._answer._result import Result
from .._base import _checks, _precision
from .._base._trees import has_explicit_axes, varying_axes
from .._constraints import _projection
from .._kernels import _platform
from .._objective import _arguments, _deadline, _direct, _problem
from .._objective._fingerprint import fingerprint
from .._objective._footprint import bytes_per_point
from .._objective._problem import Data, Functions, Problem
from .._runtime import _devices, _driver, _frame
from .._runtime._checkpoints._checkpoint import Checkpoint
from .._runtime._devices import Placement
from .._runtime._direct_task import DirectTask
from .._runtime._program import Program, Settings, program_for
from .._runtime._rows import TracedRows
from .._runtime._tasks import CompiledTask, Task
from .._runtime._team import Team
from .._search._iteration import has_reviews
from .._search._plan import Plan, make_plan
from .._space import _spec
from .._space._domain import Domain
from .._space._read import read_space
from . import _derivatives
from ._call import Call

Traced = tuple[Problem, Data]


@dataclass(frozen=True)
class _Job:
    """A call whose space has been read."""

    call: Call
    functions: Functions
    domain: Domain
    is_valid: Any
    axes: frozenset[Any]  # of an enclosing `shard_map`, along which its inputs vary
    checkpoint: Checkpoint | None

    def trace(self, functions: Functions) -> Traced:
        return _problem.trace(functions, self.call.args, self.domain, self.axes)

    def plan(self, forms: Any, mesh: Any = None, room: int | None = None) -> Plan:
        """`forms` has those of the constraints, as `ineq` and `eq`, if they are known yet."""
        is_constrained = forms is None or forms.ineq.size + forms.eq.size > 0
        saved = self.checkpoint.shape if self.checkpoint else None
        return make_plan(
            self.domain,
            self.is_valid,
            self.call,
            mesh.size if mesh else 1,
            room,
            saved,
            is_constrained,
        )

    def with_polish_for(self, traced: Traced) -> "_Job":
        polish = _derivatives.polish_for(self.call, self.domain, *traced)
        return replace(self, call=replace(self.call, polish=polish))


def solve(call: Call) -> Result:
    started = time.monotonic()
    with _deadline.until(call.deadline(started)):
        return _solve(call, started)


def _solve(call: Call, started: float) -> Result:
    spec = _spec.read(call.space, call.x0)
    domain, is_valid = read_space(spec, call.x0, call.sigma0, call.initial_points, call.is_for_host)
    functions, mesh = call.functions(spec), _devices.mesh_of(call.devices)
    workers, is_saved = _direct.num_workers(functions), call.checkpoint is not None
    call = replace(call.partitioned(spec), workers=workers, is_saved=is_saved)
    settings = [vars(part) for part in (call.method, call.stop, call.penalty)]
    inputs = (domain, is_valid, call.args, call.key, settings)
    job = _Job(call, functions, domain, is_valid, varying_axes(inputs), None)
    if _checks.is_traced(inputs) or _checks.is_staging():
        return _solve_traced(job, mesh)

    if call.checkpoint is not None:
        job = replace(job, checkpoint=Checkpoint(call.checkpoint, call.args, spec))
    is_direct = bool(_direct.hosts_of(functions)) or spec.has_statics
    part = _direct.traceable_part(functions) if is_direct else functions
    if spec.has_statics and part is not None:
        first = domain.layout.unflatten(np.asarray(domain.first), domain.options)
        part = part._replace(statics=spec.statics(first))
    traced = None if part is None else job.trace(part)
    if traced is not None and _checks.is_traced(traced[1]):  # the functions close over a tracer
        return _solve_traced(job, mesh)
    if is_direct:
        plan, task = _direct_task(job, part, traced, Team(mesh))
    else:
        assert traced is not None
        home = _devices.home_of((traced[1], call.space, call.x0))
        mesh = mesh or _devices.mesh_of(_devices.default_devices(home))
        _precision.require_supported(domain.dtype, mesh.devices.flat if mesh else home)
        plan, task = _compiled_task(job.with_polish_for(traced), traced, mesh, home)
    max_time = None if call.stop.max_time is None else float(call.stop.max_time)
    supervision = _driver.Supervision(
        started, max_time, call.progress, call.callback, job.checkpoint, Team(mesh), spec
    )
    return _driver.run(task, plan, supervision)


def _solve_traced(job: _Job, mesh: Any) -> Result:
    job.call.refuse_host_features()
    job.functions.spec.refuse_statics()
    _precision.require_supported(job.domain.dtype, mesh.devices.flat if mesh else ())
    problem, data = traced = job.trace(job.functions)
    job = job.with_polish_for(traced)
    plan, program = _whole_program(job.call, job.plan(problem, mesh), mesh, traced)
    is_explicit = has_explicit_axes((plan, data))
    run = _devices.device_by_device(program.solve) if is_explicit else program.solve
    result = _gradients.attach(problem, plan, data, run(*lax.stop_gradient((plan, data))))
    return _result.combined(result, job.functions.spec)


def _compiled_task(job: _Job, traced: Traced, mesh: Any, home: list[Any]) -> tuple[Plan, Task]:
    plan = job.plan(traced[0], mesh, _room(job.call, traced[0], mesh, home))
    plan, program = _whole_program(job.call, plan, mesh, traced)
    plan = program.with_lines(plan, traced[1])
    return plan, CompiledTask(program, traced[1], plan, home)


def _room(call: Call, problem: Problem, mesh: Any, home: list[Any]) -> int | None:
    """The width that suits the hardware. A host function gains nothing from any."""
    if problem.hosts or _devices.room(mesh, home, 1) is None:
        return None
    own = 16 * problem.jaxpr.invars[0].aval.size  # the search's own copies of a point
    # With a `batch_size`, the user has bounded what the functions take.
    return _devices.room(
        mesh, home, own + (0 if call.batch_size else bytes_per_point(problem.jaxpr))
    )


def _whole_program(call: Call, plan: Plan, mesh: Any, traced: Traced) -> tuple[Plan, Program]:
    """The plan with the problem's constraints, and the program for both."""
    problem = traced[0]
    plan = plan.with_constraints(problem.ineq.size, problem.eq.size, problem.aux.size)
    use = _derivatives.choose(call, plan, traced, is_whole=True)
    return use.plan, _program(call, use, mesh, traced, keeps_aux=plan.num_aux > 0)


def _program(
    call: Call, use: _derivatives.Use, mesh: Any, traced: Traced, keeps_aux: bool
) -> Program:
    (plan, jacobian, lines), (problem, data), gradient = use, traced, None
    if call.polish:
        gradient = fingerprint(_gradients.trace_gradient(problem, plan, data, "polish"))
    settings = Settings(
        placement=Placement.of(mesh, plan),
        batch_size=None if call.batch_size is None else int(call.batch_size),
        is_small=plan.is_small,
        has_reviews=has_reviews(plan),
        polish=_arguments.hashable(call.polish or False),
        is_forward=None if jacobian is None else jacobian.is_forward,
        lines=lines,
        keeps_aux=keeps_aux,
    )
    # A program that was kept would keep the tracers that the functions close over.
    is_kept = not _checks.is_traced(data.closed_over)
    return program_for(problem, settings, (gradient, jacobian), is_kept)


def _direct_task(
    job: _Job, part: Functions | None, traced: Traced | None, team: Team
) -> tuple[Plan, Task]:
    """`part` is the functions that are not on the host, and `traced` is for its static values."""
    call, domain, spec = job.call, job.domain, job.functions.spec
    has_hosts = bool(_direct.hosts_of(job.functions))
    if call.polish:
        cause = "it is on the host" if has_hosts else "the space has static variables"
        raise _gradients.not_differentiable("polish", cause)
    is_widened = has_hosts and _platform.has_float64(_platform.device_beside_python())

    def plan_for(domain: Domain, forms: Any) -> Plan:
        return replace(job, domain=domain.in_float64() if is_widened else domain).plan(forms)

    plan, rows = plan_for(domain, None), None
    if part is not None and traced is not None:
        use = _derivatives.choose(call, replace(plan, domain=domain), traced, is_whole=False)
        use = use._replace(lines=()) if spec.has_statics else use

        def program_with(statics: tuple[Any, ...]) -> tuple[Program, Data]:
            own = traced if statics == part.statics else job.trace(part._replace(statics=statics))
            return _program(call, use, None, own, keeps_aux=True), own[1]

        # On a CPU, the padding of a group costs as much as its points do.
        is_padding_dear = spec.has_statics and _devices.room(None, [], 1) is None
        chunk = -(-plan.num_starts * plan.width // (2 if is_padding_dear else 1))
        rows = TracedRows(program_with, spec, domain, chunk)
    problem = _direct.DirectProblem(job.functions, call.args, domain, rows)
    probes = job.checkpoint.probes(domain, problem.probes) if job.checkpoint else problem.probes
    plan = plan_for(domain.with_given(probes), problem)
    plan = plan.with_constraints(problem.ineq.size, problem.eq.size, num_aux=1)
    plan = _derivatives.choose(call, plan, None, is_whole=False).plan
    task = DirectTask(problem, plan, team)
    if traced is not None and use.lines:
        table = program_with(())[0].measure_lines(traced[1], _projection.origin(domain))
        with task.computing():
            plan = _frame.projecting(plan, problem.rows_of(use.lines), table)
    return plan, task
