"""The notebooks run from top to bottom, which puts their own checks to the test."""

import json
import re
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
every_notebook = pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)


def code_cells(file):
    return [cell for cell in nbformat.read(file, as_version=4).cells if cell.cell_type == "code"]


@pytest.fixture
def own_kernel(tmp_path, monkeypatch):
    """A kernel of this interpreter: the one installed as `python3` may be another's."""
    folder = tmp_path / "kernels" / "under-test"
    folder.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": argv, "display_name": folder.name, "language": "python"}
    (folder / "kernel.json").write_text(json.dumps(spec))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    return folder.name


def test_the_notebooks_are_found():
    assert len(NOTEBOOKS) >= 5


@every_notebook
def test_is_stored_with_small_outputs_and_has_checks(file):
    cells = code_cells(file)
    assert all(cell.execution_count for cell in cells)
    assert file.stat().st_size < 400_000
    assert "assert " in cells[-1].source


@every_notebook
def test_install_cell_asks_for_a_source_when_the_package_is_missing(file, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(RuntimeError, match="Set SOURCE"):
        exec(code_cells(file)[0].source, {})


@every_notebook
def test_the_first_cell_installs_all_that_the_others_import(file, monkeypatch):
    first, *others = (cell.source for cell in code_cells(file))
    asked = []
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    monkeypatch.setattr("subprocess.check_call", asked.extend)
    exec(first.replace('SOURCE = ""', 'SOURCE = "ceopt_jax"'), {})
    imported = set(re.findall(r"^(?:import|from) (\w+)", "\n".join(others), re.MULTILINE))
    assert imported - sys.stdlib_module_names - {"jax", "numpy", "optax", "scipy"} <= set(asked)


@pytest.mark.notebooks
@every_notebook
def test_runs_and_draws(file, own_kernel, tmp_path):
    notebook = nbformat.read(file, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), kernel_name=own_kernel, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
