"""The profit in scenarios, against each scenario priced by itself."""

import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import jaxtree as jt
from tests.marks import swept

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CHAINS = Path(__file__).parents[2] / "examples" / "market"
FLAT = {"spot": 100, "vol": 0.25, "rate": 0.04}


def portfolio_of(*rows, market=FLAT, **markets):
    frame = pd.DataFrame([{"underlying": "A", "quantity": 1} | row for row in rows])
    portfolio = jt.read_portfolio(frame, {"A": market} | markets)
    assert (portfolio.positions.status == "ok").all(), portfolio.positions.status
    return portfolio


def black_scholes(side, spot, strike, life, vol, rate=0.04):
    deviation = vol * np.sqrt(life) + 1e-300
    score = (np.log(spot / strike) + rate * life) / deviation + deviation / 2
    cash = strike * np.exp(-rate * life)
    return side * (spot * ndtr(side * score) - cash * ndtr(side * (score - deviation)))


def desk(rng, count, stocks=4):
    """American options, their table, and a function that prices them in one scenario."""
    spot, first = rng.uniform(20, 500, stocks), rng.uniform(0.01, 0.25, stocks)
    stock, is_call = rng.integers(0, stocks, count), rng.random(count) < 0.5
    strike, life = spot[stock] * rng.uniform(0.7, 1.3, count), rng.integers(1, 700, count) / 365
    vol, times = rng.uniform(0.15, 0.6, count), first[stock, None] + np.arange(8) / 4
    amounts = 0.008 * spot[stock, None] + 0 * times
    table = pd.DataFrame(
        {"underlying": [f"S{n}" for n in stock], "right": np.where(is_call, "call", "put")}
        | {"exercise": "american", "spot": spot[stock], "strike": strike, "maturity": life}
        | {"vol": vol, "rate": 0.04, "cash_dividends": list(np.stack([times, amounts], -1))}
    )

    def prices(moves, shifts, days):
        years = days / 365
        option = jt.Option(jt.Vanilla(strike, is_call), np.maximum(life - years, 0), jt.American())
        paid = jt.Dividends(np.maximum(times - years, 0), amounts * (times > years))
        market = jt.BlackScholes(spot[stock] * (1 + moves), vol + shifts, 0.04, dividends=paid)
        return np.asarray(jt.price(option, market))

    return table, prices


@pytest.mark.heavy
@pytest.mark.parametrize("seed", swept(range(24), but=[0, 1]))
def test_a_desks_book_is_within_a_thousandth_of_its_largest_move(seed):
    rng = np.random.default_rng(seed)
    count, days, scale = (
        (40, 1, 300, 3)[seed % 4],
        (10, 0, 45)[seed % 3],
        (1, 1, 1, 1, 0.05)[seed % 5],
    )
    table, prices = desk(rng, count)
    quantities = rng.integers(1, 20, count) * rng.choice([-1, 1], count)
    portfolio = jt.read_portfolio(table.assign(quantity=quantities))
    shape = 100, len(portfolio.underlyings)
    moves, shifts = scale * rng.uniform(-0.25, 0.25, shape), scale * rng.uniform(-0.08, 0.15, shape)
    own = [portfolio.underlyings.index(name) for name in table.underlying]
    each = zip(moves[:, own], shifts[:, own], strict=True)
    expected = np.array([prices(*both, days) for both in each]) - prices(0, 0, 0)
    found = np.asarray(portfolio.unit_pnl(moves, shifts, days))
    total = expected @ quantities
    assert_allclose(found @ quantities, total, 0, 1e-3 * abs(total).max())
    assert (abs(found - expected) <= 1e-2 * abs(expected).max(0) + 5e-5 * table.spot.values).all()
    assert portfolio.pnl() == 0


