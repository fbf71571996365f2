"""The end of a round: runs that have ended enter the archive, and a spent population restarts."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base._status import is_converged
from .._base._trees import present, select, take
from .._kernels._fusion import stored, stored_together
from .._space._domain import Domain
from .._tolerances import _sameness
from . import _archive, _descent, _population, _restarts, _state
from ._archive import Entry
from ._plan import Plan
from ._state import State


def _have_ended(plan: Plan, state: State) -> Array:
    """Mark the places whose run has ended. Without a solver, a run ends at its start."""
    assert state.places is not None
    return state.places.is_taken if plan.solver is None else _descent.have_ended(plan, state)


def is_wanted(plan: Plan, state: State) -> Array:
    """Say whether a run has ended, or there is a population to watch."""
    is_due = jnp.zeros((), bool) if state.places is None else _have_ended(plan, state).any()
    if plan.sampler is not None and plan.has_restarts:
        return is_due | ~_state.is_over(plan, state)
    return is_due


def judged(plan: Plan, old: State) -> State:
    """Move all that has ended into the archive, free its places, and restart a spent population."""
    state, parts, places = old, [], old.places
    if places is not None:
        has_ended = stored(_have_ended(plan, old))
        state = state._replace(places=places._replace(is_taken=places.is_taken & ~has_ended))
        parts.append(_ends_of_runs(plan, old, has_ended))
    if plan.sampler is not None:
        state, entry = _with_population_judged(plan, state)
        is_spent = stored(entry.status != 0)
        parts.append(jax.tree.map(lambda leaf: leaf[None], (entry, is_spent, is_spent)))

    entries, are_new, are_whole = jax.tree.map(lambda *rows: jnp.concatenate(rows), *parts)
    blank = _archive.blank(plan.domain.first, plan.setting.num_constraints)
    entries = stored_together(select(are_new, entries, _archive.repeated(blank, len(are_new))))
    by_place, count = plan.lists_optima and plan.has_restarts, are_whole.sum(dtype=jnp.int32)
    state = state._replace(
        archive=_archive.updated(plan.setting, old.archive, entries, count, by_place),
        is_unsearched=_still_unsearched(plan.domain, old, entries.point.x, are_whole),
    )
    if state.population is not None and places is not None and plan.solver is not None:
        # A run has judged this point by better tolerances, so the archive now answers for it.
        best = state.population.best
        is_refined = (has_ended & (places.start.x == best.x[None]).all(axis=1)).any()
        population = state.population._replace(best=select(is_refined, blank.point, best))
        state = state._replace(population=population)
        state = _with_futile_evals(state, take(entries, slice(plan.num_runs)), has_ended)
    if plan.sampler is not None and plan.has_restarts:
        population = select(is_spent, _restarts.following(plan, state), present(state.population))
        state = state._replace(population=population)
    return _state.counted(old, _state.reviewed(plan, state), 0)


def _ends_of_runs(plan: Plan, state: State, has_ended: Array) -> tuple[Entry, Array, Array]:
    """Return the entry of each place, whether it is new, and whether it counts as a whole run.

    A start that no solver has taken further does not, nor does a run that the limits cut short.
    """
    assert state.places is not None
    if state.places.runs is not None:
        is_cut = state.places.runs.is_running & _state.is_out_of_budget(plan, state)
        is_cut |= state.places.runs.is_running & plan.is_local
        return _descent.entries(plan, state), has_ended, has_ended & ~is_cut
    point, domain = state.places.start, plan.domain
    sigma = _population.summary(plan, state).sigma_point(domain)
    blank = _archive.blank(domain.first, plan.setting.num_constraints)._replace(sigma=sigma)
    value = _sameness.feasible_value(point)
    precision = _sameness.precision(plan.setting, value, state.scales.highest)
    entries = _archive.repeated(blank, plan.num_runs)._replace(point=point, precision=precision)
    return entries, has_ended, has_ended & False


def _with_futile_evals(state: State, ends: Entry, has_ended: Array) -> State:
    assert state.places is not None and state.places.runs is not None
    best = state.archive.best
    is_behind = _sameness.leads(best.point, ends.point, best.precision + ends.precision)
    is_futile = has_ended & (~is_converged(ends.status) | is_behind)
    evals = jnp.sum(jnp.where(is_futile, state.places.runs.evals, 0), dtype=jnp.int32)
    return state._replace(futile_evals=state.futile_evals + evals)


def _with_population_judged(plan: Plan, state: State) -> tuple[State, Entry]:
    """Note the population's progress, and return its entry too, of status 0 if it goes on."""
    if not plan.has_restarts:
        return state, _population.entry(plan, state)
    restart, entry = _restarts.judged(plan, state)
    return state._replace(population=present(state.population)._replace(restart=restart)), entry


def _still_unsearched(domain: Domain, state: State, ends: Array, are_whole: Array) -> Array | None:
    """Strike off the options in which the runs that `are_whole` have their `ends`."""
    if state.is_unsearched is None:
        return None
    size, options = domain.layout.size, np.arange(state.is_unsearched.shape[1])
    counts = domain.is_active(ends.T)[size:] & are_whole[None]
    picks = jnp.where(counts, ends.T[size:], -1).astype(jnp.int32)
    return state.is_unsearched & ~(picks[:, :, None] == options.astype(np.int32)[None, None]).any(1)
