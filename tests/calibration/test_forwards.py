"""The steps from a chain to its forwards that need no pricer."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from jaxtree.calibration.forwards.convex import on_a_convex_curve
from jaxtree.calibration.forwards.fit import fit_forwards
from jaxtree.calibration.notes import warnings_among
from tests.convex_share import most_inside
from tests.made_up_chains import TODAY, black, frame

DAYS = (30, 61, 91, 182, 365, 730)


def europeans(forward=lambda life: 100 * np.exp(0.03 * life), rate=0.04, days=DAYS):
    def prices(strike, side, life):
        return np.exp(-rate * life) * black(forward(life), strike, 0.25 * life**0.5, side)

    return frame(days, lambda _: np.arange(50, 165, 5.0), prices, lambda p, _: 0.02 + 0 * p, 100.0)


def forwards(quotes, exercise="european", **settings):
    return fit_forwards(jt.read_chain(quotes), exercise=exercise, **settings)


@pytest.mark.parametrize("seed", range(12))
def test_the_convex_curve_passes_as_many_quotes_as_an_integer_program(seed):
    rng = np.random.default_rng(seed)
    strike = np.sort(rng.uniform(40, 160, 14))
    mid = (
        black(100, strike, 0.3, 1) + 12 + rng.normal(0, 4, 14).clip(-9, 9) * (rng.random(14) < 0.5)
    )
    bid, ask = mid - rng.uniform(0, 1, 14), mid + rng.uniform(0, 1, 14)
    kept = on_a_convex_curve(strike, bid, ask, 125, np.ones(14))
    scale = 1e-3  # which keeps the program's bound on the slope out of the way
    assert kept.sum() == most_inside(strike, scale * bid, scale * ask, 0 * bid, scale * 125)
    assert on_a_convex_curve(strike[kept], bid[kept], ask[kept], 125, np.ones(kept.sum())).all()


@pytest.mark.parametrize("has_spot", [True, False])
def test_stale_european_quotes_are_still_european(has_spot):
    quotes, rng = europeans(), np.random.default_rng(0)
    stale = (rng.random(len(quotes)) < 0.06) & (quotes["bid"] > 8)
    quotes.loc[stale, ["bid", "ask"]] += rng.choice([-5.0, 2.0, 6.0], (stale.sum(), 1))
    found = forwards(quotes if has_spot else quotes.drop(columns="underlying_price"), None)
    assert found.exercise == "european" and not warnings_among(found.findings())
    assert (~found.screened.fresh).sum() == stale.sum()
    assert_allclose(found.carry.forward(np.array([0.25, 2])), 100 * np.exp([0.0075, 0.06]), 1e-4)


@pytest.mark.parametrize(
    ("quotes", "words"),
    [
        (europeans(lambda life: 100 * np.exp(-0.06 * life), rate=-0.06), "may be American"),
        (europeans(lambda life: 100 * np.exp(0.3 * life), rate=0.3, days=DAYS[:4]), "--date"),
        (europeans(lambda life: 100 * np.exp(0.15 * life)), "faster than money"),
        (europeans(lambda life: 100 * np.exp(-0.2 * life)), "hard to borrow"),
        (europeans(lambda life: 100 * np.exp(0.03 * life - 0.015 * (0.1 < life < 0.2))), "jumps"),
        (europeans().assign(underlying_price=108), "one of them is stale"),
    ],
)
def test_curves_that_no_market_shows_get_a_warning(quotes, words):
    assert any(words in warning for warning in warnings_among(forwards(quotes).findings()))


def day(offset):
    return TODAY + datetime.timedelta(offset)


@pytest.mark.parametrize(
    ("history", "want"),
    [
        # Quarterly, after a rise; and with the next one announced.
        ({-325: 0.5, -234: 0.5, -143: 0.5, -52: 0.55}, {39: 0.55, 130: 0.55, 221: 0.55, 312: 0.55}),
        ({-234: 1, -143: 1, -52: 1, 37: 1.1}, {37: 1.1, 130: 1.1, 221: 1.1, 312: 1.1}),
        # A special one is not repeated, and a cut stays.
        ({-325: 1, -234: 1, -200: 6, -143: 1, -52: 1}, {39: 1, 130: 1, 221: 1, 312: 1}),
        ({-416: 1, -325: 1, -234: 1, -143: 0.4, -52: 0.4}, dict.fromkeys((39, 130, 221, 312), 0.4)),
        ({-325: 1, -234: 1, -143: 1, -52: 1, -30: 1.5}, {39: 1, 130: 1, 221: 1, 312: 1}),
        (
            {-416: 1, -325: 1, -234: 0.5, -143: 0.5, -52: 0.1},
            dict.fromkeys((39, 130, 221, 312), 0.1),
        ),
        # A supplement, a great rise, an announced special one, and one that is overdue.
        ({-325: 1, -234: 1, -143: 1, -52: 2.2}, {39: 1, 130: 1, 221: 1, 312: 1}),
        ({-416: 1, -325: 1, -234: 5, -143: 5, -52: 5}, {39: 5, 130: 5, 221: 5, 312: 5}),
        ({-325: 1, -234: 1, -143: 1, -52: 1, 151: 2}, {39: 1, 130: 1, 151: 2, 221: 1, 312: 1}),
        ({-364: 1, -273: 1, -182: 1, -91: 1}, {1: 1, 91: 1, 182: 1, 273: 1, 364: 1}),
        # An interim and a final one; one a year; and two payments alone.
        ({-612: 2.6, -472: 0.9, -248: 2.8, -108: 1}, {116: 2.8, 256: 1}),
        ({-493: 1, -248: 3, -129: 1}, {116: 3, 235: 1}),
        ({-612: 2.6, -248: 2.8}, {116: 2.8}),
        ({-143: 1, -52: 1}, {39: 1, 133: 1, 224: 1, 315: 1}),
        # Those to come are the user's own forecast.
        ({39: 1, 130: 1}, {39: 1, 130: 1}),
    ],
)
def test_a_history_of_dividends_is_projected(history, want):
    found = forwards(europeans(days=DAYS[:5]), dividends={day(d): a for d, a in history.items()})
    paid = found.carry.dividends
    assert_allclose(np.transpose([365 * paid.times, paid.amounts]), list(want.items()))
    assert any("projected" in note for note in found.notes) == (history != want)


def test_a_monthly_history_keeps_its_days_of_the_month():
    firsts = pd.date_range("2024-01-01", "2026-01-01", freq="BMS")
    paid = forwards(europeans(), dividends=pd.Series(0.3, firsts)).carry.dividends
    want = pd.date_range("2026-02-01", "2028-01-05", freq="BMS") - pd.Timestamp(TODAY)
    assert_allclose(365 * paid.times, want.days, atol=3)


@pytest.mark.parametrize(
    "history", [{-900: 1, -809: 1, -718: 1}, {-40: 1}, {-200: 1, -109: 1, -18: 0}]
)
def test_a_history_that_tells_nothing_of_the_future_gets_a_warning(history):
    found = forwards(europeans(), dividends={day(d): a for d, a in history.items()})
    assert found.carry.dividends is None and "none was projected" in warnings_among(found.notes)[0]


def test_a_high_rate_makes_no_expiry_stale():
    quotes = europeans(lambda life: 100 * np.exp(0.2 * life), rate=0.2)
    assert forwards(quotes, None).screened.fresh.all()


def test_an_absurd_rate_is_asked_for_only_if_it_was_not_given():
    (found, *_), (given, *_) = (
        forwards(europeans(rate=0.3), rate=rate).warnings() for rate in (None, 0.3)
    )
    assert "30.0%" in found and "give it (--rate)" in found
    assert "30.0%: it is the one given" in given and "give it" not in given
