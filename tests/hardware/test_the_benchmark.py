"""`python -m bench.device` keeps working, on a machine that has only what it asks for."""

import subprocess
import sys
from pathlib import Path

import pytest

WITHOUT_EXTRAS = """
import runpy, sys
sys.modules.update(dict.fromkeys(["loky", "psutil", "cloudpickle", "tqdm", "matplotlib", "pandas"]))
runpy.run_module("bench.device", run_name="__main__")
"""


def table(*arguments):
    command = [sys.executable, "-c", WITHOUT_EXTRAS, *arguments]
    ended = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    hardware, _, _, _, *rows = ended.stdout.splitlines()
    assert "JAX" in hardware
    return [[cell.strip() for cell in row.split("|")[1:-1]] for row in rows]


@pytest.mark.slow
def test_it_checks_and_times_every_call():
    rows = table("--sizes", "32", "--seconds", "3000")
    assert len(rows) == 7
    for name, _, first, again, _, solved in rows:
        assert float(first) > float(again) > 0
        assert solved == "100.0%" or "Optimistix" in name


@pytest.mark.slow
def test_it_leaves_out_what_would_not_end_in_time():
    assert {row[2] for row in table("--seconds", "1")} == {"left out for lack of time"}
