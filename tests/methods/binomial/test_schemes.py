import re

import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

import jaxtree as jt
from examples import published
from jaxtree.methods.binomial.schemes import SCHEMES
from tests import quantlib

MARKET = jt.BlackScholes(95.0, 0.25, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("n", published.DIGITAL_TABLE)
def test_the_digital_table(n):
    misses = abs(published.digital_row(n) - published.DIGITAL_TABLE[n])
    assert (misses <= published.digital_tolerances(n)).all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_converges_at_its_declared_order(scheme):
    strikes = np.linspace(97, 125, 400)  # the mean over strikes evens out a sawtooth
    declared = SCHEMES[scheme]
    coarse, fine = (21, 81) if scheme == "joshi" else (201, 3201)
    for payoff, order in ((jt.Call, declared.order), (jt.DigitalCall, declared.digital_order)):
        option = jt.Option(payoff(strikes), 1.0)
        errors = [
            abs(jt.price(option, MARKET, jt.Binomial(n, scheme)) - jt.price(option, MARKET)).mean()
            for n in (coarse, fine)
        ]
        assert np.log(errors[0] / errors[1]) / np.log(fine / coarse) == pytest.approx(
            order, abs=0.2
        )


@pytest.mark.parametrize(
    ("scheme", "theirs"),
    [
        ("crr-linear", "crr"),
        ("rendleman-bartter", "jr"),
        ("trigeorgis", "trigeorgis"),
        ("tian-moment", "tian"),
        ("leisen-reimer", "lr"),
        ("joshi", "joshi4"),
    ],
)
def test_american_prices_equal_quantlibs(scheme, theirs):
    engine = ql.BinomialVanillaEngine(quantlib.process(95.0, 0.3, 0.06, 0.02), theirs, 201)
    want = quantlib.value(
        ql.VanillaOption(quantlib.payoff(False, 100), quantlib.american(1)), engine
    )
    option, market = jt.Option(jt.Put(100), 1, jt.American()), jt.BlackScholes(95, 0.3, 0.06, 0.02)
    assert_allclose(jt.price(option, market, jt.Binomial(201, scheme)), want, rtol=0, atol=1e-9)


def plain_crr(payoff, vol, rate, div_yield, maturity, n, exercise=lambda i: True, alive=None):
    u = np.exp(vol * np.sqrt(maturity / n))
    p = (np.exp((rate - div_yield) * maturity / n) - 1 / u) / (u - 1 / u)
    values = None
    for i in range(n, -1, -1):
        prices = 100 * u ** np.arange(-i, i + 1, 2)
        if values is None:
            values = payoff(prices)
        else:
            values = np.exp(-rate * maturity / n) * (p * values[1:] + (1 - p) * values[:-1])
            values = np.maximum(values, payoff(prices)) if exercise(i) else values
        values = values if alive is None else np.where(alive(prices), values, 1.5)
    return values[0]


@pytest.mark.parametrize("n", [1, 2, 7, 38, 501])
def test_the_window_follows_strong_drifts_and_large_variances(n):
    rows = [(0.3, 0.05, 0.08, 1.0), (2.0, 0.03, 0.05, 10.0)]
    rows += [(0.5 / n**0.5 * 1.2, 0.5, 0.0, 1.0), (0.5 / n**0.5 * 1.2, 0.0, 0.5, 1.0)]
    vol, rate, div_yield, maturity = np.array(rows).T
    market = jt.BlackScholes(100.0, vol, rate, div_yield)
    for payoff, sign in ((jt.Call, 1), (jt.Put, -1)):
        got = jt.price(jt.Option(payoff(110.0), maturity, jt.American()), market, jt.Binomial(n))
        want = [plain_crr(lambda s, k=sign: np.maximum(k * (s - 110), 0), *row, n) for row in rows]
        assert_allclose(got, want, rtol=0, atol=1e-7)


def test_dates_on_stages_barriers_and_functions_are_the_plain_tree():
    option = jt.Option(
        lambda s: jnp.abs(s[0] - 100),
        1.0,
        jt.Bermudan([0.3, 0.1, 0.7]),
        [jt.Barrier("up-out", 130.0, rebate=1.5)],
    )
    want = plain_crr(
        lambda s: abs(s - 100), 0.3, 0.09, 0.02, 1, 50, {5, 15, 35}.__contains__, lambda s: s < 130
    )
    got = jt.price(option, jt.BlackScholes(100, 0.3, 0.09, 0.02), jt.Binomial(50))
    assert_allclose(got, want, rtol=1e-12)


@pytest.mark.parametrize("scheme", ["crr", "crr-linear"])
def test_a_bad_probability_names_the_steps_that_mend_it(scheme):
    option, market = jt.Option(jt.Call(100), 1), jt.BlackScholes(100, 0.02, 0.11)
    with pytest.raises(ValueError, match="up probability is") as refusal:
        jt.price(option, market, jt.Binomial(30, scheme))
    assert re.search(r"at least (\d+) steps", str(refusal.value))[1] == "31"
    assert jt.price(option, market, jt.Binomial(31, scheme)) > 10


@pytest.mark.parametrize("scheme", ["leisen-reimer", "joshi", "optimal-drift"])
def test_far_strikes_and_no_volatility(scheme):
    option = jt.Option(jt.Call(np.array([0, 1e-3, 20, 99, 500, 1e6])[:, None]), 0.5)
    market = jt.BlackScholes(100, [0.0, 1e-3, 0.05, 0.3], 0.05)
    got = jt.price(option, market, jt.Binomial(101, scheme))
    assert_allclose(got, jt.price(option, market), atol=2e-3)
