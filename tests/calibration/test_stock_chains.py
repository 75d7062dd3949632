"""American chains as people have them: stale, with no word on the exercise, and often no spot."""

import datetime
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from tests.made_up_chains import TODAY
from tests.made_up_stocks import Stock, regular, with_a_split, with_stale_quotes
from tests.marks import swept
from tests.shared import DATA, needs_data

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("error::RuntimeWarning")]
FAULTS = Path(__file__).parents[1] / "io" / "faults"
SHORT = (25, 46, 102, 164, 375)


def fit(source, **settings):
    with warnings.catch_warnings(action="ignore", category=jt.FitWarning):
        return jt.fit_surface(jt.read_chain(source), **settings)


def chain_of(stock, seed=0):
    return stock.chain(np.random.default_rng(seed))


def zero_rate(found, life):
    return -np.log(found.discount(life)) / life


def dividends_of(found):
    paid = found.market.dividends
    return np.round(365 * np.asarray(paid.times)), np.asarray(paid.amounts)


def has(notes, words):
    return any(words in note for note in notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "stale"),
    [("american_no_spot", 0), ("american_stale_itm", 2), ("split_leftovers", 43)],
)
def test_quantlibs_americans_are_known_as_such(name, stale):
    """At a spot of 100, a rate of 4.5% and a volatility of 25%, with no dividends."""
    found = fit(FAULTS / f"chain_{name}.csv")
    report = found.report
    assert (report.exercise, report.warnings, found.market.dividends) == ("american", (), None)
    assert len(report.misses) == stale and not any(quote["used"] for quote in report.misses)
    assert all(quote["strike"] >= 600 for quote in report.misses) or name != "split_leftovers"
    assert has(report.notes, "before a split") == (name == "split_leftovers")
    assert found.market.spot == pytest.approx(100, abs=0.01)
    assert zero_rate(found, 0.75) == pytest.approx(0.045, abs=1e-3)
    assert_allclose(found.implied_vol([90, 100, 110], 0.3), 0.25, atol=1e-3)


@pytest.mark.parametrize("name", ["american_no_spot", "american_stale_itm", "split_leftovers"])
@pytest.mark.slow
def test_one_expiry_of_them(name):
    found = jt.fit_chain(jt.read_chain(FAULTS / f"chain_{name}.csv"), expiry="2025-06-20")
    assert has(found.report.notes, "American") and not found.report.warnings
    assert found.forward == pytest.approx(100 * np.exp(0.045 * found.maturity), abs=0.02)
    assert found.parity.rate == pytest.approx(0.045, abs=1e-3)
    assert found.report.in_sample.inside == 1 and found.report.in_sample.quotes >= 14


@pytest.mark.slow
def test_leftovers_that_outnumber_the_good_quotes():
    chain = jt.read_chain(FAULTS / "chain_split_overflow.csv", date="2025-03-03")
    for spot in (chain.spot, np.nan * chain.spot):
        found = jt.fit_surface(jt.Chain(**vars(chain) | {"spot": spot}))
        missed = {quote["strike"] for quote in found.report.misses}
        assert missed == set(chain.strike[(chain.strike >= 300) & (chain.bid > 0)])
        assert found.implied_vol(100, 0.4) == pytest.approx(0.4, abs=2e-3)
        assert zero_rate(found, 0.5) == pytest.approx(0.04, abs=2e-3)


@pytest.mark.slow
def test_an_adjusted_root_moves_no_price():
    """The file has European prices under a stock's symbols."""
    found = fit(FAULTS / "chain_adjusted_root.csv")
    assert has(found.report.notes, "left out XYZ1") and has(found.report.warnings, "European")
    assert jt.price(jt.Option(jt.Call(100), 0.3), found) == pytest.approx(6.92, abs=0.02)


