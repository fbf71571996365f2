"""The archive and the stopping rule, on made-up runs."""

import functools

import jax
import numpy as np
import pytest
from ceopt_jax._strategy._islands import Islands
from ceopt_jax._wrappers import _archive
from part_support import domain_of, point

import ceopt_jax as ce
from ceopt_jax._strategy._protocol import Summary

CONVERGED, STALLED = int(ce.Status.FUN_CONVERGED), int(ce.Status.STALLED)
A, B, C, D = (1, 1), (-3, 2), (4, -4), (-2, -2)
BOX, NUM_ROWS = ce.Box(-5, 5, shape=2), 3
enter = jax.jit(_archive.enter, static_argnums=(3, 4))
finds = jax.jit(_archive.expected_finds, static_argnums=2)


def ending(dtype, x, fun, status=CONVERGED, violation=0, precision=1e-6, **flags):
    best, spread = point(dtype, x, fun, violation), np.zeros(2, dtype)
    summary = Summary(best.x, spread, None, np.int32(status), None, best, dtype(precision))
    flags = {"is_over": True, "is_independent": True, "has_returned": False} | flags
    return _archive.Ending(summary, **{name: np.bool_(own) for name, own in flags.items()})


def archive_of(runs, islands=1, space=BOX):
    """With so many runs ending side by side. Islands that are left over are still running."""
    domain = domain_of(space)
    dtype = domain.dtype.type
    archive = _archive.empty(domain, ending(dtype, A, np.inf, 0, np.inf).summary, NUM_ROWS)
    runs = [*runs, *[ending(dtype, D, -1e9, 0, is_over=False)] * (-len(runs) % islands)]
    for first in range(0, len(runs), islands):
        group = runs[first : first + islands]
        endings = jax.tree.map(lambda *own: np.stack(own), *group) if islands > 1 else group[0]
        archive = jax.device_get(enter(domain, archive, endings, Islands(islands), False))
    return archive


def rows_of(archive):
    """The place, value and count of each optimum, best first."""
    rows = archive.rows
    used = [i for i in np.argsort(rows.fun, kind="stable") if rows.fun[i] < np.inf]
    return [(tuple(rows.x[i]), rows.fun[i], rows.hits[i]) for i in used]


@pytest.fixture
def run(dtype):
    return functools.partial(ending, dtype)


@pytest.fixture(params=[1, 3], ids=["alone", "islands"])
def after(request):
    return lambda *runs, **options: archive_of(runs, request.param, **options)


def test_it_counts_the_independent_runs_at_the_best_value(run, after):
    archive = after(run(B, 2), run(B, 2), run(A, 1), run(A, 1, is_independent=False), run(A, 1))
    assert (tuple(archive.best.best.x), archive.best.status) == (A, CONVERGED)
    assert (archive.runs, archive.independent, archive.hits, archive.elsewhere) == (5, 4, 2, 0)


def test_a_better_value_owes_nothing_to_earlier_runs(run, after):
    archive = after(run(A, 1), run(A, 1), run(B, 1), run(C, 0, STALLED))
    assert (archive.best.best.fun, archive.best.status) == (0, STALLED)
    assert (archive.hits, archive.elsewhere, archive.last_seen) == (0, 0, 4)
    assert not archive.differs.any()


def test_only_a_converged_run_proves_a_value(run, after):
    stalled = [run(A, 1, STALLED)] * 3
    assert (after(*stalled).best.status, after(*stalled).hits) == (STALLED, 0)
    assert after(*stalled, run(B, 2)).best.status == STALLED
    proven = after(*stalled, run(A, 1 + 1e-6))
    assert (proven.best.status, proven.best.best.fun, proven.hits) == (CONVERGED, 1, 1)


