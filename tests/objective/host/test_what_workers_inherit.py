"""What a function may do in a worker: hold a model, import slowly, start threads and programs."""

import importlib
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import ceopt_jax as ce

pytestmark = pytest.mark.slow


def auxes(fun, timeout=100):
    """What `fun()` gives in each of three calls in one worker."""
    host = ce.on_host(lambda n: ce.Evaluation(float(n), aux=fun()), timeout=timeout)
    return np.asarray(ce.minimize(host, ce.Integer(0, 2), trials=True).trials.aux).tolist()


def test_a_worker_keeps_a_large_model():
    def predict():
        if not hasattr(sys, "model"):
            sys.model = np.ones(320 * 2**20, np.uint8)
        time.sleep(1.1)  # loky looks once a second
        return os.getpid()

    assert len(set(auxes(predict))) == 1


def test_an_import_is_not_timed(tmp_path, monkeypatch):
    source = f"import os, time\ntime.sleep(3 * (os.getpid() != {os.getpid()}))\ndef one(): return 1"
    (tmp_path / "slow_to_import.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    assert auxes(importlib.import_module("slow_to_import").one, timeout=2) == [1, 1, 1]


def test_a_thread_that_is_left_behind_does_not_hold_the_result():
    def watched():
        threading.Timer(10**6, int).start()
        return os.getpid()

    with pytest.raises(ProcessLookupError):
        os.kill(auxes(watched)[0], 0)


def test_a_program_started_there_hears_ctrl_c_and_shares_the_gpu(monkeypatch):
    code = "import os, signal as s; print(s.getsignal(2) == s.SIG_IGN, os.environ['{}'])"
    command = [sys.executable, "-S", "-c", code.format(name := "XLA_PYTHON_CLIENT_PREALLOCATE")]
    monkeypatch.delenv(name, raising=False)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert all(auxes(lambda: subprocess.check_output(command).split() == [b"False", b"false"]))
    finally:
        signal.signal(signal.SIGINT, before)
