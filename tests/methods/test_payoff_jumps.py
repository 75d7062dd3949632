"""A user's payoff that jumps has the derivatives of its formula, or none."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import jaxtree as jt
from jaxtree.core.switches import switches
from jaxtree.methods.continuity import surveyed
from jaxtree.methods.payoff_jumps import Payment
from tests.marks import swept

# Ways to write a payoff of the price s and a level k. Each is a sum of terms (a, b, c, m), which
# pay a + b s + c k if s > m k.
FORMS = [
    (lambda s, k: jnp.where(s > k, 10.0, 0.0), [(10, 0, 0, 1)]),
    (lambda s, k: s * (s >= k) / 10, [(0, 0.1, 0, 1)]),
    (lambda s, k: 10.0 * ((s > 0.8 * k) & (s < k)), [(10, 0, 0, 0.8), (-10, 0, 0, 1)]),
    (lambda s, k: 40.0 * (abs(s / k - 1) < 0.03), [(40, 0, 0, 0.97), (-40, 0, 0, 1.03)]),
    (lambda s, k: 10 * jnp.heaviside(s - k, 0.5), [(10, 0, 0, 1)]),
    (lambda s, k: 5 + 5 * jnp.sign(jnp.log(s / k)), [(10, 0, 0, 1)]),
    (lambda s, k: jnp.where(s > k, s - k, 0.0) / 3, [(0, 1 / 3, -1 / 3, 1)]),
]


class Forms(jt.Payoff):
    level: float
    form: float

    def amount(self, prices):
        each = (form(prices[0], self.level) for form, _ in FORMS)
        return sum(jnp.where(self.form == i, amount, 0) for i, amount in enumerate(each))


class Digital(jt.Payoff):
    level: float

    def amount(self, prices):
        return jnp.where(prices[0] > self.level, 10.0, 0.0)


def numbers(count, seed=0):
    """Level, life, spot, volatility, rate and yield."""
    low, high = [105, 0.2, 88, 0.15, 0, 0], [112, 2, 103, 0.5, 0.08, 0.05]
    return np.random.default_rng(seed).uniform(low, high, (count, 6)).T


def formula(level, life, spot, vol, rate, div_yield):
    def term(i, cash, shares, levels, multiple):
        forward, deviation = (spot * np.exp((rate - div_yield) * life))[i], (vol * life**0.5)[i]
        d = np.log(forward / (multiple * level[i])) / deviation - deviation / 2
        return (cash + levels * level[i]) * ndtr(d) + shares * forward * ndtr(d + deviation)

    sums = [sum(term(i, *own) for own in terms) for i, (_, terms) in enumerate(FORMS)]
    return np.exp(-rate * life) * sums


def bumped(function, at, step=1e-5):
    moves = step * np.eye(len(at))[..., None]
    slopes = [(function(*(at + move)) - function(*(at - move))) / (2 * step) for move in moves]
    return np.array([function(*at), *slopes])


def differentiated(function, at):
    def total(at):
        return (prices := function(*at)).sum(), prices

    slopes, prices = jax.jit(jax.grad(total, has_aux=True))(jnp.asarray(at))
    return np.array([prices, *slopes])


def assert_near(found, right, share):
    """Within a share of the usual size of each derivative."""
    size = abs(right).mean(1, keepdims=True)
    np.testing.assert_allclose(found / size, right / size, atol=share)


def one_of_many(spot, vol, rate, div_yield):
    """Beside an asset that the payoff ignores."""
    spots, vols, yields = (jnp.stack([own, own], 1) for own in (spot, vol, div_yield))
    return jt.MultiBlackScholes(spots, vols, 0.3, rate, yields)


def flat_smile(spot, vol, rate, div_yield):
    return jt.LocalVol(spot, [2.0], [50, 200], [[0.1, 0.1]], rate, div_yield, vol_shift=vol - 0.1)


EUROPEANS = {
    "grid": (jt.BlackScholes, None, 0.003),
    "implied tree": (flat_smile, None, 0.02),
    "lattice": (one_of_many, jt.Lattice(1024, smooth=True), 0.003),
    "sampling": (jt.BlackScholes, jt.MonteCarlo(2**16), 0.003),
    "binomial": (jt.BlackScholes, jt.Binomial(2000, smooth=True), 0.05),
}


def test_the_greeks_of_a_function_that_pays_above_a_level():
    option = jt.Option(lambda s: jnp.where(s[0] > 105, 10.0, 0.0), 1.0)
    found = jt.greeks(option, jt.BlackScholes(100, 0.25, 0.04, 0.01))
    np.testing.assert_allclose([found.rho, found.div_rho], [10.986, -15.028], atol=0.003)


@pytest.mark.parametrize("name", swept(list(EUROPEANS), but=["sampling"]))
def test_a_european_has_the_derivatives_of_its_formula(name):
    market, method, share = EUROPEANS[name]

    def price(level, life, *rest):
        option = jt.Option(Forms(level, np.arange(len(FORMS))), life)
        return jt.price(option, market(*rest), method)

    at = numbers(len(FORMS))
    assert_near(differentiated(price, at), bumped(formula, at), share)


def bermudan(life):
    return jt.Bermudan(life[:, None] * np.array([0.23, 0.5, 0.81]))


EARLY = {
    "american grid": (lambda _: jt.American(), jt.BlackScholes, None, 0.05),
    "bermudan grid": (bermudan, jt.BlackScholes, None, 0.01),
    "bermudan pair grid": (bermudan, one_of_many, jt.PairGrid(96, 24), 0.02),
    "bermudan lattice": (bermudan, one_of_many, None, 0.02),
    "bermudan binomial": (bermudan, jt.BlackScholes, jt.Binomial(1000, smooth=True), 0.03),
}


@pytest.mark.parametrize("name", swept(list(EARLY), but=[]))
def test_early_exercise_has_the_derivatives_of_a_digital_call(name):
    exercise, market, method, share = EARLY[name]

    def price(level, life, *rest):
        return jt.price(jt.Option(Digital(level), life, exercise(life)), market(*rest), method)

    def digital_call(level, life, *rest):
        option = jt.Option(jt.DigitalCall(level, 10), life, exercise(life))
        return np.asarray(jt.price(option, jt.BlackScholes(*rest)))

    at = numbers(2 if "pair" in name else 6)
    assert_near(differentiated(price, at), bumped(digital_call, at, 1e-3), share)


@pytest.mark.parametrize(
    ("payoff", "exercise", "method", "words"),
    [
        (lambda s: jnp.floor(s[0] / 10), jt.European(), jt.Binomial(8), "uses `floor`"),
        (lambda s: s[0] > 105, jt.American(), jt.Binomial(8), "use a Grid"),
        (lambda s: s[0] > 105, jt.American(), jt.Lattice(8), "use a Bermudan"),
        (lambda s: s[0] > 105, jt.American(), jt.PairGrid(32, 4), "use a Bermudan"),
        (lambda s: s[0] > 105, jt.Bermudan([0.5]), jt.MonteCarlo(256), "bump the price"),
    ],
)
def test_a_derivative_that_would_miss_a_jump_raises(payoff, exercise, method, words):
    def price(rate):
        market = jt.BlackScholes(100, 0.2, rate)
        if isinstance(method, jt.Lattice | jt.PairGrid):
            market = jt.MultiBlackScholes([100, 100], 0.2, 0.3, rate)
        return jt.price(jt.Option(payoff, 1.0, exercise), market, method)

    with pytest.raises(ValueError, match=words):
        jax.grad(price)(0.03)


def capped(s, strike=100.0):
    gain = jnp.maximum(strike - s[0], 0)
    return jnp.where(gain > 1000, 1000, gain)


@pytest.mark.parametrize("payoff", [lambda s: jnp.where(s[0] < 100, 100 - s[0], 0), capped])
def test_a_comparison_that_makes_only_a_kink_keeps_its_derivatives(payoff):
    def rho(payoff):
        option, tree = jt.Option(payoff, 1.0, jt.American()), jt.Binomial(8)
        return jax.grad(lambda rate: jt.price(option, jt.BlackScholes(100, 0.2, rate), tree))(0.03)

    assert rho(payoff) == pytest.approx(float(rho(jt.Put(100))), rel=1e-9)


def test_a_derivative_is_nan_if_only_a_traced_number_makes_the_jump():
    def price(bonus, strike):
        def payoff(s):
            return jnp.where(s[0] < strike, strike - s[0] + bonus, 0)

        option = jt.Option(payoff, 1.0, jt.American())
        return jt.price(option, jt.BlackScholes(100, 0.2, 0.03), jt.Binomial(8))

    both = jax.jit(jax.value_and_grad(price, 1))
    assert 0.4 < both(0.0, 101.0)[1] < 0.7
    assert np.isfinite(both(1.0, 101.0)[0]) and np.isnan(both(1.0, 101.0)[1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("function", "jumps"),
    [
        (lambda s: s[s.argmax()], False),
        (lambda s: jnp.where(s[0] > s[1], s[0] - s[1], 0), False),
        (lambda s: jnp.where(s[0] > 1.1, s[0] - 1.09, 0), True),
        (lambda s: (abs(s[0] - 4000) < 4) * 1.0, True),
        (lambda s: (s[0] > 105) & (s[1] < 95), True),
        (lambda s: jnp.where(s[0] > s[1], s[0], 0.99 * s[1]), True),
        (lambda s: 1.0 * ((s[0] > 104.9) & (s[0] < 105.1)), True),
        (lambda s: 1.0 * ((s > jnp.array([80, 300])) & (s < jnp.array([81, 303]))).all(), True),
        (lambda s: 1.0 * (((s - jnp.array([100, 130])) ** 2).sum() < 1), True),
        (lambda s: jnp.where(s[0] > 0, jnp.log(s[0]), 0), False),
        (lambda s: jnp.where(s[0] < 90, 0, jnp.where(s[0] < 110, s[0] - 90, 20)), False),
        (lambda s: jnp.interp(s[0], jnp.array([0, 95, 105, 200]), jnp.array([0, 0, 9, 9])), False),
        (lambda s: jnp.interp(s[0], jnp.array([0, 105, 105, 200]), jnp.array([0, 0, 9, 9])), True),
        (lambda s: jnp.copysign(5.0, s[0] - 105), True),
        (lambda s: 5 * (s[0] - 105) / abs(s[0] - 105), True),
        (lambda s: jnp.array([1.0, 3.0])[jnp.argsort(s)[0]], True),
        (lambda s: jax.lax.top_k(s, 1)[0][0], False),
    ],
)
def test_a_survey_tells_jumps_from_kinks(function, jumps, dtype):
    option = surveyed(jt.Option(function, dtype(1)), 2)
    assert Payment(option.payoff).may_jump([np.ones((), dtype)] * 2) == jumps


@pytest.mark.parametrize(
    ("function", "count", "hidden"),
    [
        (lambda s: jnp.maximum(s[0] - 100, 0) + jax.nn.softplus(s[1]), 0, None),
        (lambda s: jnp.interp(s[0], jnp.arange(3.0), jnp.arange(3.0)), 0, "interp"),
        (lambda s: jnp.nan_to_num(s).sum(), 0, None),
        (lambda s: (s > 100).all() + (s.min() < 80), 3, None),
        (lambda s: jax.lax.cond(s[0] > 1, lambda: jnp.sign(s[1]), lambda: s[1]), 3, None),
        (lambda s: jnp.maximum(s[0] - 100, 0) > 0, 0, "clipped"),
        (lambda s: s[0] == s.max(), 0, "clipped"),
        (lambda s: s.argmax(), 0, "argmax"),
        (lambda s: s[0].astype(int), 0, "astype"),
        (lambda s: jnp.digitize(s[0], jnp.arange(3.0)), 0, "uses"),
        (lambda s: jax.lax.fori_loop(0, 3, lambda i, n: n + (s[0] > i), 0.0), 0, "inside"),
    ],
)
def test_what_may_jump_in_a_function(function, count, hidden):
    found = switches(lambda s: function(jnp.stack(s)), list(jnp.array([90.0, 110.0])))
    assert found.value == function(jnp.array([90.0, 110.0]))
    assert len(found.gaps) == count or hidden
    assert found.hidden is None if hidden is None else hidden in found.hidden


class Both(eqx.Module):
    level: jax.Array

    def __call__(self, s):
        return 10.0 * (s > self.level).all() + 5.0 * (s[0] > 1.1 * s[1]) + 3.0 * (s.min() > 90)


def both_by_formula(level, life, spot, vol, rate, corr):
    """The second asset is at 100, with a volatility of 0.3."""
    vols = np.array([*vol, 0.3])
    means = np.log([*spot, 100]) + (rate - vols**2 / 2) * life
    cov = life * np.outer(vols, vols) * np.where(np.eye(2), 1, corr)
    z, weights = np.polynomial.legendre.leggauss(200)

    def above(level):
        first, second = (means - np.log(level)) / np.diag(cov) ** 0.5
        x = 5 * (z + 1) - first
        given = ndtr((second + corr * x) / (1 - corr**2) ** 0.5)
        return 5 * weights @ (given * np.exp(-(x**2) / 2)) / (2 * np.pi) ** 0.5

    ahead = ndtr((means[0] - means[1] - np.log(1.1)) / (np.trace(cov) - 2 * cov[0, 1]) ** 0.5)
    return np.exp(-rate * life) * (10 * above(level) + 5 * ahead + 3 * above(90))


@pytest.mark.sweep
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("method", [None, jt.PairGrid(96, 24), jt.MonteCarlo()])
def test_jumps_that_cross_on_two_assets(method, x64):
    def price(level, life, spot, vol, rate, corr):
        spots, vols = jnp.append(spot, 100), jnp.append(vol, 0.3)
        market = jt.MultiBlackScholes(spots, vols, corr[0], rate)
        return jt.price(jt.Option(Both(level), life), market, method)

    at = np.array([[103, 0.8, 97, 0.22, 0.04, 0.45]]).T
    with jax.enable_x64(x64):
        found = differentiated(price, at)
    assert_near(found, bumped(both_by_formula, at), 0.02)


@pytest.mark.sweep
@pytest.mark.parametrize("x64", [True, False])
def test_greeks_beside_a_barrier_and_dividends(x64):
    level, life, *rest = numbers(6, 1)
    market = jt.BlackScholes(*rest, jt.Dividends([0.1, 0.6], [1.5, 2]))
    barrier = jt.Barrier("up-out", 1.3 * level)
    digital = jt.Option(jt.DigitalCall(level, 10), life, barriers=barrier)
    right = jt.greeks(digital, market, jt.Grid(2048, 192))
    with jax.enable_x64(x64):
        market = jt.BlackScholes(*rest, jt.Dividends([0.1, 0.6], [1.5, 2]))
        barrier = jt.Barrier("up-out", 1.3 * level)
        found = jt.greeks(jt.Option(Digital(level), life, barriers=barrier), market)
    assert_near(*(np.array(jax.tree.leaves(own)) for own in (found, right)), 0.01)
