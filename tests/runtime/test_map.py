"""`ce.map`: blocks, masks, stopping and resuming. Most tests share one compiled block of 16."""

import os
import pickle
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from map_support import Watched, mean_of
from support import assert_near, assert_same, bowl

import ceopt_jax as ce

TESTS = Path(__file__).parents[1]
SERIES = np.random.default_rng(0).normal(5, 2, (70, 9))
MEANS, ERRORS = SERIES.mean(axis=1), SERIES.std(axis=1, ddof=1) / 3


def means(series=SERIES, **options):
    return ce.map(mean_of, series, **{"batch_size": 16} | options)


def assert_solved(results, rows=np.s_[:]):
    assert results.success[rows].all()
    assert_near(results.x["mean"][rows], MEANS[rows], 2e-3)
    np.testing.assert_allclose(results.stderr["mean"][rows], ERRORS[rows], rtol=1e-4)


def assert_unsolved(results, rows, status):
    left = results[rows]
    assert not left.success.any() and (left.status == status).all()
    assert (left.starts.status == status).all()
    assert all(np.isnan(leaf).all() for leaf in jax.tree.leaves(left) if leaf.dtype.kind == "f")
    assert all(text.startswith("This problem was not solved") for text in left.message)


@pytest.mark.core
def test_it_gives_one_result_on_the_host():
    results = means()
    assert_solved(results)
    assert len(results) == 70 and "70 of 70 succeeded" in repr(results)
    assert results.message[3] in repr(results[3])
    assert all(type(leaf) is np.ndarray for leaf in jax.tree.leaves(results))
    assert_same(pickle.loads(pickle.dumps(results)), results)


def test_other_data_of_any_length_compile_nothing(compilations):
    means()
    compilations.clear()
    assert_near(means(2 * SERIES[:41]).x["mean"], 2 * MEANS[:41], 4e-3)
    assert not compilations


def test_the_table_has_the_error_bars():
    results = means()
    table = results.to_pandas()
    assert_near(table["stderr.mean"], ERRORS, 1e-4)
    assert (
        results[3]
        .to_pandas()[["mean", "stderr.mean"]]
        .equals(table.loc[[3], ["mean", "stderr.mean"]].reset_index(drop=True))
    )


def test_only_a_batch_has_a_length_and_any_result_is_true():
    results = means()
    assert results and results[0] and results[:0] and len(results[5:8]) == 3
    with pytest.raises(TypeError, match="not a batch"):
        len(results[0])


def test_it_reads_a_block_at_a_time_and_only_where_it_is_asked():
    where, read = np.arange(70) % 3 > 0, []
    results = means(Watched(SERIES, read.append), where=where)
    assert_solved(results, where)
    assert_unsolved(results, ~where, ce.Status.SKIPPED)
    assert max(map(len, read)) == 16
    assert set(np.concatenate(read)) == set(np.flatnonzero(where))


@pytest.mark.parametrize("count", [0, 70])
def test_nothing_to_solve(count):
    results = means(SERIES[:count], where=np.zeros(count, bool))
    assert results.x["mean"].shape == (count,) and not results.success.any()


def test_arrays_as_users_hold_them(tmp_path):
    np.save(tmp_path / "series.npy", SERIES)
    for series in (
        np.load(tmp_path / "series.npy", mmap_mode="r"),
        pandas.DataFrame(SERIES, index=np.arange(70)[::-1]),
        jnp.asarray(SERIES),
        np.asfortranarray(SERIES).astype(">f8"),
    ):
        assert_solved(means(series))
    masked = means(np.ma.masked_where(np.arange(630).reshape(70, 9) == 10, SERIES))
    assert np.flatnonzero(~masked.success).tolist() == [1]
    counts = np.ma.masked_equal(np.arange(630, dtype=np.int16).reshape(70, 9), 300)
    assert_near(means(counts).x["mean"][[0, 69]], [4, 625], 0.01)


def at_row(row, action):
    """The series, with `action` called when the block that begins at `row` is read."""
    return Watched(SERIES, lambda rows: len(rows) == 16 and rows[0] == row and action())


