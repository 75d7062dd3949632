"""Fits as values of JAX, and what says that it cannot be traced."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from tests.made_up_chains import shifted_lognormal

STRIKES, LIFE = np.array([88.0, 101.0, 112.0]), 0.4


@pytest.fixture(scope="module")
def chain():
    return jt.read_chain(shifted_lognormal(days=(91, 182)))


@pytest.fixture(scope="module")
def fit(chain):
    return jt.fit_surface(chain)


def readings(fit, strike, life):
    carry = fit.forward(life), fit.discount(life)
    return jnp.stack(
        jnp.broadcast_arrays(fit.implied_vol(strike, life), fit.density(strike, life), *carry)
    )


def test_a_fit_passes_through_jit_and_gives_its_plain_readings(fit):
    same, found = jax.jit(lambda fit, *at: (fit, readings(fit, *at)))(fit, STRIKES, LIFE)
    assert same.report is fit.report and same.date == fit.date
    assert_allclose(found, readings(fit, STRIKES, LIFE), rtol=1e-8)


@pytest.mark.sweep
@pytest.mark.parametrize(("x64", "share"), [(True, 0.02), (False, 0.05)])
def test_its_readings_have_the_derivatives_of_bumps(fit, x64, share):
    moves = np.array([[1, 0], [0, 0.005]])
    bumped = [
        (readings(fit, STRIKES + k, LIFE + t) - readings(fit, STRIKES - k, LIFE - t)) / 2 / (k + t)
        for k, t in moves
    ]
    with jax.enable_x64(x64):
        own = jax.tree.map(lambda array: jnp.asarray(np.asarray(array)), fit)
        each = jax.vmap(jax.jacrev(readings, (1, 2)), (None, 0, None), 1)
        slopes = jax.jit(each)(own, STRIKES, LIFE)
    for found, right in zip(slopes, bumped, strict=True):
        size = np.abs(right).max(1, keepdims=True) + 1e-4
        assert_allclose(np.asarray(found) / size, right / size, atol=share)


def test_implied_vol_takes_a_fit_and_a_diffusion(fit):
    class Rooted(jt.Diffusion):
        def vol_at(self, time, price):
            return 2 / price**0.5

    option, dividends = jt.Option(jt.Put(STRIKES), LIFE), jt.Dividends([0.2], [1.5], "escrowed")
    quotes = jt.price(option, jt.BlackScholes(100, 0.3, 0.04, 0.01, dividends))
    smile = jt.LocalVol(100, [1.0], [50, 200], [[0.4, 0.1]], 0.04, 0.01, dividends)
    for market in (smile, Rooted(100, rate=0.04, div_yield=0.01, dividends=dividends)):
        assert_allclose(jt.implied_vol(quotes, option, market).vol, 0.3, rtol=1e-6)
    traced = jax.jit(lambda fit, quotes: jt.implied_vol(quotes, option, fit).vol)
    assert_allclose(traced(fit, jt.price(option, fit)), fit.implied_vol(STRIKES, LIFE), rtol=1e-6)


@pytest.mark.sweep
def test_a_chain_fit_passes_through_jit(chain):
    fit = jt.fit_chain(chain, days=91)

    def value(fit):
        return jt.price(jt.Option(jt.Put(100), fit.maturity), fit) + fit.density.cdf(100.0)

    same, found = jax.jit(lambda fit: (fit, value(fit)))(fit)
    assert same.report is fit.report
    assert_allclose(found, value(fit))
    with pytest.raises(ValueError, match="fit_market cannot take traced"):
        jax.jit(lambda fit: jt.fit_market([fit], 0.5, 2, key=jax.random.key(0)))(fit)


def test_what_runs_on_the_host_says_so(chain, fit, tmp_path):
    quotes = chain.select(days=91).quotes
    pointing = [
        lambda x: jt.fit_surface(chain, spot=x),
        lambda x: jt.fit_chain(chain, rate=x),
        lambda x: jt.fit_parity(quotes, x),
        lambda x: jt.to_european(quotes, LIFE, x),
        lambda x: jt.MixtureDensity.fit(quotes, x, 1.0),
        lambda x: jt.ShimkoDensity.fit(quotes, x, 1.0),
        lambda x: jt.fit_market([jt.Moments(0, 0.2, 0, 3)], x, 2, key=jax.random.key(0)),
        lambda x: jt.vega_map(jt.Option(jt.Put(x), LIFE), fit),
        lambda x: dataclasses.replace(chain, bid=x * chain.bid),
        lambda x: jt.read_chain({"strike": x}),
    ]
    others = [
        lambda x: jt.price_book({"spot": x}),
        lambda x: jt.SkewedT.fit(jt.Moments(0, x, 0, 4)),
        lambda x: jt.cover_strikes(jt.Normal(x, 10), 8, STRIKES),
        lambda x: jt.save_surface(tmp_path / "fit.json", jax.tree.map(lambda a: x * a, fit)),
    ]
    for function in (*pointing, *others):
        with pytest.raises(ValueError, match="outside jit, vmap and grad") as raised:
            jax.jit(function)(1.0)
        assert function in others or "market_for" in str(raised.value)
    with pytest.raises(ValueError, match="close over"):
        jax.jit(jt.SurfaceFit.market_for)(fit, fit.report.model)
    forward = jax.jit(lambda x: x * jt.fit_parity(quotes, 0.25).forward)(1.0)
    assert forward == pytest.approx(100, abs=0.02)
