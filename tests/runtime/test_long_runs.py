"""Progress, callbacks, Ctrl-C and the clock."""

import math
import signal

import numpy as np
import pytest
from support import NO_TOLERANCES, assert_same, solve

import ceopt_jax as ce
from ceopt_jax._runtime import _driver, _progress

ENDLESS = {"max_iter": math.inf, "max_stall": math.inf, **NO_TOLERANCES}


@pytest.mark.parametrize(
    "num_starts",
    [pytest.param(1, marks=pytest.mark.core), pytest.param(150, marks=pytest.mark.slow)],
)
def test_slicing_never_changes_the_result(method, num_starts, monkeypatch):
    options = {
        "under": "disc",
        "method": method,
        "num_starts": num_starts,
        "stop": ce.Stop(max_iter=400),
    }
    whole, seen = solve("rastrigin", **options), []
    monkeypatch.setattr(_driver, "_SLICE_SECONDS", 0)
    assert_same(solve("rastrigin", callback=seen.append, **options), whole)
    # A slice is one step, or in the slots of many starts one round.
    gaps = np.diff([0, *(result.starts.nit.max() for result in seen), whole.starts.nit.max()])
    assert gaps.max() <= (1 if num_starts == 1 else 13)
    assert seen[0].status == ce.Status.RUNNING


def test_a_callback_can_stop_the_run(method):
    result = solve(
        "bowl", method=method, stop=ce.Stop(**ENDLESS), callback=lambda so_far: so_far.fun < 0.01
    )
    assert (result.status, result.success) == (ce.Status.INTERRUPTED, False)
    assert result.fun < 0.01


@pytest.fixture
def foreground():
    """A shell starts background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.core
@pytest.mark.usefixtures("foreground")
def test_ctrl_c_returns_the_best_so_far_after_the_current_slice():
    seen = []

    def press(so_far):
        seen.append(so_far)
        if len(seen) == 3:
            signal.raise_signal(signal.SIGINT)

    with pytest.warns(UserWarning, match="interrupted") as caught:
        result = solve("bowl", stop=ce.Stop(max_time=60, **ENDLESS), callback=press)
    assert (result.status, result.fun, len(seen)) == (ce.Status.INTERRUPTED, seen[-1].fun, 3)
    assert caught[0].filename.endswith("support.py")
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_keyboard_interrupt_inside_a_host_function():
    calls = []

    def fun(x):
        calls.append(x)
        if len(calls) == 500:
            raise KeyboardInterrupt
        return x**2

    with pytest.warns(UserWarning, match="interrupted"):
        result = ce.minimize(ce.on_host(fun), ce.Box(1, 2), method=ce.Classic())
    assert result.status == ce.Status.INTERRUPTED
    assert result.fun == result.x**2


def test_max_time(method):
    with pytest.warns(UserWarning, match="max_time"):
        result = solve("bowl", method=method, stop=ce.Stop(max_time=0.2, **ENDLESS))
    assert result.status == ce.Status.OUT_OF_TIME
    assert result.nit >= 1


@pytest.mark.parametrize(
    ("progress", "is_terminal", "is_long", "appears"),
    [
        (True, False, False, True),
        (False, True, True, False),
        (None, True, True, True),
        (None, True, False, False),
        (None, False, True, False),
    ],
)
def test_when_the_bar_appears(capsys, monkeypatch, progress, is_terminal, is_long, appears):
    monkeypatch.setattr(_progress, "_is_interactive", lambda: is_terminal)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 1e-9 if is_long else 1e9)
    solve("bowl", progress=progress, callback=lambda _: False)
    shown = capsys.readouterr().err
    assert all((word in shown) == appears for word in ("best=", "violation=", "running=0"))


@pytest.mark.parametrize(("method", "has_total"), [(ce.Classic(), False), (ce.Grid(), True)])
def test_the_bar_estimates_only_from_a_limit_that_will_be_reached(capsys, method, has_total):
    fun = ce.on_host(lambda n: (n - 7) ** 2)
    ce.minimize(fun, ce.Integer(0, 99), method=method, progress=True, callback=lambda _: False)
    first = capsys.readouterr().err.strip().split("\r")[0]
    assert "evals" in first and ("%" in first) == has_total
