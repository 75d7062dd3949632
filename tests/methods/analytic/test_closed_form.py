import jax
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from scipy import integrate

import jaxtree as jt
from tests import quantlib

RNG = np.random.default_rng(0)
STRIKE, DAYS, VOL, RATE, YIELD = (
    RNG.uniform(*bounds, 40) for bounds in [(60, 140), (5, 2000), (0.05, 0.8), (0, 0.1), (0, 0.1)]
)
MATURITY = DAYS.round() / 365
MARKET = jt.BlackScholes(100.0, VOL, RATE, YIELD)
PROCESSES = [quantlib.process(100.0, *row) for row in np.c_[VOL, RATE, YIELD].tolist()]


@pytest.mark.parametrize("call", [True, False])
def test_vanillas_and_their_greeks(call):
    got = jt.greeks(jt.Option((jt.Call if call else jt.Put)(STRIKE), MATURITY), MARKET)
    for i, process in enumerate(PROCESSES):
        theirs = ql.VanillaOption(quantlib.payoff(call, STRIKE[i]), quantlib.european(MATURITY[i]))
        assert_allclose(
            got.price[i], quantlib.value(theirs, ql.AnalyticEuropeanEngine(process)), atol=1e-11
        )
        for name in ("delta", "gamma", "theta", "vega", "rho"):
            assert_allclose(getattr(got, name)[i], getattr(theirs, name)(), atol=1e-10)


@pytest.mark.parametrize("call", [True, False])
@pytest.mark.parametrize("kind", ["UpIn", "UpOut", "DownIn", "DownOut"])
def test_barriers(call, kind):
    level = 100 * np.exp(np.linspace(0.001, 0.5, 40) * (1 if "Up" in kind else -1))
    barrier = jt.Barrier(kind.replace("I", "-i").replace("O", "-o").lower(), level, rebate=2.0)
    got = jt.price(
        jt.Option((jt.Call if call else jt.Put)(STRIKE), MATURITY, barriers=barrier), MARKET
    )
    for i, process in enumerate(PROCESSES):
        contract = quantlib.payoff(call, STRIKE[i]), quantlib.european(MATURITY[i])
        theirs = ql.BarrierOption(getattr(ql.Barrier, kind), level[i], 2.0, *contract)
        assert_allclose(
            got[i], quantlib.value(theirs, ql.AnalyticBarrierEngine(process)), atol=1e-9
        )


def test_a_one_touch_at_any_rate():
    rows = np.array([(0.05, 0.01), (-0.05, -0.07), (0.0, -0.02), (0.0, 0.0), (-0.02, 0.1)])
    got = jt.price(
        jt.Option(jt.DigitalCall(120), 5, jt.American()), jt.BlackScholes(100, 0.2, *rows.T)
    )
    b = np.log(1.2) / 0.2
    for value, (rate, div_yield) in zip(got, rows, strict=True):

        def discounted_hits(t, r=rate, drift=(rate - div_yield) / 0.2 - 0.1):
            return b / np.sqrt(2 * np.pi * t**3) * np.exp(-((b - drift * t) ** 2) / (2 * t) - r * t)

        assert_allclose(value, integrate.quad(discounted_hits, 0, 5)[0], atol=1e-9)


def test_barriers_without_volatility_or_time():
    def value(vol, maturity, level):
        option = jt.Option(jt.Call(90), maturity, barriers=jt.Barrier("up-out", level, rebate=3))
        return jt.price(option, jt.BlackScholes(100, vol, 0.1))

    cases = np.array([(0, 1, 105), (1e-4, 1, 105), (0, 1, 120), (0.2, 0, 120), (0.2, 1, 100)]).T
    values, slopes = jax.vmap(jax.value_and_grad(value, (0, 1, 2)))(*cases)
    assert_allclose(values, [3 / 1.05, 3 / 1.05, 100 - 90 * np.exp(-0.1), 10, 3], rtol=1e-6)
    assert np.isfinite(slopes).all()


def test_what_has_no_formula_is_refused():
    with pytest.raises(ValueError, match="ClosedForm cannot price early exercise"):
        jt.price(jt.Option(jt.Put(100), 1, jt.American()), MARKET, jt.ClosedForm())
