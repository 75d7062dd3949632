import jax
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

import jaxtree as jt
from tests import heston_references as known
from tests import quantlib
from tests.marks import swept
from tests.methods.analytic.test_fourier import published
from tests.shared import needs_data, references

NUMBERS = 0.04, 2.5, 0.05, 0.5, -0.6, 0.05, 0.01
HESTON = jt.Heston(100, *NUMBERS)
JUMPY = jt.JumpDiffusion(100, 0.2, jt.KouJumps(2, 0.3, 10, 5), 0.05)
SMALL = jt.HestonGrid(96, 24, 16)
DIVIDENDS = jt.Dividends([0.2, 0.8], [2, 3])


@needs_data
@pytest.mark.slow
@pytest.mark.heavy
def test_published_prices():
    cases = references(lambda c: c["exercise"] != "european" or "barrier" in c, "models.jsonl")
    assert len(cases) == 18
    for case in cases:
        tolerance = max(case["tol"], 5e-6 * case["spot"])
        assert_allclose(jt.price(*published(case)), case["value"], 0, tolerance, err_msg=case["id"])


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(("seed", "count"), swept([(0, 12), (1, 200)], but=[(0, 12)]))
def test_a_call_that_is_never_exercised_has_fouriers_price(seed, count):
    numbers, life = known.draw(seed, count)
    call = jt.Call(100 * np.exp(known.deviation(numbers, life) * [-2.5, -1, 0, 0.4, 1, 2]))
    market = jt.Heston(100, *numbers, 0.04)
    found = jt.price(jt.Option(call, life, jt.American()), market)
    assert_allclose(found, jt.price(jt.Option(call, life), market), 0, 5e-3)


@pytest.mark.slow
@pytest.mark.heavy
def test_long_steps_under_a_fast_and_wild_variance_are_stable():
    kappa, sigma, rho, life = np.transpose([[10, 2, -0.7, 5], [2, 1, -0.7, 30], [50, 5, 0, 2]])
    market = jt.Heston(100, 0.04, kappa, 0.04, sigma, rho, 0.05)
    found = jt.price(jt.Option(jt.Call(np.full(3, 100)), life, jt.American()), market)
    assert_allclose(found, jt.price(jt.Option(jt.Call(100), life), market), 0, 5e-3)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_fine_grid_does_not_ratchet_up_the_drift_against_jumps():
    jumps = jt.MertonJumps(0.9355, -0.122, 0.0405)
    market = jt.Heston(100, 0.0487, 0.965, 0.0163, 0.3741, -0.2108, 0.0359, 0.02, jumps=jumps)
    put = jt.Option(jt.Put(101.27), 1.653, jt.American())
    usual, fine = (jt.price(put, market, jt.HestonGrid(*n)) for n in [(), (512, 224, 128)])
    assert_allclose(fine, usual, 0, 3e-3)


@pytest.mark.parametrize("model", swept(["escrowed", "proportional"], but=["escrowed"]))
def test_bates_with_dividends_and_a_curve_has_fouriers_price(model):
    paid = jt.Dividends([0.2, 0.8], [2, 3] if model == "escrowed" else [0.02, 0.03], model)
    rate, jumps = jt.Curve([0.3, 1], [0.02, 0.06]), jt.MertonJumps(1, -0.15, 0.1)
    market = jt.Heston(100, *NUMBERS[:5], rate, 0.01, paid, jumps=jumps)
    option = jt.Option(jt.Put([80, 115]), 1)
    assert_allclose(jt.price(option, market, SMALL), jt.price(option, market), 0, 5e-3)


@pytest.mark.slow
def test_a_barrier_has_quantlibs_price():
    barrier = ql.BarrierOption(
        ql.Barrier.DownOut, 85, 1, quantlib.payoff(True, 100), quantlib.european(1)
    )
    engine = ql.FdHestonBarrierEngine(
        ql.HestonModel(known.quantlib_process(100, *NUMBERS)), 100, 400, 60
    )
    option = jt.Option(jt.Call(100), 1, barriers=jt.Barrier("down-out", 85, rebate=1))
    assert_allclose(
        jt.price(option, HESTON, jt.HestonGrid()), quantlib.value(barrier, engine), 0, 5e-3
    )


