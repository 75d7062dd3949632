"""The examples, and the code of the manual and the docstrings. `make examples` runs them.

Each has a process of its own, which starts in float32 as a user's does.
"""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxtree as jt
from tools.cells import agree

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = sorted(set((ROOT / "examples").glob("*.py")) - {ROOT / "examples" / "published.py"})
LONG = {"calibrate_moments", "deep_hedge", "hedge_rainbow", "million_options", "neural_pricer"}


def cases(paths, long):
    marks = {path: [pytest.mark.heavy] * (path.stem in long) for path in paths}
    return [pytest.param(p, id=str(p.relative_to(ROOT)), marks=marks[p]) for p in paths]


def run(*arguments, folder=ROOT):
    """With the tests' cache and devices, so that a program that they share is compiled once."""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "MPLBACKEND": "agg"}
    subprocess.run([sys.executable, *arguments], check=True, cwd=folder, env=environment)


@pytest.mark.parametrize("example", cases(EXAMPLES, LONG))
def test_the_example_asserts_its_result(example):
    code = f"import runpy; runpy.run_path({str(example)!r}, run_name='__main__')"
    run("-c", f"import jaxtree; jaxtree.enable_cache(); {code}", folder=example.parent)


@pytest.mark.parametrize(
    "page", cases([p for p in PAGES if "```python" in p.read_text()], {"train"})
)
def test_the_code_prints_what_the_page_shows(page):
    run("-W", "error::UserWarning", "tools/cells.py", page)


def test_the_docstrings_print_what_they_show():
    run("-W", "error::UserWarning", "tools/cells.py")


def test_only_rounding_passes_for_the_same_output():
    assert agree("put [6.09  30.]", "put [ 6.1 30. ]") and agree("1,000.0", "1,000.4")
    for other in ("put 6.11", "call 6.09", "put -6.09", "put nan", "put 6.09 1"):
        assert not agree("put 6.09", other)


def test_every_public_function_has_an_example():
    functions = [getattr(jt, name) for name in jt.__all__ if name.islower() and name != "plots"]
    assert [own.__name__ for own in functions if ">>>" not in inspect.getdoc(own)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_api_page_has_every_public_name():
    first_cells = re.findall(r"^\| `[^|]+", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    names = {*jt.__all__, *(f"plots.{name}" for name in jt.plots.__all__)} - {"plots"}
    assert sorted(re.findall(r"`([\w.]+)`", "".join(first_cells))) == sorted(names)
