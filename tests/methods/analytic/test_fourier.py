import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxtree as jt
from tests import heston_references as known
from tests.marks import swept
from tests.shared import needs_data, references

NUMBERS = 0.04, 1.5, 0.05, 0.6, -0.7
HESTON = jt.Heston(100, *NUMBERS, 0.03, 0.01)
STRIKES = np.array([70, 95, 100, 110, 150.0])


def published(case):
    """The option and the market of a line of models.jsonl."""
    numbers, carry = case["params"], {key: case[key] for key in ("rate", "div_yield")}
    if "cash_dividends" in case:
        carry["dividends"] = jt.Dividends(*np.transpose(case["cash_dividends"]))
    if case["model"] == "heston":
        market = jt.Heston(case["spot"], **numbers, **carry)
    else:
        vol, *law = numbers.values()
        jumps = (jt.MertonJumps if case["model"] == "merton" else jt.KouJumps)(*law)
        market = jt.JumpDiffusion(case["spot"], vol, jumps, **carry)
    life, dates = case["maturity"], case.get("exercise_dates", 1)
    bermudan = jt.Bermudan(life * np.arange(1, dates + 1) / dates)
    exercise = {"european": jt.European(), "american": jt.American(), "bermudan": bermudan}
    barriers = [jt.Barrier(b["kind"], b["level"]) for b in filter(None, [case.get("barrier")])]
    payoff = jt.Vanilla(case["strike"], case["type"] == "call")
    return jt.Option(payoff, life, exercise[case["exercise"]], barriers), market


@needs_data
def test_published_europeans():
    cases = references(lambda c: c["exercise"] == "european" and "barrier" not in c, "models.jsonl")
    assert len(cases) == 36
    for case in cases:
        tolerance = max(case["tol"], 1e-11)
        assert_allclose(jt.price(*published(case)), case["value"], 0, tolerance, err_msg=case["id"])


@pytest.mark.parametrize(("seed", "count"), swept([(0, 12), (1, 400)], but=[(0, 12)]))
def test_wide_inputs_are_within_1e_8_of_the_spot(seed, count):
    numbers, life = known.draw(seed, count, wide=True)
    strikes = 100 * np.exp(np.minimum(known.deviation(numbers, life), 0.8) * [-6, -1, 0.1, 5])
    found = jt.price(jt.Option(jt.Call(strikes), life), jt.Heston(100, *numbers))
    for own, row, *rest in zip(found, strikes, *numbers, life, strict=True):
        function = known.heston_function(*(number.item() for number in rest))
        wanted = [known.call_by_quadrature(function, 100, strike) for strike in row]
        assert_allclose(own, wanted, 0, 1e-7, err_msg=str(rest))


@pytest.mark.parametrize(
    "terms",
    [
        (0.25, 0.15, 0.1, -0.9, 0.45),
        (1 / 365, 0.1, 2, -0.2, 0.01),
        (30, 0.2, 3, 0.02, 0.1),
        (0.5, 0.02, 1, -0.3, 0.0),
        (2, 0.05, 20, -0.3, 0.001),  # whose characteristic function dies out, and comes back
        (5, 0.1, 5, -0.5, 0.02),
    ],
)
def test_mertons_series_gives_calls_and_digitals(terms):
    life, vol, *law = terms
    market = jt.JumpDiffusion(100, vol, jt.MertonJumps(*law), 0.03)
    calls, digitals = known.merton_series(100, STRIKES, life, vol, 0.03, *law)
    assert_allclose(jt.price(jt.Option(jt.Call(STRIKES), life), market), calls, 0, 1e-7)
    found = jt.price(jt.Option(jt.DigitalPut(STRIKES, 5), life), market)
    assert_allclose(found, 5 * (np.exp(-0.03 * life) - digitals), 0, 1e-7)


@pytest.mark.parametrize("kappa", [0, 2])
def test_without_noise_in_the_variance_it_is_black_scholes(kappa):
    lives, strikes = np.array([[0], [0.7]]), [0, 90, 100.0, 130]
    option = jt.Option(jt.Put(strikes), lives)
    wanted = jt.price(option, jt.BlackScholes(100, 0.3, 0.03))
    assert_allclose(
        jt.price(option, jt.Heston(100, 0.09, kappa, 0.09, 0, 1, 0.03)), wanted, 0, 1e-9
    )


class VarianceGamma(jt.Characteristic):
    sigma: float
    nu: float
    drift: float

    def log_characteristic(self, u, time):
        base = 1 - 1j * u * self.drift * self.nu + self.sigma**2 * self.nu * u**2 / 2
        return -time / self.nu * jnp.log(base)


@pytest.mark.parametrize("life", [0.05, 1])
def test_a_characteristic_function_that_hardly_decays(life):
    """Variance gamma is Black's formula over a gamma time."""
    sigma, nu, drift = 0.2, 0.3, -0.15
    shift = life / nu * np.log(1 - drift * nu - sigma**2 * nu / 2)

    def call(share):
        time = max(stats.gamma.ppf(share, life / nu, scale=nu), 1e-300)
        forward, deviation = 100 * np.exp(shift + (drift + sigma**2 / 2) * time), sigma * time**0.5
        d2 = np.log(forward / STRIKES) / deviation - deviation / 2
        return forward * stats.norm.cdf(d2 + deviation) - STRIKES * stats.norm.cdf(d2)

    market = VarianceGamma(100, sigma, nu, drift)
    found = jt.price(jt.Option(jt.Call(STRIKES), life), market)
    assert_allclose(found, integrate.quad_vec(call, 0, 1, epsabs=1e-9)[0], 0, 1e-6)
    with pytest.raises(ValueError, match="gives only Europeans"):
        jt.price(jt.Option(jt.Put(100), 1, jt.American()), market)


