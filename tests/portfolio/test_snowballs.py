"""The keys `protection_times` and `bonus_coupon`, on a tree that is small enough to sum."""

import datetime
import itertools
import math
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt

EXAMPLE = Path(__file__).parents[2] / "examples" / "snowball.toml"
NOTE = {
    **{"kind": "autocallable", "fixings": [0.6, 1.0], "autocall_level": 1.2},
    **{"spot": 100, "returns": [-0.1, 0.1], "probs": [0.5, 0.5], "periods": 5},
    "protection_level": 0.85,
    "coupons": 0,
}


def summed(watched, bonus):
    """`watched` are stages, from 1 to 5."""
    total = 0
    for moves in itertools.product((0.9, 1.1), repeat=5):
        path = np.cumprod([1, *moves])
        if path[[3, 5]].max() >= 1.2:
            total += 1
        else:
            total += min(1, path[5]) if path[watched].min() <= 0.85 else 1 + bonus
    return total / 2**5


def test_in_deals(price_deals):
    snowball = NOTE | {"protection_times": [0.4, 0.8], "bonus_coupon": "20%"}
    faults = {
        "both protection and protection_times": {"protection": "maturity"},
        "from 0 to the maturity": {"protection_times": [0.4, 1.2]},
        "the unit is a fraction": {"bonus_coupon": 20},
    }
    good, *bad = price_deals([snowball, *(snowball | fault for fault in faults.values())])
    assert good["price"] == pytest.approx(summed([2, 4], 0.2))
    assert all(words in deal["status"] for words, deal in zip(faults, bad, strict=True))


def test_in_a_book_as_years_or_as_lengths_of_time():
    days = [datetime.timedelta(146), datetime.timedelta(292)]
    rows = [("0.4|0.8", "20%"), (days, 0.1), ("[0.6]", ""), ("", 0.05)]
    book = pd.DataFrame([NOTE | {"Protection Times": t, "Bonus Coupon": b} for t, b in rows])
    right = [summed([2, 4], 0.2), summed([2, 4], 0.1), summed([3], 0), summed([5], 0.05)]
    assert_allclose(jt.price_book(book.drop(columns="coupons"))["price"], right)


@pytest.mark.parametrize(
    ("own", "watched"),
    [
        ({"protection_times": "daily"}, [5]),
        ({"protection_times": 252}, [5]),
        ({"protection_times": 0.4, "protection": "fixings"}, [3, 5]),
        ({"bonus_coupon": "yes"}, [5]),
        ({"bonus_coupon": 20_000}, [5]),
    ],
)
def test_a_released_books_own_columns_stay_its_own(own, watched):
    with pytest.warns(UserWarning, match=f"'{next(iter(own))}' as your own"):
        priced = jt.price_book(pd.DataFrame([NOTE | own]))
    assert priced["price"][0] == pytest.approx(summed(watched, 0))


def test_other_kinds_of_deal_ignore_them():
    call = {"right": "call", "spot": 100, "strike": 100, "maturity": 1, "vol": 0.2}
    priced = jt.price_book(pd.DataFrame([call | {"protection_times": 0.5, "bonus_coupon": 0.2}]))
    assert priced["price"][0] == pytest.approx(100 * math.erf(0.1 / 2**0.5))


def test_the_example_has_its_dates_and_coupons():
    terms, months = tomllib.loads(EXAMPLE.read_text()), np.arange(3, 13) / 12
    assert_allclose(terms["protection_times"], np.arange(1, 253) / 252, atol=1e-6)
    assert_allclose([terms["fixings"], terms["coupons"]], [months, 0.2 * months], atol=1e-6)
    assert set(terms["fixings"]) <= set(terms["protection_times"])


@pytest.mark.slow
@pytest.mark.heavy
def test_the_examples_price():
    priced = jt.price_book(EXAMPLE)
    assert priced["price"][0] == pytest.approx(98.296, abs=0.005)
