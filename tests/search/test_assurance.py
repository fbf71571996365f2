"""The stopping rule on made-up counts, against its statement in docs/methods.md."""

import jax
import numpy as np
import pytest

from ceopt_jax._fits._noise import NOISE, PATTERN, UNTESTED
from ceopt_jax._search import _assurance


def is_enough(assurance, runs, hits, found_at=0, independent=None, is_flat=False, looks=PATTERN):
    counts = np.int32([runs, runs if independent is None else independent, hits, found_at])
    tally = _assurance.Tally(*counts, np.bool_(is_flat), np.int32(looks))
    return bool(jax.jit(_assurance.is_enough)(assurance, tally))


@pytest.mark.parametrize(
    ("places", "budget", "hits", "runs"),
    [(1, 0, 10, 192), (8, 0, 16, 192), (256, 0, 512, 1536), (8, 160_000, 100, 20_000)],
)
def test_either_agreement_or_effort_ends_a_search(places, budget, hits, runs):
    wanted = _assurance.wanted(places, budget)
    assert is_enough(wanted, hits, hits) and is_enough(wanted, runs, 1)
    assert not is_enough(wanted, runs - 1, hits - 1)


def test_a_late_find_must_stand_three_times_as_long_as_it_took():
    wanted = _assurance.wanted(1, 0)
    assert is_enough(wanted, 192 + 300, 1, found_at=100)
    assert not is_enough(wanted, 192 + 299, 1, found_at=100)


def test_on_a_plateau_agreement_proves_nothing():
    wanted = _assurance.wanted(1, 0)
    assert not is_enough(wanted, 4 * 192 - 1, 700, is_flat=True)
    assert is_enough(wanted, 4 * 192, 1, is_flat=True)


def test_each_branch_of_a_conditional_space_gets_its_independent_runs():
    wanted = _assurance.wanted(1, 0, branches=6)
    assert not is_enough(wanted, 1000, 59, independent=59)
    assert is_enough(wanted, 60, 10, independent=60)


@pytest.mark.parametrize(
    ("looks", "misses", "hits"),
    [(NOISE, 0, 2), (NOISE, 20, 2), (UNTESTED, 0, 4), (UNTESTED, 3, 7), (PATTERN, 0, 10)],
)
def test_a_fit_needs_fewer_runs_the_more_its_residuals_show(looks, misses, hits):
    wanted = _assurance.wanted(4, 0)
    assert is_enough(wanted, hits + misses, hits, looks=looks)
    assert not is_enough(wanted, hits + misses - 1, hits - 1, looks=looks)
