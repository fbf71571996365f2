"""The stopping rule of a search in generations: when enough runs stand behind its answer."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._archive import Archive

_FEWEST_HITS, _HITS_PER_RUN = 10, 2  # the second is for each run of a generation
_FEWEST_RUNS, _FEWEST_GENERATIONS = 192, 6
_EFFORT_AFTER_A_FIND = 3  # as a multiple of the runs that the find took
_EFFORT_ON_A_PLATEAU = 4  # times the usual runs; it finds narrow wells about three times as often
_EVALS_PER_RUN = 8  # of a budget that the user gives
_HITS_WITH_NOISE = 0.2  # of the usual number, once a fit leaves only noise in its residuals


class Assurance(NamedTuple):
    """Either `hits` or `runs` is enough. They are floats, since a budget may be infinite."""

    hits: Any  # independent runs that have ended at the best value
    runs: Any  # runs of any kind, beyond `_EFFORT_AFTER_A_FIND`
    independent: Any = None  # runs that a conditional space needs in any case


def wanted(num_runs: int, budget: int, branches: int = 1) -> Assurance:
    """The assurance for so many runs in a generation. A user's `budget` buys more; 0 is none.

    Of a conditional space, one run in so many `branches` searches the rarest variable.
    """
    hits = max(_FEWEST_HITS, _HITS_PER_RUN * num_runs, math.sqrt(budget) / 4)
    runs = max(_FEWEST_RUNS, _FEWEST_GENERATIONS * num_runs, budget / _EVALS_PER_RUN)
    independent = np.array(_FEWEST_HITS * branches, np.float32) if branches > 1 else None
    return Assurance(np.array(hits, np.float32), np.array(runs, np.float32), independent)


def is_enough(assurance: Assurance, archive: Archive) -> Array:
    """Whether many runs agree on the best value, or it has stood for long since it was found."""
    hits, runs, found_at = (
        count.astype(np.float32) for count in (archive.hits, archive.runs, archive.found_at)
    )
    is_agreed = hits >= assurance.hits
    is_agreed |= archive.best.is_noise & (hits >= _HITS_WITH_NOISE * assurance.hits)
    # On a plateau every run agrees, however much better a point beyond it is.
    is_flat = archive.best.is_flat
    fewest = assurance.runs * jnp.where(is_flat, _EFFORT_ON_A_PLATEAU, 1).astype(np.float32)
    is_met = (is_agreed & ~is_flat) | (runs >= fewest + _EFFORT_AFTER_A_FIND * found_at)
    if assurance.independent is None:
        return is_met
    return is_met & (archive.independent.astype(np.float32) >= assurance.independent)
