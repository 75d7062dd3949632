"""The examples, and the manual's code page by page. `make examples` runs them.

Each has a process of its own, which starts in float32 as a user's does.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxtree as jt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted(set((ROOT / "examples").glob("*.py")) - {ROOT / "examples" / "published.py"})
LONG = ("calibrate_moments", "hedge_rainbow", "million_options", "neural_local_vol")


def run(code, *flags, folder=ROOT):
    """With the tests' cache and devices, so that a program that they share is compiled once."""
    command = [sys.executable, *flags, "-c", f"import jaxtree; jaxtree.enable_cache()\n{code}"]
    subprocess.run(command, check=True, cwd=folder, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"})


@pytest.mark.parametrize(
    "example",
    [
        pytest.param(e, id=e.name, marks=pytest.mark.heavy if e.stem in LONG else ())
        for e in EXAMPLES
    ],
)
def test_the_example_asserts_its_result(example):
    code = f"import runpy; runpy.run_path({str(example)!r}, run_name='__main__')"
    run(code, folder=example.parent)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_the_code_runs(page):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    run(code, "-W", "error::UserWarning")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_api_page_has_every_public_name():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text()))
    assert set(jt.__all__) <= listed
