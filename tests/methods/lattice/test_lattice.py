import itertools
import re

import jax
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

import jaxtree as jt
from tests import quantlib

PAIR = jt.MultiBlackScholes([100, 95], [0.3, 0.2], 0.4, 0.06, [0.02, 0.08])
BEST = jt.Option(jt.Call(100, jt.Max()), 1)


@pytest.mark.parametrize("scheme", ["decoupled", "kyng", "beg", "rendleman-bartter"])
def test_american_against_a_plain_recursion(scheme):
    n, vol, carry = 5, np.array([0.3, 0.2]), np.array([0.04, -0.02])
    cov = np.outer(vol, vol) * [[1, 0.4], [0.4, 1]]
    signs = np.array(list(itertools.product([-1, 1], repeat=2)))
    drift, probs = (carry - vol**2 / 2) / n, np.full(4, 0.25)
    if scheme == "decoupled":
        variances, basis = np.linalg.eigh(cov)
        moves = signs @ (basis * np.sqrt(variances / n)).T + drift
    elif scheme == "kyng":
        moves = signs @ np.linalg.cholesky(cov / n).T
        moves = moves + carry / n - np.log(np.exp(moves).mean(0))
    else:
        moves = signs * vol / n**0.5 + drift * (scheme != "beg")
        probs = (1 + 0.4 * signs.prod(1) + signs @ (drift * n**0.5 / vol) * (scheme == "beg")) / 4

    def value(prices, left):
        now = max(105 - prices.min(), 0)
        held = left and probs @ [value(prices * np.exp(move), left - 1) for move in moves]
        return max(now, np.exp(-0.06 / n) * held)

    got = jt.price(jt.Option(jt.Put(105, jt.Min()), 1, jt.American()), PAIR, jt.Lattice(n, scheme))
    assert_allclose(got, value(np.array([100.0, 95.0]), n), rtol=1e-12)


def test_an_american_exchange_is_a_call_on_the_ratio():
    vol = np.sqrt(0.09 + 0.04 - 2 * 0.4 * 0.06)
    want = quantlib.precise_american(False, 95, 1, 100, vol, 0.08, 0.02)
    got = jt.estimate(jt.Option(jt.Put(0, jt.Basket([1, -1])), 1, jt.American()), PAIR)
    assert abs(got.price - want) <= got.error < 5e-3


