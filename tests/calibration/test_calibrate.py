import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import jaxtree as jt
from tests.heston_references import NAMES

STRIKES, LIVES = np.meshgrid(np.linspace(75, 125, 11), [0.1, 0.3, 1, 2])
CALLS = jt.Option(jt.Call(STRIKES), LIVES)
TRUE = 0.04, 1.5, 0.05, 0.6, -0.7
START = jt.Heston(100, 0.1, 1, 0.1, 0.3, -0.3, 0.02)
NOISE = 0.02 * np.random.default_rng(0).standard_normal(STRIKES.shape)
SPREADS = 0.04 + 0.02 * LIVES


def prices(numbers=TRUE):
    return np.array(jt.price(CALLS, jt.Heston(100, *numbers, 0.02)))


def numbers_of(fit):
    return np.array([getattr(fit.market, name) for name in NAMES])


@pytest.mark.parametrize("start", [START, jt.Heston(100, 1, 20, 0.001, 3, 0.9, 0.02)], ids="ab")
def test_heston_is_recovered(start):
    fit = jt.calibrate(start, CALLS, prices(), spreads=SPREADS)
    assert_allclose(numbers_of(fit), TRUE, 1e-6)
    assert_allclose(jt.price(CALLS, fit), fit.report.model, 0, 1e-10)
    assert fit.report.converged
    assert fit.report.inside == 1
    assert not fit.report.undetermined


def test_noisy_quotes_give_scipys_least_squares_and_its_errors():
    quotes = prices() + NOISE
    fit = jt.calibrate(START, CALLS, quotes, spreads=SPREADS)
    found = least_squares(lambda x: ((prices(x) - quotes) / SPREADS).ravel(), TRUE, ftol=1e-14)
    variances = np.diag(np.linalg.inv(found.jac.T @ found.jac)) * 2 * found.cost / (quotes.size - 5)
    assert_allclose(numbers_of(fit), found.x, 1e-4)
    assert_allclose([fit.report.standard_errors[name] for name in NAMES], variances**0.5, 1e-2)


def test_stale_and_missing_quotes_do_not_pull():
    quotes = prices()
    quotes[1, 3] += 2
    quotes[3, 8] -= 1.5
    quotes[0, :2] = np.nan
    fit = jt.calibrate(START, CALLS, quotes, spreads=SPREADS)
    assert np.argwhere(fit.report.stale).tolist() == [[1, 3], [3, 8]]
    assert_allclose(numbers_of(fit), TRUE, 0.03)


def test_what_one_expiry_cannot_tell_is_undetermined():
    quotes = np.where(LIVES == 0.1, prices(), np.nan)
    report = jt.calibrate(START, CALLS, quotes, spreads=SPREADS).report
    assert {"kappa", "theta"} <= set(report.undetermined)
    assert "undetermined" in str(report)


def flat_fit(quotes, spot=100.0, **settings):
    start = jt.BlackScholes(spot, 0.3, 0.02)
    return jt.calibrate(start, CALLS, quotes, spreads=SPREADS, **settings)


def test_bounds_hold_and_are_reported():
    fit = flat_fit(prices(), free={"vol": (0.25, 0.5), "div_yield": None})
    assert_allclose(fit.market.vol, 0.25)
    assert fit.report.at_bounds == {"vol": True, "div_yield": False}


@pytest.mark.slow
def test_derivatives_are_those_of_the_solution_though_the_model_misses():
    def vol(quotes, spot):
        return flat_fit(quotes, spot, free=["vol", "div_yield"]).market.vol

    quotes = prices()
    in_quotes, in_spot = jax.jit(jax.grad(vol, (0, 1)))(quotes, 100.0)
    wanted = (vol(quotes + NOISE / 10, 100.002) - vol(quotes - NOISE / 10, 99.998)) / 2
    assert_allclose((in_quotes * NOISE / 10).sum() + 0.002 * in_spot, wanted, 2e-3)


@pytest.mark.slow
def test_days_are_fitted_apart():
    vols = np.array([0.15, 0.4, 0.8])
    days = jt.price(CALLS, jt.BlackScholes(100, vols[:, None, None], 0.02))
    assert_allclose(flat_fit(days).market.vol, vols, 1e-7)


