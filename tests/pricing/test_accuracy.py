"""The manual's table of accuracy, on other seeds than its benchmark takes."""

from pathlib import Path

import pytest

from benchmarks.accuracy import SWEEPS, measure
from tests.marks import swept

PAGE = (Path(__file__).parents[2] / "docs" / "methods.md").read_text()
QUICKEST = [
    "American with cash dividends",
    "European Asian",
    "lookback on dates",
    "Bermudan Asian",
    "barrier on a smile",
    "American on 2 assets",
]


@pytest.mark.parametrize("name", SWEEPS)
def test_the_manual_has_each_promise(name):
    _, of_spot, of_price = SWEEPS[name]
    cells = next(line for line in PAGE.splitlines() if line.startswith(f"| {name} |")).split("|")
    assert (float(cells[3]), float(cells[4].strip(" %") or 0) / 100) == (of_spot, of_price)


@pytest.mark.slow
@pytest.mark.parametrize("name", swept(SWEEPS, but=QUICKEST, marks=[pytest.mark.heavy]))
def test_each_default_keeps_its_promise(name):
    beyond, _, _, promise = measure(name, 3, seed=1)
    assert (beyond <= promise).all()
