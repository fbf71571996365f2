"""Which local solver suits a problem, and what a step of it costs."""

import math
from typing import NamedTuple

from .._local._bfgs import LARGEST_DENSE, Bfgs
from .._local._interior._solver import InteriorPoint
from .._local._levenberg_marquardt import LevenbergMarquardt
from .._local._multipliers import MethodOfMultipliers
from .._local._optax import Optax
from .._local._protocol import Solver
from .._methods._adaptive import Adaptive
from .._methods._grid import Grid
from .._methods._local import Local
from .._methods._method import Method
from .._methods._surrogate._screening import Surrogate
from .._objective import _differences
from .._space._domain import Domain
from ._call import Call

LARGEST_JACOBIAN = 1000  # variables and constraints together, of one that is held as a matrix
# Newton's method takes a tenth of the steps of L-BFGS, but each costs the cube of that number. Many
# runs in lock step outgrow the cache, which makes the two level much sooner.
_LARGEST_DENSE, _LARGEST_DENSE_IN_LOCK_STEP = 256, 48
# The boldness that keeps a run to its basin. A lone run under constraints needs more, since no
# other will reach them if it does not.
_GENTLE = 0.1
_AMPLE_BUDGET = 10_000  # evaluations, which pay for the steps of L-BFGS
_FEWEST_STEPS = 10  # which the budget must pay for, or differences are not worth taking


class ProblemStructure(NamedTuple):
    """What is known of the user's functions."""

    num_ineq: int = 0
    num_eq: int = 0
    num_aux: int = 0  # columns of it
    has_derivatives: bool = False  # exact ones
    operations: int | None = None  # at one point; `None` if each evaluation counts, as on the host
    has_hessian: bool = False  # an exact one

    @property
    def num_constraints(self) -> int:
        return self.num_ineq + self.num_eq


def has_reals(domain: Domain) -> bool:
    return any(leaf.kind == "real" and leaf.size for leaf in domain.layout.leaves)


def differences_pay(domain: Domain, budget: int | None) -> bool:
    return budget is None or budget >= _FEWEST_STEPS * _differences.count(domain.layout)


def for_problem(domain: Domain, call: Call, structure: ProblemStructure) -> Solver:
    """Return the solver that a local search of this problem would use."""
    count = structure.num_constraints
    evals = 1 if structure.has_derivatives else _differences.count(domain.layout)
    if not isinstance(call.polish, bool | None):
        inner = Optax(optimizer=call.polish)
        return MethodOfMultipliers(inner=inner) if count else inner
    size, largest = domain.layout.size + count, _LARGEST_DENSE
    if not count and call.is_fit:
        return LevenbergMarquardt(evals)
    if not count and (call.has_restarts or size > LARGEST_DENSE):
        return Bfgs(evals)  # whose steps are cheaper, which the many runs of a global search need
    if not count:
        return InteriorPoint(evals, structure.has_hessian, _GENTLE)
    is_cheap = structure.operations is not None and structure.operations < size**3
    if not structure.has_derivatives:  # a step is then so dear that the fewest are best
        largest = LARGEST_JACOBIAN
    elif is_cheap and call.has_restarts and (call.stop.max_evals or math.inf) > _AMPLE_BUDGET:
        largest = _LARGEST_DENSE_IN_LOCK_STEP
    if size > largest:
        return MethodOfMultipliers(evals)
    return InteriorPoint(evals, structure.has_hessian, _GENTLE if call.has_restarts else 1.0)


def choose(
    domain: Domain, call: Call, method: Method, structure: ProblemStructure, budget: int | None
) -> Solver | None:
    """Choose the solver of this call, if it has one. `budget` is that of a start."""
    solver = for_problem(domain, call, structure)
    if isinstance(method, Local):
        if not has_reals(domain):
            raise ValueError(
                "ce.Local() moves only real variables, and this space has none. Use the default "
                "method, or ce.Grid()"
            )
        return solver
    is_unasked = call.may_use_derivatives and isinstance(method, Adaptive | Surrogate)
    # A model of a mixed space is worth more than the last digits of its reals. And with a given
    # width, each step of a solver would take as long as a whole batch.
    if isinstance(method, Surrogate):
        is_unasked &= structure.has_derivatives and not (domain.layout.num_discrete or call.width)
    if isinstance(method, Grid) or not has_reals(domain) or not (call.polish or is_unasked):
        return None
    is_small = domain.layout.size + structure.num_constraints <= LARGEST_JACOBIAN
    is_affordable = structure.has_derivatives or (is_small and differences_pay(domain, budget))
    return solver if is_affordable else None


def numbers_held(solver: Solver | None, domain: Domain, structure: ProblemStructure) -> int:
    """Estimate how many numbers a run works on, besides those of the user's functions."""
    size = domain.layout.size
    if solver is None:
        return size
    if isinstance(solver, InteriorPoint | LevenbergMarquardt) or solver.evals_per_step > 1:
        return (size + structure.num_constraints) ** 2
    return size * min(size, LARGEST_DENSE) + structure.num_constraints


def operations(solver: Solver | None, domain: Domain, structure: ProblemStructure) -> int:
    """Estimate how many operations one step of one run takes, with the user's functions."""
    assert structure.operations is not None
    size, held = domain.layout.size, numbers_held(solver, domain, structure)
    passes = 1 if solver is None else max(solver.evals_per_step, 3)
    if isinstance(solver, InteriorPoint | LevenbergMarquardt):  # which factorise a Jacobian
        is_square = isinstance(solver, LevenbergMarquardt) or solver.has_hessian
        rows = size if is_square else 1 + structure.num_constraints
        passes, held = max(passes, min(size, rows)), held * (size + structure.num_constraints) // 3
    return passes * structure.operations + held
