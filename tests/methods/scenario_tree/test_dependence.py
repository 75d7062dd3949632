"""Dependent periods and payoffs on the path, against a recursion that carries whole paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from tests.kaut_wallace import random_subtree

TREE, PERIODS, SPOT = (
    jt.Subtree([[0.07, -0.02], [-0.05, -0.04], [0.0, 0.06]], [0.3, 0.4, 0.3]),
    5,
    np.array([100.0, 95.0]),
)
PROBS, RETURNS = np.asarray(TREE.probs), np.asarray(TREE.returns)
MEAN = PROBS @ RETURNS
STD = np.sqrt(PROBS @ (RETURNS - MEAN) ** 2)
SMALL = jt.FullTree(lanes=4)


def independent(path, last):
    return MEAN, STD


def children(rule, path, last):
    mean, std = rule(path, last)
    for p, score in zip(PROBS, (RETURNS - MEAN) / STD, strict=True):
        r = mean + std * score
        yield p, np.vstack([path, path[-1] * (1 + r)]), (r, mean, std)


def recursion(payoff, rule=independent, american=True, path=SPOT[None], last=None):
    if len(path) > PERIODS:
        return payoff(path)
    mean = sum(
        p * recursion(payoff, rule, american, *node) for p, *node in children(rule, path, last)
    )
    return max(np.exp(-0.01) * mean, payoff(path) if american else -np.inf)


def market(*dependence, subtree=TREE):
    return jt.ScenarioMarket(SPOT, subtree, PERIODS, 0.05, dependence)


def autocorrelated(path, last, rho=(0.3, -0.5)):
    if last is None:
        return MEAN, STD
    return MEAN + np.multiply(rho, last[0] - MEAN), STD * np.sqrt(1 - np.square(rho))


def reverting_and_clustered(path, last):
    variance = (
        STD**2
        if last is None
        else 0.2 * STD**2 + 0.3 * (last[0] - last[1]) ** 2 + 0.5 * last[2] ** 2
    )
    return MEAN + 0.2 * np.log(105 / path[-1]), np.sqrt(variance)


HALVES = jt.Basket([0.5, 0.5])
CASES = {
    "autocorrelated asian": (
        [jt.Autocorrelation([0.3, -0.5])],
        autocorrelated,
        jt.Put(100, jt.Average(of=HALVES)),
        lambda s: max(100 - s[min(1, len(s) - 1) :].mean(), 0),
    ),
    "reverting, clustered lookback": (
        [jt.MeanReversion(0.2, 105), jt.VolatilityClustering(0.3, 0.5)],
        reverting_and_clustered,
        jt.Put(0, jt.RunningMax(of=jt.Min(), floating=True)),
        lambda s: s.min(1).max() - s[-1].min(),
    ),
    "the user's own": (
        [jt.Conditional(lambda past, mean, std: (mean, std * 100 / past.prices[::-1]))],
        lambda path, last: (MEAN, STD * 100 / path[-1, ::-1]),
        jt.Call(
            0,
            jt.PathState(lambda s: 0, lambda x, s, t: x + t * (s[0] > s[1]), lambda x, s: x * s[1]),
        ),
        lambda s: (np.arange(len(s)) / 5 * (s[:, 0] > s[:, 1])).sum() * s[-1, 1],
    ),
    "dated minimum": (
        [],
        independent,
        jt.Call(90, jt.RunningMin([0.4, 0.8], jt.Max())),
        lambda s: max(s[[k for k in (2, 4) if k < len(s)] or [-1]].max(1).min() - 90, 0),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_american_options_on_the_path(name):
    dependence, rule, payoff, plain_payoff = CASES[name]
    got = jt.price(jt.Option(payoff, 1, jt.American()), market(*dependence), SMALL)
    assert_allclose(got, recursion(plain_payoff, rule), rtol=1e-12)


@pytest.mark.slow
def test_the_gradient_in_the_autocorrelation():
    _, _, payoff, plain = CASES["autocorrelated asian"]
    option = jt.Option(payoff, 1, jt.American())
    slope = jax.grad(lambda rho: jt.price(option, market(jt.Autocorrelation(rho)), SMALL))(0.3)
    up, down = (
        recursion(plain, lambda *n, r=r: autocorrelated(*n, r)) for r in (0.3 + 1e-6, 0.3 - 1e-6)
    )
    assert_allclose(slope, (up - down) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("method", [SMALL, jt.CountLattice()], ids=type)
def test_barriers(method):
    barriers = [jt.Barrier("up-in", 104, 0, 2.0), jt.Barrier("down-out", 90, 1, times=[0.4, 1.0])]

    def payoff(s):
        alive = s[[2, 5], 1].min() > 90
        return alive * (max(s[-1].max() - 95, 0) if s[:, 0].max() >= 104 else 2.0)

    got = jt.price(jt.Option(jt.Call(95, jt.Max()), 1, barriers=barriers), market(), method)
    assert_allclose(got, recursion(payoff, american=False), rtol=1e-12)


@pytest.mark.slow
def test_stage_moments_and_their_correction():
    dependence, rule, *_ = CASES["reverting, clustered lookback"]
    found, nodes = jt.stage_moments(market(*dependence)), [(1.0, SPOT[None], None)]
    for stage in range(PERIODS):
        nodes = [(q * p, *child) for q, *node in nodes for p, *child in children(rule, *node)]
        probs, paths = np.array([n[0] for n in nodes]), np.array([n[1] for n in nodes])
        for got, base in ((found.period, paths[:, -2]), (found.cumulative, SPOT)):
            want = jt.Subtree(paths[:, -1] / base - 1, probs).moments()
            for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(want), strict=True):
                assert_allclose(a[stage], b, atol=1e-10)
    assert abs(found.period.mean - MEAN).max() > 1e-3
    corrected = jt.stage_moments(jt.correct(market(*dependence))).period
    assert max(abs(corrected.mean - MEAN).max(), abs(corrected.std - STD).max()) < 1e-12


@pytest.mark.slow
def test_a_grid_gives_each_node_the_nearest_subtree():
    base = jt.Moments(0.0, 0.05, 0.0, 5.0)
    grid = jt.fit_grid(
        base,
        4,
        lambda past: {"skew": 20 * past.last_return[0]},
        key=jax.random.key(0),
        skew=[-1, 0, 1],
        copula=None,
    )
    returns, probs = np.asarray(grid.returns[..., 0]), np.asarray(grid.probs)
    assert_allclose((probs * (returns / 0.05) ** 3).sum(1), [-1, 0, 1], atol=1e-9)

    def value(price, last, left):
        k = np.abs(np.array([-1, 0, 1]) - 20 * last).argmin()
        return (
            probs[k] @ [value(price * (1 + r), r, left - 1) for r in returns[k]]
            if left
            else max(price - 100, 0)
        )

    got = jt.price(jt.Option(jt.Call(100), 1), jt.ScenarioMarket(100, grid, 5), SMALL)
    assert_allclose(got, value(100, 0, 5), rtol=1e-12)


def test_a_pool_depends_on_its_key_and_not_on_slices_or_devices(mesh):
    trees = [random_subtree(seed, 3, 2).risk_neutral(0.05, 0.2) for seed in range(7)]
    stacked = jax.tree.map(lambda *arrays: jnp.stack(arrays), *trees)
    pools = [market(subtree=jt.SubtreePool(stacked, jax.random.key(seed))) for seed in range(60)]
    option = jt.Option(jt.Call([0, 100], jt.Basket([1, 0])), 1)
    prices = np.array([jt.price(option, pool) for pool in pools])
    assert_allclose(jt.price(option, pools[0], SMALL, mesh=mesh), prices[0], rtol=1e-13)
    assert_allclose(prices[:, 0], 100, rtol=1e-13)
    # Even draws average to the tree whose subtree is the mixture of the pool.
    mixture = jt.Subtree(stacked.returns.reshape(-1, 2), stacked.probs.ravel() / 7)
    assert (
        abs(prices[:, 1].mean() - jt.price(option, market(subtree=mixture))[1])
        < 3 * prices[:, 1].std() / 60**0.5
    )


@pytest.mark.slow
def test_black_scholes_asians_with_few_and_many_fixings():
    bs = jt.BlackScholes(100, 0.3, 0.05, 0.02)
    few = [0.1, 0.5, 0.6]
    want = jt.price_on_dates(jt.Call(100, jt.Basket([1 / 3] * 3)), few, 1, bs)
    assert_allclose(
        jt.price(jt.Option(jt.Call(100, jt.Average(few)), 1), bs, jt.FullTree()), want, rtol=2e-4
    )
    # Linetsky (2004) has 0.246416 for the continuous average.
    many = jt.Option(jt.Call(2, jt.Average((np.arange(500) + 0.5) / 500)), 1)
    got = jt.estimate(many, jt.BlackScholes(2, 0.5, 0.05), jt.FullTree())
    assert abs(got.price - 0.246416) < min(got.error, 3e-3 * 0.246416)
    with pytest.raises(ValueError, match="periods=n"):
        jt.price(jt.Option(jt.Call(100, jt.RunningMax()), 1), bs, jt.FullTree())


def test_greeks_on_scenarios_are_near_black_scholes():
    z, w = np.polynomial.hermite_e.hermegauss(5)
    tree = jt.Subtree(0.2 * z / 4, w / w.sum(), "continuous").risk_neutral(0.05, 1 / 16)
    option = jt.Option(jt.Call(100), 1)
    got, want = (
        jt.greeks(option, jt.ScenarioMarket(100, tree, 16, 0.05)),
        jt.greeks(option, jt.BlackScholes(100, 0.2, 0.05)),
    )
    for name in ("price", "delta", "gamma", "theta", "vega", "rho"):
        assert_allclose(getattr(got, name).item(), getattr(want, name), rtol=0.04, err_msg=name)
