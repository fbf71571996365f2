"""`python -m ceopt_jax`, called in this process so that JAX is imported once."""

import dataclasses
import json
import runpy
import sys

import jax.numpy as jnp
import pytest

import ceopt_jax as ce
from ceopt_jax import __main__ as cli
from ceopt_jax import problems

# The program sets x64, and this fixture puts it back.
pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def run(capsys):
    def call(*arguments):
        try:
            code = cli._main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return call


@pytest.fixture
def no_solving(monkeypatch):
    monkeypatch.setattr(ce, "minimize", lambda *_, **__: pytest.fail("the search began"))


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_runs_as_a_module_and_lists_every_problem(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["ceopt_jax", "--list"])
    monkeypatch.delitem(sys.modules, "ceopt_jax.__main__")
    with pytest.raises(SystemExit, match=r"^0$"):
        runpy.run_module("ceopt_jax", run_name="__main__")
    listing = capsys.readouterr().out
    assert tuple(line.split()[0] for line in listing.splitlines()) == problems.names()


def test_lists_as_json(run):
    code, out, _ = run("--list", "--json")
    assert code == 0
    assert {row["name"]: row["variables"] for row in strict_json(out)}["truss"] == 10


@pytest.mark.slow
def test_solves_in_float64_and_saves_a_figure(run, tmp_path):
    code, out, _ = run("wells", "--json", "--plot", tmp_path / "wells.png")
    report = strict_json(out)
    assert code == 0 and report["success"] and report["feasible"]
    assert report["dtype"] == "float64"
    assert report["fun"] == pytest.approx(report["optimum"], abs=1e-8)
    assert report["x"] == pytest.approx([2], abs=1e-4)
    assert (tmp_path / "wells.png").read_bytes().startswith(b"\x89PNG")


def test_a_short_truss_search_reports_mass_and_frequencies_and_fails(run):
    code, out, _ = run("truss", "--method", "classic", "--max-evals", "1e3")
    rows = dict(line.split(maxsplit=1) for line in out.splitlines() if line[0] != " ")
    assert code == 1 and rows["success"] == "no"
    assert "kg (reference 524.451175 kg)" in rows["value"]
    assert len(rows["frequencies_hz"].split()) == 3 and "nodes" not in rows
    assert 0 < int(rows["evaluations"].replace(",", "")) <= 1000


def test_flags_reach_the_solver_and_json_survives_nan(run, monkeypatch):
    hopeless = dataclasses.replace(problems.get("wells"), fun=lambda x: x[0] * jnp.nan)
    monkeypatch.setattr(problems, "get", lambda name: hopeless)
    seen, minimize = {}, ce.minimize
    monkeypatch.setattr(ce, "minimize", lambda *a, **k: seen.update(k) or minimize(*a, **k))
    flags = "--json --float32 --method classic --starts 2 --max-evals 600 --key 7"
    code, out, _ = run("wells", *flags.split())
    report = strict_json(out)
    assert (seen["key"], seen["method"], seen["stop"].max_evals) == (7, ce.Classic(), 600)
    assert (report["dtype"], report["starts"]) == ("float32", 2)
    assert (code, report["status"], report["fun"]) == (1, "NO_FINITE_VALUE", None)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("", "NAME --list is required"),
        ("trus", "Did you mean 'truss'?"),
        ("wells --list", "not allowed"),
        ("wells --method best", "invalid choice"),
        ("wells --starts 0", "whole number"),
        ("wells --max-evals 1.5", "whole number"),
        ("wells --max-evals inf", "whole number"),
        ("wells --max-evals many", "whole number"),
        ("wells --key 0.5", "--key"),
        ("wells --plot missing/figure.png", "cannot write"),
        ("wells --plot figure.docx", "png"),
        ("wells --plot figure", "png"),
    ],
)
def test_bad_input_exits_2_before_solving(
    run, no_solving, tmp_path, monkeypatch, arguments, complaint
):
    monkeypatch.chdir(tmp_path)
    code, out, err = run(*arguments.split())
    assert (code, out) == (2, "")
    assert complaint in err.splitlines()[-1]


def test_a_refused_budget_exits_2_and_leaves_plot_files_alone(run, tmp_path):
    old = tmp_path / "old.png"
    old.write_text("precious")
    for file in (old, tmp_path / "new.png"):
        code, _, err = run("wells", "--starts", 4, "--max-evals", 1, "--plot", file)
        assert code == 2 and "max_evals" in err
    assert list(tmp_path.iterdir()) == [old] and old.read_text() == "precious"


def test_missing_matplotlib_is_named_before_solving(run, no_solving, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "ceopt_jax.plot", raising=False)
    code, _, err = run("wells", "--plot", tmp_path / "figure.png")
    assert code == 2 and "pip install matplotlib" in err