@pytest.mark.parametrize("kind", swept(["down-out", "down-in"], but=["down-in"]))
def test_without_noise_in_the_variance_an_american_barrier_is_black_scholes(kind):
    option = jt.Option(jt.Put(100), 1, jt.American(), jt.Barrier(kind, 85))
    found = jt.price(
        option, jt.Heston(100, 0.09, 1, 0.09, 0, 0.5, 0.05, 0, DIVIDENDS), jt.HestonGrid(256, 64, 8)
    )
    assert_allclose(found, jt.price(option, jt.BlackScholes(100, 0.3, 0.05, 0, DIVIDENDS)), 0, 5e-3)


@pytest.mark.slow
def test_a_jump_across_a_knock_out_is_not_exercised():
    market = jt.JumpDiffusion(100, 0.2, jt.KouJumps(2, 0, 10, 5))
    put = jt.Option(jt.Put(100), 1, jt.American(), jt.Barrier("down-out", 80, rebate=[0, 20]))
    found = jt.price(put, market, jt.HestonGrid(256, 64))
    assert found[0] < found[1] - 1  # which they would both be worth
    assert_allclose(found, jt.price(put, market, jt.MonteCarlo(2**15, 64)), 0.02)


def test_a_price_does_not_depend_on_its_batch():
    strikes, lives = np.array([60, 95, 100, 180, 0, 120]), np.array([1, 1, 0.3, 1, 1, 0])
    together = jt.price(jt.Option(jt.Put(strikes), lives, jt.American()), HESTON, SMALL)
    for strike, life, found in zip(strikes, lives, together, strict=True):
        alone = jt.price(jt.Option(jt.Put(strike), life, jt.American()), HESTON, SMALL)
        assert_allclose(found, alone, 0, 1e-11)
    assert_allclose(together[3:], [80, 0, 20], 0, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", swept(["heston", "kou"], but=["heston"]))
def test_the_greeks_of_a_call_that_is_never_exercised_are_fouriers(name):
    market = jt.Heston(100, *NUMBERS[:6]) if name == "heston" else JUMPY
    call = jt.Call([80, 100, 115])
    found = jt.greeks(jt.Option(call, 0.5, jt.American()), market, jt.HestonGrid())
    wanted = jt.greeks(jt.Option(call, 0.5), market)
    for greek in ("price", "delta", "gamma", "theta", "vega", "rho"):
        assert_allclose(getattr(found, greek), getattr(wanted, greek), 2e-3, 1e-5, err_msg=greek)


@pytest.mark.slow
@pytest.mark.parametrize("level", swept([None, 130], but=[130]))
def test_a_gradient_is_a_difference_of_prices(level):
    barriers = () if level is None else jt.Barrier("up-out", level)

    def total(numbers):
        market = jt.Heston(100, *numbers[:7], jumps=jt.MertonJumps(*numbers[7:]))
        return jt.price(jt.Option(jt.Put(100), 1, jt.American(), barriers), market, SMALL)

    at = np.array([*NUMBERS, 0.5, -0.1, 0.15])
    wanted = [(total(at + step) - total(at - step)) / 0.02 for step in np.diag(0.01 * at)]
    assert_allclose(jax.grad(total)(at) * at, wanted, 0.01, 2e-3)


def test_too_many_jumps_for_the_steps_are_refused():
    market = jt.JumpDiffusion(100, 0.2, jt.MertonJumps(50, 0, 0.02))
    with pytest.raises(ValueError, match="the mean number of jumps is 50"):
        jt.price(jt.Option(jt.Put(100), 1, jt.American()), market, SMALL)
