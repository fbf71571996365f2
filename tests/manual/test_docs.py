"""The code in the README, the manual and the docstrings runs."""

import doctest
import re
from pathlib import Path

import jax
import pytest

import ceopt_jax as ce
from ceopt_jax import compat, problems, scipy

ROOT = Path(__file__).parents[2]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if blocks(page)]
PUBLIC = [
    getattr(module, name) for module in (ce, compat, problems, scipy) for name in module.__all__
]
EXAMPLES = [thing for thing in PUBLIC if ">>>" in (thing.__doc__ or "")]


@pytest.mark.usefixtures("default_float_restored")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"__name__": "example"}
    # With JAX's defaults, as for a reader. optax and Equinox do not meet the strict rules.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        for block in blocks(page):
            exec(compile(block, str(page), "exec"), names)


@pytest.mark.slow
@pytest.mark.parametrize("thing", EXAMPLES, ids=lambda thing: thing.__name__)
def test_docstring(thing):
    test = doctest.DocTestParser().get_doctest(thing.__doc__, {"ce": ce}, thing.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted
    assert not failed
