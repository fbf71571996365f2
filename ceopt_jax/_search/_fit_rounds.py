"""A fit in rounds, from a guess or from all over the box, as pure functions of one problem.

A round gives a new start to each run that has ended, takes a fixed number of steps with no decision
among them, and then does all the judging once. A run keeps its place until it ends by itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base._trees import each, select
from .._base._types import EitherArray
from .._fits import _noise
from .._kernels._fusion import stored, stored_together
from .._kernels._loops import repeat
from .._kernels._selection import argmin, last_if_not_finite
from .._local import _levenberg_marquardt as marquardt
from .._tolerances import _sameness
from .._tolerances._setting import Setting
from . import _assurance, _proposals, _regions, _run_kinds
from ._assurance import Tally
from ._plan import Plan

# The steps in a round. More would leave ended runs idle, and fewer would judge them too often.
_LOCAL_STEPS, _GLOBAL_STEPS = 4, 6
# A draw is farther from its minimum than a guess is, and a more cautious first step saves others.
_FROM_A_DRAW = marquardt.PARAMS._replace(first_damping=0.1)


class Residuals(NamedTuple):
    """What a round can evaluate, at one point of n variables."""

    squares: Callable[[Array], Array]  # their sum
    columns: Callable[[Array], Array]  # (n + 1, size): those of the Jacobian, then the residuals
    size: int
    order: EitherArray | None  # by their predictor


class Run(NamedTuple):
    """One descent."""

    solver: marquardt.MarquardtState
    first_fun: Array  # at its start, which the solver keeps only if the Jacobian is finite there
    steps: Array

    @property
    def fun(self) -> Array:
        """The sum of squares at the solver's best point."""
        return jnp.where(self.solver.fun < jnp.inf, self.solver.fun, self.first_fun)

    def ended_if(self, holds: Array) -> "Run":
        return self._replace(solver=self.solver._replace(is_done=self.solver.is_done | holds))


class Found(NamedTuple):
    """The best end of a run so far, and what stands behind it."""

    x: Array
    fun: Array
    precision: Array  # by which `fun` may miss its minimum; inf if no run has converged to it
    evals: Array  # by the runs' steps
    starts: Array  # runs that have begun
    tally: Tally
    is_known: Array  # the stopping rule is met


class Fit(NamedTuple):
    """A global fit between two rounds."""

    found: Found
    runs: Run  # along the first axis
    is_open: Array  # (runs,): the run is not on record yet, so its place is not free
    is_independent: Array  # (runs,): it did not begin from anything found before


def search_round(residuals: Residuals, plan: Plan, fit: Fit) -> tuple[Fit, Array]:
    """Take a round of a global fit, and say whether the fit has ended."""
    fit = _refilled(residuals, plan, fit)
    fit, columns = _descended(residuals, plan, fit)
    fit = _judged(residuals, plan, fit, columns)
    return fit, _has_ended(plan, fit)


def descent_round(residuals: Residuals, plan: Plan, run: Run) -> tuple[Run, Array]:
    """Take a round of `Local`, and say whether its run has ended."""
    last_step = plan.limits.last_iteration
    run = repeat(lambda run: _step(residuals, plan, run, last_step)[0], _LOCAL_STEPS, run)
    return run, run.solver.is_done


def begin_descent(plan: Plan) -> Run:
    """Begin the one run of `Local` at its guess."""
    domain, unknown = plan.domain, jnp.full((), jnp.inf, plan.domain.dtype)
    lengths = _regions.box_lengths(domain, domain.coordinates(domain.first))
    return _begin(plan, domain.first, lengths, unknown).ended_if(~plan.is_searchable)


def found_by(run: Run) -> Found:
    """Return the answer of `Local`, whose one run has no other to agree with."""
    solver, one = run.solver, jnp.ones((), jnp.int32)
    tally = Tally(one, one, one, one, one < 0, 0 * one + _noise.PATTERN)
    return Found(solver.best, run.fun, solver.precision, run.steps, one, tally, one < 0)


def begin_search(plan: Plan) -> Fit:
    """Begin a global fit, with every place free."""
    domain, none, no = plan.domain, jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    unknown = jnp.full((), jnp.inf, domain.dtype)
    idle = _begin(plan, jnp.zeros_like(domain.first), jnp.ones_like(domain.scale), unknown)
    runs = jax.tree.map(lambda leaf: lax.broadcast(leaf, (plan.num_runs,)), idle.ended_if(~no))
    tally = Tally(none, none, none, none, no, none + _noise.PATTERN)
    found = Found(domain.first, unknown, unknown, none, none, tally, no)
    return Fit(found, runs, *jnp.zeros((2, plan.num_runs), bool))


