import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxtree as jt
from jaxtree.core.hashing import mixed
from jaxtree.methods.monte_carlo import sobol
from jaxtree.methods.monte_carlo.construction import PathConstruction
from tests.kaut_wallace import random_subtree

SMALL, FIRST = jt.MonteCarlo(2**16), jt.Basket([1, 0, 0])
ONE = jt.BlackScholes(100, 0.3, 0.04, 0.01)
THREE = jt.MultiBlackScholes(100, [0.3, 0.25, 0.2], 0.5, 0.04, 0.01)


def assert_covered(found, want, share):
    assert (abs(found.price - want) <= found.error).all() and (found.error <= share * want).all()


def test_the_points_are_stratified_and_the_rotation_keeps_their_law():
    seeds = mixed(np.uint32(7), jnp.arange(40)[:, None])
    drawn = sobol.normals(sobol.directions(40, 10), seeds, jnp.arange(1024, dtype=jnp.uint32))
    assert_allclose(
        np.sort(stats.norm.cdf(drawn)) * 1024, np.arange(1024) + 0.5 + 0 * drawn, atol=0.501
    )
    times = jnp.array([0, 0.9, 0.91, 0.95, 1, 1, 1])
    rotation = PathConstruction.of(times, jnp.array(4), 1, 10).rotation
    assert_allclose(rotation @ rotation.T, np.diag([1, 1, 1, 1, 0, 0]), atol=1e-6)
    assert rotation[0, 0] > 0.99  # the long step takes the best dimension


TREES = [random_subtree(seed, 3, 2).risk_neutral(0.05, 0.2) for seed in range(5)]
POOL = jt.SubtreePool(jax.tree.map(lambda *a: jnp.stack(a), *TREES), jax.random.key(0))
BARRIERS = [jt.Barrier("up-in", 104, 0, 2.0), jt.Barrier("down-out", 90, 1, 1.0, [0.4, 1.0])]
SMALL_TREES = {
    "dependence, an American Asian": (
        jt.Option(jt.Put(100, jt.Average(of=jt.Min())), 1, jt.American()),
        (TREES[0], 5, 0.05, [jt.Autocorrelation(0.3), jt.VolatilityClustering(0.3, 0.5)]),
    ),
    "a pool, barriers": (jt.Option(jt.Call(95, jt.Max()), 1, barriers=BARRIERS), (POOL, 5, 0.05)),
    "a subtree for each period, a rule that counts them": (
        jt.Option(
            jt.Call(0, jt.PathState(lambda s: 0, lambda x, s, t: x + t * s[0], lambda x, s: x)), 1
        ),
        (
            TREES,
            None,
            0.05,
            jt.Conditional(lambda past, m, s: (m, s * (2 if past.stage == 3 else 1))),
        ),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL_TREES)
def test_small_trees_against_every_leaf(name):
    option, settings = SMALL_TREES[name]
    market = jt.ScenarioMarket(100, *settings)
    assert_covered(
        jt.estimate(option, market, SMALL), jt.price(option, market, jt.FullTree()), 0.01
    )


@pytest.mark.slow
def test_the_gradient_in_a_trees_probabilities_and_a_year_of_weeks():
    option = jt.Option(jt.Call(100, jt.Max()), 1)

    def slopes(method):
        def value(logits):
            tree = jt.Subtree(TREES[0].returns, jax.nn.softmax(logits))
            return jt.price(option, jt.ScenarioMarket(100, tree, 5), method)

        return jax.grad(value)(jnp.log(TREES[0].probs))

    assert_allclose(slopes(SMALL), want := slopes(None), atol=0.02 * abs(want).max())
    week = jt.Subtree(TREES[0].returns / 3, TREES[0].probs)
    weekly = jt.ScenarioMarket(100, week, 52, dependence=jt.Autocorrelation(0.0))
    assert jt.default_method(option, weekly) == jt.MonteCarlo()
    assert_covered(
        jt.estimate(option, weekly), jt.price(option, jt.ScenarioMarket(100, week, 52)), 1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        lambda on: jt.Option(jt.DigitalCall(104, 100, on), 1),
        pytest.param(
            lambda on: jt.Option(
                jt.Call(100, on), 1, barriers=jt.Barrier("down-out", 96, rebate=1)
            ),
            marks=pytest.mark.heavy,
        ),
        lambda on: jt.Option(
            jt.Put(100, on), 1, barriers=jt.Barrier("down-in", 85, times=[0.3, 0.6])
        ),
    ],
    ids=["digital", "barrier", "barrier on dates"],
)
def test_the_greeks_of_jumps(contract):
    got, want = jt.greeks(contract(FIRST), THREE), jt.greeks(contract(None), ONE)
    assert_allclose([got.price, got.delta[0]], [want.price, want.delta], rtol=2e-3)
    assert_allclose([got.vega[0], got.rho], [want.vega, want.rho], rtol=0.005, atol=2e-2)
    assert_allclose(got.theta, want.theta, rtol=0.005, atol=5e-3)
    assert_allclose(got.gamma[0, 0], want.gamma, rtol=0.05)
    assert abs(got.delta[1:]).max() < 1e-3 * abs(want.delta)