def test_feasibility_comes_before_value(run, after):
    infeasible = run(A, -9, STALLED, violation=2), run(B, 5, STALLED, violation=1)
    failed = run(D, np.nan, STALLED, violation=np.inf)
    assert tuple(after(failed, *infeasible, failed).best.best.x) == B
    archive = after(*infeasible, run(C, 7), failed, *infeasible)
    assert (archive.best.best.fun, archive.hits, rows_of(archive)) == (7, 1, [(C, 7, 1)])


def test_a_run_that_returns_to_the_best_point_is_a_hit(run, after):
    returned = run(A, 1.01, 0, has_returned=True)
    assert after(run(A, 1), run(B, 2), run(B, 2), returned).hits == 2
    assert after(run(A, 1), run(B, 2), run(B, 2), returned, run(C, 0)).hits == 1


def test_it_notes_which_variables_tell_equal_optima_apart(run, after):
    archive = after(run((1, 1), 0), run((1.0001, -2), 0), run((1, 1.0001), 0), run(C, 1))
    assert (archive.hits, archive.elsewhere, archive.differs.tolist()) == (3, 1, [False, True])


def test_rows_hold_the_best_distinct_optima(run, after):
    runs = [run(D, 4), run(B, 2), run(A, 1 + 1e-6), run(C, 3), run(A, 1), run(B, 2), run(D, 4)]
    archive = after(*runs, run((0, 0), 2.5, STALLED), run(B, 2, is_independent=False), run(A, 1))
    assert rows_of(archive) == [(A, 1, 3), (B, 2, 2), (C, 3, 1)]


def test_equal_optima_have_a_row_each_and_do_not_displace_one_another(run, after):
    archive = after(*(run(x, 0) for x in (A, B, C, D, A, D)))
    assert rows_of(archive) == [(A, 0, 2), (B, 0, 1), (C, 0, 1)]


def test_the_rows_of_two_starts_merge(run):
    first, second = archive_of([run(A, 1), run(D, 4)]), archive_of([run(x, 1) for x in (B, A, C)])
    merged = jax.jit(_archive.merge)(domain_of(BOX), first.rows, second.rows)
    rows = rows_of(first._replace(rows=jax.device_get(merged)))
    assert set(rows) == {(A, 1, 2), (B, 1, 1), (C, 1, 1)}


def assurance(runs, patience=10, of_all_rows=False):
    archive = archive_of(runs)
    return float(finds(archive, archive.best.precision.dtype.type(patience), of_all_rows))


def test_assurance_is_the_runs_so_far_times_the_rate_of_the_best_value(run):
    runs = [run(B, 2), run(A, 1), run(B, 2), run(A, 1), *[run(B, 2)] * 8]
    assert assurance(runs, patience=0) == pytest.approx(12 * 2 / 4)
    assert assurance(runs, patience=100) < assurance(runs) < assurance(runs, patience=0)


def test_assurance_grows_with_agreement_and_with_time_and_falls_at_news(run):
    agreed, lone = [run(A, 1)] * 20, [run(A, 1), *[run(B, 2)] * 19]
    assert assurance(agreed) > assurance(lone) > assurance(lone[:10])
    assert assurance([*agreed, run(C, 0)]) < 1


def test_asking_for_all_optima_waits_for_the_rarest(run):
    runs = [*[run(A, 1)] * 20, run(B, 2)]
    assert assurance(runs, of_all_rows=True) < 1 < assurance(runs)


def test_a_vague_run_far_below_the_best_value_is_not_vouched_for(run):
    archive = archive_of([run(A, 1), run(B, -50, STALLED, precision=100)])
    assert archive.best.best.fun == -50 and archive.best.status == STALLED


def test_the_best_point_comes_with_the_mean_of_a_run_that_ended_there(run):
    archive = archive_of([run(A, 1), run(B, 1 - 1e-6)])
    assert tuple(archive.best.mean) == tuple(archive.best.best.x) and archive.elsewhere == 1


def test_a_row_counts_only_independent_runs(run):
    assert rows_of(archive_of([run(A, 1, is_independent=False), run(A, 1)])) == [(A, 1, 1)]
