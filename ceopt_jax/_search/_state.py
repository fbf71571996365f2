"""The state of one start: how it begins, and what can be read from it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._constraints import _feasibility
from .._constraints._feasibility import Point
from .._kernels import _random
from .._methods import _categorical
from . import _findings, _lanes, _noise, _relaunch, _restarts, _run, _screening
from ._findings import Findings
from ._plan import Plan
from ._restarts import Course
from ._run import Run

_HASTE = 3  # how much sooner a run ends in a descent than by sampling


class Lane(NamedTuple):
    run: Run
    course: Course | None  # with restarts


class Tally(NamedTuple):
    """How the descents of a start have gone."""

    is_due: Array  # the start waits for some
    wasted: Array  # evaluations of those that neither converged nor found a better point
    successes: Array
    failures: Array

    @property
    def is_trusted(self) -> Array:
        return self.failures < 3 * self.successes


class State(NamedTuple):
    key: Array
    number: Array  # past `num_starts` for the padding that evens out the starts across devices
    nit: Array
    stall: Array  # iterations since the best point improved
    descent_evals: Array
    lanes: Lane
    findings: Findings | None  # with restarts
    shortlist: _noise.Shortlist | None  # with noise
    tally: Tally | None  # with descents
    archive: _screening.Archive | None  # with a model


class Batch(NamedTuple):
    points: Array  # a column per sample
    latents: Any


class Values(NamedTuple):
    fun: Array
    constraints: Array  # a row per constraint, inequalities first

    @classmethod
    def from_table(cls, plan: Plan, table: Array) -> "Values":
        """From the objective's row, followed by those of the constraints and of any aux."""
        return cls(table[..., 0, :], table[..., 1 : 1 + plan.lagrangian.size, :])


def init(plan: Plan, index: Array) -> State:
    """Start number `index`."""
    key, zero = _random.fold_in(plan.key, index), jnp.zeros((), jnp.int32)
    lanes = _lanes.each(
        plan, lambda lane: _first_lane(plan, key, index, lane), _lanes.numbers(plan)
    )
    findings = None
    if plan.method.wants_restarts:
        findings = _findings.start(plan, _first_run(plan, plan.domain.centre))
    shortlist = _noise.start(plan) if plan.repeats else None
    tally = Tally(zero > 0, zero, zero, zero) if plan.descends else None
    archive = _screening.start(plan, key) if plan.guide == "model" else None
    return State(key, index, zero, zero, zero, lanes, findings, shortlist, tally, archive)


def _first_run(plan: Plan, mean: Array) -> Run:
    domain, layout, probs = plan.domain, plan.domain.layout, None
    if layout.option_counts:
        bias = 0.5 * domain.placed[layout.size :].astype(domain.dtype)
        probs = _categorical.leaning(layout, domain.first[layout.size :], bias)
    return _run.begin(plan, mean, domain.widest_spread, probs, jnp.ones((), jnp.int32))


def _first_lane(plan: Plan, key: Array, index: Array, lane: Array) -> Lane:
    """All but the very first begin at random, wherever `x0` leaves it open."""
    domain, mean = plan.domain, plan.domain.centre
    if plan.num_starts == 1 and not plan.is_wide:  # which spares compiling a random draw
        half = jnp.full((), 0.5, domain.dtype)
        draws = _relaunch.Draws(half, half, half, half, half, mean)
    else:
        draws = _relaunch.draw(plan, key, jnp.zeros_like(index), lane)
        stays = (domain.placed[: domain.layout.size] & (lane % 4 == 0)) | (index + lane == 0)
        mean = jnp.where(stays, mean, _relaunch.random_place(plan, mean, draws.place))
    course = _restarts.start(plan, lane, draws) if plan.method.wants_restarts else None
    run = _first_run(plan, mean)
    return Lane(_relaunch.with_stiffness(run, draws) if plan.is_wide else run, course)


def best(state: State) -> Point:
    """In a wide search, as of the last review, when its lanes last compared their points."""
    findings, record = state.findings, state.lanes.run.record
    if findings is None:
        return record
    return (
        findings.front.point if findings.front else _feasibility.better(record, findings.incumbent)
    )


def meets_target(plan: Plan, state: State) -> Array:
    if state.shortlist is not None:
        trail = state.shortlist.trail
        return trail.has_feasible & (trail.level <= plan.rules.target)
    point = best(state)
    is_met = (point.excess == 0) & (point.fun <= plan.rules.target)
    return is_met if plan.is_wide else is_met & _run.is_sure(plan, state.lanes.run)


def time(plan: Plan, state: State) -> Array:
    """The iterations so far, with those whose evaluations have gone to descents."""
    taken = (state.descent_evals + plan.width - 1) // plan.width - plan.rules.free_iterations
    return state.nit + jnp.where(plan.rules.has_budget, jnp.maximum(taken, 0), 0)


def clock(plan: Plan, state: State) -> _findings.Clock:
    if state.tally is None:
        return _findings.Clock(state.nit, state.nit)
    effort = jnp.minimum(state.nit + state.descent_evals // plan.width, 2**28)
    return _findings.Clock(state.nit, jnp.where(state.tally.is_trusted, _HASTE * effort, effort))


def is_running(plan: Plan, state: State) -> Array:
    """Derived rather than stored, so that a saved search goes on under wider limits."""
    rules = plan.rules
    if plan.guide:
        has_ended = jnp.zeros((), bool)
    elif state.findings is None:
        has_ended = state.lanes.run.convergence.verdict != 0
    else:
        has_ended = _findings.have_agreed(plan, state.findings, best(state), clock(plan, state))
    within_limits = (time(plan, state) < rules.last_iteration) & (state.stall < rules.max_stall)
    is_wanted = plan.valid & (state.number < plan.num_starts)
    return is_wanted & within_limits & ~has_ended & ~meets_target(plan, state)
