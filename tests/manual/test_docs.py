"""The code in the README, the manual and the docstrings runs, and prints what it is said to.

A `python` block must print exactly the `text` block that directly follows it, or else nothing.
"""

import doctest
import io
import re
from contextlib import redirect_stdout
from pathlib import Path

import jax
import pytest

import ceopt_jax as ce
from ceopt_jax import compat, problems, scipy

ROOT = Path(__file__).parents[2]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n*```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)


def lines(text):
    return [line.rstrip() for line in text.splitlines()]


def mismatches(markdown, name="example"):
    """Runs the blocks in turn, and describes each that prints something other than is shown."""
    names, found = {"__name__": "example"}, []
    for example in EXAMPLE.finditer(markdown):
        code, shown = example.groups("")
        start = markdown.count("\n", 0, example.start(1))
        with redirect_stdout(io.StringIO()) as output:
            exec(compile("\n" * start + code, name, "exec"), names)  # with the page's line numbers
        if lines(printed := output.getvalue()) != lines(shown):
            found.append(f"{name}:{start} shows\n{shown}but prints\n{printed}")
    return found


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if EXAMPLE.search(page.read_text())
]
PUBLIC = [
    getattr(module, name) for module in (ce, compat, problems, scipy) for name in module.__all__
]
EXAMPLES = [thing for thing in (*PUBLIC, ce.map) if ">>>" in (thing.__doc__ or "")]


@pytest.mark.usefixtures("default_float_restored")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    # With JAX's defaults, as for a reader. optax and Equinox do not meet the strict rules.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        found = mismatches(page.read_text(), str(page))
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("code", "after", "agrees"),
    [
        ("print(1)", "\n```text\n1\n```\n", True),
        ("x = 1", "\nProse.\n\n```text\nA formula\n```\n", True),
        ("x = 1", "\n```python\nprint(x)\n```\n```text\n1\n```\n", True),
        ("print(1)", "\n```text\n2\n```\n", False),
        ("print(1)", "", False),
        ("print(1)", "\nProse.\n\n```text\n1\n```\n", False),
        ("x = 1", "\n```text\n1\n```\n", False),
    ],
)
def test_a_block_must_print_what_follows_it(code, after, agrees):
    assert (not mismatches(f"```python\n{code}\n```\n{after}")) == agrees


@pytest.mark.slow
@pytest.mark.parametrize("thing", EXAMPLES, ids=lambda thing: thing.__name__)
def test_docstring(thing):
    test = doctest.DocTestParser().get_doctest(thing.__doc__, {"ce": ce}, thing.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted
    assert not failed
