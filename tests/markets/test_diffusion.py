"""A user's own diffusion, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ncx2

import jaxtree as jt
from jaxtree.pricing.shifts import Shifts, shifted

STRIKES = np.array([70.0, 100.0, 130.0])
CALLS = jt.Option(jt.Call(STRIKES), 2.0)
TERMS = {"spot": 100.0, "sigma": 0.3, "beta": 0.5, "rate": 0.06, "div_yield": 0.01}


class CEV(jt.Diffusion):
    sigma: float
    beta: float = 1.0

    def vol_at(self, time, price):
        return self.sigma * (price / 100) ** (self.beta - 1)


class Rising(jt.Diffusion):
    """Lognormal, with a slope in time and a jump at 0.3."""

    slope: float

    def vol_at(self, time, price):
        return 0.1 + self.slope * time + jnp.where(time > 0.3, 0.1, 0.0)


def cev_call(spot, sigma, beta, rate, div_yield, life=2.0, strike=STRIKES):
    """Schroder's formula, by the noncentral chi-squared law."""
    power = 2 * (1 - beta)
    drift = (rate - div_yield) * power
    variance = (sigma * 100 ** (1 - beta)) ** 2 * -np.expm1(-drift * life) / drift
    a = (strike * np.exp((div_yield - rate) * life)) ** power / ((1 - beta) ** 2 * variance)
    b, c = 1 / (1 - beta), spot**power / ((1 - beta) ** 2 * variance)
    asset = spot * np.exp(-div_yield * life) * ncx2.sf(a, b + 2, c)
    return asset - strike * np.exp(-rate * life) * ncx2.cdf(c, b, a)


def slope(name, step=1e-4):
    terms = TERMS | {"life": 2.0}
    up, down = (cev_call(**terms | {name: terms[name] + move}) for move in (step, -step))
    return (up - down) / (2 * step)


def rising_as_a_curve(slope):
    times = np.arange(1, 201) / 200
    middles = times - 1 / 400
    return jt.Curve(times, 0.1 + slope * middles + 0.1 * (middles > 0.3))


def test_cev_has_its_closed_form():
    terms = TERMS | {"beta": np.array([[0.9], [0.5], [0.0], [-1.0]])}
    assert jt.default_method(CALLS, CEV(**terms)).name == "grid"
    assert_allclose(jt.price(CALLS, CEV(**terms)), cev_call(**terms), atol=5e-3)


def test_greeks_have_their_closed_form():
    found = jt.greeks(CALLS, CEV(**TERMS))
    gamma = sum(w * cev_call(**TERMS | {"spot": 100 + k}) for k, w in ((-1, 1), (0, -2), (1, 1)))
    assert_allclose(found.delta, slope("spot"), rtol=1e-3)
    assert_allclose(found.gamma, gamma, rtol=5e-3)
    assert_allclose(found.theta, -slope("life"), rtol=5e-3)
    assert_allclose(found.rho, slope("rate"), rtol=1e-3)
    assert_allclose(found.div_rho, slope("div_yield"), rtol=1e-3)


@pytest.mark.slow
def test_gradients_in_its_own_parameters_under_jit_and_vmap():
    def value(market, strike):
        return jt.price(jt.Option(jt.Call(strike), 2.0), market)

    found = jax.jit(jax.vmap(jax.grad(value), (None, 0)))(CEV(**TERMS), STRIKES)
    for name in TERMS:
        assert_allclose(getattr(found, name), slope(name), rtol=2e-3, atol=5e-3, err_msg=name)


@pytest.mark.slow
def test_a_volatility_that_reads_the_spot():
    class Floating(CEV):
        def vol_at(self, time, price):
            return self.sigma * (price / self.spot) ** (self.beta - 1)

    def value(spot):
        return jt.price(CALLS, Floating(**TERMS | {"spot": spot}))

    bumped = (value(100.1) - value(99.9)) / 0.2
    assert_allclose(jax.jacfwd(value)(100.0), bumped, rtol=1e-3)
    assert_allclose(jt.greeks(CALLS, Floating(**TERMS)).delta, slope("spot"), rtol=1e-3)


