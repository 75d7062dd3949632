"""Events and trading days in a fit, on chains whose truth is known."""

import datetime
import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from tests.made_up_chains import TODAY, before_an_event, black, frame
from tests.shared import DATA, needs_data

pytestmark = pytest.mark.slow

STRIKES = np.array([90, 100, 108.0])


def day(number):
    return TODAY + datetime.timedelta(number)


def fit(quotes, **terms):
    return jt.fit_surface(jt.read_chain(quotes.assign(style="european")), **terms)


def lognormal(days, variance):
    def prices(strike, side, life):
        return black(100, strike, variance(round(365 * life)) ** 0.5, side)

    return frame(days, lambda _: np.arange(80, 121.0), prices, lambda p, _: 0.01 + 0 * p, 100.0)


def calls(market, days):
    return jt.price(jt.Option(jt.Call(STRIKES), days / 365), market)


@pytest.fixture(scope="module")
def two_peaks():
    return fit(before_an_event(0.08), events=[day(10)])


@pytest.mark.parametrize("days", [8, 9, 10, 12, 20])
def test_an_unquoted_expiry_on_either_side(two_peaks, days):
    spots = (92, 108) if days >= 10 else (100,)
    exact = np.mean([black(spot, STRIKES, 0.3 * (days / 365) ** 0.5, 1) for spot in spots], 0)
    assert_allclose(calls(two_peaks, days), exact, atol=0.01)


def test_the_report_has_the_move_and_the_volatility_without_it(two_peaks):
    (event,) = two_peaks.report.events
    assert (event["date"], event["expiry"], two_peaks.report.inside) == (day(10), day(14), 1)
    assert_allclose(
        [event["move"], event["mean_move"], event["ex_event_vol"]], [0.08, 0.08, 0.3], atol=2e-3
    )
    assert event["separation"] > 0.98 and event["vol"] > 0.5


def test_it_is_saved_as_version_2(two_peaks, tmp_path):
    jt.save_surface(path := tmp_path / "surface.json", two_peaks)
    loaded = jt.load_surface(path)
    assert json.loads(path.read_text())["version"] == 2
    assert loaded.report.events == two_peaks.report.events
    assert_allclose(calls(loaded, 12), calls(two_peaks, 12), rtol=1e-12)


def test_other_mids_keep_the_event(two_peaks):
    again = two_peaks.market_for(two_peaks.report.listing.mid)
    assert_allclose(calls(again, 12), calls(two_peaks, 12), atol=1e-4)


def test_an_event_that_is_not_named_is_pointed_to(tmp_path):
    found = fit(before_an_event(0.08))
    assert any(f"between {day(7)} and {day(14)}" in note for note in found.report.notes)
    assert not fit(before_an_event(0.0)).report.notes
    jt.save_surface(path := tmp_path / "surface.json", found)
    assert json.loads(path.read_text())["version"] == 1


@pytest.mark.parametrize("after_the_close", [False, True])
def test_the_quotes_place_an_event_on_an_expirys_day(after_the_close):
    quotes = lognormal(
        (4, 11, 18, 25, 46), lambda d: 0.09 * d / 365 + 0.0025 * (d >= 11 + after_the_close)
    )
    found = fit(quotes, events=[day(-3), day(11), day(99)])
    (event,) = found.report.events
    assert event["time"] == pytest.approx((11 + after_the_close) / 365)
    assert event["move"] == pytest.approx(0.05, abs=1e-3)
    assert "past events" in str(found.report.notes) and "no expiry" in found.report.warnings[0]


def test_a_later_event_that_is_not_named_does_not_count_as_calm():
    quotes = lognormal((46, 137, 228), lambda d: 0.09 * d / 365 + 0.0064 * (1 + (d > 113)))
    found = fit(quotes, events=[day(22)])
    assert found.report.events[0]["move"] == pytest.approx(0.08, abs=2e-3)
    assert f"between {day(46)} and {day(137)}" in str(found.report.notes)


@needs_data
@pytest.mark.sweep
def test_a_real_chains_wild_wings_do_not_hide_its_event():
    """Its forward volatilities are 29%, 38% and 28%."""
    found = jt.fit_surface(jt.read_chain(DATA / "stocks" / "DPZ.json"), events=["2026-10-13"])
    assert found.report.events[0]["move"] == pytest.approx(0.11, abs=0.03)


def test_an_event_before_the_first_expiry():
    quotes = lognormal((11, 18, 25, 46), lambda d: 0.09 * d / 365 + 0.01)
    assert_allclose(
        calls(fit(quotes, events=[day(4)]), 3),
        black(100, STRIKES, 0.3 * (3 / 365) ** 0.5, 1),
        atol=0.01,
    )


@pytest.mark.parametrize("weight", [0.05, 0.3, 1.0])
def test_the_chain_sets_the_weight_of_a_closed_day(weight, tmp_path):
    def variance(days):
        open_days = np.busday_count(day(1), day(days + 1), holidays=["2026-01-19"])
        return 0.09 / 252 * (open_days + weight * (days - open_days))

    found = fit(lognormal((2, 4, 7, 9, 11, 15, 18, 21, 25, 32), variance))
    assert found.report.closed_weight == pytest.approx(weight, abs=0.03)
    jt.save_surface(path := tmp_path / "surface.json", found)
    for market in (found, jt.load_surface(path), found.market_for(found.report.listing.mid)):
        for days in (6, 14, 28):
            assert_allclose(
                calls(market, days), black(100, STRIKES, variance(days) ** 0.5, 1), atol=0.012
            )


def test_a_named_calendar_holds_where_the_chain_cannot_tell():
    quotes = lognormal((7, 28, 35), lambda days: 0.09 * days / 365)
    assert fit(quotes[quotes["expiry"] == str(day(7))]).market.clock is None
    assert fit(quotes, calendar="24/7").market.clock is None
    one = fit(quotes[quotes["expiry"] == str(day(7))], calendar="XNYS")
    assert one.report.closed_weight == pytest.approx(0.1, abs=0.005)
    slope = jax.grad(lambda days: calls(one, days)[1])
    assert slope(5.5) / slope(3.5) == pytest.approx(0.1 * (3.5 / 4.15) ** 0.5, rel=0.05)
