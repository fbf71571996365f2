"""The state of one start, and what follows from it and from the limits.

Nothing in the state depends on the limits for good. So it does not matter where a search is
stopped, and a saved search goes on under a larger budget.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._status import is_converged
from .._base._trees import present, select, take
from .._constraints._feasibility import Point, beats, best_among, better, unevaluated
from .._kernels import _random
from .._local._run import Run
from .._methods._grid import Leaders
from .._methods._sampler import CrossEntropyState
from .._methods._strategy import Batch, Clock, Draw, Scales
from .._methods._surrogate._halving import HalvingState
from .._methods._surrogate._screening import SurrogateState
from .._tolerances import _sameness
from . import _assurance
from ._archive import Archive
from ._averaging import Average
from ._confirmation import Checks
from ._penalties import Penalties
from ._plan import Plan

SamplerState = CrossEntropyState | SurrogateState | HalvingState | Leaders | None


class Restart(NamedTuple):
    """How the current population began, and how it has been getting on."""

    kind: Array  # `WHOLE`, `SMALL` or `NARROW`: see `_restarts`
    is_independent: Array  # it began from nothing that was found before
    doublings: Array  # of the last population that sampled the whole box
    whole_at: Array  # the `nit` from which another such population may begin
    marks: Array  # (3,): its value, violation and log spread when each last fell
    progress_at: Array  # its age when one of them last did


class Population(NamedTuple):
    """A distribution that the Cross-Entropy method samples and refits."""

    sampler: SamplerState  # the state of the plan's sampler
    best: Point  # of its samples, since it began or last handed that to a local search
    age: Array  # iterations since it began
    penalties: Penalties | None  # with constraints
    average: Average | None  # under noise
    restart: Restart | None  # if the plan has restarts

    @property
    def point(self) -> Point:
        """The point that it stands for: its best, or under noise its recent average."""
        return self.best if self.average is None else self.average.point


class Places(NamedTuple):
    """Where runs go on side by side, along the first axis. A run keeps its place until it ends."""

    start: Point  # where the last run here began
    lengths: Array  # (places, n): a typical size for each search coordinate there
    is_independent: Array  # that point owes nothing to what had been found
    is_taken: Array  # by a run that is not in the archive yet
    is_waiting: Array  # that run has its start, and the solver has yet to begin
    steps: Array  # that it has taken
    runs: Run | None  # if the plan has a solver
    checks: Checks | None  # if their optima are to be confirmed

    def with_starts(
        self, is_new: Array, starts: tuple[Point, Array, Array, Array, Array]
    ) -> "Places":
        """Put these `starts`, which are the first five fields, wherever `is_new`."""
        old = self.start, self.lengths, self.is_independent, self.is_taken, self.is_waiting
        return Places(*select(is_new, starts, old), self.steps, self.runs, self.checks)


class State(NamedTuple):
    """One start. A field is a scalar unless it says otherwise."""

    key: Array  # (2,): the words of this start's random key
    number: Array  # of the start; past `num_starts` for the padding that evens out the devices
    place: Array  # in the list: the steps that the host has walked, over all rounds
    nit: Array  # iterations: batches of `Plan.width` points
    stall: Array  # iterations since the best point improved
    local_evals: Array  # evaluations by local searches, unless their steps are the iterations
    futile_evals: Array  # those of them by runs that did not converge to the best value
    proposed: Array  # runs that have been given a start
    scales: Scales  # typical sizes of the objective and the constraints, from the samples
    population: Population | None  # if the plan has a sampler
    places: Places | None  # if the plan has proposals or a solver
    archive: Archive  # the best distinct optima so far
    is_unsearched: Array | None  # (choices, options), of a conditional space: no run ended there
    # What `reviewed` has found, so that no step need work it out:
    record: Point | None  # the best of the archive and the places, if the plan has runs
    is_known: Array  # the runs have met the stopping rule


def incumbent(state: State) -> Point:
    """Return the best point of the population and the runs."""
    if state.record is None:
        return present(state.population).point
    if state.population is None:
        return state.record
    return better(state.population.point, state.record)


def _best_where(counts: Array, points: Point) -> Point:
    blank = unevaluated(points.x[0], points.constraints.shape[1])
    return select(counts.any(), take(points, best_among(points, counts)), blank)


def best_under_way(places: Places) -> Point:
    """Return the best point of the runs that are not in the archive yet."""
    if places.runs is None:
        return _best_where(places.is_taken, places.start)
    return _best_where(places.is_taken, select(places.is_waiting, places.start, places.runs.best))


def reviewed(plan: Plan, state: State) -> State:
    """Bring the state's `record` and `is_known` up to date."""
    if state.record is None:
        return state
    record, places = state.archive.best.point, state.places
    if places is not None:
        # A run may find that its start is infeasible after all, which earns that no second run.
        record = better(_best_where(places.is_taken, places.start), record)
        record = better(best_under_way(places), record)
    state = state._replace(record=record)
    return state._replace(is_known=_is_known(plan, state))