class Lognormal(jt.Characteristic):
    vol: float

    def log_characteristic(self, u, time):
        return -((self.vol * u) ** 2) * time / 2


@pytest.mark.slow
def test_the_greeks_of_a_users_own_function():
    option = jt.Option(jt.Put(STRIKES), 0.5)
    found = jt.greeks(option, Lognormal(100, 0.3, rate=0.03))
    wanted = jt.greeks(option, jt.BlackScholes(100, 0.3, 0.03))
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(wanted), 1e-6, 1e-9)


@pytest.mark.slow
def test_gamma_without_a_diffusion():
    def put(spot):
        market = jt.JumpDiffusion(spot, 0, jt.MertonJumps(1, -0.1, 0.15), 0.03)
        return jt.price(jt.Option(jt.Put(100), 1), market)

    calls, _ = known.merton_series(np.array([99.9, 100, 100.1]), 100, 1, 1e-9, 0.03, 1, -0.1, 0.15)
    assert_allclose(jax.jacfwd(jax.jacfwd(put))(100.0), np.diff(calls, 2)[0] / 0.01, 1e-3)


def test_greeks_are_differences_of_prices():
    def at(spot=100, vol=0.0, rate=0.03, life=0.5):
        v0, theta = (0.2 + vol) ** 2, (0.05**0.5 + vol) ** 2
        market = jt.Heston(spot, v0, 1.5, theta, 0.6, -0.7, rate, 0.01)
        return np.asarray(jt.price(jt.Option(jt.Put(STRIKES), life), market))

    found, h = jt.greeks(jt.Option(jt.Put(STRIKES), 0.5), HESTON), 1e-4
    assert_allclose(found.delta, (at(100.01) - at(99.99)) / 0.02, 0, 1e-6)
    assert_allclose(found.gamma, (at(100.05) - 2 * at() + at(99.95)) / 0.05**2, 0, 1e-6)
    assert_allclose(found.vega, (at(vol=h) - at(vol=-h)) / (2 * h), 1e-5)
    assert_allclose(found.rho, (at(rate=0.03 + h) - at(rate=0.03 - h)) / (2 * h), 1e-5)
    assert_allclose(found.theta, (at(life=0.5 - h) - at(life=0.5 + h)) / (2 * h), 1e-5)


def test_options_that_share_a_market_keep_their_own_tangents():
    sigmas, lives = np.array([0.6, 0.6, 0.9, 0.6, 0.6]), np.array([1, 0.5, 1, 1, 0.5])
    along = np.array([1, -2, 3, 0, -2.0])

    def prices(sigma):
        market = jt.Heston(100, 0.04, 1.5, 0.05, sigma, -0.7)
        return jt.price(jt.Option(jt.Put(STRIKES), lives), market)

    wanted = (prices(sigmas + 1e-5 * along) - prices(sigmas - 1e-5 * along)) / 2e-5
    assert_allclose(jax.jvp(prices, (sigmas,), (along,))[1], wanted, 0, 1e-6)


@pytest.mark.slow
def test_a_gradient_in_a_curve_goes_in_reverse():
    def total(numbers):
        rate = jt.Curve(np.arange(1, 14) / 13, numbers[5:])
        return jt.price(jt.Option(jt.Put(STRIKES), 1), jt.Heston(100, *numbers[:5], rate)).sum()

    at, along = np.append(NUMBERS, np.full(13, 0.03)), 1e-6 * np.cos(np.arange(18))
    wanted = (total(at + along) - total(at - along)) / 2
    assert_allclose(jax.grad(total)(at) @ along, wanted, 1e-6)


def test_float32():
    numbers, life = known.draw(2, 50, wide=True)
    strikes = 100 * np.exp(np.minimum(known.deviation(numbers, life), 0.5) * [-3, 0, 2])
    wanted = jt.price(jt.Option(jt.Put(strikes), life), jt.Heston(100, *numbers))
    with jax.enable_x64(False):
        found = jt.price(jt.Option(jt.Put(strikes), life), jt.Heston(100, *numbers))
    assert found.dtype == np.float32
    assert_allclose(found, wanted, 0, 5e-4)


@pytest.mark.parametrize("method", [jt.Grid(), jt.Binomial(50), jt.ClosedForm(), jt.FullTree()])
def test_no_other_method_takes_it_for_a_flat_volatility(method):
    with pytest.raises(ValueError, match="stochastic volatility"):
        jt.price(jt.Option(jt.Put(100), 1), HESTON, method)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jt.Heston(100, -0.04, 1, 0.04, 0.5, 0), "v0 is -0.04"),
        (lambda: jt.Heston(100, 0.04, 1, 0.04, 0.5, -1.2), "rho is -1.2"),
        (lambda: jt.KouJumps(1, 0.3, 0.9, 5), "up_rate is 0.9"),
        (lambda: jt.MertonJumps(-1, 0, 0.1), "intensity is -1"),
    ],
)
def test_bad_numbers_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()
