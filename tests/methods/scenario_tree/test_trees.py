import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from tests.kaut_wallace import FIVE, SIX, random_subtree, recursion, subtree

BOTH = pytest.mark.parametrize("method", [jt.FullTree(lanes=7), jt.CountLattice()], ids=type)
SPOT = [100.0, 95.0]

CONTRACTS = {
    "american max put": (
        jt.Option(jt.Put(105.0, on=jt.Max()), 1.5, jt.American()),
        lambda s: max(105 - max(s), 0),
        range(6),
    ),
    "late american spread": (
        jt.Option(jt.Call(2.0, on=jt.Basket([1, -1])), 1.5, jt.American(0.6)),
        lambda s: max(s[0] - s[1] - 2, 0),
        range(3, 6),
    ),
    "european digital": (
        jt.Option(jt.DigitalCall(90.0, 7.0, on=jt.Min()), 1.5),
        lambda s: 7.0 * (min(s) >= 90),
        (),
    ),
    "bermudan function": (
        jt.Option(lambda s: 100 - jnp.sqrt(s.prod()), 1.5, jt.Bermudan([1.0, 0.25])),
        lambda s: 100 - np.sqrt(s.prod()),
        (1, 4),
    ),
}


@BOTH
@pytest.mark.parametrize("name", CONTRACTS)
def test_against_a_plain_recursion(method, name):
    option, payoff, stages = CONTRACTS[name]
    for seed in range(3):
        tree = random_subtree(seed, 3, 2)
        got = jt.price(option, jt.ScenarioMarket(SPOT, tree, 6, 0.08), method)
        assert_allclose(got, recursion(payoff, SPOT, [tree] * 6, np.exp(-0.02), stages), rtol=1e-12)


@pytest.mark.parametrize(("branches", "periods"), [(1, 3), (2, 1), (2, 11), (20, 3)])
def test_odd_shapes(branches, periods):
    tree = random_subtree(0, branches, 1, "continuous")
    option, market = jt.Option(jt.Put(105), 1, jt.American()), jt.ScenarioMarket(100, tree, periods)
    want = recursion(lambda s: max(105 - s[0], 0), [100], [tree] * periods, 1, range(periods))
    for method in (jt.FullTree(lanes=16), jt.CountLattice()):
        assert_allclose(jt.price(option, market, method), want, rtol=1e-12)


def test_a_different_subtree_in_each_period(mesh):
    trees = [random_subtree(i, branches, 2) for i, branches in enumerate([7, 2, 5, 3, 4, 6])]
    option, payoff, stages = CONTRACTS["american max put"]
    market = jt.ScenarioMarket(SPOT, trees, rate=0.08)
    want = recursion(payoff, SPOT, trees, np.exp(-0.02), stages)
    assert jt.default_method(option, market) == jt.FullTree()
    assert_allclose(jt.price(option, market, jt.FullTree(4), mesh=mesh), want, rtol=1e-12)
    with pytest.raises(ValueError, match="use FullTree"):
        jt.price(option, market, jt.CountLattice())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "prices"),
    [(FIVE, [1.87846078, 1.90942340, 4.51689782]), (SIX, [1.91244372, 1.97869490, 4.41875640])],
)
@pytest.mark.heavy
def test_twelve_periods_on_fixed_subtrees(rows, prices):
    market = jt.ScenarioMarket(100.0, subtree(rows), 12)
    worse, better = jt.Call(100.0, on=jt.Min()), jt.Call(100.0, on=jt.Max())
    cases = [(worse, jt.European()), (worse, jt.American())]
    cases += [(better, jt.European()), (better, jt.American())]
    options = [jt.Option(payoff, 1 / 12, exercise) for payoff, exercise in cases]
    merged = [jt.price(option, market) for option in options]
    assert_allclose(merged, [*prices, prices[-1]], rtol=0, atol=1e-7)
    assert abs(jt.price(options[1], market, jt.FullTree()) - merged[1]) < 1e-10


def test_many_periods_keep_the_forward():
    tree = subtree(FIVE).risk_neutral(0.05, 1 / 40, [0.02, 0.0])
    option = jt.Option(jt.Call(0.0, on=jt.Basket([1, 0])), 1.0)
    got = jt.price(option, jt.ScenarioMarket(100.0, tree, 40, 0.05))
    assert_allclose(got, 100 * np.exp(-0.02), rtol=1e-11)


