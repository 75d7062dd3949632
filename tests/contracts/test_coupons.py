"""A coupon for each date, beside a sum over the eight paths of a tree."""

import itertools
import warnings

import jax
import numpy as np
import pytest

import jaxtree as jt

FIXINGS, COUPONS, LEVELS = [1 / 3, 2 / 3, 1.0], [0.02, 0.05, 0.1], [1.0, 0.9, 0.8]
TERMS = {"autocall_level": 1.15, "memory": True, "protection_level": 0.75}
MARKET = jt.ScenarioMarket(100, jt.Subtree([[-0.1], [0.1]], [0.45, 0.55]), 3, 0.03)


def summed(coupons):
    value = 0.0
    for moves in itertools.product((0.9, 1.1), repeat=3):
        paid, owed = 0.0, 0.0
        path = zip(FIXINGS, coupons, LEVELS, np.cumprod(moves), strict=True)
        for time, coupon, level, performance in path:
            discount, owed = np.exp(-0.03 * time), owed + coupon
            if performance >= level:
                paid, owed = paid + discount * owed, 0.0
            if performance >= 1.15:
                break
        paid += discount * (1 if performance > 0.75 else performance)
        value += paid * np.prod([0.45 if move < 1 else 0.55 for move in moves])
    return value


def test_a_coupon_for_each_date_under_transformations():
    def value(coupons):
        note = jt.Autocallable(FIXINGS, coupons=coupons, coupon_levels=LEVELS, **TERMS)
        return jt.price(note, MARKET)

    rows = np.array([COUPONS, COUPONS[::-1]])
    prices, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(rows)
    assert prices.tolist() == pytest.approx([summed(row) for row in rows])
    assert slopes[0].tolist() == pytest.approx([summed(u) - summed(0 * u) for u in np.eye(3)])


def test_a_books_lists_run_over_the_fixings_and_its_own_coupons_stay(tmp_path):
    note = '"[-0.1,0.1]",0.45|0.55,3,100,0.03,autocallable,1.15,yes,0.75,1|0.9|0.8,'
    note += "|".join(map(str, FIXINGS))
    (book := tmp_path / "book.csv").write_text(
        "returns,probs,periods,spot,rate,kind,autocall_level,memory,protection_level,coupon_level,"
        f"fixings,coupon,coupons\n{note},2%|5%|10%,\n{note},,2%|5%|10%\n{note},2%,0.06\n"
        f"{note},2%|5%,\n"
    )
    with pytest.warns(UserWarning, match="took 'coupons' as your own in the rows with a coupon"):
        priced = jt.price_book(book)
    right = [summed(COUPONS), summed(COUPONS), summed([0.02] * 3)]
    assert list(priced["price"][:3]) == pytest.approx(right)
    assert summed([priced["fair_coupon"][0]] * 3) == pytest.approx(1)
    assert "3 dates and coupons 2 entries" in priced["status"][3]


@pytest.mark.parametrize("term", ["coupon", "coupon_level", "protection_level"])
def test_a_batch_as_long_as_the_fixings_warns(term):
    with pytest.warns(UserWarning, match=f"{term} has 2 entries.*batch of 2 notes") as caught:
        jt.Autocallable([0.5, 1], **{term: [0.05, 0.1]})
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        jt.Autocallable([[0.5, 1], [0.5, 1]], **{term: [0.05, 0.1]})
        jt.Autocallable([0.5, 1], notional=[1, 2], **{term: [0.05, 0.1]})
        jt.Autocallable([0.5, 1], **{term: [0.05, 0.1, 0.2]})


def test_a_term_is_given_once():
    with pytest.raises(ValueError, match="both coupon and coupons"):
        jt.Autocallable([0.5, 1], coupon=0.05, coupons=[0.05, 0.1])