def _is_known(plan: Plan, state: State) -> Array:
    """Say whether the runs have met the stopping rule, and nothing unheard can upset it."""
    if plan.is_local:
        return state.archive.runs > 0
    if not plan.has_proposals:  # under noise, no two runs agree
        return jnp.zeros((), bool)
    is_assured, best = _assurance.is_enough(plan.assurance, state.archive.tally), state.archive.best
    if plan.sampler is None:
        return is_assured
    # A population can still converge where no local search has. But nothing converges to a least
    # violation, for which it is enough that it has stood so long.
    is_infeasible = (best.point.violation > 0) & (best.point.violation < jnp.inf)
    return is_assured & (is_converged(best.status) | is_infeasible) & ~is_unrefined(state)


def is_unrefined(state: State) -> Array:
    """Say whether the population holds a point that is clearly better than any run has had."""
    precision = state.archive.best.precision
    return _sameness.leads(present(state.population).point, present(state.record), 2 * precision)


def has_converged(plan: Plan, state: State) -> Array:
    """Say whether the sampler has met its own tests of convergence."""
    return (
        present(plan.sampler).summary(plan.setting, present(state.population).sampler).status != 0
    )


def evals_left(plan: Plan, state: State) -> Array:
    """Say how many evaluations this start's local searches may still make."""
    return plan.evals_left(state.nit, state.local_evals)


def is_out_of_budget(plan: Plan, state: State) -> Array:
    """Say whether the limits allow no further iteration."""
    is_last = state.nit >= plan.limits.last_iteration
    return is_last | (plan.limits.has_budget & (evals_left(plan, state) < plan.width))


def is_late(plan: Plan, state: State) -> Array:
    """Say whether another iteration would eat into what is kept for a last local search."""
    return plan.limits.has_budget & (evals_left(plan, state) - plan.width < plan.limits.reserve)


def meets_target(plan: Plan, point: Point) -> Array:
    return (point.violation == 0) & (point.fun <= plan.limits.target)


def is_over(plan: Plan, state: State) -> Array:
    """Say whether the start is to draw no more points. Runs that are under way may still go on."""
    is_done = meets_target(plan, incumbent(state)) | (state.stall >= plan.limits.max_stall)
    if plan.sampler is not None and not plan.has_restarts:
        return is_done | is_out_of_budget(plan, state) | has_converged(plan, state)
    return is_done | is_out_of_budget(plan, state) | state.is_known


def wants_refining(plan: Plan, state: State) -> Array:
    """Say whether the best point of the population is to get a local search, once a place is free.

    Without restarts it gets one at the end, or while the budget still pays for one.
    """
    assert plan.solver is not None
    best = state.archive.best
    has_failed = (best.point.violation < jnp.inf) & ~is_converged(best.status)
    is_time = is_over(plan, state) | jnp.where(is_late(plan, state), ~has_failed, plan.has_restarts)
    return is_unrefined(state) & (evals_left(plan, state) >= plan.solver.evals_per_step) & is_time


def may_sample(plan: Plan, state: State) -> Array:
    """Say whether the start may draw another batch. The end of a budget goes to its runs first."""
    if plan.solver is None or state.places is None:
        return ~is_over(plan, state)
    has_run = state.places.is_taken.any()
    if plan.sampler is not None:
        has_run |= wants_refining(plan, state)
    return ~is_over(plan, state) & ~(has_run & is_late(plan, state))


def clock(plan: Plan, state: State) -> Clock:
    """Tell a sampler where the start has got to, and what share of its budget is spent."""
    nit, evals, allowed = (
        count.astype(plan.domain.dtype)
        for count in (state.nit, state.local_evals, plan.limits.last_iteration)
    )
    spent = nit + jnp.where(plan.limits.has_budget, evals / plan.width, 0)
    return Clock(state.key, state.number, state.nit, spent / allowed)


def draw(plan: Plan, state: State) -> Draw:
    """Return the random words of the next batch."""
    return Draw.of(plan.setting, clock(plan, state), plan.width)


def noise_key(plan: Plan, state: State) -> Array | None:
    """Return the key that a stochastic objective gets for all points of the next batch."""
    # A grid compares each point with all others, which is fairest under one key.
    turn = 0 * state.nit if plan.is_grid else state.nit
    return _random.noise_key(state.key, turn) if plan.repeats else None


def counted(old: State, new: State, iterations: Array | int) -> State:
    """Add `iterations` to the counters of `new`, and reset its stall if it has beaten `old`."""
    stall = jnp.where(beats(incumbent(new), incumbent(old)), 0, old.stall + iterations)
    return new._replace(nit=old.nit + iterations, stall=stall)


def after_batch(old: State, new: State, batch: Batch) -> State:
    """Count the batch that led from `old` to `new` as an iteration, unless its fidelity is low."""
    return counted(old, new, 1 if batch.is_at_high is None else batch.is_at_high.astype(jnp.int32))
