"""Autocallables and correlated markets, beside plain simulation and exact trees."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from benchmarks.plain_notes import euler, flat, simulate
from tests.kaut_wallace import random_subtree

THREE = jt.MultiBlackScholes([100, 50, 20], [0.3, 0.25, 0.2], 0.6, 0.03, [0.02, 0, 0.01])
NOTE = {
    "fixings": [0.1, 0.5, 0.55, 1.2, 2.0],
    "notional": 100,
    "reference": [100, 50, 20],
    "autocall_level": [1.0] * 5,
    "coupon": 0.03,
    "coupon_level": 0.8,
    "memory": True,
    "protection_level": 0.7,
    "protection": "fixings",
}
VARIANTS = {
    "plain": {},
    "levels that meet": {"autocall_level": [np.inf, 1, 0.8, 0.7, 0.7], "coupon_level": 0.7},
    "coupons only at the call": {"coupon_level": 1.0, "coupon": 0.08, "memory": True},
    "no memory, a call below the coupon": {"memory": False, "coupon_level": 1.05},
    "dates that nearly meet": {"fixings": [0.01, 0.011, 3, 3.0001, 9]},
    "alive": {"reference": [120, 45, 22], "missed_coupons": 2, "breached": True},
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.heavy
@pytest.mark.slow
def test_a_note_beside_plain_simulation(variant):
    terms = NOTE | VARIANTS[variant]
    paid, *_ = simulate(terms, THREE, flat(THREE), 1_000_000)
    found = jt.estimate(jt.Autocallable(**terms), THREE)
    assert found.error < 5e-4 * found.price
    assert abs(found.price - paid.mean()) < found.error + 3 * paid.std() / 1e3


@pytest.mark.slow
def test_the_probabilities_and_the_fair_coupon():
    terms = NOTE | VARIANTS["levels that meet"] | {"missed_coupons": 1}
    _, called, lost = simulate(terms, THREE, flat(THREE), 1_000_000)
    found = jt.outcomes(jt.Autocallable(**terms), THREE)
    assert_allclose(found.call_probability, np.bincount(called + 1)[1:] / 1e6, atol=1.5e-3)
    assert_allclose(found.loss_probability, lost.mean(), atol=1.5e-3)
    fair = jt.Autocallable(**terms | {"coupon": found.fair_coupon})
    assert jt.price(fair, THREE) == pytest.approx(100, abs=1e-6)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.sweep
def test_greeks_are_steady_and_agree_with_large_bumps():
    terms = NOTE | {"fixings": np.arange(1, 9) / 4, "autocall_level": 1.0}
    note = jt.Autocallable(**terms | {"reference": None})  # Greeks must hold it fixed
    one, other = (jt.greeks(note, THREE, jt.MonteCarlo(key=key)) for key in (1, 2))
    spots = np.asarray(THREE.spot)

    def moves(found):
        """For all assets together."""
        return np.array([found.delta @ spots, spots @ found.gamma @ spots, found.vega.sum()])

    def value(scale, vol):
        market = jt.MultiBlackScholes(spots * scale, THREE.vol + vol, 0.6, 0.03, THREE.div_yield)
        return jt.price(jt.Autocallable(**terms), market, jt.MonteCarlo(2**21))

    assert_allclose(moves(one), moves(other), rtol=0.03)
    assert_allclose([one.delta, one.vega], [other.delta, other.vega], rtol=0.02)
    up, here, down = (value(scale, 0) for scale in (1.03, 1, 0.97))
    want = (
        (up - down) / 0.06,
        (up + down - 2 * here) / 9e-4,
        (value(1, 0.01) - value(1, -0.01)) / 0.02,
    )
    assert_allclose(moves(one), want, rtol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, jt.MonteCarlo()], ids=["grid", "sampled"])
def test_protection_watched_always_is_a_down_and_in_put(method):
    market = jt.BlackScholes(100, 0.3, 0.03, 0.01)
    terms = {"autocall_level": np.inf, "protection_level": 0.7, "protection": "always"}
    put = jt.Option(jt.Put(100), 2, barriers=jt.Barrier("down-in", 70))
    want = 100 * np.exp(-0.06) - jt.price(put, market)
    assert_allclose(
        jt.price(jt.Autocallable([1], 2, notional=100, **terms), market, method), want, 2e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, jt.MonteCarlo()], ids=["grid", "sampled"])
def test_a_dividend_on_the_last_fixing_is_paid_before_every_check(method):
    note = jt.Autocallable([1, 2], coupon=0.03, coupon_level=0.75, protection_level=0.65)
    market = jt.BlackScholes(100, 0.25, 0.03, dividends=jt.Dividends([[2], [2 - 1e-4]], 6))
    assert_allclose(*jt.price(note, market, method), rtol=2e-4)


def test_trees_are_exact_for_a_note_and_sampling_agrees():
    market = jt.ScenarioMarket([100, 50], random_subtree(1, 4, 2), 6, 0.05)
    terms = {"fixings": [1 / 3, 1 / 2, 1], "reference": [98, 51], "autocall_level": [1.04, 1, 1]}
    note = jt.Autocallable(**NOTE | terms | {"coupon_level": 0.97, "protection_level": 0.9})
    exact = jt.price(note, market)
    assert_allclose(jt.price(note, market, jt.FullTree()), exact, rtol=1e-12)
    found = jt.estimate(note, market, jt.MonteCarlo(2**16))
    assert abs(found.price - exact) < found.error < 0.1


@pytest.mark.sweep
def test_smiles_beside_small_steps_and_each_assets_own_prices():
    levels = np.geomspace(20, 300, 30)
    skews = [(0.2 * (levels / 100) ** -power).clip(0.08, 0.8) for power in (2, 1.2)]
    legs = [jt.LocalVol(100, [0.3, 2], levels, [1.2 * s, s], 0.03, 0.01) for s in skews]
    flat_leg = jt.LocalVol(100, [2], [1, 2], [[0.25, 0.25]], 0.03)
    market, terms = jt.Correlated([*legs, flat_leg], 0.6), NOTE | {"reference": [100] * 3}
    paid, *_ = simulate(terms, market, euler(market), 100_000, substeps=50)
    assert abs(jt.price(jt.Autocallable(**terms), market) - paid.mean()) < 3 * paid.std() / 316

    mixed = jt.Correlated([jt.Black(50, 0.3, 0.03), legs[0], PAYING], 0.4)
    strikes = np.array([60.0, 100, 115])
    found = jt.estimate(jt.Option(jt.Put(strikes, jt.Basket([0, 1, 0])), 0.7), mixed)
    assert_allclose(found.price, jt.price(jt.Option(jt.Put(strikes), 0.7), legs[0]), atol=4e-3)
    forward = jt.price(jt.Option(jt.Call(0, jt.Basket([1, 1, 1])), 0.7), mixed)
    own = [jt.price(jt.Option(jt.Call(0), 0.7), leg) for leg in mixed.markets]
    assert_allclose(forward, sum(own), rtol=1e-6)


PAYING = jt.BlackScholes(80, jt.Curve([0.2, 1], [0.4, 0.2]), 0.03, 0, jt.Dividends([0.5], [2]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"protection_level": 70}, "protection_level is 70"),
        ({"autocall_level": [1, 1]}, "one for each date"),
        ({"fixings": [1, 0.5, 0.6, 0.7, 2]}, "must rise"),
        ({"maturity": 1}, "after the maturity"),
        ({"protection": "daily"}, "choose from"),
        ({"memory": False, "missed_coupons": 1}, "need memory"),
        ({"reference": [1, 2]}, "reference has 2"),
    ],
)
def test_bad_terms_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        jt.price(jt.Autocallable(**NOTE | change), THREE)


@pytest.mark.slow
def test_a_book_keeps_its_own_notional_beside_notes(tmp_path):
    (book := tmp_path / "book.csv").write_text(
        "kind,right,strike,maturity,spot,vol,notional,fixings,coupon,autocall_level\n"
        "vanilla,put,100,1,100,0.2,1e6 USD,,,\nautocallable,,,,100,0,50,0.5|1,2%,0.9\n"
    )
    priced = jt.price_book(book)
    assert list(priced["status"]) == ["ok", "ok"]
    assert priced["price"][1] == pytest.approx(51) and priced["call_probability"][1][
        0
    ] == pytest.approx(1)
