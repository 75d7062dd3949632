"""Futures, times of day, windows and bounds, in deal files and in books."""

import datetime
import zoneinfo

import pandas as pd
import polars as pl
import pytest

import jaxtree as jt

CALL = {"right": "call", "spot": 111.205, "strike": 111, "vol": 0.2, "rate": 0}
SIX_HOURS = float(jt.price(jt.Option(jt.Call(111), 6 / 24 / 365), jt.BlackScholes(111.205, 0.2)))
NEW_YORK = zoneinfo.ZoneInfo("America/New_York")


def priced(rows, **settings):
    return jt.price_book(pd.DataFrame(rows), **settings)


def test_six_hours_however_they_are_written(price_deals):
    iso = [
        ("2026-01-05 10:00", "2026-01-05T16:00:00"),
        ("2026-01-05T15:00:00Z", "2026-01-05 16:00-05:00"),
        ("2026-07-06 10:00 ET", "2026-07-06 22:00 Europe/Berlin"),
        ("2026-03-08 00:30 America/New_York", "2026-03-08 07:30 America/New_York"),  # clocks change
        ("20260105T100000", "20260105 1600"),
        ("2026-01-05 18:00", "2026-01-06 00:00"),
    ]
    spelt = [
        ("1/13/2026 10:00 AM", "1/13/2026 4pm"),
        ("Jan 5, 2026 at 10:00 a.m. EST", "Mon Jan 5 21:00:00 UTC 2026"),
        ("46027.5", "46027.75"),
        ("1767607200", "2026-01-05 17:00 GMT+1"),
    ]
    rows = [CALL | {"valuation_date": start, "expiry": end} for start, end in iso + spelt]
    with pytest.warns(UserWarning, match="took the expiry at 00:00"):
        prices = [*priced(rows)["price"], *(r["price"] for r in price_deals(rows[: len(iso)]))]
    assert prices == pytest.approx([SIX_HOURS] * len(prices), rel=1e-9)
    assert pytest.approx(0.34877, abs=5e-6) == SIX_HOURS


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_frame_keeps_its_zones(frame):
    book = frame([CALL | {"expiry": datetime.datetime(2026, 1, 5, 16, tzinfo=NEW_YORK)}])
    assert jt.price_book(book, date="2026-01-05 15:00Z")["price"][0] == pytest.approx(SIX_HOURS)


@pytest.mark.parametrize(
    ("start", "end", "message"),
    [
        ("2026-01-05 10:00", "2026-01-05 16:00Z", "one has a time zone"),
        ("2026-01-05 10:00", "2026-01-05", "give the expiry's time of day"),
        ("2026-01-05 10:00", "2026-01-05 25:00", "give the time as in"),
        ("2026-01-05 10:00Z", "2026-01-05 16:00 IST", "give the time as in"),
        ("2026-01-05 10:00Z", "2026-01-05 16:00 a/../../b", "give the time as in"),
    ],
)
def test_times_that_are_not_clear_are_refused(start, end, message):
    assert message in priced([CALL | {"valuation_date": start, "expiry": end}])["status"][0]


def test_futures_and_the_bound_of_a_quote():
    future = {"right": "call", "spot": 49, "strike": 50, "maturity": 0.3846, "rate": 0.05}
    rows = [
        future | {"vol": 0.2, "on_future": "yes", "quote": 49},
        future | {"vol": 0.2, "on_future": False, "div_yield": 0.05},
        future | {"on_future": True, "quote": 1.943},
        future | {"vol": 0.2, "on_future": True, "div_yield": 0.01},
    ]
    got = priced(rows, greeks=True)
    assert got["rho"][0] == pytest.approx(-0.747, abs=5e-4)
    assert got["rho"][0] == pytest.approx(got["rho"][1] + got["div_rho"][1])
    assert got["quote_bound"][0] == pytest.approx(49 * 2.718281828 ** (-0.05 * 0.3846))
    assert got["implied_vol"][2] == pytest.approx(0.2, abs=1e-3)
    assert "a future pays nothing" in got["status"][3]


@pytest.mark.slow
def test_a_window_and_proportional_dividends(price_deals):
    deal = {"right": "call", "spot": 1.1, "strike": 1.1, "maturity": 0.5, "vol": 0.1, "rate": 0.04}
    flat = {"barrier_type": "down-out", "barrier_level": 1.05, "barrier_end": 0.25}
    table = {"barrier": {"type": "down-out", "level": 1.05, "start": 0, "end": 0.25}}
    paying = {"cash_dividends": [[0.2, 0.1]], "dividend_model": "proportional"}
    deals = [deal | {"div_yield": 0.02} | keys for keys in (flat, table)]
    *barriers, proportional, lower = price_deals([*deals, deal | paying, deal | {"spot": 0.99}])
    prices = [*(result["price"] for result in barriers), *priced(deals[:1])["price"]]
    assert prices == pytest.approx([0.032925] * 3, abs=2e-6)
    assert proportional["price"] == pytest.approx(lower["price"])


def test_later_keys_leave_a_users_own_columns_alone():
    row = CALL | {"maturity": 1, "exercise": "european", "div_yield": 0}
    own = {"barrier_end": "soon", "barrier_ends": 1, "on_future": "ESZ6"}
    with pytest.warns(UserWarning, match="took the column 'on_future' as your own"):
        assert priced([row | own])["price"][0] == priced([row])["price"][0]
    mixed = priced([row | {"on_future": "ESZ6"}, row | {"on_future": "no"}])
    assert [status == "ok" for status in mixed["status"]] == [False, True]