@pytest.mark.parametrize(("method", "tolerance"), [(jt.Lattice(301), 5e-3), (None, 2e-4)])
def test_dates_between_steps(method, tolerance):
    exercise = jt.Bermudan([0.0, 0.2345, 0.2345, 0.236, 0.71, 1.0])
    want = jt.price(
        jt.Option(jt.Put([110, 200]), 1, exercise), jt.BlackScholes(100, 0.3, 0.06, 0.02)
    )
    got = jt.price(jt.Option(jt.Put([110, 200], jt.Basket([1, 0])), 1, exercise), PAIR, method)
    assert_allclose(got, want, rtol=0, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("times", [None, [0.3, 0.55, 1.0]])
def test_barriers_against_one_asset(times):
    def option(on, asset):
        barriers = [
            jt.Barrier("up-in", 110, asset, 1, times),
            jt.Barrier("down-out", 80, asset, 2, times),
        ]
        return jt.Option(jt.Put(105, on), 1, barriers=barriers)

    want = jt.price(option(None, 0), jt.BlackScholes(95, 0.2, 0.06, 0.08))
    assert_allclose(jt.price(option(jt.Basket([0, 1]), 1), PAIR), want, atol=2e-3)


@pytest.mark.parametrize("method", [jt.Lattice(400), jt.Lattice(400, factor="cholesky"), None])
def test_singular_correlations_and_no_volatility(method):
    corr = np.array([[[1, c], [c, 1]] for c in (1, -1, 1, 0.5)])
    market = jt.MultiBlackScholes(
        [100, 90], [[0.3, 0.2], [0.3, 0.2], [0.2, 0.2], [0, 0.2]], corr, 0.05
    )
    got = jt.price(BEST, market, method or jt.Lattice(4096, smooth=True))
    assert_allclose(got, jt.price(BEST, market), atol=0.01 if method else 1e-3)


def test_stulz_against_quantlib():
    first, second = (
        quantlib.process(100.0, 0.3, 0.06, 0.02),
        quantlib.process(95.0, 0.2, 0.06, 0.08),
    )
    corrs = [-0.9999, -0.5, 0.0, 0.4, 0.97]
    market = jt.MultiBlackScholes(
        PAIR.spot, PAIR.vol, [[[1, c], [c, 1]] for c in corrs], 0.06, PAIR.div_yield
    )
    for call, high in itertools.product([True, False], repeat=2):
        payoff = (ql.MaxBasketPayoff if high else ql.MinBasketPayoff)(quantlib.payoff(call, 98))
        theirs = ql.BasketOption(payoff, quantlib.european(1))
        want = [quantlib.value(theirs, ql.StulzEngine(first, second, c)) for c in corrs]
        option = jt.Option((jt.Call if call else jt.Put)(98, jt.Max() if high else jt.Min()), 1)
        assert_allclose(jt.price(option, market), want, atol=1e-8)


@pytest.mark.slow
def test_reduction_keeps_the_forwards_and_nearly_the_price():
    market = jt.MultiBlackScholes([100, 90, 80, 110], [0.2, 0.25, 0.3, 0.2], 0.97, 0.05, 0.01)
    coarse, dropped = (jt.Lattice.adapted(60, market, share) for share in (0, 0.05))
    assert coarse.steps[0] > 5 * coarse.steps[1] > 0 and dropped.steps == (60, 0, 0, 0)
    forwards = jt.Option(jt.Call(0, jt.Basket(np.eye(4))), 2)
    basket = jt.Option(jt.Call(95, jt.Basket([0.25] * 4)), 2)
    for method in (coarse, dropped):
        assert_allclose(jt.price(forwards, market, method), market.spot * np.exp(-0.02), rtol=1e-12)
        assert_allclose(jt.price(basket, market, method), jt.price(basket, market), rtol=3e-3)


def test_steps_for_each_component_with_early_exercise():
    option = jt.Option(jt.Put(100, jt.Basket([0.5, 0.5])), 1, jt.American())
    got = jt.price(option, PAIR, jt.Lattice((120, 30)))
    assert_allclose(got, jt.price(option, PAIR, jt.Lattice(120)), atol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("payoff", "method", "tolerance"),
    [
        (jt.Call(100, jt.Max()), jt.Lattice(900), 0.02),
        (jt.Call(100, jt.Max()), jt.Lattice(2048, smooth=True), 5e-3),
        (jt.DigitalPut(100, 10, jt.Min()), jt.Lattice(2048, smooth=True), 0.02),
    ],
)
def test_greeks_where_eigenvalues_repeat(payoff, method, tolerance):
    option, market = jt.Option(payoff, 1), jt.MultiBlackScholes([100, 100], 0.2, 0.0, 0.05)
    got, want = jt.greeks(option, market, method), jt.greeks(option, market)
    for name, exact in vars(want).items():
        assert_allclose(getattr(got, name), exact, atol=tolerance * abs(exact).max(), err_msg=name)


def test_closed_form_greeks_against_bumps():
    def value(first=0, vol=0, corr=0, rate=0, elapsed=0):
        market = jt.MultiBlackScholes([100 + first, 95], [0.3, 0.2 + vol], 0.4 + corr, 0.06 + rate)
        return jt.price(jt.Option(BEST.payoff, 1 - elapsed), market)

    g = jt.greeks(BEST, jt.MultiBlackScholes([100, 95], [0.3, 0.2], 0.4, 0.06))
    exact = {
        "first": g.delta[0],
        "vol": g.vega[1],
        "corr": g.corr[0, 1],
        "rate": g.rho,
        "elapsed": g.theta,
    }
    for name, slope in exact.items():
        assert_allclose(slope, (value(**{name: 1e-5}) - value(**{name: -1e-5})) / 2e-5, rtol=1e-6)
    assert_allclose(g.gamma[0, 0], (value(0.01) - 2 * value() + value(-0.01)) / 1e-4, rtol=1e-5)


def test_a_billion_nodes_take_little_memory():
    market = jt.MultiBlackScholes([100] * 3, 0.2, 0.3)
    compiled = jax.jit(jt.price).lower(BEST, market, jt.Lattice(1000)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2e7


def test_refusals():
    market, option = (
        jt.MultiBlackScholes([100] * 5, 0.2, 0.0),
        jt.Option(BEST.payoff, 1, jt.American()),
    )
    with pytest.raises(jt.TooLargeError, match=r"nodes.* (\d+) steps would fit") as refusal:
        jt.price(option, market, jt.Lattice(5000))
    most = int(re.search(r"(\d+) steps would fit", str(refusal.value))[1])
    jt.Lattice(most).check(option, market)
    with pytest.raises(jt.TooLargeError):
        jt.Lattice(most + 1).check(option, market)
    with pytest.raises(ValueError, match=r"smallest eigenvalue of corr is -0\.2"):
        jt.MultiBlackScholes([100] * 3, 0.2, -0.6)
    with pytest.raises(ValueError, match="Margrabe's formula needs strike 0"):
        jt.price(jt.Option(jt.Call(1, jt.Basket([1, -1])), 1), PAIR, jt.ClosedForm())