@pytest.mark.heavy
def test_a_butterfly_and_many_like_puts_are_as_accurate():
    """The first nearly cancels, and the second's errors all lean one way."""
    rng, paid = np.random.default_rng(0), [[0.3, 0.2]]
    moves, shifts = rng.uniform(-0.25, 0.25, 150), rng.uniform(-0.08, 0.15, 150)
    market = {"spot": 100, "vol": 0.16, "rate": 0.05, "cash_dividends": paid}
    for strikes, quantities in (
        ([104, 105, 106], [1, -2, 1]),
        (np.linspace(114, 115, 40), [1] * 40),
    ):
        terms = {"right": "put", "exercise": "american", "maturity": 1.8}
        rows = (
            terms | {"strike": k, "quantity": q} for k, q in zip(strikes, quantities, strict=True)
        )
        option = jt.Option(jt.Put(np.array(strikes)[:, None]), 1.8, jt.American())
        spots, vols = 100 * (1 + np.append(moves, 0)), 0.16 + np.append(shifts, 0)
        moved = jt.BlackScholes(spots, vols, 0.05, dividends=jt.Dividends(*np.transpose(paid)))
        *values, today = quantities @ np.asarray(jt.price(option, moved))
        expected = np.array(values) - today
        found = portfolio_of(*rows, market=market).pnl(moves, shifts)
        assert_allclose(found, expected, 0, 1e-3 * abs(expected).max())


@pytest.mark.heavy
@pytest.mark.parametrize("kind", swept(["down-out", "up-out", "down-in"], but=["down-out"]))
def test_spots_around_a_barrier(kind):
    level, moves = 103 if kind == "up-out" else 97, np.linspace(-0.1, 0.1, 81)
    row = {"right": "put", "strike": 105, "maturity": 0.1, "cash_dividends": [[0.05, 1]]}
    found = portfolio_of(row | {"barrier_type": kind, "barrier_level": level}).pnl(moves)
    option = jt.Option(jt.Put(105), 0.1, barriers=jt.Barrier(kind, level))
    market = jt.BlackScholes(100 * (1 + moves), 0.25, 0.04, dividends=jt.Dividends(0.05, 1))
    values = np.asarray(jt.price(option, market))
    assert_allclose(found, values - values[40], 0, 1e-3 * abs(values - values[40]).max())


def test_dividends_and_expiries_within_the_horizon_are_paid():
    market = FLAT | {"cash_dividends": [[10 / 365, 2], [100 / 365, 3]]}
    rows = [{"kind": "stock"}, {"right": "call", "strike": 95, "maturity": 5 / 365}]
    portfolio = portfolio_of(*rows, {"kind": "future", "maturity": 0.2}, market=market)
    call, future = black_scholes(1, 100, 95, 5 / 365, 0.25), portfolio.positions.price[2]
    assert_allclose(future, 100 * np.exp(0.008) - 2 * np.exp(0.04 * (0.2 - 10 / 365)))
    expected = [[10 + 2, 15 - call, 110 * np.exp(0.04 * (0.2 - 10 / 365)) - future]]
    expected.append([-10 + 5, -call, 90 - future])
    assert_allclose(portfolio.unit_pnl([0.1, -0.1], days=[10, 200]), expected, atol=1e-4)


def test_a_crash_and_a_volatility_below_zero():
    put = {"right": "put", "strike": 100, "maturity": 1}
    today = black_scholes(-1, 100, 100, 1, 0.25)
    expected = np.array([100 * np.exp(-0.04), 0]) - today
    assert_allclose(portfolio_of(put).pnl([-1, 0], [0, -0.4]), expected, atol=2e-4)
    paying = portfolio_of(put, market=FLAT | {"cash_dividends": [[0.5, 5]]})
    assert_allclose(paying.pnl(-0.99) + paying.positions.price[0], 100 * np.exp(-0.04), atol=0.15)


def test_what_today_has_settled_stays_so():
    terms = {"right": "call", "strike": 90, "maturity": 1}
    knocked = terms | {"barrier_type": "down-out", "barrier_level": 101}
    assert_allclose(portfolio_of(knocked).pnl([0.2, -0.2]), 0, atol=1e-12)
    lookback = portfolio_of(terms | {"kind": "lookback"})
    assert_allclose(lookback.pnl(-0.5, days=400) + lookback.positions.price[0], 10)


@pytest.mark.slow
def test_a_note_keeps_its_reference_and_pays_every_coupon_on_the_way():
    note = {"kind": "autocallable", "fixings": [0.1, 0.2, 0.3], "notional": 100, "coupon": 0.02}
    portfolio = portfolio_of(note | {"coupon_level": 0.7, "protection_level": 0.6})
    values = portfolio.pnl([0.1, -0.2, -0.5], days=150) + portfolio.positions.price[0]
    assert_allclose(values, [102, 106, 50], atol=1e-2)