@BOTH
def test_gradients_against_a_bumped_recursion(method, mesh):
    tree, (option, payoff, stages) = random_subtree(1, 3, 2), CONTRACTS["american max put"]
    market = jt.ScenarioMarket(SPOT, tree, 6, 0.08)
    slope = jax.jit(jax.grad(lambda market: jt.price(option, market, method, mesh=mesh)))(market)
    moves = np.array([1.0, -2.0]), np.arange(6).reshape(3, 2) / 100, np.array([0.1, -0.3, 0.2]), 0.5

    def bumped(h):
        moved = jt.Subtree(tree.returns + h * moves[1], tree.probs + h * moves[2])
        discount = np.exp(-(0.08 + h * moves[3]) / 4)
        return recursion(payoff, SPOT + h * moves[0], [moved] * 6, discount, stages)

    along = sum(np.vdot(g, move) for g, move in zip(jax.tree.leaves(slope), moves, strict=True))
    assert_allclose(along, (bumped(1e-6) - bumped(-1e-6)) / 2e-6, rtol=1e-6)


def test_gradient_in_what_a_payoff_closes_over():
    market = jt.ScenarioMarket(100.0, random_subtree(0, 3, 1), 6, 0.05)

    def forward(strike):
        return jt.price(jt.Option(lambda s: s - strike, 1.0), market, jt.FullTree(lanes=3))

    assert_allclose(jax.grad(forward)(90.0), -np.exp(-0.05))


def test_memory_does_not_grow_with_the_leaves():
    def scratch(periods):
        market = jt.ScenarioMarket(100.0, subtree(FIVE), periods)
        lowered = jax.jit(jt.price).lower(CONTRACTS["american max put"][0], market, jt.FullTree())
        return lowered.compile().memory_analysis().temp_size_in_bytes

    assert scratch(16) < 2e6


@BOTH
def test_refusals(method):
    tree, put = subtree(FIVE), jt.Put(100.0, on=jt.Min())
    with pytest.raises(jt.TooLargeError, match="force=True"):
        jt.price(jt.Option(put, 1.0), jt.ScenarioMarket(100.0, tree, 5000), method)
    with pytest.raises(ValueError, match=r"exercise time is 0\.3"):
        jt.price(jt.Option(put, 1.0, jt.Bermudan([0.3])), jt.ScenarioMarket(100.0, tree, 2), method)


@BOTH
def test_expiry_today_is_the_payoff(method):
    option = jt.Option(jt.Put(105.0, on=jt.Max()), [0.0, 1.0])
    today, later = jt.price(option, jt.ScenarioMarket(SPOT, subtree(FIVE), 2), method)
    assert today == 5 != later


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["repeated", "by period and on the path"])
def test_the_slopes_of_one_walk_are_those_of_the_plain_derivative(kind):
    """A strike that is differentiated too takes the general way."""
    laws, on = random_subtree(3, 4, 2), jt.Min()
    if kind != "repeated":
        laws, on = [random_subtree(i, 3, 2) for i in range(6)], jt.Average(of=jt.Max())
    market = jt.ScenarioMarket([100, 103], laws, 6, 0.3)

    def value(market, life, strike):
        barrier = jt.Barrier("up-out", 125, 1, rebate=1)
        option = jt.Option(jt.Put(strike, on), life, jt.American(), barrier)
        return jt.price(option, market, jt.FullTree(4)).sum()

    strikes = np.array([104.0, 112.0])
    quick = jax.grad(value, (0, 1))(market, 0.5, strikes)
    plain = jax.grad(value, (0, 1, 2))(market, 0.5, strikes)[:2]
    for got, want in zip(*map(jax.tree.leaves, (quick, plain)), strict=True):
        assert_allclose(got, want, rtol=1e-10, atol=1e-11)


@pytest.mark.slow
def test_gradients_of_a_batch_in_float32_under_vmap_and_twice(float32):
    option = jt.Option(jt.Put(np.linspace(75, 125, 7), jt.Min()), 0.5, jt.American())
    subtree = random_subtree(0, 8, 2)

    def loss(scale, method):
        scaled = jt.Subtree(scale * subtree.returns, subtree.probs)
        return (jt.price(option, jt.ScenarioMarket(100.0, scaled, 5, 0.04), method) ** 2).sum()

    def both(method):
        slope = jax.grad(lambda scale: loss(scale, method))
        return jax.jit(lambda x: (slope(x), jax.vmap(slope)(x[None])[0], jax.grad(slope)(x)))

    got, want = (both(method)(np.float32(1)) for method in (jt.FullTree(), jt.CountLattice()))
    assert_allclose(got, want, rtol=1e-3)


@pytest.mark.slow
def test_the_wide_slices_of_a_large_tree_give_the_merged_tree_and_its_gradient():
    option = CONTRACTS["american max put"][0]
    market = jt.ScenarioMarket(SPOT, random_subtree(2, 10, 2), 7, 0.08)
    both = jax.jit(jax.value_and_grad(jt.price, 1))
    got, want = (both(option, market, method) for method in (jt.FullTree(), jt.CountLattice()))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-10), got, want)