@pytest.mark.sweep
@pytest.mark.parametrize(("ratio", "has_spot"), [(2, True), (10, False)])
def test_stale_quotes_and_leftovers_move_nothing(ratio, has_spot):
    stock, rng = (
        Stock(dividends=regular(4, 3.0, 0.7, 375), days=SHORT),
        np.random.default_rng(ratio),
    )
    frame = with_a_split(with_stale_quotes(stock.chain(rng), stock, 0.15, rng), stock, ratio, rng)
    frame = frame if has_spot else frame.drop(columns="underlying_price")
    spoilt, clean = fit(frame), fit(frame[~frame["stale"]])
    good, lives = clean.report.listing, np.array(SHORT) / 365
    option = jt.Option(jt.Vanilla(good.strike, good.is_call), good.maturity, jt.American())
    moves = abs(jt.price(option, spoilt) - clean.report.model) / good.half_spread
    assert spoilt.report.exercise == "american" and clean.report.inside == 1
    assert np.quantile(moves, 0.95) < 0.3 and moves.max() < 1
    assert_allclose(spoilt.forward(lives), [stock.forward(life) for life in lives], rtol=1.5e-3)
    assert zero_rate(spoilt, 1.0) == pytest.approx(zero_rate(clean, 1.0), abs=1.5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("a_year", "yearly", "phase", "has_spot"),
    swept(
        [(4, 5.0, 0.55, True), (4, 6.0, 0.1, False), (12, 4.5, 0.4, True), (1, 4.0, 0.38, True)],
        but=[(4, 5.0, 0.55, True)],
    ),
)
def test_dividends_are_found_as_they_are_paid(a_year, yearly, phase, has_spot):
    days = (4, 11, 18, *SHORT)
    stock = Stock(vol=0.2, dividends=regular(a_year, yearly, phase, 375), days=days, spread=2e-4)
    frame = chain_of(stock)
    found = fit(frame if has_spot else frame.drop(columns="underlying_price"))
    (days, amounts), (true_days, true_amounts) = dividends_of(found), np.transpose(stock.dividends)
    assert found.report.inside > 0.99 and not found.report.warnings
    assert_allclose(days[days <= 375], true_days, atol=6)
    assert_allclose(amounts[days <= 375], true_amounts, rtol=0.1)


@pytest.mark.slow
def test_a_stock_that_is_hard_to_borrow():
    found = fit(chain_of(Stock(vol=0.6, borrow=0.15, days=(4, 11, 18, *SHORT), spread=3e-4)))
    assert found.market.dividends is None and has(found.report.warnings, "hard to borrow")
    assert found.forward(1.0) == pytest.approx(100 * np.exp(0.045 - 0.15), rel=1e-3)


@pytest.mark.slow
def test_a_low_rate_does_not_take_the_place_of_a_dividend():
    stock = Stock.at_random(rng := np.random.default_rng(1059))  # 1.34 after 8 and 99 days
    found = fit(with_stale_quotes(stock.chain(rng), stock, rng.choice([0.05] * 4), rng))
    assert_allclose(np.transpose(dividends_of(found)), stock.dividends, rtol=0.3)
    assert zero_rate(found, 0.4) == pytest.approx(stock.rate, abs=0.01)


@pytest.mark.slow
def test_a_dividend_in_a_few_days_is_no_stale_spot():
    found = fit(chain_of(Stock(dividends=((4, 1.0), (95, 1.0)), days=SHORT[:4], spread=2e-3)))
    assert found.market.spot == pytest.approx(100, abs=0.1) and found.report.inside == 1
    days, amounts = dividends_of(found)
    assert days[0] < SHORT[0] and amounts[0] == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_an_expiry_of_another_days_spot_is_left_out():
    stock = Stock(days=SHORT, strikes=12)
    frame, old = chain_of(stock), chain_of(stock._replace(spot=95, days=SHORT[2:3]))
    good = frame[frame["expiry"] != old["expiry"][0]]
    found = fit(pd.concat([good, old.assign(underlying_price=100.0)]))
    assert {str(quote["expiry"]) for quote in found.report.misses} == {old["expiry"][0]}
    assert len(found.report.warnings) == 1 and has(found.report.warnings, old["expiry"][0])
    assert found.forward(SHORT[2] / 365) == pytest.approx(stock.forward(SHORT[2] / 365), rel=1e-3)


@pytest.mark.parametrize("has_spot", [True, False])
@pytest.mark.slow
def test_leftovers_among_the_good_strikes(has_spot):
    stock = Stock(days=SHORT[1:4], strikes=12)
    good, old = chain_of(stock), chain_of(stock._replace(spot=150, strikes=30))
    frame = pd.concat([good, old]).drop_duplicates(["expiry", "type", "strike"])
    found = fit(frame.assign(underlying_price=100.0 if has_spot else np.nan))
    missed = pd.DataFrame(found.report.misses).astype({"expiry": str})
    assert missed.merge(good.rename(columns={"type": "right"})).empty
    assert has(found.report.warnings, "--spot") != has_spot


@pytest.mark.slow
def test_what_wide_quotes_leave_open_stays_near_the_prior():
    frame = chain_of(Stock(days=(18, 46), spread=0.006, dividends=((30, 0.6),)))
    unsure, sure = fit(frame), fit(frame.assign(style="american"))
    assert has(unsure.report.warnings, "weak evidence") and not sure.report.warnings
    assert zero_rate(sure, 0.1) == pytest.approx(0.035, abs=0.01)
    for what in ("rate", "cost of borrowing"):
        assert has(sure.report.notes, f"do not determine the {what}")
    assert not has(fit(frame, rate=0.045).report.notes, "determine the rate")


