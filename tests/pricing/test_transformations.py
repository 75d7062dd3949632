"""Every public value and verb under `jit`, `vmap` and `grad`, with each number traced in turn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxtree as jt
from tests import finite_differences

KEY, PUT = jax.random.key(0), jt.Option(jt.Put(100), 1, jt.American())
RETURNS, PROBS = [[-0.1], [0.0], [0.12]], [0.3, 0.4, 0.3]
CORR, PAIRS = [[1, 0.3], [0.3, 1]], np.array([[[-0.1], [0.1]], [[-0.2], [0.2]]])
GRID, LEVELS = jt.Grid(16, 4), [80.0, 100.0, 120.0]


def market_of(spot=100.0, vol=0.2, rate=0.05, amount=1.5):
    return jt.BlackScholes(spot, vol, rate, dividends=jt.Dividends([0.3], amount))


def moments_of(std, skew=0.0):
    return jt.Moments(0.0, std, skew, 3.5)


def scenario_market(spot, rho):
    return jt.ScenarioMarket(spot, jt.Subtree(RETURNS, PROBS), 2, 0.0, jt.Autocorrelation(rho))


def state_prices(fit):
    def run(bid, forward):
        quotes = jt.Quotes(100.0, True, bid, 7.0)
        return fit(quotes, jt.Scenarios(LEVELS, PROBS), forward, 1.0)

    return run


VALUES = {
    "American": (jt.American, 0.5),
    "Autocorrelation": (jt.Autocorrelation, 0.1),
    "Average": (jt.Average, [0.5, 1.0]),
    "Barrier": (lambda h, r, t: jt.Barrier("up-out", h, 0, r, t), 120.0, 1.0, [0.5]),
    "Barrier, window": (lambda s, e: jt.Barrier("up-out", 120, start=s, end=e), 0.1, 0.5),
    "Basket": (jt.Basket, [0.5, 0.5]),
    "Bermudan": (jt.Bermudan, [0.5]),
    "Black": (jt.Black, 49.0, 0.2, 0.05),
    "BlackScholes": (market_of, 100.0, 0.2, 0.05, [1.5]),
    "Call": (jt.Call, 100.0),
    "Curve": (jt.Curve, [0.5, 1.0], [0.2, 0.3]),
    "Curve, zero rates": (jt.Curve.from_zero_rates, [0.5, 1.0], [0.02, 0.03]),
    "Curve, volatilities": (jt.Curve.from_implied_vols, [0.5, 1.0], [0.2, 0.3]),
    "DigitalCall": (jt.DigitalCall, 100.0, 2.0),
    "DigitalPut": (jt.DigitalPut, 100.0, 2.0),
    "Dividends": (lambda t, a: jt.Dividends(t, a, "proportional"), [0.3], [0.01]),
    "MeanReversion": (jt.MeanReversion, 0.1, 100.0),
    "Moments": (jt.Moments, 0.0, [0.1, 0.2], 0.0, 3.5, CORR),
    "Moments, per_period": (lambda std, n: moments_of(std).per_period(n).compound(2), 0.1, 4.0),
    "Moments, risk_neutral": (lambda s, *a: moments_of(s).risk_neutral(*a), 0.1, 0.05, 1.0, 0.0),
    "MultiBlackScholes": (jt.MultiBlackScholes, [90.0, 100.0], 0.2, 0.3, 0.05, 0.01),
    "Normal": (lambda mean, std: jt.Normal(mean, std).moments(100.0), 100.0, 10.0),
    "Option": (lambda k, t, d: jt.Option(jt.Put(k), t, jt.Bermudan(d)), 100.0, 1.0, [0.5]),
    "Put": (jt.Put, 100.0),
    "Quotes": (lambda k, bid, ask: jt.Quotes(k, True, bid, ask), [90.0, 100.0], 1.0, 2.0),
    "RunningMax": (jt.RunningMax, [0.5, 1.0]),
    "RunningMin": (jt.RunningMin, [0.5, 1.0]),
    "ScenarioMarket": (scenario_market, 100.0, 0.1),
    "Scenarios": (jt.Scenarios, LEVELS, PROBS),
    "Subtree": (lambda r, p, i: jt.Subtree(r, p).risk_neutral(i, 0.1), RETURNS, PROBS, 0.05),
    "Subtree, moments": (lambda r, p: jt.Subtree(r, p).moments(), RETURNS, PROBS),
    "SubtreePool": (lambda r, p: jt.SubtreePool(jt.Subtree(r, p), KEY).returns, PAIRS, [0.5, 0.5]),
    "Vanilla": (jt.Vanilla, 100.0, 1.0),
    "VolatilityClustering": (jt.VolatilityClustering, 0.1, 0.8),
}


def with_option(verb):
    def run(strike, maturity, spot, amount):
        option = jt.Option(jt.Put(strike), maturity, jt.American())
        return verb(option, market_of(spot, amount=amount), GRID)

    return run, 100.0, 1.0, 100.0, [1.5]


def boundary(strike, vol, times):
    option = jt.Option(jt.Put(strike), 1, jt.American())
    return jt.exercise_boundary(option, jt.BlackScholes(100, vol, 0.05), times)


def on_dates(times, maturity, vol):
    market = jt.BlackScholes(100, vol)
    return jt.price_on_dates(jt.Call(100, jt.Max()), times, maturity, market, jt.Lattice(4))


def implied(quote, strike, spot):
    return jt.implied_vol(quote, jt.Option(jt.Put(strike), 1), jt.BlackScholes(spot, 0)).vol


def misses(measure):
    return lambda returns, std: measure(jt.Subtree(returns, PROBS), moments_of(std)), RETURNS, 0.1


VERBS = {
    "price": with_option(jt.price),
    "estimate": with_option(jt.estimate),
    "greeks": (lambda k, s: jt.greeks(jt.Option(jt.Put(k), 1), jt.Black(s, 0.2)), 100.0, 100.0),
    "implied_vol": (implied, 8.0, 100.0, 100.0),
    "exercise_boundary": (boundary, 100.0, 0.2, [0.5]),
    "price_on_dates": (on_dates, [0.5, 1.0], 1.0, 0.2),
    "expectation": (lambda mean, cov: jt.expectation(jnp.sum, mean, cov, 4), [0.0, 1.0], CORR),
    "moment_error": misses(jt.moment_error),
    "moment_loss": misses(jt.moment_loss),
    "fit_subtree": (lambda *m: jt.fit_subtree(moments_of(*m), 4, key=KEY, copula=None), 0.1, 0.2),
    "match_scenarios": (lambda *m: jt.match_scenarios(moments_of(*m), 50, key=KEY), 0.1, 0.2),
    "stage_moments": (lambda *a: jt.stage_moments(scenario_market(*a)), 100.0, 0.1),
    "correct": (lambda rho, std: jt.correct(scenario_market(100, rho), std=std), 0.1, 0.1),
    "stratify": (lambda mean, std: jt.stratify(jt.Normal(mean, std), 4), 100.0, 10.0),
    "fit_state_prices": (state_prices(jt.fit_state_prices), 5.0, 100.0),
    "rubinstein_state_prices": (state_prices(jt.rubinstein_state_prices), 5.0, 100.0),
}


@pytest.mark.parametrize(
    "name", [*VALUES, *(pytest.param(name, marks=pytest.mark.slow) for name in VERBS)]
)
def test_each_number_may_be_constant_or_traced(name):
    function, *numbers = (VALUES | VERBS)[name]
    shapes = jax.eval_shape(lambda: function(*numbers))  # all of them constant
    for index, number in enumerate(map(np.asarray, numbers)):

        def total(traced, index=index):
            result = function(*numbers[:index], traced, *numbers[index + 1 :])
            assert [x.shape for x in jax.tree.leaves(result)] == [
                x.shape for x in jax.tree.leaves(shapes)
            ]
            return sum(leaf.sum() for leaf in jax.tree.leaves(result))

        number = number.astype(float)
        assert jax.eval_shape(total, number).shape == ()
        assert jax.eval_shape(jax.vmap(total), np.stack([number] * 2)).shape == (2,)
        assert jax.eval_shape(jax.grad(total), number).shape == number.shape


def test_constant_dividends_under_jit_and_the_true_gamma_by_differentiating_twice():
    def value(spot):
        return jt.price(PUT, market_of(spot, 0.25))

    plain = jt.greeks(PUT, market_of(100.0, 0.25))
    price, gamma = jax.jit(lambda s: (value(s), jax.grad(jax.grad(value))(s)))(100.0)
    assert_allclose([price, gamma], [plain.price, plain.gamma], rtol=1e-9)
    true = finite_differences.american(False, 100, 100, 1, 0.25, 0.05, [(0.3, 1.5)], 200)[2]
    assert gamma == pytest.approx(true, rel=0.002)


@pytest.mark.parametrize("shared", [False, True], ids=["alone", "mesh"])
@pytest.mark.slow
def test_sharded_arrays_and_a_mesh_that_is_set(shared):
    mesh, strikes = jax.make_mesh((3,), ("x",)), np.linspace(90, 110, 6)
    sharded = jax.device_put(strikes, NamedSharding(mesh, PartitionSpec("x")))

    def value(strikes):
        option = jt.Option(jt.Put(strikes), 1, jt.American())
        return jt.price(option, market_of(), GRID, mesh=mesh if shared else None)

    want = value(strikes)
    slopes = jax.grad(lambda strikes: value(strikes).sum())
    assert_allclose([value(sharded), jax.jit(value)(sharded)], [want] * 2, rtol=1e-12)
    with jax.set_mesh(mesh):
        assert_allclose(
            [value(strikes), value(sharded), jax.jit(value)(sharded)], [want] * 3, 1e-12
        )
        assert (np.asarray(slopes(sharded)) > 0).all()
