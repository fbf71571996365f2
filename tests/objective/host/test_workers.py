"""`on_host(workers=...)` in a script, under signals, from two threads, and beside JAX."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import pytest
from support import assert_near

import ceopt_jax as ce

pytestmark = pytest.mark.usefixtures("sampling_only")

SCRIPT = Path(__file__).parents[2] / "scripts" / "with_workers.py"


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


@pytest.mark.slow
def test_an_exception_class_from_the_script(tmp_path):
    command = [sys.executable, SCRIPT, "raises", tmp_path]
    assert subprocess.check_output(command, text=True).strip() == "diverged at step 7 0.5"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("signals", [[signal.SIGTERM], [signal.SIGINT] * 2], ids=["term", "ctrl-c"])
def test_no_worker_outlives_its_script(tmp_path, signals):
    process = subprocess.Popen(
        [sys.executable, SCRIPT, "hangs", tmp_path], stderr=subprocess.DEVNULL
    )
    try:
        wait_for(lambda: len(list(tmp_path.iterdir())) == 2)
        for number in signals:
            process.send_signal(number)
            time.sleep(0.3)
        process.wait(timeout=120)  # the function alone would take 600 s
        wait_for(lambda: not any(is_alive(path.name) for path in tmp_path.iterdir()))
    finally:
        process.kill()


@pytest.mark.slow
def test_one_function_from_two_threads():
    fun = ce.on_host(lambda x, centre: (x - centre) ** 2, workers=2)

    def solve(centre, limit):
        stop = ce.Stop(max_iter=limit, atol=0, rtol=0, ftol=0, max_stall=999)
        return ce.minimize(fun, ce.Box(-5, 5), args=centre, method=ce.Classic(), stop=stop).x

    with ThreadPoolExecutor(2) as threads:
        assert_near(list(threads.map(solve, [1.0, 2.0], [15, 90])), [1, 2], 0.01)


@pytest.fixture(params=["pool", "executor"])
def workers(request):
    if request.param == "pool":
        yield 2
    else:
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
            yield executor


@pytest.mark.slow
def test_workers_compute_as_their_parent_does(workers, x64):
    def fun(n):
        return ce.Evaluation(n, aux=(os.getpid(), jnp.ones(1).dtype.itemsize))

    host = ce.on_host(fun, workers, returns=ce.Evaluation(0.0))
    result = ce.minimize(host, ce.Integer(0, 7), trials=True)
    assert os.getpid() not in result.trials.aux[0]
    assert set(result.trials.aux[1]) == {8}


@pytest.mark.slow
def test_jax_arrays_in_the_space_start_no_back_end_in_a_worker():
    def fun(p):
        from jax._src import xla_bridge

        return float(xla_bridge.backends_are_initialized())

    inner = ce.Choice([None, ce.Integer(jnp.int32(0), 1)])
    space = ce.Integer(jnp.zeros(2), jnp.ones(2)), ce.Choice(jnp.arange(2)), inner
    result = ce.maximize(ce.on_host(fun, 2, returns=0.0), space)
    assert (result.fun, result.nfev) == (0, 24)


def test_a_crash_is_named():
    fun = ce.on_host(lambda n: os._exit(1) if n == 5 else n, 2)
    with pytest.raises(RuntimeError, match="a worker process crashed"):
        ce.minimize(fun, ce.Integer(0, 7))


@pytest.mark.slow
def test_args_are_pickled_once(workers):
    class Data:
        def __reduce__(self):
            pickles.append(1)
            return float, (3,)

    pickles = []
    fun = ce.on_host(lambda n, goal: abs(n - goal), workers, returns=0.0)
    assert ce.minimize(fun, ce.Integer(0, 99), args=Data()).x == 3
    assert len(pickles) == 1


@pytest.mark.slow
def test_a_timeout_ends_the_programs_that_the_call_started(tmp_path):
    def fun(n):
        if n == 1:
            child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
            (tmp_path / str(child.pid)).touch()
            child.wait()
        return -n

    assert ce.minimize(ce.on_host(fun, timeout=2), ce.Integer(0, 1)).x == 0
    (started,) = tmp_path.iterdir()
    wait_for(lambda: not is_alive(started.name))


@pytest.mark.slow
def test_a_script_needs_no_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import ceopt_jax as ce\n"
        "print(ce.minimize(ce.on_host(lambda n: abs(n - 3), 2), ce.Integer(0, 7)).x)"
    )
    assert subprocess.check_output([sys.executable, script], text=True).strip() == "3"