@pytest.mark.slow
@pytest.mark.heavy
def test_dividends_curves_a_window_and_a_key():
    market = jt.BlackScholes(
        100, jt.Curve([0.3, 1], [0.4, 0.2]), 0.05, 0, jt.Dividends([0, 0.5, 1], 2)
    )
    barriers = [jt.Barrier("down-out", 80, start=0.2, end=0.7), jt.Barrier("up-in", 110, rebate=1)]
    option = jt.Option(jt.Call(95), 1, barriers=barriers)
    found = [
        jt.estimate(option, market, jt.MonteCarlo(2**16, key=key))
        for key in (1, 1, jax.random.key(2))
    ]
    assert found[0].price == found[1].price != found[2].price
    assert_covered(found[0], jt.price(option, market), 0.01)


@pytest.mark.slow
@pytest.mark.heavy
def test_the_upper_bound_brackets_a_published_price():
    option = jt.Option(jt.Call(100, jt.Max()), 3, jt.Bermudan(np.arange(1, 10) / 3))
    market = jt.MultiBlackScholes([100, 100], 0.2, 0, 0.05, 0.1)
    # Andersen and Broadie (2004). So few paths learn a poor policy, which the gap must show.
    for paths, share in ((2**9, 0.2), (2**18, 0.004)):
        assert_covered(
            jt.estimate(option, market, jt.MonteCarlo(paths, upper_bound=True)), 13.902, share
        )


@pytest.mark.slow
@pytest.mark.heavy
def test_digitals_on_an_extreme_and_on_a_skewed_level():
    market, highest = jt.BlackScholes(100, 0.3, 0.05), jt.RunningMax(past_fixings=[110])
    got = jt.price(jt.Option(jt.DigitalCall([111, 109], 100, highest), 1), market, SMALL)
    assert_allclose(got, [69.644, 95.123], rtol=1e-3)  # by reflection
    wild = jt.BlackScholes(100, 1.2, 0.05)
    got = jt.price(jt.Option(jt.DigitalCall(100, 100, jt.Average([3.0])), 3), wild)
    assert_allclose(got, jt.price(jt.Option(jt.DigitalCall(100, 100), 3), wild), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.heavy
def test_touches_that_go_together():
    barrier, highest = jt.Barrier("up-out", 110), jt.Call(100, jt.RunningMax())
    european = jt.estimate(jt.Option(highest, 1, barriers=barrier), jt.BlackScholes(100, 0.3, 0.05))
    assert_covered(european, 1.1403, 0.01)  # by quadrature, as is the next
    american = jt.Option(highest, 1, jt.American(), barrier)
    assert_allclose(jt.price(american, jt.BlackScholes(100, 0.3), SMALL), 8.5145, rtol=3e-3)

    either = jt.Option(jt.DigitalCall([103, 130], 100, jt.Max()), 1, jt.American())
    got = jt.price(either, jt.MultiBlackScholes(100, [0.15, 0.5], 0))
    assert_allclose(got, [98.945, 55.43], rtol=1e-3)  # two independent one-touches
    both = [jt.Barrier("down-out", 95, asset) for asset in (0, 1)]
    twins = jt.MultiBlackScholes(100, [0.3, 0.3], 1, 0.05)
    got = jt.price(jt.Option(jt.Call(100, jt.Basket([0.5, 0.5])), 1, barriers=both), twins)
    assert_allclose(got, 5.4981, rtol=1e-3)  # the formula for one asset


@pytest.mark.slow
@pytest.mark.heavy
def test_exercise_just_before_a_fixing():
    average = jt.Average([0.1, 0.35, 0.62, 0.9], floating=True, past_fixings=[100])
    option, market = (
        jt.Option(jt.Put(0, average), 1, jt.American()),
        jt.BlackScholes(100, 0.3, 0.05),
    )
    assert_allclose([jt.price(option, market, m) for m in (None, jt.MonteCarlo())], 10.008, 3e-3)


@pytest.mark.slow
def test_no_time_no_volatility_and_float32(float32):
    option = jt.Option(jt.Put(110, jt.Min()), [0, 1, 1], jt.Bermudan([[0], [0], [1]]))
    market = jt.MultiBlackScholes([100, 105], 0, 1, 0.05)
    assert_allclose(
        jt.price(option, market, jt.MonteCarlo(256)), [10, 10, 110 * np.exp(-0.05) - 100], 1e-5
    )


def test_what_is_rough_says_so(command, tmp_path):
    path = tmp_path / "deal.toml"
    keys = 'right = "call"\nstrike = 100\nspot = 100\nmaturity = 1\nvol = 0.2\nsteps = 4'
    path.write_text(keys)
    code, out, err = command("price", path)
    assert code == 0 and "rough: refine it by more steps" in out and "may be out by" in err
    many = jt.MultiBlackScholes([100] * 200, 0.2, 0.3)
    option = jt.Option(jt.Call(100, jt.Average(np.arange(1, 501) / 500, jt.Max())), 1)
    with (
        pytest.warns(UserWarning, match="may be rough"),
        pytest.raises(ValueError, match="broadcast"),
    ):
        jt.price(
            jt.Option(option.payoff, [1, 1]), jt.MultiBlackScholes(many.spot, 0.2, 0.3, [0, 0, 0])
        )
    with pytest.raises(jt.TooLargeError):
        jt.price(option, many, jt.MonteCarlo(10**9))
