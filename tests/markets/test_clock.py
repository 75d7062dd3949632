"""Trading time, against a count of the days."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from tests.made_up_chains import black

FRIDAY, CLOCK = "2025-05-23", jt.trading_clock("XNYS", "2025-05-23")
"""Memorial Day follows."""

DAY = CLOCK.at(np.array(4 / 365)) - CLOCK.at(np.array(3 / 365))


def call(days, vol=0.2):
    """With the variance of so many trading days."""
    return black(100, 100, vol * (DAY * days) ** 0.5, 1)


def test_a_year_keeps_its_variance_and_closed_days_count_a_tenth():
    assert_allclose(CLOCK.at(np.array([1, 2, 10.0])), [1, 2, 10], atol=2e-3)
    assert_allclose(CLOCK.at(np.array([3, 7, 10]) / 365) / DAY, [0.3, 4.3, 5.5])
    assert CLOCK.next_day == 4 / 365


def test_a_session_has_three_fifths_of_its_day():
    clock = jt.trading_clock("NYSE", "2025-05-22 09:30")
    assert_allclose(clock.at(np.array([6.5, 24]) / 24 / 365) / DAY, [0.6, 1], rtol=2e-3)


def test_an_exchange_that_trades_on_sundays():
    speed = jt.trading_clock("XSAU", "2025-05-22", 0).at(np.arange(1, 4) / 365)
    assert speed[1] == 0 < speed[2]


@pytest.mark.parametrize(
    ("vol", "method"),
    [(0.2, None), (jt.Curve([0.01, 1], [0.2, 0.2]), None), (0.2, jt.Binomial(4001))],
)
def test_a_flat_market(vol, method):
    found = jt.price(
        jt.Option(jt.Call(100), 7 / 365), jt.BlackScholes(100, vol, clock=CLOCK), method
    )
    assert found == pytest.approx(call(4.3), rel=1e-4)


def test_a_local_volatility():
    market = jt.LocalVol(100, [4 / 365, 1], [50, 150], [[0.4, 0.4], [0.2, 0.2]], clock=CLOCK)
    option = jt.Option(jt.Call(100), 7 / 365)
    assert jt.price(option, market) == pytest.approx(call(4 * 1.3 + 3), rel=4e-4)
    assert jt.time_decay(option, market) == pytest.approx(call(3) - call(8.2), rel=1e-3)


def test_theta_over_the_next_trading_day():
    options, market = (
        jt.Option(jt.Call(100), np.array([2, 7]) / 365),
        jt.BlackScholes(100, 0.2, clock=CLOCK),
    )
    assert_allclose(jt.time_decay(options, market), [-call(0.2), call(3) - call(4.3)])


def test_what_falls_due_meanwhile():
    option, day = jt.Option(jt.Call(100), 30 / 365), 1 / 365
    event = jt.BlackScholes(100, 0.2, events=jt.Events(day, 0.1))
    now, later = (black(100, 100, v**0.5, 1) for v in (0.04 * 30 * day + 0.01, 0.04 * 29 * day))
    assert jt.time_decay(option, event) == pytest.approx(later - now)
    paying = jt.BlackScholes(
        100, jt.Curve([day / 2, 1], [0, 0.2]), dividends=jt.Dividends(day / 2, 2, "escrowed")
    )
    now, later = (black(98, 100, 0.2 * (days * day) ** 0.5, 1) for days in (29.5, 29))
    assert jt.time_decay(option, paying) == pytest.approx(later - now)


DEAL = {"right": "call", "spot": 100, "strike": 100, "vol": 0.2, "expiry": "2025-05-30"}


def test_a_deal_asks_for_it(price_deals):
    dated = DEAL | {"valuation_date": FRIDAY}
    undated = {key: value for key, value in DEAL.items() if key != "expiry"} | {"maturity": 1}
    deals = [
        dated,
        *(deal | {"calendar": "XNYS"} for deal in (dated, undated)),
        dated | {"calendar": "Mars"},
    ]
    plain, traded, undated, unknown = price_deals(deals, "--greeks")
    assert plain["price"] == pytest.approx(black(100, 100, 0.2 * (7 / 365) ** 0.5, 1))
    assert traded["price"] == pytest.approx(call(4.3))
    assert traded["theta_day"] == pytest.approx(call(3) - call(4.3)) and "theta_day" not in plain
    assert "needs a valuation_date" in undated["status"] and "ISO code" in unknown["status"]


@pytest.mark.parametrize(
    ("today", "expiry", "days"),
    [(f"{FRIDAY}T09:30", "2025-05-27", 1.9), (FRIDAY, "2025-05-27T16:00", 1.3)],
)
def test_a_bare_date_beside_a_time_is_the_close(price_deals, today, expiry, days):
    (found,) = price_deals([DEAL | {"valuation_date": today, "expiry": expiry, "calendar": "XNYS"}])
    assert found["price"] == pytest.approx(call(days), rel=1e-3)


def test_a_half_day_ends_early():
    clock = jt.trading_clock("XNYS", "2025-11-28 13:00")
    assert clock.at(np.array(3 / 24 / 365)) / DAY == pytest.approx(0.1 / 8, rel=0.01)


def test_a_continuous_average_has_no_decay():
    with pytest.raises(ValueError, match="give its fixings"):
        jt.time_decay(jt.Option(jt.Call(100, jt.Average()), 1), jt.BlackScholes(100, 0.2))


def test_a_deal_with_an_event(price_deals):
    (found,) = price_deals([DEAL | {"event_times": 0.01, "event_moves": "8%"}], "--date", FRIDAY)
    assert found["price"] == pytest.approx(black(100, 100, (0.04 * 7 / 365 + 0.0064) ** 0.5, 1))


def test_a_books_own_column_stays_its_own():
    book = pd.DataFrame([DEAL | {"valuation_date": FRIDAY, "events": "earnings"}] * 2)
    with pytest.warns(UserWarning, match="as your own"):
        ours = jt.price_book(book.assign(calendar=["XNYS", ""]))["price"]
        theirs = jt.price_book(book.assign(calendar=["front month", "Q3"]))["price"]
    assert_allclose(ours, [call(4.3), theirs[0]])
    assert theirs[1] == pytest.approx(black(100, 100, 0.2 * (7 / 365) ** 0.5, 1))
