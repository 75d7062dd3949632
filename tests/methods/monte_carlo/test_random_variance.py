import jax
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

import jaxtree as jt
from jaxtree.methods.monte_carlo.variance_steps import _SquaredNormal
from tests import heston_references as known
from tests import quantlib
from tests.marks import swept

NUMBERS = 0.04, 1.5, 0.05, 0.7, -0.7, 0.03
MARKETS = {
    "heston": jt.Heston(100, *NUMBERS),
    "bates": jt.Heston(100, *NUMBERS, jumps=jt.MertonJumps(0.8, -0.12, 0.15)),
    "kou": jt.JumpDiffusion(100, 0.15, jt.KouJumps(3, 0.3, 12, 8), 0.03),
    "no jumps yet": jt.JumpDiffusion(100, 0.15, jt.MertonJumps(0, -0.2, 0.1), 0.03),
}
CALL = jt.Option(jt.Call(100), 1)


def test_the_next_variance_has_its_mean_and_deviation():
    shocks = np.linspace(-9, 9, 200_001)[:, None]
    weights = np.exp(-(shocks**2) / 2) / np.exp(-(shocks**2) / 2).sum()
    deviations = np.array([1e-6, 0.1, 0.8, 1.5, 5, 60])
    law = _SquaredNormal(deviations)
    surprises, powers = np.asarray(law.surprise(shocks)), -0.3 / deviations
    assert_allclose((weights * surprises).sum(0) / deviations, 0, 0, 1e-8)
    assert_allclose((weights * surprises**2).sum(0), deviations**2, 2e-3)
    assert_allclose(
        law.log_mean(powers), np.log((weights * np.exp(powers * surprises)).sum(0)), 1e-6
    )


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("name", swept(list(MARKETS), but=["bates"]))
def test_a_price_and_its_gradient_are_fouriers(name):
    def both(method):
        found = jax.value_and_grad(lambda market: jt.price(CALL, market, method))(MARKETS[name])
        return np.array(jax.tree.leaves(found))

    found, wanted = both(jt.MonteCarlo(2**17, 32)), both(None)
    assert_allclose(found[0], wanted[0], 4e-3)
    assert_allclose(found, wanted, 0.05, 0.05)


@pytest.mark.sweep
@pytest.mark.heavy
def test_the_estimate_covers_the_error():
    numbers, life = known.draw(3, 24)
    option = jt.Option(jt.Put(100 * np.exp(-0.3 * known.deviation(numbers, life))), life)
    market = jt.Heston(100, *numbers, 0.03)
    found, wanted = jt.estimate(option, market, jt.MonteCarlo()), jt.price(option, market)
    assert (abs(found.price - wanted) <= 2 * found.error).all()
    assert_allclose(found.price, wanted, 4e-3)


@pytest.mark.slow
def test_a_geometric_asian_has_quantlibs_formula():
    days = np.arange(1, 6) * 73
    dates = [quantlib.TODAY + int(day) for day in days]
    terms = dates, quantlib.payoff(True, 100), quantlib.european(1)
    asian = ql.DiscreteAveragingAsianOption(ql.Average.Geometric, 1.0, 0, *terms)
    process = known.quantlib_process(100, *NUMBERS)
    wanted = quantlib.value(
        asian, ql.AnalyticDiscreteGeometricAveragePriceAsianHestonEngine(process)
    )
    option = jt.Option(jt.Call(100, jt.Average(days / 365, geometric=True)), 1)
    assert_allclose(jt.price(option, MARKETS["heston"], jt.MonteCarlo(2**16, 20)), wanted, 3e-3)


@pytest.mark.slow
def test_each_leg_keeps_its_law_and_the_correlation_holds():
    still = jt.Heston(100, 0.09, 1, 0.09, 0, -0.7, 0.03)
    market = jt.Correlated([MARKETS["kou"], still, jt.BlackScholes(100, 0.2, 0.03)], 0.5)
    weights, strikes = np.array([[1, 0, 0], [0, 1, -1]]), np.array([100, 0])
    option = jt.Option(jt.Call(strikes, jt.Basket(weights)), 1)
    exchange = jt.Option(jt.Call(0, jt.Basket([1, -1])), 1)
    margrabe = jt.price(
        exchange, jt.MultiBlackScholes([100, 100], [0.3, 0.2], 0.5, 0.03), jt.ClosedForm()
    )
    found = jt.price(option, market, jt.MonteCarlo(2**17, 8))
    assert_allclose(found, [jt.price(CALL, MARKETS["kou"]), margrabe], 4e-3)


@pytest.mark.sweep
@pytest.mark.heavy
@pytest.mark.parametrize("name", ["heston", "bates", "kou"])
@pytest.mark.parametrize(
    "option",
    [
        jt.Option(jt.Put(100), 1, jt.American()),
        jt.Option(jt.Call(100), 1, barriers=jt.Barrier("down-out", 85)),
        jt.Autocallable(np.arange(1, 5) / 4, notional=100, coupon=0.02, protection_level=0.7),
    ],
    ids=["american", "barrier", "note"],
)
def test_sampling_agrees_with_the_grid(option, name):
    found = jt.price(option, MARKETS[name], jt.MonteCarlo())
    assert_allclose(found, jt.price(option, MARKETS[name]), 5e-3)