def iterations(plan: Plan, starts: Array) -> Array:
    """Say how many batches of proposals so many runs have begun from. A batch serves `num_runs`."""
    return lax.div(starts + (plan.num_runs - 1), np.int32(plan.num_runs))


def _begin(plan: Plan, x: Array, lengths: Array, fun: Array) -> Run:
    params = marquardt.PARAMS if plan.is_local else _FROM_A_DRAW
    return Run(marquardt.init(plan.domain, x, lengths, params), fun, jnp.zeros((), jnp.int32))


def _step(
    residuals: Residuals, plan: Plan, run: Run, last_step: Array, rival: Array | None = None
) -> tuple[Run, Array]:
    """Take one step of a run, and return the columns that were evaluated too."""
    columns, is_running = residuals.columns(run.solver.x), ~run.solver.is_done
    fun, model = marquardt.linearise(plan.domain, run.solver, columns)
    run = Run(
        solver=marquardt.step(plan.domain, run.solver, fun, model, rival),
        first_fun=jnp.where(is_running & (run.steps == 0), fun, run.first_fun),
        steps=run.steps + is_running.astype(jnp.int32),
    )
    return run.ended_if((run.steps >= last_step) | (run.solver.fun <= plan.limits.target)), columns


def _may_begin(plan: Plan, found: Found, number: Array) -> Array:
    """Say whether the limits allow the run with this `number`, and the answer is still in doubt."""
    limits, nit = plan.limits, iterations(plan, number + 1)
    is_paid = (nit <= limits.last_iteration) & (plan.evals_left(nit, found.evals) >= 0)
    is_stalled = iterations(plan, found.tally.runs - found.tally.found_at) >= limits.max_stall
    return plan.is_searchable & is_paid & ~is_stalled & ~found.is_known


def _refilled(residuals: Residuals, plan: Plan, fit: Fit) -> Fit:
    """Begin a new run in each free place, at the best of its draws."""
    is_free, found = ~fit.is_open, fit.found
    is_earlier = np.tri(plan.num_runs, k=-1, dtype=bool)
    turns = stored(jnp.sum(is_earlier & is_free[None], axis=1, dtype=jnp.int32))
    numbers = found.starts + turns
    is_taken = stored(is_free & _may_begin(plan, found, numbers))

    def begin(number: Array) -> tuple[Run, Array]:
        points, turn = _proposals.of_run(plan, number, found.x, found.fun < jnp.inf)
        values = stored(last_if_not_finite(jax.vmap(residuals.squares, 1)(points)))
        is_least = np.arange(len(values), dtype=np.int32) == stored(argmin(values))
        x, fun = stored(jnp.sum(jnp.where(is_least[None], points, 0), axis=1)), values.min()
        lengths = _run_kinds.lengths(plan.domain, x, turn.is_relative)
        return _begin(plan, x, lengths, fun).ended_if(fun == jnp.inf), turn.is_independent

    runs, is_independent = select(is_taken, each(begin, numbers), (fit.runs, fit.is_independent))
    found = found._replace(starts=found.starts + is_taken.sum(dtype=jnp.int32))
    return Fit(found, runs, fit.is_open | is_taken, is_independent)


