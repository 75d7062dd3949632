import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt

ROOT = Path(__file__).parents[2]
MARKET = jt.BlackScholes(100, 0.25, 0.03)


def panels(figure):
    """By title, once the figure has been rendered."""
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return {axes.get_title(): axes for axes in figure.axes}


def line(axes, label):
    return next(line for line in axes.lines if line.get_label() == label).get_xydata().T


def test_a_chain_fit():
    fit = jt.fit_chain(jt.read_chain(ROOT / "examples/synthetic_chain.csv"), exercise="european")
    figure = jt.plots.chain_fit(fit)
    drawn = panels(figure)
    assert str(fit.expiry) in figure.get_suptitle()
    _, vols = line(drawn["Smile, out of the money"], "fit")
    bids, asks = np.array(drawn["Smile, out of the money"].collections[0].get_segments())[..., 1].T
    assert ((bids < vols) & (vols < asks)).all()
    assert_allclose(drawn["State prices"].lines[0].get_ydata().sum(), fit.discount)
    with pytest.raises(TypeError, match="fit_surface"):
        jt.plots.surface_fit(fit)


def test_a_saved_surface_in_float32(float32):
    fit = jt.load_surface(ROOT / "tests/released/0.2.0/surface.json")
    drawn = panels(jt.plots.surface_fit(fit))
    assert {"Smiles, with bids and asks", "Local volatility"} <= drawn.keys()
    lives, vols = line(drawn["Term structure"], "volatility at the money")
    assert_allclose(vols / 100, fit.implied_vol(fit.forward(lives), lives), rtol=1e-5)
    with pytest.raises(TypeError, match="fit_chain"):
        jt.plots.chain_fit(fit)


def test_a_vega_map_adds_calls_and_puts():
    columns = {"maturity": 1.0, "strike": [90, 90, 100, 50], "vega": [30, 10, -20, 5]}
    drawn = panels(jt.plots.vega_map(pd.DataFrame({"asset": [0, 0, 0, 2], **columns})))
    dots = drawn["Vega of asset 0"].collections[0]
    assert_allclose(dots.get_offsets(), [[1, 90], [1, 100]])
    assert_allclose(dots.get_array(), [0.4, -0.2])
    assert "Vega of asset 2" in drawn
    with pytest.raises(TypeError, match="what vega_map returns"):
        jt.plots.vega_map(pd.DataFrame(columns))


def test_a_note():
    note = jt.Autocallable([0.5, 1], notional=100, coupon=0.04, protection_level=0.7)
    tree = jt.FullTree(periods=2, branches=5)  # the quickest to compile
    drawn, found = panels(jt.plots.note(note, MARKET, tree)), jt.outcomes(note, MARKET, tree)
    assert np.ptp(drawn["Smiles at maturity"].get_ylim()) > 1
    assert_allclose(line(drawn["Smiles at maturity"], "asset 0")[1], 25, rtol=1e-5)
    heights = [bar.get_height() / 100 for bar in drawn["Probability by date"].patches]
    assert_allclose(heights, [*found.call_probability, found.loss_probability])
    values = drawn["Value, as all spots move together"]
    assert_allclose(line(values, "today").ravel(), [1, found.price])
    assert_allclose(np.interp(1, *line(values, "value")), found.price, rtol=1e-3)
    with pytest.raises(ValueError, match="give one note"):
        jt.plots.note(note, jt.BlackScholes([90, 100], 0.25))
    with pytest.raises(TypeError, match="Autocallable"):
        jt.plots.note(jt.Option(jt.Call(100), 1), MARKET)


@pytest.mark.slow
def test_the_command_draws_a_note(command, tmp_path):
    deal, picture = tmp_path / "note.json", tmp_path / "note.svg"
    terms = {"id": "$_$", "kind": "autocallable", "fixings": [0.5, 1], "spot": 100}
    deal.write_text(json.dumps(terms | {"returns": [-0.1, 0.1], "probs": [0.5, 0.5], "periods": 2}))
    assert command("price", deal, "--plot", picture)[0] == 0
    assert "$_$" in picture.read_text() and "Probability by date" in picture.read_text()
    assert "Smiles" not in picture.read_text()  # scenarios have none


def test_convergence():
    figure = jt.plots.convergence([10, 20], {"crr": [1.2, np.nan]}, 1.0, title="a put")
    (axes,) = panels(figure).values()
    assert figure.get_suptitle() == "a put" and line(axes, "reference")[1].tolist() == [1, 1]
    assert_allclose(line(axes, "crr"), [[10, 20], [1.2, np.nan]])
    with pytest.raises(ValueError, match="crr has 1 prices"):
        jt.plots.convergence([10, 20], {"crr": [1.2]})


def test_without_matplotlib(command, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"needs matplotlib.*\[plot\]"):
        jt.plots.convergence([10], {"crr": [1.0]})
    code, _, err = command("price", ROOT / "examples/barrier.toml", "--plot", tmp_path / "a.png")
    assert code == 2 and "--plot needs matplotlib" in err


def test_only_drawing_imports_matplotlib_and_nothing_imports_pyplot():
    code = """
import sys, jaxtree as jt
jt.plots
assert "jax" not in sys.modules
draw = jt.plots.convergence
assert "matplotlib" not in sys.modules
draw([10], {"crr": [1.0]})
assert "matplotlib" in sys.modules and "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)
