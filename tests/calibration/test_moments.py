from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxtree as jt
from examples import published
from jaxtree.calibration.moments.problem import MomentMatching

KEY = jax.random.key(0)


def assert_matches(tree, target, tolerance=1e-9):
    returns, p = np.asarray(tree.returns, float), np.asarray(tree.probs, float)
    mean = p @ returns
    std = np.sqrt(p @ (returns - mean) ** 2)
    z = (returns - mean) / std
    got = mean, std, p @ z**3, p @ z**4, z.T @ (p[:, None] * z)
    for value, wanted in zip(got, jax.tree.leaves(target), strict=True):
        assert_allclose(value, wanted, rtol=0, atol=tolerance)
    assert returns.min() > -1


def test_the_papers_example_for_any_key_and_the_same_for_one():
    target = published.month().per_period(12)
    trees = [jt.fit_subtree(target, 5, key=jax.random.key(seed)) for seed in range(20)]
    for tree in trees:
        assert_matches(tree, target)
        assert jt.moment_loss(tree, target) < 1e-24
    assert_array_equal(jt.fit_subtree(target, 5, key=KEY).returns, trees[0].returns)
    assert not np.allclose(trees[0].returns, trees[1].returns)


def test_perfect_correlation():
    target = jt.Moments([0.0, 0.01], [0.1, 0.2], -0.5, 4.0, 1.0)
    assert_matches(jt.fit_subtree(target, 5, key=KEY), target)


@pytest.mark.slow
def test_a_failed_search_raises_and_is_nan_when_traced():
    def fit(corr):  # opposite skews cannot be almost perfectly correlated
        return jt.fit_subtree(jt.Moments([0, 0], 0.1, [-2, 2], 6, corr), 5, key=KEY)

    with pytest.raises(ValueError, match="moment error of the best fit"):
        fit(0.99)
    probs = jax.vmap(fit)(jnp.array([0.99, 0.1])).probs
    assert np.isnan(probs[0]).all() and np.isfinite(probs[1]).all()


@pytest.mark.slow
def test_equal_probabilities_with_the_fewest_branches_that_work():
    target = published.month().per_period(12)
    tree = jt.fit_subtree(target, 30, key=KEY, equal_probs=True)
    assert_matches(tree, target)
    assert_allclose(tree.probs, 1 / 30)


@pytest.mark.sweep
def test_ten_assets():
    rng = np.random.default_rng(0)
    skew, corr = rng.uniform(-1.5, 1, 10), np.corrcoef(rng.normal(size=(10, 14)))
    target = jt.Moments(0.01, rng.uniform(0.02, 0.3, 10), skew, skew**2 + 4, corr)
    assert_matches(jt.fit_subtree(target, 20, key=KEY, starts=4), target)


@pytest.mark.slow
def test_a_batch_of_hard_one_asset_targets_in_float32(float32):
    rows = np.array([(0, 0.6, 0, 5), (0, 0.1, 1, 2), (0, 0.5, -1, 8), (0.3, 1e-2, -3, 30)])
    trees = jt.fit_subtree(jt.Moments(*rows.T[..., None]), 5, key=KEY)
    assert trees.returns.dtype == np.float32
    for i, row in enumerate(rows):
        assert_matches(jax.tree.map(lambda a, i=i: a[i], trees), jt.Moments(*row), 1e-4 * row[3])


@pytest.mark.slow
def test_the_price_has_the_derivative_of_a_refit():
    base = published.month()
    option = jt.Option(jt.Call(100.0, on=jt.Min()), 1 / 12)

    def value(x):
        m = jt.Moments(base.mean + x[0], base.std + x[1], base.skew + x[2], base.kurt + x[3], x[4])
        tree = jt.fit_subtree(m.per_period(4), 5, key=KEY)
        return jt.price(option, jt.ScenarioMarket(100.0, tree, 4))

    x, h = np.array([0, 0, 0, 0, 0.5]), 1e-5
    bumped = [(value(x + h * e) - value(x - h * e)) / (2 * h) for e in np.eye(5)]
    assert_allclose(jax.grad(value)(x), bumped, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("target", "branches", "equal_probs", "message"),
    [
        (([0] * 4, 0.1, 0, 3), 4, False, "at least 5 branches"),
        ((0, 0.1, 0, 3), 2, False, "3 or more"),
        ((0, 0.1, 0, 18), 10, True, "at least 20 branches"),
        ((0, 1.0, -1, 5), 5, False, "above -100%"),
        ((0, 0.1, 0, 3), 5.5, False, "integer"),
    ],
)
def test_impossible_targets_say_why(target, branches, equal_probs, message):
    with pytest.raises(ValueError, match=message):
        jt.fit_subtree(jt.Moments(*target), branches, key=KEY, equal_probs=equal_probs)


@pytest.mark.slow
def test_co_moments_settle_the_underperformance_call():
    keys = jax.random.split(KEY, 25)
    trees = jt.fit_subtree(published.month().per_period(6), 10, key=keys)
    option = jt.Option(jt.Call(100.0, on=jt.Min()), 1 / 12, jt.American())
    prices = jt.price(option, jt.ScenarioMarket(100.0, trees, 6))
    assert prices.std() <= 0.02 and 1.72 < prices.mean() < 1.9  # the paper has 1.76 to 1.93


