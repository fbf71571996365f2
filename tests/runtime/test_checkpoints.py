"""Saving and resuming."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from support import assert_near, assert_same, bowl, solve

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
    assert seen[0].nit > 11
    assert_same(solve("rastrigin", checkpoint=str(path), **options), unbroken)  # already finished


@pytest.mark.slow
def test_a_larger_budget_on_other_devices_with_history(path):
    def run(max_iter, **options):
        stop = ce.Stop(max_iter=max_iter)
        return solve(
            "bowl",
            under="disc",
            method=ce.Classic(),
            num_starts=7,
            history=True,
            stop=stop,
            **options,
        )

    run(4, checkpoint=path)
    resumed, unbroken = run(10, checkpoint=path, devices=jax.devices()), run(10)
    assert resumed.nfev == unbroken.nfev == 7000
    assert_near(resumed.starts.history.x_mean, unbroken.starts.history.x_mean, 1e-4)
    assert run(12, checkpoint=path).nfev == 8400


def test_a_larger_budget_keeps_the_population_chosen_for_a_small_one(path):
    short = solve("bowl", stop=ce.Stop(max_evals=60), checkpoint=path)
    long = solve("bowl", stop=ce.Stop(max_evals=6000), checkpoint=path)
    assert long.success
    assert long.nfev // long.nit == short.nfev // short.nit == 6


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


def test_a_file_from_another_objective(path):
    def run(power):
        return ce.minimize(lambda x: x**power, ce.Box(1, 2), method=ce.Classic(), checkpoint=path)

    run(2)
    refused(path, "its objective", lambda: run(3))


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
    np.savez(path, header=json.dumps({"format": "ceopt-jax checkpoint", "version": 2}))
    refused(path, "version 2, newer", lambda: solve("bowl", checkpoint=path))


def test_a_full_disk(path, monkeypatch):
    def no_space(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    solve("bowl", checkpoint=path, callback=stop_early)
    monkeypatch.setattr(os, "fsync", no_space)
    refused(path, "left as it was: No space", lambda: solve("bowl", checkpoint=path), OSError)


def test_a_missing_folder(tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        solve("bowl", checkpoint=tmp_path / "absent" / "run.npz")


def sample_problem(name, path, max_iter):
    """Never change this: tests/data holds its state after 30 iterations, in each format."""

    def fun(x, *key):
        return bowl(x["real"], 2) + abs(x["whole"] + x["pick"] - 5).astype(float)

    space = {
        "real": ce.Box(-5, 5, shape=2),
        "whole": ce.Integer(0, 3),
        "pick": ce.Choice([0, 2, 9]),
    }
    options = {"classic": {"method": ce.Classic()}, "adaptive": {"stochastic": True}}[name]
    stop = ce.Stop(max_iter=max_iter)
    options |= {"num_starts": 2, "history": True, "stop": stop, "checkpoint": path}
    return ce.minimize(fun, space, ineq=lambda x: x["real"][0] - 1, **options)


@pytest.mark.core
@pytest.mark.parametrize("name", ["adaptive", "classic"])
def test_the_version_1_samples_still_open(path, name):
    shutil.copy(HERE / "data" / f"checkpoint-v1-{name}.npz", path)
    with np.load(path) as saved:
        stored = saved["history.fun_best"]
    result = sample_problem(name, path, max_iter=300)
    np.testing.assert_array_equal(result.starts.history.fun_best[:, :30], stored)
    assert_near(result.fun, 1, 0.01)