@pytest.mark.slow
def test_sampling_has_the_closed_form_and_its_slopes():
    market, method = CEV(**TERMS), jt.MonteCarlo(2**16)
    assert_allclose(jt.price(CALLS, market, method), cev_call(**TERMS), rtol=2e-3)
    found = jax.grad(lambda m: jt.price(jt.Option(jt.Call(130.0), 2.0), m, method))(market)
    for name in TERMS:
        assert_allclose(getattr(found, name), slope(name)[2], rtol=0.02, err_msg=name)


@pytest.mark.parametrize(
    "option",
    [
        pytest.param(jt.Option(jt.Put(100), [0.05, 1.0], jt.American()), id="American"),
        pytest.param(
            jt.Option(jt.Call(100), 1.0, barriers=jt.Barrier("up-out", 130, rebate=2)), id="barrier"
        ),
        pytest.param(
            jt.Option(jt.Call(100, jt.Average([0.2, 0.55, 1.0])), 1.0),
            id="Asian",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_volatility_that_depends_on_the_time(option):
    market = Rising(100, 0.3, rate=0.05, breaks=[0.3])
    exact = jt.price(option, jt.BlackScholes(100, rising_as_a_curve(0.3), 0.05))
    assert_allclose(jt.price(option, market), exact, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["spot", "escrowed", "proportional"])
def test_dividends_are_those_of_black_scholes(model):
    dividends = jt.Dividends([0.4], [0.04 if model == "proportional" else 4.0], model)
    put = jt.Option(jt.Put(100), 1.0, jt.American())
    found = jt.price(put, CEV(100, 0.3, rate=0.05, dividends=dividends))
    assert_allclose(found, jt.price(put, jt.BlackScholes(100, 0.3, 0.05, 0, dividends)), atol=5e-3)


def test_a_proportional_dividend_moves_the_price_that_the_volatility_sees():
    market = CEV(**TERMS, dividends=jt.Dividends([1e-6], [0.2], "proportional"))
    assert_allclose(jt.price(CALLS, market), cev_call(**TERMS | {"spot": 80.0}), atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [jt.PairGrid(96, 32), jt.MonteCarlo(2**18)], ids=["PDE", "paths"]
)
def test_legs_keep_their_laws_and_theta(method):
    """The jump falls on the fourth of twelve sampled steps."""
    life = 0.9
    pair = jt.Correlated([CEV(**TERMS), Rising(100, 0.3, rate=0.06, breaks=[0.3])], 0.5)
    calls = jt.Option(jt.Call(100, jt.Basket(np.eye(2))), life)
    zero = jnp.zeros((1, 2))

    def value(elapsed):
        by = Shifts(zero, elapsed[None], zero, zero[:, 0], zero[..., None], zero)
        return jt.price(*shifted(calls, pair, by), method)

    prices, thetas = jax.jvp(value, (jnp.zeros(()),), (jnp.ones(()),))
    curve = jt.BlackScholes(100, rising_as_a_curve(0.3), 0.06)
    exact = jt.greeks(jt.Option(jt.Call(100), life), curve)
    assert_allclose(prices, [cev_call(**TERMS, life=life)[1], exact.price], rtol=2e-3)
    assert_allclose(thetas[1], exact.theta, rtol=0.02)


def test_bad_inputs_are_named():
    with pytest.raises(ValueError, match=r"the volatility at the spot is -0\.2"):
        CEV(100, -0.2)
    with pytest.raises(ValueError, match="beta is nan"):
        CEV(100, 0.2, np.nan)
    with pytest.raises(TypeError, match="sigma is 'high'"):
        CEV(100, "high")
    with pytest.raises(ValueError, match="ClosedForm cannot price a CEV"):
        jt.price(CALLS, CEV(100, 0.2), jt.ClosedForm())
    with pytest.raises(TypeError, match=r"Clash\.variance would hide"):

        class Clash(CEV):
            variance: float