@pytest.mark.slow
def test_americans_taken_as_europeans_get_a_warning():
    chain = jt.read_chain(FAULTS / "chain_american_stale_itm.csv")
    with pytest.warns(jt.FitWarning) as caught:
        found = jt.fit_surface(chain, exercise="european")
    assert found.report.warnings == tuple(str(warning.message) for warning in caught)
    assert has(found.report.warnings, "may be American") and caught[0].filename == __file__


@pytest.mark.slow
def test_the_command_takes_the_treasurys_yields_and_says_each_warning_once(command):
    chain, rates = FAULTS / "chain_american_stale_itm.csv", FAULTS / "rates_treasury.csv"
    code, out, _ = command("imply", chain, "--all", "--rate", rates, "--json")
    first = json.loads(out)["expiries"][0]
    assert code == 0 and json.loads(out)["warnings"] == []
    assert first["discount"] == pytest.approx(1 / (1 + 0.04513 * first["maturity"]), abs=2e-5)
    code, out, _ = command("imply", chain, "--rate", rates, "--json")
    assert code == 0 and json.loads(out)["discount"] == pytest.approx(first["discount"])

    code, out, err = command("imply", chain, "--all", "--exercise", "european", "--json")
    assert code == 0 and all(err.count(warning) == 1 for warning in json.loads(out)["warnings"])
    assert "jaxtree: warning: " in err
    assert command("imply", chain, "--all", "--rate", "missing.csv")[0] == 2


@pytest.mark.slow
def test_a_history_of_dividends_is_carried_on():
    stock = Stock(dividends=tuple((day, 0.8) for day in (38, 129, 220, 311)), days=SHORT)
    past = [(TODAY + datetime.timedelta(38 - 91 * n), 0.8 - 0.05 * (n > 2)) for n in range(1, 9)]
    found = fit(chain_of(stock), dividends=past)
    assert_allclose(np.transpose(dividends_of(found)), stock.dividends)
    assert has(found.report.notes, "projected the quarterly dividends")
    assert found.report.inside == 1 and not found.report.warnings


CONVEX = {"HEI": 91.0, "SCHD": 98.9, "IESC": 85.8, "WIX": 84.5, "DPZ": 87.6}
CONVEX |= {"MO": 91.2, "TLT": 98.7, "NFLX": 53.6}
"""From the data's notes, and then by convex_share.py. benchmarks/surfaces.py has four more."""

PAYERS = {"SCHD": 4, "DPZ": 4, "MO": 4, "TLT": 12}


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("name", swept(CONVEX, but=["HEI"]))
def test_real_stock_chains(name):
    found = fit(DATA / "stocks" / f"{name}.json")
    report, last = found.report, found.report.listing.maturity[-1]
    assert (report.exercise, report.warnings) == ("american", ())
    assert 100 * report.inside > CONVEX[name] - 2
    assert 0.025 < zero_rate(found, last) < 0.055
    if name not in PAYERS:
        assert found.market.dividends is None
        return
    (days, amounts), period = dividends_of(found), 365 / PAYERS[name]
    assert_allclose(np.diff(days), period, atol=10)
    assert days[0] < period + 10 and days[-1] > 365 * last - period - 10
    assert amounts.max() < 1.25 * amounts.min()


@needs_data
@pytest.mark.slow
def test_a_monthly_payers_first_months(tmp_path):
    saved = json.loads((DATA / "stocks" / "TLT.json").read_text())
    saved["quotes"] = [quote for quote in saved["quotes"] if quote["expiration"] < "2026-12-20"]
    (path := tmp_path / "TLT.json").write_text(json.dumps(saved))
    found = fit(path)
    days, amounts = dividends_of(found)
    assert (found.report.exercise, found.report.warnings) == ("american", ())
    assert_allclose(np.diff(days), 365 / 12, atol=10)
    assert len(days) >= 4 and amounts.max() < 1.25 * amounts.min()


@needs_data
@pytest.mark.slow
def test_apples_chain_with_no_symbols_and_no_spot():
    frame = pd.read_csv(DATA.parent / "faults" / "real" / "oipd_aapl_2025-10-06.csv")
    found = fit(frame.drop(columns="contract_symbol"))
    days, amounts = dividends_of(found)
    assert (found.report.exercise, found.report.warnings) == ("american", ())
    assert found.report.inside > 0.95 and 0.03 < zero_rate(found, 1.0) < 0.045
    assert abs(days[0] - 35) <= 2 and amounts[0] == pytest.approx(0.26, abs=0.04)  # on 10 November
