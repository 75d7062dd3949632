"""A user's own method, payoff and underlying, on the exported base classes."""

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt

MARKET = jt.BlackScholes([90.0, 100.0], 0.2, 0.05)
CALL = jt.Option(jt.Call(100), 1.0)


class Quadrature(jt.Method):
    name = "quadrature"

    def check(self, option, market):
        if option.exercise.early:
            raise self.refuse("early exercise")

    def rules(self, option, market):
        yield jt.Rule("vol", market.vol, market.vol < 1, "give less than 1")

    def differentiation(self, option, market):
        return jt.Differentiation(spot_bump=jnp.full((1, 1), 0.02))

    def value(self, option, market, runner):
        life, z = option.maturity, jnp.linspace(-8, 8, 20001)[:, None]
        variance = market.variance(life)
        prices = market.forward_price(life) * jnp.exp(jnp.sqrt(variance) * z - variance / 2)
        mean = (jax.nn.softmax(-(z**2) / 2, axis=0) * option.payoff.amount([prices])).sum(0)
        return jnp.exp(market.log_discount(life)) * mean


class Straddle(jt.Payoff):
    def amount(self, prices):
        return jnp.abs(prices[0] - 100)


class First(jt.Underlying):
    def level(self, prices):
        return prices[0]


def test_a_method_has_greeks_and_refusals():
    found, exact = jt.greeks(CALL, MARKET, Quadrature()), jt.greeks(CALL, MARKET)
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(exact), rtol=0.01)
    with pytest.raises(ValueError, match="give less than 1"):
        jt.price(CALL, jt.BlackScholes(100, 1.5), Quadrature())
    with pytest.raises(ValueError, match="Quadrature cannot price a payoff on the path"):
        jt.price(jt.Option(jt.Call(100, jt.Average([0.5, 1])), 1), MARKET, Quadrature())


def test_a_payoff_and_an_underlying_price_by_default():
    call, put = (jt.price(jt.Option(kind(100), 1.0), MARKET) for kind in (jt.Call, jt.Put))
    assert_allclose(jt.price(jt.Option(Straddle(), 1.0), MARKET), call + put, atol=2e-3)
    pair = jt.MultiBlackScholes([100, 80], 0.2, 0.3, 0.05)
    assert_allclose(jt.price(jt.Option(jt.Call(100, First()), 1.0), pair), call[1], atol=2e-3)