@pytest.mark.slow
@pytest.mark.heavy
def test_heston_is_recovered_from_americans():
    puts = jt.Option(jt.Put(STRIKES[1:3, ::2]), LIVES[1:3, ::2], jt.American())
    method = jt.HestonGrid(64, 16, 16, pooled=True)
    quotes = jt.price(puts, jt.Heston(100, *TRUE, 0.06), method)
    start = jt.Heston(100, 0.1, 1, 0.1, 0.3, -0.3, 0.06)
    assert_allclose(numbers_of(jt.calibrate(start, puts, quotes, method=method)), TRUE, 1e-3)


def test_a_curve_a_dividend_and_borrow_from_two_kinds_of_option():
    def market(vols, amount, borrow):
        paid = jt.Dividends([0.5], [amount], "escrowed")
        return jt.BlackScholes(100, jt.Curve([0.3, 1, 2], vols), 0.02, borrow, paid)

    options = [CALLS, jt.Option(jt.DigitalPut(100), [0.1, 2])]
    quotes = [jt.price(option, market([0.3, 0.2, 0.25], 2, 0.01)) for option in options]
    fit = jt.calibrate(
        market([0.2] * 3, 0.5, 0), options, quotes, free=["vol", "dividends", "div_yield"]
    )
    found = fit.market.vol.values, fit.market.dividends.amounts, fit.market.div_yield
    assert_allclose(np.hstack(found), [0.3, 0.2, 0.25, 2, 0.01], 1e-6)
    assert fit.report.misses[1].shape == (2,)


def test_a_correlation():
    option = jt.Option(jt.Call([90, 100, 110], jt.Max()), 1)
    quotes = jt.price(option, jt.MultiBlackScholes([100, 95], [0.2, 0.3], 0.6))
    fit = jt.calibrate(jt.MultiBlackScholes([100, 95], [0.2, 0.3], 0), option, quotes, free="corr")
    assert_allclose(fit.market.corr, [[1, 0.6], [0.6, 1]], 1e-6)


@pytest.mark.slow
def test_a_scenario_trees_moments():
    probs, scores = np.array([1, 6, 15, 20, 15, 6, 1]) / 64, np.arange(-3, 4) / 1.5**0.5

    def tree(returns):
        return jt.ScenarioMarket(100, jt.Subtree(returns - probs @ returns, probs), 4)

    true, option = (
        tree(0.06 * scores - 0.004 * scores**2 + 0.002 * scores**3),
        jt.Option(jt.Put(STRIKES[0]), 1),
    )
    fit = jt.calibrate(tree(0.05 * scores), option, jt.price(option, true))
    for name in ("mean", "std", "skew", "kurt"):
        assert_allclose(
            *(getattr(m.subtree.moments(), name) for m in (fit.market, true)), 1e-5, 1e-12
        )


class Stable(jt.Characteristic):
    """Carr and Wu's (2003) log-stable law, which has no variance."""

    scale: float
    alpha: float

    def log_characteristic(self, u, time):
        return -time * (1j * u * self.scale) ** self.alpha / jnp.cos(jnp.pi * self.alpha / 2)


@pytest.mark.slow
def test_a_users_own_fields_are_free():
    fit = jt.calibrate(Stable(100, 0.2, 1.8), CALLS, jt.price(CALLS, Stable(100, 0.14, 1.6)))
    assert_allclose([fit.market.scale, fit.market.alpha], [0.14, 1.6], 1e-6)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"free": ["vol"]}, "free has 'vol': choose from spot, v0"),
        ({"free": {"rho": (1, 0)}}, "the bounds of rho"),
        ({"prices": np.ones(11)}, r"prices has shape \(11,\)"),
        ({"prices": np.nan * STRIKES}, "the number of prices is 0"),
        ({"spreads": -SPREADS}, "a spread is"),
    ],
)
def test_bad_arguments_are_named(change, words):
    with pytest.raises(ValueError, match=words):
        jt.calibrate(**{"start": START, "options": CALLS, "prices": STRIKES} | change)