@pytest.mark.slow
def test_copulas_have_their_co_moments():
    normal = jt.Moments([0.0, 0.0], 0.1, 0.0, 3.0, 0.5)
    table = jax.jit(lambda copula: copula.co_moments(normal)[0])
    # Isserlis: E[xy²] and E[x²y] are 0, E[xy³], E[x²y²] and E[x³y] are 3ρ, 1 + 2ρ² and 3ρ.
    assert_allclose(table(jt.GaussianCopula())[:5], [0, 0, 1.5, 1.5, 1.5], atol=1e-9)
    sample = stats.multivariate_t(shape=[[1, 0.515], [0.515, 1]], df=4, seed=0).rvs(400_000)
    z = stats.norm.ppf(stats.t.cdf(sample, 4))
    for copula in (jt.StudentCopula(4), jt.HistoricalCopula(sample[:100_000])):
        assert_allclose(table(copula)[3], (z**2).prod(1).mean(), rtol=0.03)


def test_ten_thousand_scenarios_give_the_papers_european_prices():
    tree = jt.match_scenarios(published.month(), 10_000, key=KEY)
    assert_matches(tree, published.month())
    market = jt.ScenarioMarket(100.0, tree, 1)
    worse, better = (
        jt.price(jt.Option(jt.Call(100, on), 1 / 12), market) for on in (jt.Min(), jt.Max())
    )
    assert (
        abs(worse - 1.72) < 0.05 and abs(better - 4.74) < 0.05 and abs(worse + better - 6.46) < 0.03
    )


@pytest.mark.sweep
def test_fifty_assets():
    rng = np.random.default_rng(0)
    corr = 0.3 + 0.7 * np.corrcoef(rng.normal(size=(50, 150)))
    target = jt.Moments(0.0, 0.04, rng.uniform(-1, 0.5, 50), rng.uniform(4.5, 8, 50), corr)
    assert_matches(jt.match_scenarios(target, 10_000, key=KEY), target)


@pytest.mark.sweep
def test_the_range_is_wider_than_that_of_200_random_fits():
    target, option = published.month().per_period(4), jt.Option(jt.Call(100, jt.Min()), 1 / 12)
    pool = jt.fit_pool(target, 6, 200, key=jax.random.key(1))
    prices = jt.price(option, jt.ScenarioMarket(100, jt.Subtree(pool.returns, pool.probs), 4))
    market = jt.ScenarioMarket(100, jt.Subtree(pool.returns[0], pool.probs[0]), 4)
    found = jt.price_range(option, market, key=KEY)
    assert found.low <= prices.min() < prices.max() <= found.high
    for value, tree in ((found.low, found.low_subtree), (found.high, found.high_subtree)):
        assert_matches(tree, target)
        assert_allclose(jt.price(option, jt.ScenarioMarket(100, tree, 4)), value)


def put_on(subtree, on=None):
    put = jt.Option(jt.Put(50, on), 0.5, jt.American())
    return jt.price(put, jt.ScenarioMarket(50, subtree, 5, 0.03))


def test_one_assets_price_hardly_depends_on_the_key():
    moments = jt.Moments(0.0, 0.17, -0.5, 4.0).risk_neutral(0.03, 0.5).per_period(5)
    prices = put_on(jt.fit_subtree(moments, 6, key=jax.random.split(jax.random.key(0), 8)))
    assert np.ptp(prices) < 0.01 * prices.mean()


@pytest.mark.slow
def test_a_fit_near_another_moves_with_the_moments_as_its_gradient_says():
    def moments(std):
        return jt.Moments(0.0, [std, 0.2], [-0.5, -0.3], [4, 3.5], 0.5).per_period(5)

    first = jt.fit_subtree(moments(0.17), 10, key=jax.random.key(0))

    def value(std):
        return put_on(jt.fit_subtree(moments(std), 10, near=first), jt.Min())

    bumped = [(value(0.17 + h) - value(0.17 - h)) / (2 * h) for h in (1e-6, 1e-4, 1e-3)]
    np.testing.assert_allclose(bumped, jax.grad(value)(0.17), rtol=2e-3)
    with pytest.raises(ValueError, match="one Subtree of 9 branches"):
        jt.fit_subtree(moments(0.17), 9, near=first)


def test_the_solvers_derivatives_are_those_of_bumps():
    target = jt.Moments(0.01, [0.06, 0.09], [-0.6, 0.3], [3.8, 4.4], 0.4)
    rng = np.random.default_rng(0)
    problem = MomentMatching(target, 4, co_moments=rng.normal(size=18))
    misses, jacobian, hessian = (
        partial(jax.jit(f), problem)
        for f in (MomentMatching.misses, MomentMatching.jacobian, MomentMatching.hessian)
    )
    x, step = rng.normal(size=12), 1e-6 * rng.normal(size=12)
    weights = rng.normal(size=len(misses(x)))
    assert_allclose(jacobian(x) @ step, (misses(x + step) - misses(x - step)) / 2, atol=1e-13)
    bumped = weights @ (jacobian(x + step) - jacobian(x - step)) / 2
    assert_allclose(hessian(x, weights) @ step, bumped, atol=1e-13)
