"""Each default method and each main job once. `make smoke` compiles them exactly as they ship."""

import itertools
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from jaxtree.pricing.defaults import DEFAULTS
from tests.made_up_chains import shifted_lognormal

EXAMPLES = Path(__file__).parents[1] / "examples"
ONE = jt.BlackScholes(100, 0.2, 0.05)
FLAT_SMILE = jt.LocalVol(100, [0.5, 1], [70, 130], np.full((2, 2), 0.2), 0.05)
CALL, CALL_PRICE = jt.Option(jt.Call(100), 1), 10.450584
PUT, PUT_PRICE, PUT_DELTA = jt.Option(jt.Put(100), 1, jt.American()), 6.09037, -0.41106
MONTHS = np.arange(3, 13) / 12
TREE = jt.ScenarioMarket(100, jt.Subtree([-0.1, 0.1], [0.5, 0.5]), 4)
PATHS = 100 * np.cumprod(list(itertools.product([0.9, 1.1], repeat=4)), axis=1)

# An option, a market, a price that comes from elsewhere, and the relative tolerance.
CASES = {
    "closed form": (CALL, ONE, CALL_PRICE, 1e-7),
    "exercise boundary": (PUT, ONE, PUT_PRICE, 2e-5),
    "implied tree": (CALL, FLAT_SMILE, CALL_PRICE, 2e-4),
    "grid": (PUT, FLAT_SMILE, PUT_PRICE, 2e-4),
    "fourier": (  # Fang and Oosterlee (2008)
        CALL,
        jt.Heston(100, 0.0175, 1.5768, 0.0398, 0.5751, -0.5711),
        5.785155,
        1e-6,
    ),
    "heston grid": (  # Ikonen and Toivanen's put
        jt.Option(jt.Put(10), 0.25, jt.American()),
        jt.Heston(10, 0.0625, 5, 0.16, 0.9, 0.1, 0.1),
        0.520038,
        1e-4,
    ),
    "snowball": (
        jt.Autocallable(
            MONTHS,
            notional=100,
            autocall_level=1.03,
            coupon_level=1.03,
            coupons=0.2 * MONTHS,
            protection_level=0.8,
            protection_times=np.arange(1, 253) / 252,
            bonus_coupon=0.2,
        ),
        jt.BlackScholes(100, 0.22, 0.03, 0.05),
        98.296,
        5e-5,
    ),
    "asian grid": (  # Linetsky (2004)
        jt.Option(jt.Call(2, jt.Average()), 1),
        jt.BlackScholes(2, 0.5, 0.05),
        0.246416,
        2e-4,
    ),
    "path grid": (  # the price at half a year, and a call that is then at the money
        jt.Option(jt.Call(0, jt.RunningMax([0.5, 1])), 1),
        ONE,
        100 * np.exp(-0.025) + 6.888729,
        5e-5,
    ),
    "lattice": (  # Andersen and Broadie (2004)
        jt.Option(jt.Call(100, jt.Max()), 3, jt.Bermudan(np.arange(1, 10) / 3)),
        jt.MultiBlackScholes([100, 100], 0.2, 0, 0.05, 0.1),
        13.902,
        1e-3,
    ),
    "pair grid": (
        jt.Option(jt.Call(100, jt.Basket([1, 0])), 1),
        jt.Correlated([FLAT_SMILE, ONE], 0.3),
        CALL_PRICE,
        1e-3,
    ),
    "count lattice": (CALL, TREE, np.maximum(PATHS[:, -1] - 100, 0).mean(), 1e-12),
    "full tree": (
        jt.Option(jt.Call(100, jt.Average([0.25, 0.5, 0.75, 1])), 1),
        TREE,
        np.maximum(PATHS.mean(1) - 100, 0).mean(),
        1e-12,
    ),
    "monte carlo": (
        jt.Option(jt.Call(100, jt.Basket([1, 0, 0, 0, 0])), 1),
        jt.MultiBlackScholes([100] * 5, 0.2, 0.3, 0.05),
        CALL_PRICE,
        1e-3,
    ),
}


def test_every_row_of_the_defaults_has_a_case():
    taken = [
        next(row for row in DEFAULTS if row.applies(option, market))
        for option, market, *_ in CASES.values()
    ]
    assert [row.description for row in DEFAULTS if row not in taken] == []


@pytest.mark.parametrize("name", CASES)
def test_the_default_gives_a_known_price(name):
    option, market, price, tolerance = CASES[name]
    assert jt.price(option, market) == pytest.approx(price, rel=tolerance)


@pytest.mark.parametrize("method", [jt.ExerciseBoundary(), jt.Grid()], ids=lambda m: m.name)
def test_jit_vmap_and_grad(method):
    def value(spot, vol):
        return jt.price(PUT, jt.BlackScholes(spot, vol, 0.05), method)

    slopes = jax.jit(jax.vmap(jax.value_and_grad(value, (0, 1)), (0, None)))
    prices, (deltas, vegas) = slopes(np.array([100.0, -1.0]), 0.2)
    assert_allclose([prices[0], deltas[0], vegas[0]], [PUT_PRICE, PUT_DELTA, 37.488], rtol=2e-3)
    assert np.isnan(prices[1])


def test_a_users_payoff_with_a_jump_has_its_rho():
    level = np.full(1, 105.0)
    option = jt.Option(lambda prices: 10.0 * (prices > level).all(), 1)
    rho = jax.grad(lambda rate: jt.price(option, jt.BlackScholes(100, 0.25, rate, 0.01)))
    assert rho(0.04) == pytest.approx(10.99, rel=2e-3)


def test_a_subtree_is_fitted():
    moments = jt.Moments(0.01, [0.1, 0.2], -0.3, 3.5, 0.5)
    assert jt.moment_error(jt.fit_subtree(moments, 6, key=jax.random.key(0)), moments) < 1e-6


def test_a_surface_is_fitted():
    assert jt.fit_surface(jt.read_chain(shifted_lognormal())).report.inside == 1


def test_the_command_gives_greeks_on_every_device(price_deals):
    deal = {"right": "call", "spot": 100, "strike": 100, "maturity": 1, "vol": 0.2, "rate": 0.05}
    (found,) = price_deals([deal], "--greeks")
    assert_allclose([found["price"], found["delta"]], [CALL_PRICE, 0.636831], rtol=1e-6)


def test_the_command_fits_a_chain(command):
    code, out, _ = command("imply", EXAMPLES / "synthetic_chain.csv", "--json")
    assert code == 0 and json.loads(out)["forward"] > 0