def test_it_is_differentiable_in_the_quantities_and_the_scenarios():
    put = {"right": "put", "strike": 95, "maturity": 0.5, "multiplier": 100, "quantity": -3}
    portfolio, moves = portfolio_of(put, {"kind": "stock"}), np.array([-0.1, 0.05])

    def put_at(move, days=0):
        return 100 * black_scholes(-1, 100 * (1 + move), 95, 0.5 - days / 365, 0.25)

    units = np.stack([put_at(moves, 7) - put_at(0), 100 * moves], 1)
    slopes = jax.jit(jax.jacrev(lambda held: portfolio.pnl(moves, days=7, quantities=held)))
    assert_allclose(slopes(np.ones(2)), units)
    assert_allclose(jax.grad(lambda own: own.pnl(moves, days=7)[0])(portfolio).quantities, units[0])
    delta = jax.vmap(jax.grad(lambda move: portfolio.pnl(move, days=7)))(moves)
    assert_allclose(
        delta, 100 - 3 * (put_at(moves + 1e-6, 7) - put_at(moves - 1e-6, 7)) / 2e-6, 1e-6
    )
    theta = jax.grad(lambda days: portfolio.pnl(days=days))(1.0)
    assert_allclose(theta, -3 * (put_at(0, 1.01) - put_at(0, 0.99)) / 0.02, 1e-6)


def test_float32_changes_only_the_result(float32):
    portfolio = portfolio_of({"right": "call", "strike": 100, "maturity": 1})
    found = portfolio.pnl({"a": [1e-4]})
    expected = black_scholes(1, 100.01, 100, 1, 0.25) - black_scholes(1, 100, 100, 1, 0.25)
    assert found.dtype == np.float32
    assert_allclose(found, expected, 1e-6)


@pytest.mark.parametrize(
    ("scenarios", "message"),
    [
        ({"spot": -10}, "-10% is -0.1"),
        ({"vol": 5}, "5 points are 0.05"),
        ({"days": -1}, "days is -1"),
        ({"spot": [0.1, np.nan]}, "spot is nan"),
        ({"spot": np.zeros((3, 2))}, "a column for each underlying"),
        ({"spot": {"B": 0.1}}, "the underlyings are A"),
    ],
)
def test_bad_scenarios(scenarios, message):
    with pytest.raises(ValueError, match=message):
        portfolio_of({"kind": "stock"}).pnl(**scenarios)


@pytest.mark.slow
def test_the_smile_sticks_to_the_strike_or_moves_with_the_spot():
    with warnings.catch_warnings(action="ignore"):
        fit = jt.fit_surface(jt.read_chain(CHAINS / "index.csv"))
    portfolio, life = portfolio_of({"right": "put", "strike": 90, "maturity": 0.7}, market=fit), 0.7
    forward, discount = fit.forward(life), fit.discount(life)

    def put(move, strike_of_vol):
        vol = fit.implied_vol(strike_of_vol, life)
        return discount * black_scholes(-1, forward * (1 + move), 90, life, vol, 0)

    assert_allclose(portfolio.pnl(-0.1), put(-0.1, 90) - put(0, 90), 1e-6)
    assert_allclose(portfolio.pnl(-0.1, smile="spot"), put(-0.1, 100) - put(0, 90), 1e-3)
    assert portfolio.pnl(-0.1, smile="local") > portfolio.pnl(-0.1)


def test_an_option_on_two_underlyings_moves_with_each():
    best = {"underlying": "A|B", "kind": "exchange", "right": "call", "maturity": 1, "corr": 0.5}
    portfolio = portfolio_of(best, B=FLAT | {"spot": 90})
    moves = np.array([[0.1, 0.0], [0.0, 0.1]])
    margrabe = black_scholes(1, 100 * (1 + moves[:, 0]), 90 * (1 + moves[:, 1]), 1, 0.25, 0)
    assert_allclose(
        portfolio.pnl(moves), margrabe - black_scholes(1, 100, 90, 1, 0.25, 0), atol=5e-3
    )


@pytest.mark.slow
def test_a_bermudans_date_that_has_passed_is_gone():
    put = {"right": "put", "strike": 110, "maturity": 1, "exercise": "bermudan"}
    portfolio = portfolio_of(put | {"exercise_times": [0.02, 1]})
    value = portfolio.pnl(-0.2, days=30) + portfolio.positions.price[0]
    assert_allclose(value, black_scholes(-1, 80, 110, 1 - 30 / 365, 0.25), atol=1e-3)
