"""Each stage of Schyns, Crama and Hübner alone, on quotes whose truth is known."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxtree as jt

STRIKES = np.arange(80.0, 121.0, 2.0)
RATE, YIELD, MATURITY = 0.04, 0.01, 0.25
FORWARD, DISCOUNT = 100 * np.exp(0.03 * MATURITY), np.exp(-RATE * MATURITY)


def smile(strike):
    return 0.2 - 0.15 * (strike / 100 - 1) + 0.3 * (strike / 100 - 1) ** 2


def make_quotes(exercise=None, noise=0.0, half_spread=0.005):
    strike, is_call = np.tile(STRIKES, 2), np.repeat([True, False], len(STRIKES))
    option = jt.Option(jt.Vanilla(strike, is_call), MATURITY, exercise or jt.European())
    mid = np.array(jt.price(option, jt.BlackScholes(100, smile(strike), RATE, YIELD)))
    mid += noise * np.random.default_rng(0).normal(size=len(mid)) * np.minimum(mid, 1)
    return jt.Quotes(strike, is_call, mid - half_spread, mid + half_spread)


def test_parity_ignores_stale_quotes_and_warns_of_a_stale_spot():
    q = make_quotes()
    stale = np.isin(np.arange(len(q.bid)), [0, 1, 9, 12]) * 2.0
    quotes = jt.Quotes(q.strike, q.is_call, q.bid + stale, q.ask + stale)
    parity = jt.fit_parity(quotes, MATURITY, 100)
    assert_allclose([parity.forward, parity.rate, parity.div_yield], [FORWARD, RATE, YIELD])
    assert len(parity.strikes) == len(STRIKES) - 4 and not parity.warnings
    assert "may be stale" in jt.fit_parity(quotes, MATURITY, 104).warnings[0]


def test_parity_with_a_given_or_a_reference_rate():
    quotes = make_quotes(noise=0.1)
    free = jt.fit_parity(quotes, MATURITY)
    assert "poorly determined" in free.warnings[0]
    assert jt.fit_parity(quotes, MATURITY, rate=0.03).rate == pytest.approx(0.03)
    (absurd,) = jt.fit_parity(quotes, MATURITY, rate=0.3).warnings
    assert "30.00%, is far from any market's: check it" in absurd
    near = jt.fit_parity(quotes, MATURITY, reference_rate=0.06)
    assert abs(near.rate - 0.06) < abs(free.rate - 0.06) and len(near.strikes) < len(free.strikes)


def test_american_quotes_become_the_european_ones():
    converted, parity = jt.to_european(make_quotes(jt.American()), MATURITY, 100, rate=RATE)
    near = abs(converted.strike - 100) <= 14  # beyond, a put is at its intrinsic value
    assert_allclose(converted.mid[near], make_quotes().mid[near], atol=3e-3)
    assert parity.forward == pytest.approx(FORWARD, abs=3e-3)


def test_shimkos_density_is_his_formula():
    density, x = jt.ShimkoDensity.fit(make_quotes(), FORWARD, DISCOUNT), np.array([85.0, 100, 113])
    v, slope, bend = smile(x) / 2, (-0.15 + 0.6 * (x / 100 - 1)) / 200, 0.6 / 2e4
    d1 = np.log(FORWARD / x) / v + v / 2
    bell = stats.norm.pdf(d1 - v)
    want = bell * (1 / (x * v) + 2 * d1 * slope / v + x * d1 * (d1 - v) * slope**2 / v + x * bend)
    assert_allclose(density.pdf(x), want, rtol=1e-7)
    assert_allclose(density.cdf(x), stats.norm.cdf(v - d1) + x * bell * slope, rtol=1e-7)
    assert_allclose(density.pdf(120 + 1e-9), density.pdf(120 - 1e-9), rtol=1e-6)


TARGET = jt.Moments(FORWARD / 100 - 1, 0.1, -0.5, 3.9)
DENSITIES = {
    "shimko": lambda: jt.ShimkoDensity.fit(make_quotes(), FORWARD, DISCOUNT),
    "mixture": lambda: jt.MixtureDensity.fit(make_quotes(), FORWARD, DISCOUNT),
    "skewed t": lambda: jt.SkewedT.fit(TARGET, 100),
    "shifted generalised t": lambda: jt.SkewedGeneralisedT.fit(TARGET, 100).with_mean(FORWARD),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_a_density_agrees_with_its_own_integrals(name):
    density, x = DENSITIES[name](), np.linspace(-200, 500, 140_001)
    pdf = np.asarray(jax.jit(lambda x: density.pdf(x))(x))
    mass, mean = integrate.trapezoid(pdf, x), integrate.trapezoid(x * pdf, x)
    assert pdf.min() >= 0
    assert_allclose([mass, mean], [1, FORWARD], rtol=2e-5)
    z = (x - mean) / np.sqrt(integrate.trapezoid((x - mean) ** 2 * pdf, x))
    m = density.moments(100)
    assert_allclose(
        [m.skew[0], m.kurt[0]], [integrate.trapezoid(z**k * pdf, x) for k in (3, 4)], rtol=2e-3
    )
    if name.endswith(" t"):
        assert_allclose([m.std[0], m.skew[0], m.kurt[0]], [0.1, -0.5, 3.9], rtol=1e-4)
    levels = np.asarray(jt.stratify(density, 5).levels)
    cdf = integrate.cumulative_trapezoid(pdf, x, initial=0)
    assert_allclose(
        levels, [np.average(x, weights=pdf * (cdf // 0.2 == k)) for k in range(5)], atol=0.01
    )


def test_published_skewed_ts():
    m = jt.SkewedT(0.00796328, 0.01779412, 24.01843, 1.085799).moments()
    assert_allclose(
        np.ravel([m.mean, m.std, m.skew, m.kurt]),
        [0.0103797, 0.0186798, 0.153597, 3.318748],
        atol=1e-5,
    )
    ours = jt.SkewedT.fit(jt.Moments(0.0103797, 0.0186798, 0.13874, 2.81993)).moments()
    assert np.hypot(ours.skew - 0.13874, ours.kurt - 2.81993) < np.hypot(
        m.skew - 0.13874, m.kurt - 2.81993
    )
    general = jt.SkewedGeneralisedT(0, 1.3, 2, 8, 0.2)
    assert_allclose([general.pdf(0), general.shape()[0]], [0.3479570767, 0.3929184349], rtol=1e-9)


def test_forty_strata_of_a_normal():
    strata = jt.stratify(jt.Normal(0, 1), 40)
    m = jt.Subtree(strata.levels, strata.probs, "continuous").moments()
    assert_allclose(np.ravel([m.mean, m.std, m.kurt]), [0, 0.996508, 2.801739], atol=1e-6)


NOISY = make_quotes(noise=0.03)
PRIOR = jt.stratify(jt.Normal(FORWARD, 12), 40)


def assert_free_of_arbitrage(prices, levels):
    assert prices.min() >= 0
    assert_allclose(
        [prices.sum(), prices @ levels], [DISCOUNT, DISCOUNT * FORWARD], rtol=0, atol=1e-9
    )


def test_model_11_has_scipys_optimum():
    prices = jt.fit_state_prices(NOISY, PRIOR, FORWARD, DISCOUNT, weights="relative", pull=0)
    assert_free_of_arbitrage(prices, PRIOR.levels)
    relative = np.asarray(NOISY.payoffs(PRIOR.levels) / NOISY.mid[:, None])
    equations = 1e6 * np.stack([np.ones(40), PRIOR.levels / FORWARD])
    theirs, _ = optimize.nnls(
        np.vstack([relative, equations]), np.r_[np.ones(42), [1e6 * DISCOUNT] * 2]
    )
    assert_allclose(relative @ prices, relative @ theirs, atol=1e-6)


@pytest.mark.slow
def test_state_prices_are_differentiable_in_the_quotes_and_fit_in_batches():
    def moved(h):
        shift = h * np.cos(NOISY.strike) * NOISY.bid
        return jt.Quotes(NOISY.strike, NOISY.is_call, NOISY.bid + shift, NOISY.ask + shift)

    def digital(quotes):
        return jt.fit_state_prices(quotes, PRIOR, FORWARD, DISCOUNT)[..., 25:].sum(-1)

    up, down = digital(jt.Quotes.stack([moved(1e-7), moved(-1e-7).padded(50)]))
    assert_allclose(jax.grad(lambda h: digital(moved(h)))(0.0), (up - down) / 2e-7, rtol=1e-4)


@pytest.mark.slow
def test_model_12_strict_and_with_a_penalty():
    quotes, prior = make_quotes(half_spread=0.02), jt.binomial_scenarios(FORWARD, 0.1, 120)
    prices = jt.rubinstein_state_prices(quotes, prior, FORWARD, DISCOUNT)
    assert_free_of_arbitrage(prices, prior.levels)
    payoffs, start = DISCOUNT * np.asarray(quotes.payoffs(prior.levels)), np.asarray(prior.probs)
    theirs = optimize.minimize(
        lambda p: (1e3 * ((p - start) ** 2).sum(), 2e3 * (p - start)),
        start,
        jac=True,
        bounds=optimize.Bounds(0),
        constraints=[
            optimize.LinearConstraint(payoffs, quotes.bid, quotes.ask),
            optimize.LinearConstraint([np.ones(120), prior.levels / FORWARD], 1, 1),
        ],
        method="SLSQP",
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert_allclose(prices / DISCOUNT, theirs.x, atol=1e-6)
    with pytest.raises(ValueError, match="infeasible"):
        jt.rubinstein_state_prices(NOISY, prior, FORWARD, DISCOUNT)
    relaxed = jt.rubinstein_state_prices(NOISY, prior, FORWARD, DISCOUNT, penalty=1e-3)
    assert_free_of_arbitrage(relaxed, prior.levels)
    loose = jt.rubinstein_state_prices(quotes, prior, FORWARD + 0.5, DISCOUNT, forward_spread=0.6)
    assert abs(loose @ prior.levels / DISCOUNT - FORWARD) < 0.05


def test_moments_from_a_history():
    rng = np.random.default_rng(0)
    logs = rng.multivariate_normal([0, 0], np.array([[4, 3], [3, 9]]) / 100 / 365.25, 20_000)
    dates = np.datetime64("1970-01-01") + np.arange(20_000)
    history = jt.History(dates, np.exp(logs.cumsum(0)), ("a", "b"))
    m = history.moments(1 / 12, compounding="continuous")
    assert_allclose([*m.std * 12**0.5, m.corr[0, 1]], [0.2, 0.3, 0.5], rtol=0.1)
    logs[-1500:] *= 3  # the smoothed estimate follows a recent regime
    history = jt.History(dates, np.exp(logs.cumsum(0)), ("a", "b")).select("a")
    assert history.moments(1 / 12, smooth=True).std > 1.5 * history.moments(1 / 12).std
