from decimal import Decimal, localcontext

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from examples import published
from tests import kaut_wallace


def assert_same(got, want, tolerance):
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(want), strict=True):
        assert_allclose(a, b, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("compounding", published.TABLE_4)
def test_table_4(compounding):
    printed, half_digit = published.table_4(compounding)
    for column, periods in enumerate(published.PERIODS):
        m = published.month(compounding).per_period(periods)
        got = [*np.stack([m.mean, m.std, m.skew, m.kurt]).T.ravel(), m.corr[0, 1]]
        miss = np.round(abs(got - printed[:, column]), 14)  # 0.02485 is an exact tie
        assert (miss <= np.round(half_digit[:, column], 14)).all()


@pytest.mark.parametrize("periods", [2, 12, 1000, 100_000])
def test_formula_1_in_sixty_digits(periods):
    with localcontext(prec=60):
        g, s, skew, kurt = (Decimal(x) for x in (1.006, 0.065, -0.58, 3.8))
        raw = [g**2 + s**2, g**3 + 3 * g * s**2 + s**3 * skew]
        raw.append(g**4 + 6 * g**2 * s**2 + 4 * g * s**3 * skew + s**4 * kurt)
        g, second, third, fourth = (x ** (1 / Decimal(periods)) for x in (g, *raw))
        v = second - g**2
        m3 = third - g**3 - 3 * g * v
        m4 = fourth - g**4 - 6 * g**2 * v - 4 * g * m3
        want = [float(x) for x in (g - 1, v.sqrt(), m3 / v / v.sqrt(), m4 / v**2)]
    m = jt.Moments(0.006, 0.065, -0.58, 3.8).per_period(periods)
    assert_allclose(np.ravel([m.mean, m.std, m.skew, m.kurt]), want, rtol=1e-12)


def test_formulas_2_and_3():
    p = 12
    period = jt.Moments(0, 1, 0, 3).per_period(p)
    assert_allclose(period.skew, (2 ** (1 / p) - 2) / np.sqrt(2 ** (1 / p) - 1), rtol=1e-12)
    final = jt.Moments(period.mean, period.std, 0, 3).compound(p)
    third, fourth = (3 * 2 ** (1 / p) - 2) ** p, (3 * 4 ** (1 / p) - 2) ** p
    assert_allclose([final.skew[0], final.kurt[0]], [third - 4, fourth - 4 * third + 9], rtol=1e-11)


def test_float32_does_not_cancel(float32):
    m = published.month().per_period(12)
    assert m.kurt.dtype == np.float32
    assert_allclose(m.kurt, [17.9401741621993, 12.6878725439284], rtol=2e-6)


@pytest.mark.parametrize("compounding", published.TABLE_4)
@pytest.mark.parametrize("seed", range(3))
def test_compound_gives_the_moments_of_the_leaves_and_per_period_undoes_it(compounding, seed):
    tree = kaut_wallace.random_subtree(seed, 4, 3, compounding)
    growth, p = np.asarray(tree.growth), np.asarray(tree.probs)
    leaves = np.einsum("ia,ja,ka->ijka", growth, growth, growth).reshape(-1, 3)
    returns = leaves - 1 if compounding == "discrete" else np.log(leaves)
    final = jt.Subtree(returns, np.einsum("i,j,k", p, p, p).ravel(), compounding).moments()
    assert_same(tree.moments().compound(3), final, 1e-11)
    assert_same(final.per_period(3), tree.moments(), 1e-11)


@pytest.mark.parametrize("compounding", published.TABLE_4)
def test_risk_neutral_means(compounding):
    forward = np.exp((0.05 - np.array([0.01, 0.03])) * 0.25)
    tree = kaut_wallace.random_subtree(0, 5, 2, compounding)
    shifted = tree.risk_neutral(0.05, 0.25, [0.01, 0.03])
    assert_allclose(shifted.probs @ shifted.growth, forward, rtol=1e-14)
    assert_same(tree.moments().risk_neutral(0.05, 0.25, [0.01, 0.03]), shifted.moments(), 1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jt.Moments(0, 0.1, 2, 4), r"kurt is 4.*skewness² \+ 1 = 5"),
        (lambda: jt.Moments(0, -0.1, 0, 3), "std is -0.1"),
        (lambda: jt.Moments(np.nan, 0.1, 0, 3), "mean is nan"),
        (lambda: jt.Moments([0, 0, 0], 0.1, 0, 3, -0.9), "smallest eigenvalue of corr is -0.8"),
        (lambda: jt.Moments([0, 0], 0.1, 0, 3, [[1, 0.2], [0.3, 1]]), "symmetric"),
        (lambda: jt.Moments([0, 0], [1, 1, 1], 0, 3), "numbers of assets differ"),
        (lambda: jt.Moments(0, 0.1, 0, 3, compounding="log"), "discrete, continuous"),
        (lambda: jt.Moments(0, 0.1, 0, 3).per_period(0), "n is 0"),
        (lambda: jt.Subtree([0.1, -0.1], [0.5, 0.6]), "sum of probs is 1.1"),
        (lambda: jt.Subtree([0.1, -1.2], [0.5, 0.5]), "returns is -1.2"),
        (lambda: jt.Subtree([0.1, -0.1], [1.0]), "returns has shape"),
    ],
)
def test_bad_values_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
