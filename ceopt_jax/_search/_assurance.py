"""The stopping rule of a search by many runs: when enough runs stand behind its answer."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base._status import code
from .._fits._noise import NOISE, PATTERN

_FEWEST_HITS, _HITS_PER_PLACE = 10, 2  # the second is for each place
_FEWEST_RUNS, _RUNS_PER_PLACE = 192, 6
_EFFORT_AFTER_A_FIND = 3  # as a multiple of the runs that the find took
_EFFORT_ON_A_PLATEAU = 4  # times the usual runs; it finds narrow wells about three times as often
_EVALS_PER_RUN = 8  # of a budget that the user gives
# What a fit needs in place of `_FEWEST_HITS`. A large budget raises these in the same proportion.
_HITS_WITH_NOISE, _HITS_UNTESTED = 2, 4


class Assurance(NamedTuple):
    """Either `hits` or `runs` is enough. They are floats, since a budget may be infinite."""

    hits: Array | np.ndarray  # independent runs that have ended at the best value
    runs: Array | np.ndarray  # runs of any kind, beyond `_EFFORT_AFTER_A_FIND`
    is_asked: Array | np.ndarray  # the user has named the `hits`, and they stand as they are
    independent: Array | np.ndarray | None = None  # runs that a conditional space needs in any case


def wanted(
    num_runs: int, budget: int, branches: int = 1, agreeing_runs: int | None = None
) -> Assurance:
    """Return the assurance for so many runs side by side. A user's `budget` buys more; 0 is none.

    Of a conditional space, one run in so many `branches` searches the rarest variable.
    """
    hits = agreeing_runs or max(_FEWEST_HITS, _HITS_PER_PLACE * num_runs, math.sqrt(budget) / 4)
    runs = max(_FEWEST_RUNS, _RUNS_PER_PLACE * num_runs, budget / _EVALS_PER_RUN)
    runs = max(runs, _FEWEST_RUNS * (agreeing_runs or 0) / _FEWEST_HITS)
    by_branch = (agreeing_runs or _FEWEST_HITS) * branches
    return Assurance(
        hits=np.array(hits, np.float32),
        runs=np.array(runs, np.float32),
        is_asked=np.array(agreeing_runs is not None),
        independent=np.array(by_branch, np.float32) if branches > 1 else None,
    )


class Tally(NamedTuple):
    """What the runs so far have shown."""

    runs: Array  # that have ended
    independent: Array  # runs that did not begin from anything found before
    hits: Array  # those of them that ended at the best value
    found_at: Array  # `runs` when that value was first found
    is_flat: Array  # a run that ended there saw no slope along some variable
    looks: Array  # of a plain fit's residuals there, from `looks`; `PATTERN` for any other search


def looks(verdict: Array, fun: Array, precision: Array, has_converged: Array) -> Array:
    """Return the `verdict` of `_noise` on the end of a run, as far as it counts as evidence."""
    is_exact = fun <= precision  # and no sum of squares is below zero
    return code(has_converged, code(is_exact, NOISE, verdict), PATTERN)


def is_enough(assurance: Assurance, tally: Tally) -> Array:
    """Say whether many runs agree on the best value, or it has stood for long since it was found.

    A fit needs few such runs if its residuals are noise. If they cannot be tested, it needs a few
    more, and another for each independent run that has not ended at that value.
    """
    runs, independent, hits, found_at = jnp.stack(tally[:4]).astype(np.float32)
    has_hits = hits >= assurance.hits
    needed = jnp.where(tally.looks == NOISE, _HITS_WITH_NOISE, _HITS_UNTESTED + independent - hits)
    is_shown = (tally.looks != PATTERN) & (hits * _FEWEST_HITS >= needed * assurance.hits)
    # On a plateau every run agrees, however much better a point beyond it is.
    is_agreed = jnp.where(assurance.is_asked, has_hits, (has_hits | is_shown) & ~tally.is_flat)
    fewest = assurance.runs * jnp.where(tally.is_flat, _EFFORT_ON_A_PLATEAU, 1).astype(np.float32)
    is_met = is_agreed | (runs >= fewest + _EFFORT_AFTER_A_FIND * found_at)
    if assurance.independent is None:
        return is_met
    return is_met & (independent >= assurance.independent)
