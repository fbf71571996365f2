"""Saving and resuming."""

import errno
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from support import assert_near, assert_same, solve

import ceopt_jax as ce

HERE = Path(__file__).parents[1]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def stop_early(so_far):
    return so_far.nit > 10


@pytest.mark.core
def test_a_resumed_run_is_the_unbroken_run(dtype, method, path):
    options = {"under": "disc", "method": method}
    assert (
        solve("rastrigin", checkpoint=path, callback=stop_early, **options).status
        == ce.Status.INTERRUPTED
    )
    unbroken, seen = solve("rastrigin", **options), []
    assert_same(solve("rastrigin", checkpoint=path, callback=seen.append, **options), unbroken)
    assert seen[0].nit >= 11
    assert_same(solve("rastrigin", checkpoint=str(path), **options), unbroken)  # already finished


@pytest.mark.slow
@pytest.mark.usefixtures("sampling_only")
@pytest.mark.devices
def test_a_larger_budget_on_other_devices_with_history(path):
    def run(max_iter, **options):
        stop = ce.Stop(max_iter=max_iter)
        options |= {"method": ce.Classic(), "num_starts": 7, "history": True}
        return solve("bowl", under="disc", stop=stop, **options)

    run(4, checkpoint=path)
    resumed, unbroken = run(10, checkpoint=path, devices=jax.devices()), run(10)
    assert resumed.nfev == unbroken.nfev == 7000
    assert_near(resumed.starts.history.x_mean, unbroken.starts.history.x_mean, 1e-4)
    assert run(12, checkpoint=path).nfev == 8400


def test_starts_that_had_ended_early_catch_up(path):
    def run(**limits):
        stop = ce.Stop(max_iter=12, **limits)
        return solve("bowl", method=ce.Classic(), num_starts=3, stop=stop, checkpoint=path)

    assert len(set(run(target=2e-3).starts.nit.tolist())) > 1
    assert run().starts.nit.tolist() == [12] * 3


@pytest.mark.slow
@pytest.mark.usefixtures("sampling_only")
def test_a_larger_budget_keeps_the_population_chosen_for_a_small_one(path):
    short = solve("bowl", stop=ce.Stop(max_evals=60), checkpoint=path)
    long = solve("bowl", stop=ce.Stop(max_evals=6000), checkpoint=path)
    assert long.success
    assert long.nfev // long.nit == short.nfev // short.nit == 4


@pytest.mark.slow
def test_sigkill_in_the_middle_of_a_write(path):
    killed = subprocess.run([sys.executable, HERE / "scripts" / "killed_while_writing.py", path])
    assert killed.returncode == -signal.SIGKILL
    assert len(list(path.parent.iterdir())) == 2
    assert_same(solve("rastrigin", under="disc", checkpoint=path), solve("rastrigin", under="disc"))
    assert list(path.parent.iterdir()) == [path]


def refused(path, message, attempt, kind=ValueError):
    before = path.read_bytes()
    with pytest.raises(kind, match=message):
        attempt()
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"centre": 0}, "args"),
        ({"upper": 6}, "space"),
        ({"key": 1}, "key"),
        ({"x0": [1, 1]}, "x0"),
        ({"sigma0": 0.1}, "sigma0"),
        ({"num_starts": 2}, "num_starts"),
        ({"method": ce.Classic()}, "method"),
        ({"history": True}, "history"),
    ],
)
def test_a_file_from_another_problem(path, change, named):
    solve("bowl", checkpoint=path)
    refused(path, f"another problem: its {named}", lambda: solve("bowl", checkpoint=path, **change))


def with_callback(fun):
    def watched(x):
        jax.debug.callback(lambda _: None, x)
        return fun(x)

    return watched


@pytest.mark.parametrize("wrap", [lambda fun: fun, with_callback, ce.on_host])
@pytest.mark.parametrize(
    "edited",
    [lambda x: (x - 1.3) ** 2, lambda x: (x - 1.2) ** 2 + (abs(x - 1.2) < 0.01).astype(x.dtype)],
    ids=["everywhere", "near the answer"],
)
def test_a_file_from_another_objective(dtype, path, wrap, edited):
    def run(fun):
        return ce.minimize(wrap(fun), ce.Box(1, 2), method=ce.Classic(), checkpoint=path)

    assert_same(run(lambda x: (x - 1.2) ** 2), run(lambda x: (x - 1.2) ** 2))
    refused(path, "its objective", lambda: run(edited))


def test_a_host_function_with_noise_of_its_own_resumes(path):
    noise = np.random.default_rng(0)
    fun = ce.on_host(lambda x: x**2 + noise.normal())
    for limit in (3, 6):
        stop = ce.Stop(max_iter=limit)
        result = ce.minimize(fun, ce.Box(1, 2), method=ce.Classic(), stop=stop, checkpoint=path)
        assert result.nit == limit


def flip_a_byte(data):
    middle = data.index(b"\x93NUMPY", len(data) // 2) + 129
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize(
    "damage", [lambda d: d[: len(d) // 2], lambda d: b"", lambda d: b"notes", flip_a_byte]
)
def test_a_damaged_file(path, damage):
    solve("bowl", checkpoint=path)
    path.write_bytes(damage(path.read_bytes()))
    refused(path, "damaged", lambda: solve("bowl", checkpoint=path))


def test_a_file_from_a_newer_version(path):
    np.savez(path, header=json.dumps({"format": "ceopt-jax checkpoint", "version": 6}))
    refused(path, "version 6, newer", lambda: solve("bowl", checkpoint=path))


def fail_to_sync(monkeypatch, times):
    sync, failures = os.fsync, iter(range(times))

    def no_space(descriptor):
        if next(failures, None) is not None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", no_space)


def test_a_full_disk_loses_neither_the_file_nor_the_result(path, monkeypatch):
    solve("bowl", checkpoint=path, callback=stop_early)
    before = path.read_bytes()
    fail_to_sync(monkeypatch, times=10**6)
    with pytest.warns(UserWarning, match="left as it was: No space") as caught:
        result = solve("bowl", checkpoint=path)
    assert "not saved" in str(caught[-1].message)
    assert caught[0].filename.endswith("support.py")
    assert_same(result, solve("bowl"))
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_write_that_fails_for_a_moment_is_tried_again(path, monkeypatch):
    fail_to_sync(monkeypatch, times=2)
    with pytest.warns(UserWarning, match="tried again"):
        result = solve("bowl", checkpoint=path)
    with np.load(path) as saved:
        assert saved["nit"] == result.nit


def test_the_folder_is_synced_after_the_rename(path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    solve("bowl", checkpoint=path)
    assert synced[1] == (path.parent.stat().st_ino, True)


def test_a_missing_folder(tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        solve("bowl", checkpoint=tmp_path / "absent" / "run.npz")
