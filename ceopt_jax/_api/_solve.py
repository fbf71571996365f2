"""Runs a call: as one pure program if it is traced, and else under the host driver."""

import time
from collections.abc import Hashable
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from .._base import _checks, _precision
from .._base._trees import has_explicit_axes, varying_axes
from .._base._types import Validity
from .._constraints import _projection
from .._fits._residuals import FitProblem
from .._kernels import _platform
from .._objective import _problem
from .._objective._derivatives import not_differentiable
from .._objective._host import _deadline, _host_problem
from .._objective._problem import Data, TracedProblem, UserFunctions
from .._objective._tracing import _jaxprs
from .._objective._tracing._fingerprint import fingerprint
from .._objective._tracing._footprint import bytes_per_point
from .._objective._tracing._jaxprs import equations
from .._planning import _derivatives, _fidelity, _fits
from .._planning._call import Call
from .._planning._derivatives import Derivatives
from .._planning._make_plan import Hardware, make_plan
from .._planning._solvers import ProblemStructure
from .._results import _assembly, _gradients
from .._results._result import Result
from .._runtime import _devices, _finalise
from .._runtime._checkpoints._checkpoint import Checkpoint
from .._runtime._devices import Placement
from .._runtime._driver import Driver
from .._runtime._evaluator import Evaluator
from .._runtime._host_evaluator import HostEvaluator
from .._runtime._host_fit import HostFitEvaluator
from .._runtime._processes import Processes
from .._runtime._program import Program, ProgramOptions, program_for
from .._runtime._rows import ProgramsByStatics
from .._runtime._traced_evaluator import TracedEvaluator
from .._search._plan import Plan
from .._space import _parse
from .._space._domain import Domain
from .._space._read import read_space

Traced = tuple[TracedProblem, Data]
_BYTES_PER_VARIABLE = 16  # of a point, which the search keeps in about four arrays


def solve(call: Call) -> Result:
    """Run any public call, and return its result."""
    started = time.monotonic()
    with _deadline.until(call.deadline(started)):
        try:
            return _Setup.of(call).solve(started)
        except TypeError as error:
            if (clearer := call.explained(error)) is error:
                raise
            raise clearer from error


