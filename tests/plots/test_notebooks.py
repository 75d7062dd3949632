"""Each result has a short summary, tables and a picture."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxtree as jt
from tests.plots.test_plots import ROOT, line, panels


def shown(result):
    """Its tables and its panels."""
    assert len(repr(result)) < 700 and "Array" not in repr(result)
    assert all(isinstance(table, pd.DataFrame) for table in result.tables.values())
    return result.tables, panels(result.plot())


def test_a_figure_shows_itself():
    assert jt.plots.convergence([1], {"a": [1.0]})._repr_png_().startswith(b"\x89PNG")


def test_a_surface():
    fit = jt.load_surface(ROOT / "tests/released/0.2.0/surface.json")
    tables, drawn = shown(fit)
    assert len(repr(fit.report)) < 700
    assert tables["expiries"]["quotes"].sum() == len(tables["quotes"])
    assert_allclose(100 * tables["expiries"]["vol"], drawn["Term structure"].lines[0].get_ydata())


def test_a_saved_model_shows_its_parameters():
    fit = jt.load_surface(ROOT / "tests/calibration/bates_model.json")
    assert fit.tables["parameters"].set_index("name").loc["rho", "value"] == fit.market.rho
    assert f"rho = {fit.market.rho:.4g}" in repr(fit)


def test_one_expiry():
    fit = jt.fit_chain(jt.read_chain(ROOT / "examples/synthetic_chain.csv"), exercise="european")
    tables, _ = shown(fit)
    states, quotes = tables["state_prices"], tables["quotes"].query("right == 'call'")
    payoffs = np.maximum(states["scenario"].to_numpy() - quotes[["strike"]].to_numpy(), 0)
    assert_allclose(payoffs @ states["state_price"], quotes["model"], atol=1e-9)
    assert "100.0% inside" in repr(fit) and tables["errors"]["inside"].min() == 1


def test_a_history_has_a_summary():
    history = jt.read_history(ROOT / "examples/market/history.csv")
    assert repr(history).startswith(f"<History of index, bank, chips: {len(history.dates)} dates")


def test_a_density():
    tables, drawn = shown(jt.Normal(3.0, 2.0))
    probabilities, levels, _ = tables["quantiles"].to_numpy().T.astype(float)
    assert_allclose(levels, stats.norm(3, 2).ppf(probabilities), atol=1e-6)
    x, pdf = line(*drawn.values(), "between quoted strikes")
    assert_allclose(pdf, stats.norm(3, 2).pdf(x))


def test_subtrees_and_their_tree():
    subtree = jt.Subtree([[-0.1, 0.2], [0.1, -0.2]], [0.5, 0.5])
    tables, drawn = shown(jt.JointFit(jt.ScenarioMarket([1, 2], subtree, 3), subtree.moments()))
    assert tables["branches"].to_numpy().tolist() == [[0.5, -0.1, 0.2], [0.5, 0.1, -0.2]]
    assert_allclose(tables["moments"][["std", "corr 1"]], [[0.1, -1], [0.2, 1]])
    dots = drawn["Branches, sized by probability"].collections[0]
    assert_allclose(dots.get_offsets(), 100 * subtree.returns)
    assert "Branches" in shown(jt.Subtree([-0.1, 0.1], [0.4, 0.6]))[1]
    batch = jt.Subtree(subtree.returns, [[0.5, 0.5], [0.2, 0.8]])
    assert batch.tables["branches"].query("tree == 1")["probability"].tolist() == [0.2, 0.8]
    with pytest.raises(ValueError, match="draw one"):
        batch.plot()


def test_a_calibration_of_two_batches():
    market = jt.BlackScholes(100, jt.Curve([0.5, 1], [0.2, 0.3]))
    strikes = list(range(80, 121, 5))
    options = [jt.Option(jt.Put(strikes), [[0.5], [1]]), jt.Option(jt.DigitalCall(95), 1)]
    puts, digital = (np.array(jt.price(own, market)) for own in options)
    puts[0, 0], puts[1, 4] = np.nan, 12.0
    start = jt.BlackScholes(100, jt.Curve([0.5, 1], [0.25, 0.25]))
    fit = jt.calibrate(start, options, [puts, digital], spreads=0.02)
    tables, drawn = shown(fit)
    quotes = tables["quotes"]
    assert quotes["strike"].tolist() == [*strikes[1:], *strikes, 95]
    assert quotes["batch"].tolist() == [0] * 17 + [1]
    assert quotes.query("stale")[["maturity", "quote"]].to_numpy().tolist() == [[1, 12]]
    assert_allclose(tables["parameters"]["value"], [0.2, 0.3], atol=1e-4)
    assert "Model less quote" in drawn and repr(fit).startswith("BlackScholes")


def test_the_calibrations_of_several_days():
    options, vols = jt.Option(jt.Put([90, 100, 110]), 1), np.array([[0.2], [0.3]])
    prices = jt.price(options, jt.BlackScholes(100, vols))
    fit = jt.calibrate(jt.BlackScholes(100, 0.25), options, prices)
    tables, drawn = shown(fit)
    assert "inside" not in repr(fit) and drawn["Model less quote"].get_ylabel() == "price"
    assert_allclose(tables["quotes"].query("fit == 1")["model"], prices[1])
    assert_allclose(line(drawn["Parameters"], "vol"), [[0, 1], [0.2, 0.3]])
    jax.eval_shape(lambda traced: repr(traced) and None, fit)


def test_risk_in_two_currencies():
    held = {"kind": "stock", "underlying": ["A", "B"], "quantity": [10, -20], "spot": 50}
    portfolio = jt.read_portfolio(pd.DataFrame(held | {"currency": ["USD", "EUR"]}))
    report = jt.risk(portfolio, scenarios=pd.DataFrame({"spot": np.linspace(-0.1, 0.1, 80)}))
    shown(report)
    ladders = [axes.images[0].get_array() for axes in report.plot().axes if axes.images]
    assert len(ladders) == 2
    assert_allclose(ladders[1], -2 * ladders[0])
    with pytest.raises(TypeError, match="what risk returns"):
        jt.plots.risk(portfolio)