@pytest.fixture(autouse=True)
def _hear_ctrl_c():
    """A process that was started in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


def test_ctrl_c_returns_what_is_done():
    with pytest.warns(UserWarning, match="interrupted; 32 of 70 problems are done"):
        results = means(at_row(16, press_ctrl_c))
    assert_solved(results, np.s_[:32])
    assert_unsolved(results, np.s_[32:], ce.Status.INTERRUPTED)


@pytest.mark.parametrize(
    ("action", "kind"),
    [
        (lambda: press_ctrl_c() or press_ctrl_c(), KeyboardInterrupt),
        (lambda: 1 / 0, ArithmeticError),
    ],
)
def test_an_exception_loses_nothing(action, kind, tmp_path):
    with pytest.raises(kind) as raised:
        means(at_row(32, action), checkpoint=tmp_path / "map.npz")
    assert_solved(raised.value.partial_result, np.s_[:32])
    with np.load(tmp_path / "map.npz") as saved:
        assert len(saved["status"]) == 32


def test_each_call_that_runs_out_of_time_gets_further(tmp_path):
    options = {"checkpoint": tmp_path / "map.npz", "max_time": 1e-9}
    for done in (16, 32, 48, 64):
        with pytest.warns(UserWarning, match=f"max_time has passed; {done} of 70"):
            assert_unsolved(means(**options), np.s_[done:], ce.Status.OUT_OF_TIME)
    for _ in range(2):
        assert_same(means(**options), means())


@pytest.mark.slow
def test_it_resumes_after_a_kill(tmp_path):
    data, path, read = tmp_path / "series.npy", tmp_path / "map.npz", []
    np.save(data, SERIES)
    command = [sys.executable, TESTS / "scripts" / "killed_map.py", data, path]
    ended = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(TESTS)})
    assert ended.returncode == -signal.SIGKILL
    assert_same(means(Watched(SERIES, read.append), checkpoint=path), means())
    # The first block is solved again, to see that `solve` is the same.
    assert [rows[0] for rows in read if 1 < len(rows) <= 16] == [0, 32, 48, 64]


def test_a_map_that_a_release_saved_opens_and_goes_on(tmp_path):
    path = shutil.copy(TESTS / "data" / "map-v1.npz", tmp_path)
    with np.load(path) as file:
        saved = file["x['mean']"]
    results = means(checkpoint=path)
    assert_solved(results)
    assert len(saved) == 32
    np.testing.assert_array_equal(results.x["mean"][:32], saved)


def test_a_checkpoint_of_anything_else_is_refused_and_kept(tmp_path):
    path, changed = tmp_path / "map.npz", SERIES.copy()
    changed[-1, -1] += 1
    with pytest.warns(UserWarning):
        means(checkpoint=path, max_time=1e-9)
    before = path.read_bytes()
    for attempt, cause in (
        (lambda: means(changed, checkpoint=path), "its problems or its where differ"),
        (lambda: means(checkpoint=path, where=MEANS > 5), "its problems or its where differ"),
        (lambda: ce.map(lambda y: mean_of(1.1 * y), SERIES, checkpoint=path), "its solve differ"),
        (lambda: ce.minimize(abs, ce.Box(0, 1), checkpoint=path), "its format is 'ceopt-jax map'"),
    ):
        with pytest.raises(ValueError, match=cause):
            attempt()
    assert path.read_bytes() == before
    path.write_bytes(before[:-99])
    with pytest.raises(ValueError, match="damaged"):
        means(checkpoint=path)


def test_the_progress_bar_counts_the_problems(capsys):
    means(progress=True, where=np.arange(70) < 50)
    assert "50/50" in capsys.readouterr().err
    means()
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("problems", "options", "message"),
    [
        ((SERIES, {"key": np.arange(69)}), {}, r"problems\[0\] has 70 rows.*\['key'\] has 69"),
        ((SERIES, 2.0), {}, r"problems\[1\]: expected an array with a row for each"),
        (([[1.0, 2.0], [3.0, 4.0]],), {}, "np.asarray"),
        ((np.array(["a"]),), {}, "an array of numbers"),
        ((1.7e9 + SERIES,), {}, "float32 blurs"),
        ((np.array([[1], [2**40]]),), {}, "int32 cannot hold"),
        ((), {}, "needs the problems"),
        ((SERIES,), {"where": np.ones((7, 10), bool)}, "each of 70 problems, got shape"),
        ((SERIES,), {"where": np.arange(70)}, "expected True or False"),
        ((SERIES,), {"batch_size": 0}, "batch_size: expected a whole number"),
        ((SERIES,), {"max_time": -1}, "max_time: expected a positive number"),
        ((SERIES,), {"devices": 2}, "devices: expected a Mesh"),
        ((SERIES,), {"checkpoint": "/no/such/folder/map.npz"}, "does not exist"),
        ((SERIES,), {"batchsize": 9}, "Did you mean batch_size"),
    ],
)
def test_bad_input_is_named(problems, options, message):
    with pytest.raises((TypeError, ValueError, OSError), match=message):
        ce.map(lambda y, *_: mean_of(y.astype(float)), *problems, **options)


def test_what_is_no_solve_is_refused():
    with pytest.raises(TypeError, match="must return the Result"):
        ce.map(lambda y: mean_of(y).x, SERIES)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(means)(SERIES)


def test_importing_everything_leaves_pythons_map_alone():
    names = {}
    exec("from ceopt_jax import *", names)
    assert "map" not in names


@pytest.mark.slow
def test_any_search_with_a_tree_of_problems_and_keys():
    def solve(problem, key):
        space = ce.Box(-9, problem["upper"])
        return ce.minimize(bowl, space, args=(problem["centre"],), key=key, method=ce.Classic())

    problems = {"centre": MEANS, "upper": np.full(70, 9.0)}
    keys = jax.random.split(jax.random.key(0), 70)
    results = ce.map(solve, problems, keys)
    assert_near(results.x, MEANS, 0.02)
    assert_near(results.x, jax.vmap(solve)(problems, keys).x, 1e-3)


@pytest.mark.core
@pytest.mark.devices
def test_every_device_gets_a_share(monkeypatch):
    placed, put = [], jax.device_put

    def watching(*arguments):
        arrays = put(*arguments)
        placed.extend(leaf for leaf in jax.tree.leaves(arrays) if leaf.shape[1:] == (9,))
        return arrays

    monkeypatch.setattr(jax, "device_put", watching)
    assert_solved(means(batch_size=30))
    assert [[len(shard.data) for shard in block.addressable_shards] for block in placed] == [
        [8] * 4
    ] * 3
