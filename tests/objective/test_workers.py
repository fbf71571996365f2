"""`on_host(workers=...)` in a script, under signals, and from two threads."""

import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support import assert_near

import ceopt_jax as ce

pytestmark = pytest.mark.usefixtures("sampling_only")

SCRIPT = Path(__file__).parents[1] / "scripts" / "with_workers.py"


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
