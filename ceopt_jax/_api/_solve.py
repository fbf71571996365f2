"""Runs a call: as one pure program if it is traced, else through the driver."""

import time
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import lax

from .._answer import _assembly, _gradients
from .._answer._result import Result
from .._base import _checks, _precision
from .._base._trees import has_explicit_axes, varying_axes
from .._constraints import _projection
from .._kernels import _platform
from .._objective import _deadline, _direct, _problem
from .._objective._fingerprint import equations, fingerprint
from .._objective._footprint import bytes_per_point
from .._objective._problem import Data, Functions, Problem
from .._objective._residuals import FitProblem
from .._runtime import _devices, _driver, _finalise
from .._runtime._checkpoints._checkpoint import Checkpoint
from .._runtime._devices import Placement
from .._runtime._direct_fit import DirectFit
from .._runtime._direct_task import DirectTask
from .._runtime._program import Program, Settings, program_for
from .._runtime._rows import TracedRows
from .._runtime._tasks import CompiledTask, Task
from .._runtime._team import Team
from .._search._plan import Plan
from .._search._planning import Hardware, make_plan
from .._search._solvers import Structure
from .._space import _spec
from .._space._domain import Domain
from .._space._read import read_space
from . import _derivatives, _fidelity, _fits
from ._call import Call
from ._derivatives import Derivatives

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

    def whole(self, traced: Traced) -> Traced:
        """For a program that holds all of the functions."""
        return (FitProblem.of(traced[0]), traced[1]) if self.call.is_fit else traced

    def plan(
        self, structure: Structure, hardware: Hardware = Hardware(), is_traced: bool = False
    ) -> Plan:
        saved = self.checkpoint.saved if self.checkpoint else None
        return make_plan(
            self.domain, self.is_valid, self.call, structure, hardware, saved, is_traced
        )


def solve(call: Call) -> Result:
    if _fidelity.is_wanted(call):
        return _fidelity.solve(call)
    started = time.monotonic()
    with _deadline.until(call.deadline(started)):
        return _solve(call, started)


def _solve(call: Call, started: float) -> Result:
    spec = _spec.read(call.space, call.x0)
    domain, is_valid = read_space(spec, call.x0, call.sigma0, call.initial_points, call.is_for_host)
    if call.is_fit:
        call = _fits.prepared(call, domain)
    functions, mesh = call.functions(spec), _devices.mesh_of(call.devices)
    call = replace(call.partitioned(spec), workers=_direct.num_workers(functions))
    settings = [vars(part) for part in (call.method, call.stop, call.penalty)]
    inputs = (domain, is_valid, call.args, call.key, settings)
    job = _Job(call, functions, domain, is_valid, varying_axes(inputs), None)
    if _checks.is_traced(inputs) or _checks.is_staging():
        return _solve_traced(job, mesh)

    if call.checkpoint is not None:
        job = replace(job, checkpoint=Checkpoint(call.checkpoint, call.args, spec, call.method))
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
        plan, task = _compiled_task(job, job.whole(traced), mesh, home)
    max_time = None if call.stop.max_time is None else float(call.stop.max_time)
    has_limit = call.stop.max_iter is not None or call.stop.max_evals is not None
    supervision = _driver.Supervision(
        started, max_time, call.progress, call.callback, job.checkpoint, Team(mesh), spec, has_limit
    )
    result = _driver.run(task, plan, supervision)
    return (
        task.fitted(result)
        if isinstance(task, CompiledTask | DirectFit) and call.is_fit
        else result
    )


def _solve_traced(job: _Job, mesh: Any) -> Result:
    job.call.refuse_host_features()
    job.functions.spec.refuse_statics()
    _precision.require_supported(job.domain.dtype, mesh.devices.flat if mesh else ())
    problem, data = traced = job.whole(job.trace(job.functions))
    plan, program = _whole_program(job, traced, mesh, [], is_traced=True)
    run = program.solve if _checks.is_staging() or job.axes else program.solve_by_itself
    if has_explicit_axes((plan, data)):
        run = _devices.device_by_device(program.solve)
    # A kept program does not know whether the user's own rules for derivatives have changed.
    has_rules = any("custom_" in own.primitive.name for own in equations(problem.jaxpr))
    attach = program.attach_anew if has_rules else program.attach
    result = attach(plan, data, run(*lax.stop_gradient((plan, data))))
    return _assembly.combined(result, job.functions.spec)


def _compiled_task(job: _Job, traced: Traced, mesh: Any, home: list[Any]) -> tuple[Plan, Task]:
    plan, program = _whole_program(job, traced, mesh, home, is_traced=False)
    plan = program.with_projection(plan, traced[1])
    return plan, CompiledTask(program, traced[1], plan, home, job.call)