def _descended(residuals: Residuals, plan: Plan, fit: Fit) -> tuple[Fit, Array]:
    """Take a round's steps, and return the columns that each run evaluated last too."""
    assert plan.solver is not None
    found, before, size = fit.found, fit.runs.steps, plan.domain.layout.size
    # Each run may spend its share of what is left of the budget.
    left = plan.evals_left(iterations(plan, found.starts), found.evals)
    share = jnp.minimum(lax.div(left, np.int32(plan.num_runs)), _GLOBAL_STEPS + 1)
    last_steps = jnp.minimum(before + share, plan.solver.most_steps_alone(size))

    def step(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        rival = jnp.minimum(found.fun, carry[0].solver.fun.min())
        return each(
            lambda run, last: _step(residuals, plan, run, last, rival), carry[0], last_steps
        )

    blank = jnp.zeros((plan.num_runs, size + 1, residuals.size), plan.domain.dtype)
    runs, columns = repeat(step, _GLOBAL_STEPS, (fit.runs.ended_if(share < 1), blank))
    evals = found.evals + jnp.sum(runs.steps - before, dtype=jnp.int32)
    return fit._replace(found=found._replace(evals=evals), runs=runs), columns


def _slack(setting: Setting, fun: Array, precision: Array) -> Array:
    """Say by how much `fun` may miss its minimum, given a `precision` that may be unknown."""
    finite = jnp.where(fun < jnp.inf, fun, 0)
    usual = _sameness.precision(setting, finite, jnp.zeros_like(finite))
    return usual + jnp.where(precision < jnp.inf, precision, 0)


def _judged(residuals: Residuals, plan: Plan, fit: Fit, columns: Array) -> Fit:
    """Put the runs that have ended on record, and free their places."""
    old, runs = fit.found, fit.runs
    has_ended = fit.is_open & runs.solver.is_done
    # The ends of the runs are ranked together with the old record, which comes last.
    values = jnp.append(jnp.where(has_ended, last_if_not_finite(runs.fun), jnp.inf), old.fun)
    precisions = jnp.append(runs.solver.precision, old.precision)
    ranked = (
        values,
        precisions,
        _slack(plan.setting, values, precisions),
        argmin(values).astype(old.fun.dtype),
    )
    values, precisions, slack, best = stored_together(ranked)
    is_best = np.arange(len(values), dtype=values.dtype) == best

    def of_best(rows: Array) -> Array:
        return jnp.sum(select(is_best[: len(rows)], rows, jnp.zeros_like(rows)), axis=0)

    fun, x = values.min(), of_best(jnp.concatenate([runs.solver.best, old.x[None]]))
    is_level = stored((values - slack <= of_best(values + slack)) & (values < jnp.inf))
    precision = jnp.min(jnp.where(is_level, precisions, jnp.inf))

    # The last point of a run that has converged is its best, or within rounding of that.
    verdict = _noise.verdict(stored(of_best(columns)), residuals.order)
    looks = _assurance.looks(verdict, fun, precision, precision < jnp.inf)
    looks = stored(jnp.where(is_best[-1], old.tally.looks, looks))
    tally, going = _counted(plan.setting, fit, has_ended, is_level, looks)
    # Quick runs end first, so a run that is still going counts as one that missed.
    is_known = _assurance.is_enough(
        plan.assurance, tally._replace(independent=tally.independent + going)
    )
    x = jnp.where(fun < jnp.inf, x, old.x)
    found = Found(x, fun, precision, old.evals, old.starts, tally, stored(is_known))
    return fit._replace(found=found, is_open=fit.is_open & ~has_ended)


def _counted(
    setting: Setting, fit: Fit, has_ended: Array, is_level: Array, looks: Array
) -> tuple[Tally, Array]:
    """Count the runs that have ended, and the independent ones that are still going.

    `is_level` says which runs have ended at the best value, and last whether the old record has it.
    """
    old, is_hit, is_kept = fit.found.tally, is_level[:-1], is_level[-1]
    is_independent = fit.is_open & fit.is_independent
    is_flat = each(lambda solver: marquardt.is_flat(setting, solver), fit.runs.solver)
    marks = [has_ended, is_independent & has_ended, is_independent & ~has_ended]
    marks += [is_independent & is_hit, is_flat & is_hit, is_hit]
    counts = stored(jnp.stack(marks).sum(axis=1, dtype=jnp.int32))
    ended, independent, going, hits, flat, level = counts
    tally = Tally(
        runs=old.runs + ended,
        independent=old.independent + independent,
        hits=jnp.where(is_kept, old.hits, 0) + hits,
        found_at=jnp.where(~is_kept & (level > 0), old.runs + ended, old.found_at),
        is_flat=(is_kept & old.is_flat) | (flat > 0),
        looks=looks,
    )
    return tally, going


def _has_ended(plan: Plan, fit: Fit) -> Array:
    found = fit.found
    # A run that is below the best value already will change the answer, so it is heard out.
    is_leading = fit.runs.fun < found.fun - _slack(plan.setting, found.fun, found.precision)
    is_going = (fit.is_open & (is_leading | ~found.is_known)).any()
    return ~(is_going | _may_begin(plan, found, found.starts)) | (found.fun <= plan.limits.target)
