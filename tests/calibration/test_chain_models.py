import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from tests.marks import swept
from tests.shared import DATA, needs_data

INDEX = Path(__file__).parents[2] / "examples" / "market" / "index.csv"
HESTON = jt.Heston(100, 0.05, 2, 0.06, 0.7, -0.6)
PUTS = jt.Option(jt.Put([70, 90, 100, 115]), np.array([[0.2], [0.9]]))


def smile(**timing):
    vols = [[0.4, 0.25, 0.2], [0.32, 0.25, 0.22]]
    return jt.LocalVol(100, [0.3, 1], [60, 100, 140], vols, 0.03, 0.01, **timing)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("timed", swept([False, True], but=[True]))
def test_a_leverage_function_reprices_the_local_volatility_by_every_method(timed):
    clock = jt.trading_clock("XNYS", "2025-03-07")
    paid = jt.Dividends([0.5], [2], "escrowed")
    local = smile(events=jt.Events([0.1], 0.05), clock=clock, dividends=paid) if timed else smile()
    market, wanted = jt.fit_leverage(local, HESTON), jt.price(PUTS, local)
    assert_allclose(jt.price(PUTS, market), wanted, 0, 2e-3)
    assert_allclose(jt.price(PUTS, market, jt.HestonGrid(128, 16, 24)), wanted, 0, 1e-2)
    one = jt.Option(jt.Put(90), 0.9)
    assert_allclose(jt.price(one, market, jt.MonteCarlo(2**15)), wanted[1, 1], 0.01)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_local_volatility_with_one_date_gets_enough_steps():
    flat = jt.LocalVol(100, [1], [50, 200], [[0.2, 0.2]], 0.03)
    with pytest.warns(jt.FitWarning, match="take a smaller sigma"):
        jt.fit_leverage(flat, jt.Heston(100, 0.04, 1, 0.04, 1.5, -0.9))
    market = jt.fit_leverage(flat, jt.Heston(100, 0.04, 5, 0.04, 1.2, -0.7))
    assert_allclose(
        jt.price(PUTS, market), jt.price(PUTS, jt.BlackScholes(100, 0.2, 0.03)), 0, 1e-2
    )


@pytest.mark.sweep
@pytest.mark.heavy
def test_the_greeks_are_the_same_forwards_and_backwards():
    market, option = jt.fit_leverage(smile(), HESTON), jt.Option(jt.Put([90, 100]), 0.9)
    found, wanted = (jt.greeks(option, market, m) for m in (None, jt.HestonGrid(320, 48, 64)))
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(wanted), 5e-3)


@needs_data
@pytest.mark.sweep
@pytest.mark.heavy
def test_local_stochastic_volatility_keeps_the_cboe_quotes_inside():
    fit = jt.fit_surface(
        jt.read_chain(DATA / "chains" / "cboe_dat_spx_2019-05-13.dat"), model="lsv"
    )
    quotes, model = fit.report.listing, fit.report.model
    inside = (quotes.bid <= model) & (model <= quotes.ask)
    assert fit.market.sigma > 1
    assert inside[quotes.maturity > 7 / 365].mean() >= 0.98


@needs_data
@pytest.mark.sweep
@pytest.mark.heavy
def test_american_quotes_are_fitted_as_americans():
    chain = jt.read_chain(DATA / "chains" / "optionsdx_aapl_2016-01-04.csv")
    fit = jt.fit_surface(chain, model="heston")
    some = fit.report.listing.rows(slice(None, None, 60))
    option = jt.Option(jt.Vanilla(some.strike, some.is_call), some.maturity, jt.American())
    assert_allclose(fit.report.model[::60], jt.price(option, fit), 0, 5e-3)
    assert fit.report.inside > 0.4


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(
    "model", swept(["heston", "bates", "merton", "kou", "lsv"], but=["heston"])
)
def test_from_a_chain_to_a_saved_model_and_a_deal(model, command, price_deals, tmp_path):
    saved, plot = tmp_path / "model.json", tmp_path / "model.png"
    flags = "--all", "--model", model, "--save", saved, "--plot", plot, "--json"
    code, out, _ = command("imply", INDEX, *flags)
    summary, fit = json.loads(out), jt.load_surface(saved)
    assert code == 0
    assert plot.stat().st_size > 10_000
    assert json.loads(saved.read_text())["format"] == "jaxtree-model"
    assert summary["model"]["values"] == fit.report.fitted_model["values"]
    quote = summary["quotes"][40]
    deal = {key: quote[key] for key in ("right", "strike", "maturity")} | {"surface": saved.name}
    assert_allclose(price_deals([deal])[0]["price"], quote["model"], 1e-9)


def test_a_saved_model_of_version_1_opens():
    fit = jt.load_surface(Path(__file__).with_name("bates_model.json"))
    jumps, paid = jt.MertonJumps(0.5, -0.1, 0.15), jt.Dividends([0.5], [2], "escrowed")
    same = jt.Heston(100, 0.05, 2, 0.06, 0.7, -0.6, 0.03, 0.01, paid, jumps=jumps)
    assert_allclose(jt.price(PUTS, fit), jt.price(PUTS, same), 1e-12)
    assert fit.report.fitted_model["standard_errors"]["kappa"] == np.inf


@pytest.mark.parametrize(
    ("terms", "words"),
    [({"model": "sabr"}, "choose from"), ({"model": "heston", "events": [0.1]}, "no events")],
)
def test_what_a_model_cannot_take_is_refused(terms, words):
    with pytest.raises(ValueError, match=words):
        jt.fit_surface(jt.read_chain(INDEX), **terms)
