"""Workers that hang or raise: our own processes, executors, and a Dask cluster on this machine."""

import multiprocessing
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import ceopt_jax as ce

DIGIT = ce.Integer(0, 9)
slow = pytest.mark.slow


@pytest.fixture
def gate(tmp_path):
    """A call hangs until this file exists, which it does not while the search runs."""
    path = tmp_path / "gate"
    yield path
    path.touch()


@pytest.fixture(
    params=[
        "threads",
        *(pytest.param(kind, marks=slow) for kind in (2, "processes", "dask")),
    ]
)
def workers(request, gate):
    if request.param == "dask":
        from distributed import Client, LocalCluster

        options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
        options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        with LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:  # noqa: SIM117
            with Client(cluster) as client:
                client.run(lambda: ce.__version__)
                yield client.get_executor()
                gate.touch()
    elif isinstance(request.param, int):
        yield request.param
    else:
        spawn = multiprocessing.get_context("spawn")
        is_threads = request.param == "threads"
        with ThreadPoolExecutor(2) if is_threads else ProcessPoolExecutor(2, spawn) as executor:
            yield executor
            gate.touch()


def hanging_at(point, gate):
    def fun(n):
        while n == point and not gate.exists():
            time.sleep(0.05)
        return -float(n)

    return fun


def test_a_call_that_times_out_is_a_failed_point(workers, gate):
    fun = ce.on_host(hanging_at(9, gate), workers, timeout=2)
    result = ce.minimize(fun, DIGIT, trials=True, width=10)
    assert (result.x, result.nfev) == (8, 10)
    assert result.trials.x[np.isnan(result.trials.fun)].tolist() == [9]


@slow
def test_a_lone_worker_that_hangs_at_the_first_point_is_replaced(gate):
    before = set(multiprocessing.active_children())
    result = ce.minimize(ce.on_host(hanging_at(9, gate), timeout=2), DIGIT, x0=9, width=10)
    assert result.x == 8
    assert set(multiprocessing.active_children()) <= before


def test_max_time_ends_a_search_whose_worker_hangs(workers, gate, tmp_path):
    fun = ce.on_host(hanging_at(9, gate), workers, returns=0.0)
    options = {"checkpoint": tmp_path / "run.npz", "trials": True, "width": 10}
    if not isinstance(workers, int):  # so that they have started
        ce.minimize(fun, ce.Integer(0, 8), width=10)
    with pytest.warns(UserWarning, match="max_time has passed") as caught:
        result = ce.minimize(fun, DIGIT, stop=ce.Stop(max_time=1), **options)
    assert caught[0].filename == __file__
    assert (result.status, result.success, result.x) == (ce.Status.OUT_OF_TIME, False, 8)
    assert result.nfev == len(result.trials) == 9
    gate.touch()  # the point that was given up has not failed for good
    resumed = ce.minimize(fun, DIGIT, **options)
    assert (resumed.x, resumed.nfev, resumed.success) == (9, 10, True)


def test_max_time_when_every_call_hangs():
    never = threading.Event()
    with ThreadPoolExecutor(2) as threads:
        try:
            fun = ce.on_host(lambda n: never.wait(), threads)
            with pytest.warns(UserWarning, match="max_time"):
                result = ce.minimize(fun, DIGIT, stop=ce.Stop(max_time=0.1), width=10)
        finally:
            never.set()
    assert (result.status, result.nfev) == (ce.Status.OUT_OF_TIME, 0)


def test_an_exception_arrives_as_itself_and_a_mended_cause_gives_a_new_call(workers, gate):
    class SolverError(Exception):
        """Neither pickle nor its own arguments can rebuild it."""

        def __init__(self, step, residual):
            super().__init__(f"diverged at step {step}")
            self.residual = residual

    def fun(n):
        if not gate.exists():
            raise SolverError(7, 0.5)
        return n

    host = ce.on_host(fun, workers, returns=0.0)
    with pytest.raises(SolverError, match="step 7") as caught:
        ce.minimize(host, DIGIT, width=10)
    assert caught.value.residual == 0.5
    gate.touch()
    assert ce.minimize(host, DIGIT, width=10).x == 0
