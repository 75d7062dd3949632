"""Paths against the prices of other methods, and against moments that are known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from tests.marks import swept

TIMES, STRIKES = np.array([0.13, 0.5, 1.2]), np.array([[75.0], [100.0], [120.0]])
CARRY = {"rate": jt.Curve([0.3, 2], [0.02, 0.05]), "div_yield": 0.01}
VARIANCE = {"v0": 0.05, "kappa": 1.5, "theta": 0.04, "sigma": 0.7, "rho": -0.7}
TABLE = {"times": [0.4, 2], "levels": [70, 100, 130], "vols": [[0.4, 0.25, 0.2], [0.3, 0.2, 0.18]]}
FLAT = jt.BlackScholes(100, 0.25, 0.04)
SUBTREE = jt.Subtree([[-0.1, -0.05], [0.02, 0.06], [0.08, -0.01]], [0.25, 0.4, 0.35])


class CEV(jt.Diffusion):
    sigma: float

    def vol_at(self, time, price):
        return self.sigma * (price / 100) ** -0.5


MARKETS = {
    "dividends": jt.BlackScholes(100, 0.3, **CARRY, dividends=jt.Dividends([0.3, 0.5], [2, 3])),
    "events": jt.BlackScholes(100, 0.2, **CARRY, events=jt.Events(0.3, 0.1, 0.8)),
    "future": jt.Black(100, jt.Curve([0.2, 1], [0.4, 0.2]), 0.05),
    "smile": jt.LocalVol(100, **TABLE, **CARRY),
    "diffusion": CEV(100, 0.3, rate=0.03),
    "heston": jt.Heston(100, **VARIANCE, **CARRY),
    "bates": jt.Heston(100, **VARIANCE, rate=0.03, jumps=jt.MertonJumps(0.7, -0.1, 0.15)),
    "kou": jt.JumpDiffusion(100, 0.15, jt.KouJumps(2, 0.3, 12, 8), 0.03),
}


def assert_mean(samples, expected):
    """Within four standard errors. The paths are the first axis."""
    samples = np.asarray(samples)
    errors = samples.std(0) / len(samples) ** 0.5
    assert (abs(samples.mean(0) - expected) <= 4 * errors + 1e-9).all(), (samples.mean(0), expected)


@pytest.mark.parametrize("name", swept(MARKETS, but=["dividends", "smile", "bates"]))
def test_the_paths_reprice_the_markets_own_options(name):
    paths = jt.simulate(MARKETS[name], TIMES, 2**16, key=3)
    payoffs = np.maximum(STRIKES - paths.prices[:, None, :, 0], 0)
    assert_mean(
        paths.discounts * payoffs, jt.price(jt.Option(jt.Put(STRIKES), TIMES), MARKETS[name])
    )


def test_the_variance_has_its_mean_and_moves_against_the_price():
    paths = jt.simulate(MARKETS["heston"], TIMES, 2**15)
    assert_mean(paths.variances[..., 0], 0.04 + 0.01 * np.exp(-1.5 * TIMES))
    assert np.corrcoef(paths.prices[:, 0, 0], paths.variances[:, 0, 0])[0, 1] < -0.5
    assert paths.variances.min() >= 0 and (paths.weights == 1).all()


def test_several_assets_have_their_covariance_and_a_real_world_drift():
    market = jt.MultiBlackScholes([100, 50], [0.2, 0.4], -0.6, 0.03)
    paths = jt.simulate(market, [2.0, 0.0, 0.5], 2**15, drift=[0.1, -0.05])
    assert paths.prices.shape == (2**15, 3, 2) and paths.variances is None
    assert (paths.prices[:, 1] == market.spot).all()
    assert_mean(paths.prices[:, 0], [100 * np.exp(0.2), 50 * np.exp(-0.1)])
    assert_allclose(paths.discounts, np.exp([-0.06, 0, -0.015]))
    first, second = np.log(paths.prices[:, 0] / paths.prices[:, 2]).T
    assert_mean((first - first.mean()) * (second - second.mean()), -0.6 * 0.2 * 0.4 * 1.5)


@pytest.mark.parametrize("name", swept(["future", "smile", "bates"], but=["future"]))
def test_every_kind_of_market_takes_a_drift(name):
    both = jt.Correlated([MARKETS[name], FLAT], 0.5)
    for market in (MARKETS[name], both):
        prices = jt.simulate(market, TIMES, 2**14, drift=0.12).prices
        assert_mean(prices, 100 * np.exp(0.12 * TIMES)[:, None])


def test_a_scenario_tree_and_the_derivative_in_its_probabilities():
    option = jt.Option(jt.Put(100, on=jt.Min()), 1.0)

    def market(tilt):
        probs = SUBTREE.probs + tilt * jnp.array([1, -1, 0])
        return jt.ScenarioMarket([100, 100], jt.Subtree(SUBTREE.returns, probs), 4, 0.02)

    def payoffs(tilt):
        paths = jt.simulate(market(tilt), [0.25, 1.0], 2**15)
        return paths.weights * paths.discounts[1] * jnp.maximum(100 - paths.prices[:, 1].min(1), 0)

    exact = jax.jvp(lambda tilt: jt.price(option, market(tilt)), (0.0,), (1.0,))
    for samples, expected in zip(jax.jvp(payoffs, (0.0,), (1.0,)), exact, strict=True):
        assert_mean(samples, expected)
    with pytest.raises(ValueError, match="multiples of the last time"):
        jt.simulate(market(0.0), [0.3, 1.0], 10)


@pytest.mark.parametrize("name", swept(["heston", "bates", "kou"], but=["heston"]))
def test_derivatives_in_each_number_are_those_of_the_price(name):
    def payoffs(market):
        paths = jt.simulate(market, 1.0, 2**15)
        return paths.weights * paths.discounts[0] * jnp.maximum(100 - paths.prices[:, 0, 0], 0)

    exact = jax.grad(jt.price, 1)(jt.Option(jt.Put(100), 1.0), MARKETS[name])
    sampled = jax.jacfwd(payoffs)(MARKETS[name])
    for samples, expected in zip(*map(jax.tree.leaves, (sampled, exact)), strict=True):
        assert_mean(samples, expected)


def test_transformations_give_the_plain_paths():
    def prices(vol, key):
        return jt.simulate(jt.BlackScholes(100, vol, 0.04), TIMES, 8, key=key).prices

    vols, keys = jnp.array([0.2, 0.3, -1.0]), jax.random.split(jax.random.key(0), 3)
    plain = np.stack([prices(vol, key) for vol, key in zip(vols[:2], keys, strict=False)])
    mapped = jax.jit(jax.vmap(prices))(vols, keys)
    assert_allclose(mapped[:2], plain)
    assert np.isnan(mapped[2]).all() and not np.allclose(prices(0.2, keys[1]), plain[0])
    assert_allclose(prices(vols[:2], keys[0])[0], plain[0])
    assert_allclose(jax.lax.map(lambda own: prices(*own), (vols, keys)), mapped)

    # A path is the forward times exp(vol W - vol² t / 2).
    forwards = 100 * np.exp(0.04 * TIMES)[:, None]
    slope = (np.log(plain[0] / forwards) + 0.02 * TIMES[:, None]) / 0.2 - 0.2 * TIMES[:, None]
    first = jax.grad(lambda vol: prices(vol, keys[0]).sum())
    assert_allclose(first(0.2), (plain[0] * slope).sum())
    assert_allclose(jax.grad(first)(0.2), (plain[0] * (slope**2 - TIMES[:, None])).sum())


def test_frequent_jumps_get_more_steps():
    market = jt.JumpDiffusion(100, 0.15, jt.MertonJumps(20, -0.02, 0.05), 0.03)
    logs = np.log(jt.simulate(market, 5.0, 2**12).prices.ravel())
    assert_mean((logs - logs.mean()) ** 2, 5 * (0.15**2 + 20 * (0.02**2 + 0.05**2)))


def test_a_seed_may_be_traced():
    traced = jax.jit(lambda seed: jt.simulate(FLAT, TIMES, 100, key=seed).prices)(1)
    assert_allclose(traced, jt.simulate(FLAT, TIMES, 100, key=1).prices)


def test_float32_has_the_same_paths():
    precise = jt.simulate(FLAT, TIMES, 100, key=1).prices
    with jax.enable_x64(False):
        prices = jt.simulate(jt.BlackScholes(100, 0.25, 0.04), TIMES, 100, key=1).prices
    assert prices.dtype == np.float32
    assert_allclose(prices, precise, 1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [-1, 1]}, "a time is -1"),
        ({"times": []}, "times is empty"),
        ({"paths": 0}, "paths is 0"),
        ({"drift": 8}, "8% is 0.08"),
        ({"drift": [0.1, 0.2]}, "drift has shape"),
        ({"key": jax.random.split(jax.random.key(0))}, "array of keys"),
        ({"market": jt.ScenarioMarket([1, 1], SUBTREE, 2), "drift": 0.1}, "its own periods"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        jt.simulate(**{"market": FLAT, "times": 1.0, "paths": 10} | arguments)
