"""The manual's table of accuracy, on other seeds than its benchmark takes."""

from pathlib import Path

import pytest

from benchmarks.accuracy import SWEEPS, measure

PAGE = (Path(__file__).parents[2] / "docs" / "methods.md").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", SWEEPS)
def test_each_default_keeps_its_promise(name):
    _, of_spot, of_price = SWEEPS[name]
    cells = next(line for line in PAGE.splitlines() if line.startswith(f"| {name} |")).split("|")
    assert (float(cells[3]), float(cells[4].strip(" %") or 0) / 100) == (of_spot, of_price)
    beyond, _, _, promise = measure(name, 3, seed=1)
    assert (beyond <= promise).all()
