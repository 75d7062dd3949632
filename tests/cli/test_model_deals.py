import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt

NUMBERS = {"v0": 0.04, "kappa": 1.5, "theta": 0.05, "sigma": 0.6, "rho": -0.7}
FLAT = {f"heston_{name}": number for name, number in NUMBERS.items()}
MERTON = {"intensity": 0.5, "mean": -0.1, "std": 0.15}
KOU = {"intensity": 2, "up_prob": 0.3, "up_rate": 12, "down_rate": 8}
DEAL = {"right": "put", "strike": 95, "maturity": 0.5, "spot": 100, "rate": 0.03}
PUT = jt.Option(jt.Put(95), 0.5)
HESTON = jt.Heston(100, **NUMBERS, rate=0.03)
BATES = jt.Heston(100, **NUMBERS, rate=0.03, jumps=jt.MertonJumps(**MERTON))


def test_tables_and_flat_keys(price_deals):
    deals = [{"heston": NUMBERS}, FLAT | {"jumps": MERTON}, {"vol": 0.2, "jumps": KOU}]
    markets = HESTON, BATES, jt.JumpDiffusion(100, 0.2, jt.KouJumps(**KOU), 0.03)
    found = price_deals([DEAL | deal for deal in deals])
    assert_allclose([row["price"] for row in found], [jt.price(PUT, m) for m in markets], 1e-12)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"heston": NUMBERS, "vol": 0.2}, "both a vol and heston"),
        ({"heston": {"v0": 0.04}}, "heston_kappa is missing"),
        ({"heston": NUMBERS | {"xi": 1}}, "a key of heston is 'xi'"),
        ({"heston": NUMBERS, "heston_rho": 0}, "heston_rho is given twice"),
        ({"heston": NUMBERS | {"rho": -70}}, "rho is -70"),
        (
            {"heston": NUMBERS, "spot": [100, 100], "vol": 0.2, "corr": 0, "kind": "max"},
            "does not apply",
        ),
        ({"vol": 0.2, "jumps": MERTON | KOU}, "give one kind"),
        ({"jumps": MERTON}, "vol is missing"),
        ({"heston": NUMBERS, "event_times": [0.1], "event_moves": [0.05]}, "no events"),
    ],
)
def test_a_bad_model_fails_its_deal(keys, words, price_deals):
    assert words in price_deals([DEAL | keys])[0]["status"]


def test_a_book_mixes_models():
    rows = [FLAT, {"heston": json.dumps(NUMBERS), "jumps": json.dumps(MERTON)}, {"vol": 0.2}]
    found = jt.price_book(pd.DataFrame([DEAL | row for row in rows]))
    markets = HESTON, BATES, jt.BlackScholes(100, 0.2, 0.03)
    assert_allclose(found["price"], [jt.price(PUT, market) for market in markets], 1e-12)


def test_a_books_own_columns_stay_its_own():
    own = {"vol": 0.2, "heston": 4.31, "jumps": "no", "theta": -3.2, "model": "heston"}
    found = jt.price_book(pd.DataFrame([DEAL | own]))
    assert_allclose(found["price"], jt.price(PUT, jt.BlackScholes(100, 0.2, 0.03)), 1e-12)


@pytest.mark.slow
def test_assets_have_models_of_their_own(price_deals):
    assets = [{"spot": 100, "heston": NUMBERS}, {"spot": 50, "vol": 0.2, "jumps": KOU}]
    deal = {key: value for key, value in DEAL.items() if key != "spot"}
    deal |= {"kind": "basket", "weights": [1, 0], "corr": 0.4, "paths": 2**15, "steps": 8}
    assert_allclose(
        price_deals([deal | {"asset": assets}])[0]["price"], jt.price(PUT, HESTON), 0.01
    )
