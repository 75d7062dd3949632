"""Two assets, beside formulas, published prices and the engines for one."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from tests.made_up_chains import shifted_lognormal
from tests.marks import swept

pytestmark = pytest.mark.heavy
FIRST, SECOND = jt.BlackScholes(100, 0.3, 0.05, 0.02), jt.BlackScholes(95, 0.2, 0.05, 0.06)
CORR = np.array([-0.9, 0.3, 0.9])[:, None, None] * (1 - np.eye(2)) + np.eye(2)
PAIR = jt.Correlated([FIRST, SECOND], CORR)
LOGNORMAL = jt.MultiBlackScholes([100, 95], [0.3, 0.2], CORR, 0.05, [0.02, 0.06])


@pytest.mark.slow
def test_europeans_against_stulz():
    option = jt.Option(jt.Vanilla(100, [[True], [False]], jt.Min()), 1.3)
    found, want = jt.estimate(option, PAIR), jt.price(option, LOGNORMAL)
    assert_allclose(found.price, want, rtol=2e-4, atol=2e-4)
    assert (abs(found.price - want) < found.error + 1e-5).all() and found.error.max() < 5e-3


@pytest.mark.slow
def test_greeks_against_stulz():
    option = jt.Option(jt.Call(100, jt.Max()), 1.3)
    got, want = jt.greeks(option, PAIR), jt.greeks(option, LOGNORMAL)
    for name, values in vars(want).items():
        assert_allclose(getattr(got, name), values, atol=2e-3 * abs(values).max(), err_msg=name)


@pytest.mark.slow
def test_andersen_and_broadies_bermudan_max_call():
    legs = [jt.BlackScholes([90, 100, 110], 0.2, 0.05, 0.1)] * 2
    option = jt.Option(jt.Call(100, jt.Max()), 3, jt.Bermudan(np.arange(1, 10) / 3))
    assert_allclose(jt.price(option, jt.Correlated(legs, 0)), [8.075, 13.902, 21.345], rtol=5e-4)


CONTRACTS = {
    "American": lambda on, _: jt.Option(jt.Vanilla(97, [False, True], on), 1, jt.American()),
    "American knock-out": lambda on, asset: jt.Option(
        jt.Put(100, on), 1, jt.American(), jt.Barrier("down-out", 80, asset, 1)
    ),
    "American knock-in": lambda on, asset: jt.Option(
        jt.Put(100, on), 1, jt.American(), jt.Barrier("down-in", 90, asset, 1)
    ),
    "window": lambda on, asset: jt.Option(
        jt.Call(90, on), 1, barriers=jt.Barrier("up-out", 120, asset, start=0.2, end=0.7)
    ),
    "digital, on dates": lambda on, asset: jt.Option(
        jt.DigitalCall(95, 10, on), 1, barriers=jt.Barrier("down-out", 90, asset, times=[0.1, 0.6])
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", swept(CONTRACTS, but=["American", "American knock-out"]))
def test_a_contract_on_one_of_them_has_that_assets_own_price(name):
    paying = jt.BlackScholes(95, jt.Curve([0.4, 1], [0.3, 0.2]), 0.05, 0, jt.Dividends([0.45], [3]))
    got = jt.price(CONTRACTS[name](jt.Basket([0, 1]), 1), jt.Correlated([FIRST, paying], 0.6))
    want = jt.price(CONTRACTS[name](None, 0), paying, jt.Grid(1024, 256))
    assert_allclose(got, want, rtol=5e-4, atol=1e-3)


@pytest.mark.sweep
def test_barriers_on_the_worst_and_on_a_basket_beside_sampling():
    market = jt.Correlated([FIRST, SECOND], 0.5)
    worst = jt.Barrier("down-in", 75, on=jt.Min())
    basket = jt.Barrier("up-out", 110, times=[0.3, 0.6], on=jt.Basket([0.5, 0.5]))
    option = jt.Option(jt.Put(100, jt.Min()), 1, barriers=[worst, basket])
    sampled = jt.estimate(option, market, jt.MonteCarlo(2**18))
    assert abs(jt.price(option, market) - sampled.price) < sampled.error + 2e-3


@pytest.mark.slow
def test_a_worst_of_put_from_two_chains():
    fits = [jt.fit_surface(jt.read_chain(shifted_lognormal(60, vol))) for vol in (0.15, 0.2)]
    got = jt.price(jt.Option(jt.Put(100, jt.Min()), 0.9), jt.Correlated(fits, 0.5))
    shifted = jt.MultiBlackScholes(160, [0.15, 0.2], 0.5, 0.03, 0.03)
    assert_allclose(got, jt.price(jt.Option(jt.Put(160, jt.Min()), 0.9), shifted), atol=0.01)


@pytest.mark.slow
def test_a_spread_between_close_assets_also_under_grad():
    corr = np.where(np.eye(2), 1, np.array([0.95, 0.99, 1])[:, None, None])
    option = jt.Option(jt.Call(0, jt.Basket([1, -1])), 1)

    def joined(spot):
        legs = [jt.BlackScholes(spot, 0.3, 0.05), jt.BlackScholes(100, 0.3, 0.05, 0.01)]
        return jt.Correlated(legs, corr)

    want = jt.greeks(option, jt.MultiBlackScholes(100, [0.3, 0.3], corr, 0.05, [0, 0.01]))
    assert_allclose(jt.price(option, joined(100.0)), want.price, rtol=5e-4)
    slope = jax.grad(lambda spot: jt.price(option, joined(spot)).sum())(100.0)
    assert_allclose(slope, want.delta[:, 0].sum(), rtol=2e-3)


@pytest.mark.slow
def test_a_barrier_beside_the_spot():
    leg, barrier = jt.BlackScholes(100, 0.15, 0.08), jt.Barrier("down-out", [99.9, 99.5, 99])
    market = jt.Correlated([leg, jt.BlackScholes(100, 0.3, 0.08, 0.02)], 0.6)
    got = jt.price(jt.Option(jt.Call(95, jt.Basket([1, 0])), 1.5, barriers=barrier), market)
    assert_allclose(got, jt.price(jt.Option(jt.Call(95), 1.5, barriers=barrier), leg), atol=1e-3)


def call_on_the_worst(certain, growth, nodes=400):
    """American at 90, by explicit differences in the log of the ratio of the prices."""
    logs, gap = np.linspace(-1.5, 1.5, 2 * nodes + 1, retstep=True)
    steps, values = int(0.15 / gap**2), np.zeros_like(logs)
    for time in np.arange(steps, -1, -1) / steps:
        slope = (values[2:] - values[:-2]) / (2 * gap)
        values[1:-1] += (0.045 * np.diff(values, 2) / gap**2 - (0.055 + growth) * slope) / steps
        gain = certain * np.exp(growth * time) * np.minimum(1, np.exp(logs)) - 90
        values = np.maximum(values, np.exp(-0.05 * time) * gain)
    return np.interp(np.log(100 / certain), logs, values)


@pytest.mark.slow
def test_an_american_that_is_exercised_where_a_certain_price_meets_a_risky_one():
    certain, growth = np.array([95, 105, 103]), np.array([0.05, -0.05, 0])
    legs = [jt.BlackScholes(certain, 0, 0.05, 0.05 - growth), jt.BlackScholes(100, 0.3, 0.05, 0.06)]
    got = jt.price(jt.Option(jt.Call(90, jt.Min()), 1, jt.American()), jt.Correlated(legs, 0.3))
    assert_allclose(got, list(map(call_on_the_worst, certain, growth)), atol=5e-3)


@pytest.mark.slow
def test_an_american_that_is_exercised_just_before_a_near_barrier():
    put = jt.Option(
        jt.Put(100, jt.Basket([0.5, 0.5])), 2, jt.American(), jt.Barrier("down-out", 95, 1)
    )
    market = jt.Correlated([jt.BlackScholes(100, 0.4, 0, 0.05)] * 2, 0.5)
    assert jt.price(put, market) == pytest.approx(4.454, abs=5e-3)  # by a plain tree
