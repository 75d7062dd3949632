from decimal import Decimal, localcontext

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from tests import kaut_wallace

# Kaut and Wallace (2003), Table 4. Rows: mean, std, skew, kurt of each index, then correlation.
PERIODS = [1, 2, 4, 6, 8, 10, 12]
TABLE_4 = {
    "discrete": """
        0.0061 0.0030 0.0015 0.0010 0.0008 0.0006 0.0005
        0.0645 0.0454 0.0321 0.0262 0.0227 0.0203 0.0185
        -0.580 -0.952 -1.438 -1.800 -2.100 -2.362 -2.598
        3.800 5.061 7.627 10.203 12.781 15.361 17.940
        0.0036 0.0018 0.0009 0.0006 0.0004 0.0004 0.0003
        0.0861 0.0607 0.0429 0.0350 0.0303 0.0271 0.0247
        -0.360 -0.685 -1.092 -1.388 -1.632 -1.844 -2.035
        3.380 4.183 5.867 7.568 9.273 10.980 12.688
        0.5192 0.5196 0.5198 0.5198 0.5199 0.5199 0.5199""",
    "continuous": """
        0.0061 0.0030 0.0015 0.0010 0.0008 0.0006 0.0005
        0.0645 0.0456 0.0322 0.0263 0.0228 0.0204 0.0186
        -0.580 -0.820 -1.160 -1.421 -1.640 -1.834 -2.009
        3.800 4.600 6.200 7.800 9.400 11.000 12.600
        0.0036 0.0018 0.0009 0.0006 0.0004 0.0004 0.0003
        0.0861 0.0609 0.0430 0.0351 0.0304 0.0272 0.0248
        -0.360 -0.509 -0.720 -0.882 -1.018 -1.138 -1.247
        3.380 3.760 4.520 5.280 6.040 6.800 7.560
        0.5192 0.5192 0.5192 0.5192 0.5192 0.5192 0.5192""",
}


def assert_same(got, want, tolerance):
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(want), strict=True):
        assert_allclose(a, b, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("compounding", TABLE_4)
def test_table_4(compounding):
    printed = np.array(TABLE_4[compounding].split()).reshape(9, 7)
    half_digit = np.vectorize(lambda cell: 0.5 * 10.0 ** -len(cell.split(".")[1]))(printed)
    for column, periods in enumerate(PERIODS):
        m = kaut_wallace.month(compounding).per_period(periods)
        got = [*np.stack([m.mean, m.std, m.skew, m.kurt]).T.ravel(), m.corr[0, 1]]
        miss = np.round(abs(got - printed[:, column].astype(float)), 14)  # 0.02485 is an exact tie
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
    m = kaut_wallace.month().per_period(12)
    assert m.kurt.dtype == np.float32
    assert_allclose(m.kurt, [17.9401741621993, 12.6878725439284], rtol=2e-6)


@pytest.mark.parametrize("compounding", TABLE_4)
@pytest.mark.parametrize("seed", range(3))
def test_compound_gives_the_moments_of_the_leaves_and_per_period_undoes_it(compounding, seed):
    tree = kaut_wallace.random_subtree(seed, 4, 3, compounding)
    growth, p = np.asarray(tree.growth), np.asarray(tree.probs)
    leaves = np.einsum("ia,ja,ka->ijka", growth, growth, growth).reshape(-1, 3)
    returns = leaves - 1 if compounding == "discrete" else np.log(leaves)
    final = jt.Subtree(returns, np.einsum("i,j,k", p, p, p).ravel(), compounding).moments()
    assert_same(tree.moments().compound(3), final, 1e-11)
    assert_same(final.per_period(3), tree.moments(), 1e-11)


@pytest.mark.parametrize("compounding", TABLE_4)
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
