"""The archive and the stopping rule, on made-up runs."""

import functools

import jax
import numpy as np
import pytest
from part_support import point, setting_of

import ceopt_jax as ce
from ceopt_jax._search import _archive, _assurance

CONVERGED, STALLED = int(ce.Status.FUN_CONVERGED), int(ce.Status.STALLED)
A, B, C, D = (1, 1), (-3, 2), (4, -4), (-2, -2)
BOX = ce.Box(-5, 5, shape=2)
updated = jax.jit(_archive.updated, static_argnums=4)


def entry(dtype, x, fun, status=CONVERGED, violation=0, hits=1, constraints=(), multipliers=()):
    best = point(dtype, x, fun, violation, constraints)
    numbers = np.int32(status), dtype(1e-6), np.int32(hits), np.array(multipliers, dtype)
    return _archive.Entry(best, *numbers, np.zeros(2, dtype), np.False_, np.int32(0))


def archive_of(runs, side_by_side=1, by_place=False):
    """Four rows, after rounds of so many runs. The last is filled up with blank entries."""
    count = len(runs[0].multipliers)
    setting = setting_of(BOX, count)
    archive = _archive.empty(setting.domain.first, count, 4)
    for first in range(0, len(runs), side_by_side):
        group = runs[first : first + side_by_side]
        blanks = [_archive.blank(setting.domain.first, count)] * (side_by_side - len(group))
        entries = jax.tree.map(lambda *leaves: np.stack(leaves), *group, *blanks)
        archive = updated(setting, archive, entries, np.int32(len(group)), by_place)
    return jax.device_get(archive)


def rows_of(archive):
    """The place, value and count of each optimum, best first."""
    rows = archive.entries
    listed = np.flatnonzero(_archive.is_listed(rows))
    return [(tuple(rows.point.x[i]), rows.point.fun[i], rows.hits[i]) for i in listed]


@pytest.fixture
def run(dtype):
    return functools.partial(entry, dtype)


@pytest.fixture(params=[1, 3], ids=["alone", "side by side"])
def after(request):
    return lambda *runs, **options: archive_of(runs, request.param, **options)


def test_it_counts_the_independent_runs_at_the_best_value(run, after):
    archive = after(run(B, 2), run(B, 2), run(A, 1), run(A, 1, hits=0), run(A, 1))
    assert (tuple(archive.best.point.x), archive.best.status) == (A, CONVERGED)
    assert (archive.runs, archive.independent, archive.hits, archive.found_at) == (5, 4, 2, 3)


def test_a_better_value_owes_nothing_to_earlier_runs(run, after):
    archive = after(run(A, 1), run(A, 1), run(B, 1), run(C, 0, STALLED, hits=0))
    assert (archive.best.point.fun, archive.best.status) == (0, STALLED)
    assert (archive.hits, archive.found_at) == (0, 4)


def test_only_a_converged_run_proves_a_value(run, after):
    stalled = [run(A, 1, STALLED)] * 3
    assert after(*stalled).best.status == after(*stalled, run(B, 2)).best.status == STALLED
    proven = after(*stalled, run(A, 1 + 1e-6)).best
    assert (proven.status, proven.point.fun) == (CONVERGED, 1)


def test_to_converge_where_a_run_was_cut_short_is_no_new_find(run):
    assert archive_of([run(A, 1.5, 0), run(B, 2), run(A, 1)]).found_at == 1
    assert archive_of([run(C, 1.5, 0), run(B, 2), run(A, 1)]).found_at == 3


def test_feasibility_comes_before_value(run, after):
    infeasible = run(A, -9, STALLED, violation=2), run(B, 5, STALLED, violation=1)
    failed = run(D, np.nan, STALLED, violation=np.inf)
    assert tuple(after(failed, *infeasible, failed).best.point.x) == B
    assert rows_of(after(*infeasible, run(C, 7), failed, *infeasible)) == [(C, 7, 1)]


@pytest.mark.parametrize(("undercut", "status"), [(0.01, CONVERGED), (0.1, STALLED)])
def test_a_failed_run_may_undercut_an_optimum_by_what_its_violation_is_worth(run, undercut, status):
    optimum = run(A, 1, constraints=[0], multipliers=[100])
    failed = run(A, 1 - undercut, STALLED, constraints=[1e-4], multipliers=[1e9])
    assert archive_of([optimum, failed]).best.status == status


def test_a_vague_optimum_gives_way_to_a_point_that_is_lower_and_violates_no_more(run, dtype):
    def ending(x, fun, status, maxcv):
        end = run(x, fun, status, constraints=[maxcv], multipliers=[0])
        return end._replace(point=end.point._replace(maxcv=dtype(maxcv)))

    vague = ending(A, 1.01, CONVERGED, 1e-8)._replace(precision=dtype(0.1))
    others = [ending(B, 0.999, STALLED, 1e-7), ending(C, 1, STALLED, 0)]
    best = archive_of([vague, *others], 3).best
    assert (tuple(best.point.x), best.status) == (C, CONVERGED)


def test_rows_hold_the_best_distinct_optima(run, after):
    runs = [run(D, 4), run(B, 2), run(A, 1 + 1e-6), run(C, 3), run(A, 1), run(B, 2), run(D, 4)]
    runs += [run((0, 0), 2.5, STALLED), run(B, 2, hits=0), run(A, 1), run((5, 5), 9)]
    assert rows_of(after(*runs, by_place=True)) == [(A, 1, 3), (B, 2, 2), (C, 3, 1), (D, 4, 2)]


def test_optima_of_one_value_are_one_unless_they_are_to_be_listed(run, after):
    runs = [run(x, 0) for x in (A, B, C, D, A, (0, 5))]
    assert rows_of(after(*runs)) == [(A, 0, 6)]
    assert rows_of(after(*runs, by_place=True)) == [(A, 0, 2), (B, 0, 1), (C, 0, 1), (D, 0, 1)]


def is_enough(runs, budget=0, **options):
    return _assurance.is_enough(_assurance.wanted(1, budget), archive_of(runs, 3, **options).tally)


def test_agreement_ends_a_search_and_a_budget_asks_for_more_of_it(run):
    agreed = [run(A, 1)] * 10
    assert is_enough(agreed) and not is_enough(agreed[:-1]) and not is_enough(agreed, 100_000)
    assert not is_enough([*agreed, run(C, 0)])


def test_a_rare_value_must_stand_far_longer_than_it_took_to_find(run):
    early, others = [run(A, 1)], [run(B, 2)] * 210
    assert is_enough(early + others) and not is_enough(others[:30] + early + others)


def test_a_list_of_optima_waits_for_its_rarest(run):
    runs = [*[run(A, 1)] * 20, run(B, 2)]
    assert is_enough(runs) and not is_enough(runs, by_place=True)
