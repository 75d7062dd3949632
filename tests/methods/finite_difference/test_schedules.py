"""Notes, convertibles and close barrier dates on the grids, beside references in plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from benchmarks.plain_notes import flat, simulate
from tests.note_convolution import note_profile

QUARTERS, MONTHS, MINUTE = np.arange(1, 9) / 4, np.arange(3, 13) / 12, 1 / 365 / 24 / 60
PHOENIX = {
    "fixings": QUARTERS,
    "notional": 100,
    "reference": 100,
    "autocall_level": 1.0,
    "coupon": 0.02,
    "coupon_level": 0.7,
    "memory": True,
    "protection_level": 0.6,
    "protection": "maturity",
}
SNOWBALL = {
    "fixings": MONTHS,
    "notional": 100,
    "reference": 100,
    "autocall_level": 1.03,
    "coupons": 0.2 * MONTHS,
    "coupon_level": 1.03,
    "protection_level": 0.8,
    "protection_times": np.arange(1, 253) / 252,
    "bonus_coupon": 0.2,
}
TOMORROW = PHOENIX | {"fixings": QUARTERS - 0.25 + 1 / 365}
MEETING = {"autocall_level": [1, 1, 0.9, 0.8, 0.7, 0.7, 0.7, 0.7], "protection": "fixings"}


def holds(terms, spot, gap=2e-4):
    found = jt.greeks(jt.Autocallable(**terms), jt.BlackScholes(spot, 0.25, 0.03, 0.01))
    price, delta, gamma = note_profile(terms, spot, 0.25, 0.03, 0.01, gap)
    assert found.price == pytest.approx(price, abs=1e-3)
    assert_allclose([found.delta, found.gamma], [delta, gamma], rtol=5e-3)


@pytest.mark.parametrize(
    ("terms", "spot"),
    [
        (TOMORROW, 100),
        (TOMORROW, 70.5),
        (PHOENIX | {"protection_level": 0.7, "missed_coupons": 2}, 72),
        (PHOENIX | MEETING | {"protection_level": 0.7}, 90),
        (PHOENIX | {"memory": False, "coupon_level": 1.05, "breached": True}, 90),
    ],
    ids=["call tomorrow", "coupon tomorrow", "alive", "levels that meet", "breached"],
)
def test_a_notes_price_delta_and_gamma(terms, spot):
    holds(terms, spot)


@pytest.mark.slow
@pytest.mark.parametrize(
    "watch",
    [{"protection": "always"}, {"protection_times": np.arange(1, 253) / 252}],
    ids=["always", "daily"],
)
def test_beside_a_knock_in(watch):
    for spot in (62, 60.1):
        holds(PHOENIX | {"fixings": QUARTERS[:4], "memory": False} | watch, spot)


def test_a_snowball():
    market = jt.BlackScholes(100, 0.22, 0.03, 0.05)
    assert jt.price(jt.Autocallable(**SNOWBALL), market) == pytest.approx(98.296, abs=1e-3)


@pytest.mark.slow
def test_a_snowball_by_sampling():
    market = jt.BlackScholes(100, 0.22, 0.03, 0.05)
    found = jt.estimate(jt.Autocallable(**SNOWBALL), market, jt.MonteCarlo(2**15))
    assert abs(found.price - 98.296) < found.error < 0.3


def test_a_fixing_today_and_a_price_that_stays_on_a_level():
    today = PHOENIX | {"fixings": [0.0, 0.25], "missed_coupons": 1}
    found = jt.greeks(jt.Autocallable(**today), jt.BlackScholes([100, 99.999], 0.25, 0.03, 0.01))
    rest = note_profile(PHOENIX | {"fixings": [0.25]}, 99.999, 0.25, 0.03, 0.01)
    assert_allclose(found.price, [104, 4 + rest[0]], atol=1e-3)
    assert_allclose(found.delta, [0, rest[1]], atol=1e-5)
    assert found.theta[0] == 0
    still = jt.greeks(jt.Autocallable(**PHOENIX), jt.BlackScholes(100, 0, 0))
    assert still.price == pytest.approx(102)


@pytest.mark.parametrize(
    "times",
    [
        [0.5, 0.5 + MINUTE],
        0.3 + MINUTE * np.arange(16),
        1 - 5 * MINUTE * np.arange(10),
        np.r_[QUARTERS / 2, QUARTERS / 2 - MINUTE],
    ],
    ids=["two", "sixteen", "at the end", "pairs"],
)
def test_barrier_dates_minutes_apart(times):
    """Without coupons or a call, a note is a bond less a down-and-in put."""
    terms = {"fixings": [1], "autocall_level": np.inf, "protection_level": 0.8}
    note = note_profile(terms | {"protection_times": times}, 100, 0.25, 0.03, 0, 5e-5)[0]
    put = jt.Option(jt.Put(100), 1, barriers=jt.Barrier("down-in", 80, times=times))
    found = jt.price(put, jt.BlackScholes(100, 0.25, 0.03))
    assert found == pytest.approx(100 * (np.exp(-0.03) - note), abs=1e-3)


@pytest.mark.sweep
def test_a_note_in_float32_under_jit_vmap_and_grad(float32):
    note, spots = jt.Autocallable(**TOMORROW), jnp.array([70.5, 100.0])

    def value(spot, vol):
        return jt.price(note, jt.BlackScholes(spot, vol, 0.03, 0.01))

    slopes = jax.jit(jax.vmap(jax.value_and_grad(value, (0, 1)), (0, None)))
    price, (delta, vega) = slopes(spots, 0.25)
    down, here, up = (
        np.array([note_profile(TOMORROW, float(s), vol, 0.03, 0.01) for s in spots]).T
        for vol in (0.249, 0.25, 0.251)
    )
    assert_allclose(price, here[0], atol=5e-3)
    assert_allclose([delta, vega], [here[1], (up[0] - down[0]) / 2e-3], rtol=1e-2)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_note_on_two_assets():
    market = jt.MultiBlackScholes([100, 50], [0.3, 0.25], 0.6, 0.03, [0.02, 0])
    terms = TOMORROW | MEETING | {"reference": [100, 49], "protection_level": 0.7}
    found = jt.outcomes(jt.Autocallable(**terms), market)
    paid, called, lost = simulate(terms, market, flat(market), 1_000_000)
    assert abs(found.price - paid.mean()) < 3 * paid.std() / 1e3
    assert_allclose(found.call_probability, np.bincount(called + 1)[1:] / 1e6, atol=1.5e-3)
    assert_allclose(found.loss_probability, lost.mean(), atol=1.5e-3)
    first_alone = jt.outcomes(jt.Autocallable(**terms | {"reference": [100, 1]}), market)
    want = note_profile(terms | {"reference": 100}, 100, 0.3, 0.03, 0.02)[0]
    assert first_alone.price == pytest.approx(want, abs=2e-3)


class Convertible(jt.Payoff):
    """One share at any time, or the face at maturity."""

    face: float = 100

    def amount(self, prices):
        return jnp.maximum(self.face, prices[0])

    def gain(self, prices):
        return prices[0]


def convertible_by_tree(american, call_level, steps=4000):
    """On a CRR tree. Coupons are half-yearly, and the issuer may then call at 105."""
    move, dt = 0.3 * (2 / steps) ** 0.5, 2 / steps
    up = (np.exp(-0.02 * dt) - np.exp(-move)) / (2 * np.sinh(move))
    values = np.maximum(100, 100 * np.exp(move * np.arange(-steps, steps + 1, 2)))
    for step in range(steps, 0, -1):
        logs = move * np.arange(-step, step + 1, 2)
        prices = 100 * np.exp(logs)
        if step % (steps // 4) == 0:
            called = np.clip((logs - np.log(call_level / 100)) / (2 * move) + 0.5, 0, 1)
            held, redeemed = 2 + np.maximum(values, prices), 2 + 105.0
            values = held + called * (np.maximum(redeemed, american * prices) - held)
        values = np.maximum(values, american * prices)
        values = np.exp(-0.04 * dt) * (up * values[1:] + (1 - up) * values[:-1])
    return values[0]


@pytest.mark.parametrize("american", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_convertible_bond(american):
    times, levels = [0.5, 1, 1.5, 2], np.array([[130.0], [1e9]])
    schedule = jt.Schedule(times, 2.0, end_level=levels, end_amount=105)
    exercise = jt.American() if american else jt.Bermudan(times)
    bond = jt.Option(Convertible(), 2, exercise, schedule=schedule)
    want = [convertible_by_tree(american, level) for (level,) in levels]
    assert_allclose(jt.price(bond, jt.BlackScholes(100, 0.3, 0.04, 0.06)), want, atol=5e-3)


def test_a_payoffs_own_numbers_follow_their_options_through_a_batch():
    faces, lives = np.array([80.0, 100, 120]), np.array([2, 0.5, 1])
    coupons, market = (
        jt.Schedule(lives[:, None] * [[1, 2], [1, 1.9], [1, 2]] / 2),
        jt.BlackScholes(100, 0.3, 0.04),
    )
    found = jt.price(jt.Option(Convertible(faces), lives, schedule=coupons), market)
    assert_allclose(found, 100 + jt.price(jt.Option(jt.Put(faces), lives), market), atol=1e-3)


def test_the_holder_of_an_instalment_option_may_walk_away():
    put = jt.Option(jt.Put(100), 1, jt.American(), schedule=jt.Schedule([0.25, 0.5, 0.75], -2))
    found = jt.price(put, jt.BlackScholes([100, 110, 130], 0.2, 0.03))
    assert_allclose(found, [3.9885, 1.0501, 0.0246], atol=1e-3)  # by a plain trinomial tree


def test_what_cannot_go_with_early_exercise():
    with pytest.raises(ValueError, match=r"memory is 1.*early exercise"):
        jt.Option(jt.Put(100), 1, jt.American(), schedule=jt.Schedule([1], 2, memory=True))
    bond = jt.Option(jt.Put(100, jt.Min()), 1, jt.American(), (), jt.Schedule([1], 2, on=jt.Min()))
    with pytest.raises(ValueError, match="schedule together with early exercise"):
        jt.price(bond, jt.MultiBlackScholes([100] * 3, 0.2, 0.5))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"protection": "always"}, "both protection and protection_times"),
        ({"protection_times": [0.5, 1.5]}, r"a protection time is 1\.5"),
        ({"protection_times": []}, "no dates"),
        ({"bonus_coupon": 20}, "bonus_coupon is 20"),
    ],
)
def test_bad_terms_of_a_snowball_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        jt.Autocallable(**SNOWBALL | change)