def _capacity(call: Call, problem: Problem, mesh: Any, home: list[Any]) -> int | None:
    """The width that suits the hardware. A host function gains nothing from any."""
    if problem.hosts or _devices.capacity(mesh, home, 1) is None:
        return None
    own = 16 * problem.jaxpr.invars[0].aval.size  # the search's own copies of a point
    # With a `batch_size`, the user has bounded what the functions take.
    return _devices.capacity(
        mesh, home, own + (0 if call.batch_size else bytes_per_point(problem.jaxpr))
    )


def _whole_program(
    job: _Job, traced: Traced, mesh: Any, home: list[Any], is_traced: bool
) -> tuple[Plan, Program]:
    problem, capacity = traced[0], None if is_traced else _capacity(job.call, traced[0], mesh, home)
    derivatives = _derivatives.choose(job.call, job.domain, *traced, is_whole=True)
    structure = _derivatives.structure_of(problem)._replace(
        has_derivatives=derivatives.jacobian is not None,
    )
    plan = job.plan(structure, Hardware(mesh.size if mesh else 1, capacity), is_traced)
    device = next(iter(mesh.devices.flat if mesh else home), None)
    return plan, _program(job.call, plan, derivatives, traced, mesh, device, plan.num_aux > 0)


def _batch_size(call: Call, plan: Plan, problem: Problem, mesh: Any, device: Any) -> int | None:
    """The user's, or else what keeps the functions within the device's memory."""
    if call.batch_size is not None:
        return int(call.batch_size)
    count = -(-plan.num_starts * plan.width // (mesh.size if mesh else 1))
    most = _platform.points_that_fit(device, bytes_per_point(problem.jaxpr))
    return most if most < count else None


def _program(
    call: Call,
    plan: Plan,
    derivatives: Derivatives,
    traced: Traced,
    mesh: Any,
    device: Any,
    keeps_aux: bool,
) -> Program:
    (problem, data), jacobian, gradient = traced, derivatives.jacobian, None
    if plan.solver is not None and plan.solver.most_extra_evals:
        gradient = fingerprint(_gradients.trace_gradient(problem, plan, data, "polish"))
    has_runs = plan.has_restarts and plan.solver is not None
    settings = Settings(
        placement=Placement.of(mesh, plan),
        batch_size=_batch_size(call, plan, problem, mesh, device),
        is_small=plan.is_small or plan.has_restarts,
        is_short=not (plan.has_generations or plan.has_penalties),
        draws=None if has_runs else plan.num_starts * plan.draws,
        is_forward=None if jacobian is None else jacobian.is_forward,
        linear_rows=derivatives.linear_rows,
        keeps_aux=keeps_aux,
        form=plan.solver.derivative if plan.solver else None,
        judges_noise=plan.has_restarts and plan.sampler is None,
    )
    return program_for(problem, settings, (gradient, jacobian), not _holds_tracers(problem, data))


def _holds_tracers(problem: Problem, data: Data) -> bool:
    """What the functions close over is data, but an inner program or a rule may keep it too."""
    inner = (
        value
        for own in equations(problem.jaxpr)
        for value in jax.tree.leaves(list(own.params.values()))
    )
    return _checks.is_traced(data.closed_over) and (
        any(_checks.is_traced(getattr(value, "consts", ())) for value in inner)
        or any(
            own.params.get("num_consts")
            for own in equations(problem.jaxpr)
            if "custom_" in own.primitive.name
        )
    )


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

    def plan_for(domain: Domain, structure: Structure) -> Plan:
        return replace(job, domain=domain.in_float64() if is_widened else domain).plan(structure)

    rows, derivatives = None, Derivatives()
    if part is not None and traced is not None:
        if not spec.has_statics:
            derivatives = _derivatives.choose(call, domain, *traced, is_whole=False)
        draft = plan_for(domain, Structure())

        def program_with(statics: tuple[Any, ...]) -> tuple[Program, Data]:
            own = traced if statics == part.statics else job.trace(part._replace(statics=statics))
            return _program(call, draft, derivatives, own, None, None, keeps_aux=True), own[1]

        # On a CPU, the padding of a group costs as much as its points do.
        is_padding_dear = spec.has_statics and _devices.capacity(None, [], 1) is None
        chunk = -(-draft.num_starts * draft.width // (2 if is_padding_dear else 1))
        rows = TracedRows(program_with, spec, domain, chunk)
    problem = _direct.DirectProblem(job.functions, call.args, domain, rows)
    probes = job.checkpoint.probes(domain, problem.probes) if job.checkpoint else problem.probes
    linear_rows = derivatives.linear_rows
    structure = Structure(problem.ineq.size, problem.eq.size, num_aux=1)
    plan = plan_for(domain.with_given(probes), structure)
    task = (DirectFit if call.is_fit else DirectTask)(problem, plan, team, call.trials)
    if traced is not None and linear_rows:
        table = program_with(())[0].measure_equalities(traced[1], _projection.origin(domain))
        with task.computing():
            plan = _finalise.projecting(plan, problem.rows_of(linear_rows), table)
    return plan, task
