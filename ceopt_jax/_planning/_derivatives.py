"""Decides which derivatives a call takes: a Jacobian, a Hessian, and those of linear equalities."""

from typing import NamedTuple

from jax.extend.core import JaxprEqn

from .._fits._residuals import FitProblem
from .._methods._local import Local
from .._objective import _derivatives
from .._objective._problem import Data, TracedProblem
from .._objective._tracing._footprint import operations_per_point
from .._objective._tracing._jaxprs import equations, inner_programs
from .._space._domain import Domain
from . import _solvers
from ._call import Call
from ._solvers import LARGEST_JACOBIAN, ProblemStructure

# The derivative of an adaptive loop, as in an ODE solver, takes many times as long to compile and
# to run as the loop. So does that of a training loop, which has a gradient inside already. Up to so
# many variables, differences in one batch are the cheaper.
_MOST_DIFFERENCED = 20
# Compiling a derivative grows faster than the program, and beyond this may take all of the memory.
_MOST_EQUATIONS = 5000
_MOST_REVERSE_PASSES = 1000  # one for each residual
_HESSIANS_GROWTH = 4  # of a program, over that of its gradient
# A Hessian may take the work of so many linear solves, each of at least so many rows. A lone run of
# few variables gets one at any price, since it takes few steps.
_SOLVES, _SMALLEST_SOLVE, _FEW_VARIABLES = 4, 10, 64


class Derivatives(NamedTuple):
    jacobian: _derivatives.Jacobian | None = None
    linear_rows: tuple[int, ...] = ()  # the equalities to hold
    for_errors: _derivatives.Jacobian | None = None  # of a fit whose search takes differences


def _is_dear_loop(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "scan":
        return bool(equation.primitive.name == "while")
    # JAX names the equations of a backward pass after the transposition that made them.
    body = (inner for program in inner_programs(equation) for inner in equations(program))
    return any("transpose(" in str(inner.source_info.name_stack) for inner in body)


def _is_dear(problem: TracedProblem) -> bool:
    """Say whether differences cost less than the exact derivative would."""
    program = list(equations(problem.jaxpr))
    if len(program) > _MOST_EQUATIONS:
        return True
    return problem.size <= _MOST_DIFFERENCED and any(map(_is_dear_loop, program))


def _of_a_dear_fit(problem: FitProblem, domain: Domain, data: Data) -> Derivatives:
    """Return the exact derivatives of a fit with an adaptive loop, whose differences are rough.

    Only a rule of the loop's own lets reverse mode through it. Forward mode gets through any loop,
    but may be wrong, as in a bisection. So it is trusted for Diffrax's solver alone.
    """
    program = list(equations(problem.jaxpr))
    loops = {id(one) for one in program if one.primitive.name == "while"}
    if not loops or len(program) > _MOST_EQUATIONS:
        return Derivatives()
    solvers = (inner_programs(one)[0] for one in program if one.params.get("name") == "diffeqsolve")
    has_other_loops = bool(loops - {id(one) for solver in solvers for one in equations(solver)})
    if not has_other_loops and (forward := _derivatives.in_mode(problem, True, domain, data)):
        return Derivatives(forward)
    if (count := problem.num_residuals) > _MOST_REVERSE_PASSES:
        return Derivatives()
    return Derivatives(for_errors=_derivatives.in_mode(problem, False, domain, data, count))


def _is_hessian_fair(call: Call, problem: TracedProblem, structure: ProblemStructure) -> bool:
    """Say whether an exact Hessian is worth its price, which is a pass for each variable."""
    program = list(equations(problem.jaxpr))
    if len(program) > _MOST_EQUATIONS // _HESSIANS_GROWTH or any(map(_is_dear_loop, program)):
        return False
    size, operations = problem.size, operations_per_point(problem.jaxpr)
    solve = max(size + structure.num_constraints, _SMALLEST_SOLVE) ** 3
    return size * operations <= _SOLVES * solve or (
        size <= _FEW_VARIABLES and not call.has_restarts
    )


def structure_of(problem: TracedProblem) -> ProblemStructure:
    """Return what the trace of the functions shows, before any derivative is taken."""
    is_watched = problem.hosts or problem.has_effects
    operations = None if is_watched else operations_per_point(problem.jaxpr)
    return ProblemStructure(problem.ineq.size, problem.eq.size, operations=operations)


def choose(
    call: Call, domain: Domain, problem: TracedProblem, data: Data, is_whole: bool
) -> Derivatives:
    """Choose the derivatives that the call takes.

    `problem` holds all of the functions if it `is_whole`, and else those not on the host.
    """
    is_for_errors = call.is_fit and call.polish is not False
    is_wanted = call.may_use_derivatives or call.polish or is_for_errors
    if not (is_wanted and _solvers.has_reals(domain)):
        return Derivatives()
    structure = structure_of(problem)._replace(has_derivatives=True)
    is_small = domain.layout.size + structure.num_constraints <= LARGEST_JACOBIAN
    # Only samples need to be moved onto the equalities, since a local solver steps onto them.
    holds_equalities = is_small and call.may_use_derivatives and call.method != Local()
    rows = _derivatives.linear_rows(problem, domain, data) if holds_equalities else ()
    if not is_whole:
        return Derivatives(None, rows)
    if _is_dear(problem) and not call.polish:
        if isinstance(problem, FitProblem) and not problem.hosts:
            return _of_a_dear_fit(problem, domain, data)._replace(linear_rows=rows)
        return Derivatives(None, rows)
    starts = call.num_starts or 1
    if _is_hessian_fair(call, problem, structure):
        solver = _solvers.for_problem(domain, call, structure._replace(has_hessian=True))
        if solver.has_hessian and (
            both := _derivatives.with_hessian(problem, domain, data, starts)
        ):
            return Derivatives(both, rows)
    form = _solvers.for_problem(domain, call, structure).derivative
    form = "factor" if call.is_fit else form  # which its errors need in any case
    jacobian = _derivatives.choose(problem, domain, data, starts, form)
    if jacobian and call.is_fit and not (jacobian.is_forward or call.polish):
        jacobian = None  # reverse mode takes a pass for each residual
    if jacobian is None and call.polish:
        raise _derivatives.not_differentiable(
            "polish", "JAX found no derivative that fits in memory"
        )
    return Derivatives(jacobian, rows)
