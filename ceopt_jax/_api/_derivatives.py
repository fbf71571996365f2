"""Decides which derivatives a call takes: an exact Jacobian, and those of linear equalities."""

from typing import NamedTuple

from .._answer import _gradients
from .._objective import _derivatives
from .._objective._fingerprint import equations
from .._objective._problem import Data, Problem
from .._search import _composition
from .._search._composition import Facts
from .._search._options import Options
from .._space._domain import Domain

# The derivative of an adaptive loop, as in an ODE solver, takes many times as long to compile and
# to run as the loop. Up to so many variables, differences in one batch are the cheaper.
_MOST_DIFFERENCED = 20


class Derivatives(NamedTuple):
    jacobian: _derivatives.Jacobian | None = None
    linear_rows: tuple[int, ...] = ()  # the equalities to hold


def _is_dear(problem: Problem) -> bool:
    has_loop = any(own.primitive.name == "while" for own in equations(problem.jaxpr))
    return has_loop and problem.size <= _MOST_DIFFERENCED


def choose(
    options: Options, domain: Domain, problem: Problem, data: Data, is_whole: bool
) -> Derivatives:
    """`problem` holds all of the functions if it `is_whole`, and else those not on the host."""
    is_for_errors = options.is_fit and options.polish is not False
    is_wanted = options.may_use_derivatives or options.polish or is_for_errors
    if not (is_wanted and _composition.has_reals(domain)):
        return Derivatives()
    count, facts = options.num_starts or 1, Facts(problem.ineq.size, problem.eq.size)
    is_dense = _composition.fits_densely(domain, facts, count)
    holds_equalities = is_dense and options.may_use_derivatives
    rows = _derivatives.linear_rows(problem, domain, data) if holds_equalities else ()
    if not is_whole or (_is_dear(problem) and not options.polish):
        return Derivatives(None, rows)
    jacobian = _derivatives.choose(problem, domain, data, count, options.is_fit)
    if jacobian and options.is_fit and not (jacobian.is_forward or options.polish):
        jacobian = None  # reverse mode takes a pass for each residual
    if jacobian is None and options.polish:
        raise _gradients.not_differentiable("polish", "JAX found no derivative that fits in memory")
    if jacobian and jacobian.is_forward and not is_dense and not options.polish:
        return Derivatives()  # L-BFGS takes its gradients in reverse mode
    return Derivatives(jacobian, rows)