@dataclass(frozen=True)
class _Setup:
    """A call whose space has been read, and the ways to set up its search."""

    call: Call
    functions: UserFunctions
    domain: Domain
    is_valid: Validity  # the traced parts of the space passed their checks
    is_traced: bool  # under jit, vmap or grad
    axes: frozenset[Hashable]  # of an enclosing `shard_map`, along which the inputs vary
    mesh: Mesh | None  # of the user's `devices`, or `None`
    checkpoint: Checkpoint | None

    @classmethod
    def of(cls, call: Call) -> "_Setup":
        """Read the space of a call, and find out whether the call is traced."""
        spec = _parse.read(call.space, call.x0)
        dtype = np.dtype(np.float64) if call.in_float64 and call.is_for_host else None
        domain, is_valid = read_space(
            spec, call.x0, call.sigma0, call.initial_points, call.is_for_host, dtype
        )
        call = call.partitioned(spec)
        settings = [vars(part) for part in (call.method, call.stop, call.penalty)]
        is_valid &= _checks.number("f_scale", call.f_scale, _is_positive, "a positive number")
        inputs = (domain, is_valid, call.args, call.key, settings)
        is_traced, checkpoint = _checks.is_traced(inputs) or _checks.is_staging(), None
        if is_traced:
            spec.refuse_statics()
        if call.is_fit:
            call = _fits.prepared(call, spec, domain)
        elif spec.fidelity is not None:
            call, domain = _fidelity.prepared(call, spec, domain)
        mesh, axes = _devices.mesh_of(call.devices), varying_axes(inputs)
        if call.checkpoint is not None and not is_traced:
            checkpoint = Checkpoint(call, spec)
        return cls(call, call.functions(spec), domain, is_valid, is_traced, axes, mesh, checkpoint)

    def solve(self, started: float) -> Result:
        """Choose the evaluator that the functions need, and run the search with it."""
        if self.is_traced:
            return self._as_one_program()
        spec, domain, mesh = self.functions.spec, self.domain, self.mesh
        needs_python = bool(self.call.hosts) or spec.has_statics
        part = _host_problem.traceable_part(self.functions) if needs_python else self.functions
        if spec.has_statics and part is not None:
            first = domain.layout.unflatten(np.asarray(domain.first), domain.options)
            part = part._replace(statics=spec.statics(first))
        traced = None if part is None else self._trace(part)
        if traced is not None and _checks.is_traced(traced[1]):  # they close over a tracer
            return self._as_one_program()
        if needs_python:
            evaluator = self._host_evaluator(part, traced)
        else:
            assert traced is not None
            home = _devices.home_of((traced[1], self.call.space, self.call.x0))
            mesh = mesh or _devices.mesh_of(_devices.default_devices(home))
            evaluator = self._traced_evaluator(traced, mesh, home)
        return Driver(self.call, spec, evaluator, self.checkpoint, Processes(mesh), started).run()

    def _trace(self, functions: UserFunctions) -> Traced:
        return _problem.trace(functions, self.call.args, self.domain, self.axes)

    def _with_loss(self, traced: Traced) -> Traced:
        """Turn the traced residuals of a fit into the problem of minimising their loss."""
        if not self.call.is_fit:
            return traced
        problem = FitProblem.of(traced[0], self.call.loss)
        fit = self.call.fit_data(self.domain.dtype, problem.num_residuals)
        return problem, traced[1]._replace(fit=fit)

    def _plan(
        self,
        domain: Domain,
        structure: ProblemStructure,
        hardware: Hardware = Hardware(),
        is_traced: bool = False,
    ) -> Plan:
        saved = self.checkpoint.saved if self.checkpoint else None
        return make_plan(domain, self.is_valid, self.call, structure, hardware, saved, is_traced)

    def _as_one_program(self) -> Result:
        """Run the whole search as a pure function, with rules for the answer's derivatives."""
        self.call.refuse_host_features()
        self.functions.spec.refuse_statics()
        problem, data = traced = self._with_loss(self._trace(self.functions))
        plan, program = self._whole_program(traced, self.mesh, [], is_traced=True)
        data = program.with_order(plan, data, is_traced=True)
        run = program.solve if _checks.is_staging() or self.axes else program.solve_by_itself
        if has_explicit_axes((plan, data)):
            run = _devices.device_by_device(program.solve)
        # A kept program does not know whether the user's rules for derivatives have changed.
        has_rules = any(map(_jaxprs.has_rules, equations(problem.jaxpr)))
        attach = program.attach_anew if has_rules else program.attach
        result = attach(plan, data, run(*lax.stop_gradient((plan, data))))
        return _assembly.combined(result, self.functions.spec, self.call.num_starts)

    def _traced_evaluator(
        self, traced: Traced, mesh: Mesh | None, home: list[jax.Device]
    ) -> Evaluator:
        traced = self._with_loss(traced)
        plan, program = self._whole_program(traced, mesh, home, is_traced=False)
        plan = program.with_projection(plan, traced[1])
        unit = self.checkpoint.unit if self.checkpoint else None
        data = program.with_order(plan, traced[1], is_traced=False)
        return TracedEvaluator(program, data, plan, home, self.call, unit)

    def _whole_program(
        self, traced: Traced, mesh: Mesh | None, home: list[jax.Device], is_traced: bool
    ) -> tuple[Plan, Program]:
        """Return the plan and the program of a call whose functions are all in the trace."""
        problem, devices = traced[0], list(mesh.devices.flat) if mesh else home
        _precision.require_supported(self.domain.dtype, devices)
        capacity = None if is_traced else self._capacity(problem, mesh, home)
        derivatives = _derivatives.choose(self.call, self.domain, *traced, is_whole=True)
        structure = _derivatives.structure_of(problem)
        structure = structure._replace(
            has_derivatives=derivatives.jacobian is not None,
            has_hessian=derivatives.jacobian is not None and derivatives.jacobian.has_hessian,
            num_aux=problem.aux.size if self.call.trials else 0,
        )
        hardware = Hardware(mesh.size if mesh else 1, capacity)
        plan = self._plan(self.domain, structure, hardware, is_traced)
        device = next(iter(devices), None)
        return plan, self._program(plan, derivatives, traced, mesh, device, plan.num_aux > 0)

    def _capacity(
        self, problem: TracedProblem, mesh: Mesh | None, home: list[jax.Device]
    ) -> int | None:
        """Return the width that suits the accelerators. A host function gains nothing from any."""
        if problem.hosts or _devices.capacity(mesh, home, 1) is None:
            return None
        copies = _BYTES_PER_VARIABLE * self.domain.layout.point_size
        # With a `batch_size`, the user has bounded what the functions take.
        working = 0 if self.call.batch_size else bytes_per_point(problem.jaxpr)
        return _devices.capacity(mesh, home, copies + working)

    def _batch_size(
        self, plan: Plan, problem: TracedProblem, mesh: Mesh | None, device: jax.Device | None
    ) -> int | None:
        """Choose the user's `batch_size`, or one that keeps the functions within memory."""
        if self.call.batch_size is not None:
            return int(self.call.batch_size)
        count = -(-plan.num_starts * plan.width // (mesh.size if mesh else 1))
        most = _platform.points_that_fit(device, bytes_per_point(problem.jaxpr))
        return most if most < count else None

    def _program(
        self,
        plan: Plan,
        derivatives: Derivatives,
        traced: Traced,
        mesh: Mesh | None = None,
        device: jax.Device | None = None,
        keeps_aux: bool = True,
    ) -> Program:
        """Fetch the program for these functions from the cache, or else make it."""
        (problem, data), jacobian, gradient = traced, derivatives.jacobian, None
        if plan.solver is not None and plan.solver.most_extra_evals:
            gradient = fingerprint(_gradients.trace_gradient(problem, plan, data, "polish"))
        for_errors = jacobian or derivatives.for_errors
        options = ProgramOptions(
            placement=Placement(mesh, plan.num_starts),
            batch_size=self._batch_size(plan, problem, mesh, device),
            is_small=plan.is_small or plan.has_restarts,
            is_short=not (plan.has_runs or plan.has_penalties),
            is_forward=None if jacobian is None else jacobian.is_forward,
            errors_are_forward=None if for_errors is None else for_errors.is_forward,
            linear_rows=derivatives.linear_rows,
            keeps_aux=keeps_aux,
            takes_residuals=plan.solver is not None and plan.solver.takes_residuals,
            judges_noise=plan.has_restarts and plan.sampler is None,
            absolute_sigma=bool(self.call.absolute_sigma),
        )
        is_kept = not _holds_tracers(problem, data)
        return program_for(problem, options, (gradient, for_errors), is_kept)

    def _host_evaluator(self, part: UserFunctions | None, traced: Traced | None) -> Evaluator:
        """Return the evaluator of a call that has host functions or static variables.

        `part` is the functions that are not on the host, `traced` for its static values.
        """
        call, domain, spec = self.call, self.domain, self.functions.spec
        if call.polish:
            cause = "it is on the host" if call.hosts else "the space has static variables"
            raise not_differentiable("polish", cause)
        # The values of a host function keep all their digits, though its points may be float32.
        # So do the squares of a fit, which could leave the range of float32.
        is_wide = call.is_for_host or (call.is_fit and _precision.has_float64_beside_python())
        searched = domain.in_float64() if is_wide else domain
        programs, derivatives = None, Derivatives()
        if part is not None and traced is not None:
            if not spec.has_statics:
                derivatives = _derivatives.choose(call, domain, *traced, is_whole=False)
            draft = self._plan(searched, ProblemStructure())

            def program_with(statics: tuple[Hashable, ...]) -> tuple[Program, Data]:
                is_known = statics == part.statics
                again = traced if is_known else self._trace(part._replace(statics=statics))
                return self._program(draft, derivatives, again), again[1]

            def batch_size(point: np.ndarray) -> int:
                return draft.num_starts * call.method._distinct_samples(draft.width, point)

            programs = ProgramsByStatics(program_with, spec, domain, batch_size)
        problem = _host_problem.HostProblem(self.functions, call.args, domain, programs)
        probes = self.checkpoint.probes(domain) if self.checkpoint else None
        searched = searched.with_given(problem.probes if probes is None else probes)
        # The one column of aux holds the position of an object that the memory keeps.
        structure = ProblemStructure(problem.ineq.size, problem.eq.size, 1 - problem.is_vectorized)
        plan = self._plan(searched, structure)
        if traced is not None and (rows := derivatives.linear_rows):
            table = program_with(())[0].measure_equalities(traced[1], _projection.origin(domain))
            with _precision.beside_python(is_wide):
                plan = _finalise.projecting(plan, problem.rows_of(rows), table)
        kind = HostFitEvaluator if call.is_fit else HostEvaluator
        return kind(problem, plan, Processes(self.mesh), call)


def _is_positive(number: Array) -> Array:
    return (number > 0) & (number < np.inf)


def _holds_tracers(problem: TracedProblem, data: Data) -> bool:
    """Say whether the trace keeps a tracer in an inner program or a rule, and so must not last."""
    if not _checks.is_traced(data.closed_over):
        return False
    for equation in equations(problem.jaxpr):
        inner = jax.tree.leaves(list(_jaxprs.parameters(equation).values()))
        if any(_checks.is_traced(getattr(program, "consts", ())) for program in inner):
            return True
        if _jaxprs.has_rules(equation) and equation.params.get("num_consts"):
            return True
    return False
